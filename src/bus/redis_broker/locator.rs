//! Finding the primary's address, in each way that Redis is deployed.

use redis::ConnectionInfo;

#[cfg(feature = "redis-cluster")]
use super::cluster::ClusterLocator;
use super::failure::Failure;
#[cfg(feature = "redis-sentinel")]
use super::sentinel::SentinelLocator;
use super::settings::Settings;

pub(super) enum Locator {
    /// One URL, which may lead to a replica.
    Standalone(ConnectionInfo),
    #[cfg(feature = "redis-sentinel")]
    Sentinel(SentinelLocator),
    #[cfg(feature = "redis-cluster")]
    Cluster(ClusterLocator),
}

#[cfg_attr(not(feature = "redis-cluster"), expect(unused_variables))]
impl Locator {
    pub(super) fn find_primary(&mut self, settings: &Settings) -> Result<ConnectionInfo, Failure> {
        match self {
            Self::Standalone(given) => Ok(given.clone()),
            #[cfg(feature = "redis-sentinel")]
            Self::Sentinel(sentinels) => sentinels.find_primary(),
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(cluster) => cluster.find_primary(&settings.channel, settings.timeout),
        }
    }

    /// Makes the next answer come from where the given addresses lead now, and not from where they once led.
    pub(super) fn redial(&mut self, settings: &Settings) {
        match self {
            Self::Standalone(_) => {}
            #[cfg(feature = "redis-sentinel")]
            Self::Sentinel(sentinels) => sentinels.redial(),
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(cluster) => cluster.redial(settings.timeout),
        }
    }
}
