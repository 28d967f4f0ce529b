//! Finding the primary, in each way that Redis is deployed.

use std::time::Duration;

use redis::ConnectionInfo;

#[cfg(feature = "redis-cluster")]
use super::cluster::ClusterLocator;
use super::connection::{Failure, PrimaryConnection};
#[cfg(feature = "redis-sentinel")]
use super::sentinel::SentinelLocator;

pub(super) enum Locator {
    /// One URL, whose server may have become a replica.
    Standalone(ConnectionInfo),
    #[cfg(feature = "redis-sentinel")]
    Sentinel(SentinelLocator),
    #[cfg(feature = "redis-cluster")]
    Cluster(ClusterLocator),
}

/// What a locator is asked.
pub(super) struct Query<'a> {
    #[cfg_attr(not(feature = "redis-cluster"), expect(dead_code))]
    pub(super) channel: &'a str,
    pub(super) timeout: Duration,
    pub(super) last_primary: Option<&'a ConnectionInfo>,
}

impl Locator {
    pub(super) fn find_primary(&mut self, query: &Query<'_>) -> Result<ConnectionInfo, Failure> {
        match self {
            // The publisher's own connection tells whether this one is a primary.
            Self::Standalone(given)
                if query.last_primary.is_none_or(|last| last.addr() == given.addr()) =>
            {
                Ok(given.clone())
            }
            Self::Standalone(given) => Ok(PrimaryConnection::open(given, query.timeout)?.server),
            #[cfg(feature = "redis-sentinel")]
            Self::Sentinel(sentinels) => sentinels.find_primary(),
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(cluster) => cluster.find_primary(query.channel, query.timeout),
        }
    }
}
