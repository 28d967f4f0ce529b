//! Giving a loading cache its tier.

use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::handle::SharedTier;
use super::lookup::Lookups;
use super::purges::{Purges, Suspects};
use super::values::Values;
use crate::bus::Link;
use crate::bus::membership::name_on_bus;
use crate::bus::queue::Sender;
use crate::loading_cache::{LoadingBuilder, LoadingCache};

impl<K, V, E, S> LoadingBuilder<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Builds a cache that asks a [`SharedTier`] before its loader, and is on that tier's bus as
    /// [`build_on`](crate::Builder::build_on) describes. Needs the feature `shared-tier`.
    ///
    /// Keys that are equal must serialize alike, since Redis knows a key only by its text.
    ///
    /// # Panics
    ///
    /// If the cache has no name, or as [`build`](Self::build) does.
    #[must_use]
    #[track_caller]
    pub fn build_shared(self, tier: &SharedTier) -> LoadingCache<K, V, E, S>
    where
        K: Serialize + DeserializeOwned,
    {
        self.build_shared_with(tier, Link::new())
    }

    /// As [`build_shared`](Self::build_shared), with a codec of the user's for the keys.
    #[must_use]
    #[track_caller]
    pub fn build_shared_with(self, tier: &SharedTier, link: Link<K>) -> LoadingCache<K, V, E, S> {
        let (name, refresh_share, timeout) = self.settings_for_tier();
        let name = name_on_bus(name).to_owned();
        let (hub, running) = (tier.bus().hub(), tier.running());
        let keyspace = running.keyspace.of_cache(&name);
        let suspects = Arc::new(Suspects::default());
        let sender = Arc::new_cyclic(|sender| {
            let purges = Purges {
                backlog: Arc::clone(&running.backlog),
                keyspace: keyspace.clone(),
                suspects: Arc::clone(&suspects),
                codec: Arc::clone(&link.codec),
                mark: running.mark.clone(),
                sender: sender.clone(),
                hub: Arc::downgrade(hub),
            };
            Sender::new(name.clone(), Some(Arc::new(purges)))
        });
        let lookups = Arc::new(Lookups {
            name,
            backlog: Arc::clone(&running.backlog),
            hub: Arc::clone(hub),
            keyspace,
            suspects,
            codec: Arc::clone(&link.codec),
            values: Values {
                cache: OnceLock::new(),
                max_bytes: running.backlog.settings.max_value_bytes,
                refresh_share,
            },
            built_at: Instant::now(),
            patience: timeout.min(2 * running.backlog.settings.longest_lease()),
            times_full: 0.into(),
        });
        let cache = self.build_with(Some(Arc::new(Arc::clone(&lookups))), |builder| {
            builder.build_as(sender, tier.clone(), link)
        });
        lookups.values.cache.get_or_init(|| cache.cache().downgrade());
        cache
    }
}
