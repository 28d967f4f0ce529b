//! Finding the primary's address, in each way that Redis is deployed.

use redis::ConnectionInfo;

#[cfg(any(feature = "redis-cluster", feature = "redis-sentinel"))]
use super::advisers::Advisers;
#[cfg(feature = "redis-cluster")]
use super::cluster::ClusterLocator;
use super::failure::Failure;
#[cfg(feature = "redis-sentinel")]
use super::sentinel::Sentinels;
use super::settings::Settings;

/// The addresses that the user has given.
#[derive(Clone)]
pub(in crate::bus) enum Deployment {
    /// One URL, which may lead to a replica.
    Standalone(ConnectionInfo),
    #[cfg(feature = "redis-sentinel")]
    Sentinel(Sentinels),
    /// It is not empty.
    #[cfg(feature = "redis-cluster")]
    Cluster(Vec<ConnectionInfo>),
}

impl Deployment {
    pub(super) fn servers_mut(&mut self) -> Vec<&mut ConnectionInfo> {
        match self {
            Self::Standalone(server) => vec![server],
            #[cfg(feature = "redis-sentinel")]
            Self::Sentinel(Sentinels { sentinels, template, .. }) => {
                sentinels.iter_mut().chain([template]).collect()
            }
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(seeds) => seeds.iter_mut().collect(),
        }
    }
}

pub(super) enum Locator {
    Standalone(ConnectionInfo),
    #[cfg(feature = "redis-sentinel")]
    Sentinel(Sentinels, Advisers),
    #[cfg(feature = "redis-cluster")]
    Cluster(ClusterLocator),
}

#[cfg_attr(not(feature = "redis-cluster"), allow(unused_variables))]
impl Locator {
    pub(super) fn new(deployment: Deployment) -> Self {
        match deployment {
            Deployment::Standalone(server) => Self::Standalone(server),
            #[cfg(feature = "redis-sentinel")]
            Deployment::Sentinel(sentinels) => Self::Sentinel(sentinels, Advisers::default()),
            #[cfg(feature = "redis-cluster")]
            Deployment::Cluster(seeds) => {
                Self::Cluster(ClusterLocator::new(seeds, Advisers::default()))
            }
        }
    }

    pub(super) fn find_primary(&mut self, settings: &Settings) -> Result<ConnectionInfo, Failure> {
        match self {
            Self::Standalone(given) => Ok(given.clone()),
            #[cfg(feature = "redis-sentinel")]
            Self::Sentinel(sentinels, advisers) => {
                sentinels.find_primary(advisers, settings.timeout)
            }
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(cluster) => cluster.find_primary(&settings.channel, settings.timeout),
        }
    }

    /// Makes the next answer come from where the given addresses lead now, and not from where they once led.
    pub(super) fn redial(&mut self, settings: &Settings) {
        match self {
            Self::Standalone(_) => {}
            #[cfg(feature = "redis-sentinel")]
            Self::Sentinel(_, advisers) => advisers.hang_up(),
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(cluster) => cluster.redial(settings.timeout),
        }
    }
}
