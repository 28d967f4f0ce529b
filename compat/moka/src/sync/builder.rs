//! Making a cache.

use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;

use super::cache::{Cache, SegmentedCache};
use crate::common::{build_methods, cache_builder};
use crate::engine::{Config, Listener};
use crate::notification::RemovalCause;

cache_builder!();
build_methods!(Cache);
build_methods!(SegmentedCache);

impl<K, V> SegmentedCache<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// As [`Cache::new`].
    ///
    /// # Panics
    ///
    /// If `num_segments` is 0.
    pub fn new(max_capacity: u64, num_segments: usize) -> Self {
        Self::builder(num_segments).max_capacity(max_capacity).build()
    }

    /// As [`Cache::builder`].
    ///
    /// # Panics
    ///
    /// If `num_segments` is 0.
    pub fn builder(num_segments: usize) -> CacheBuilder<K, V, Self> {
        CacheBuilder::default().segments(num_segments)
    }
}

impl<K, V> CacheBuilder<K, V, Cache<K, V>>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Builds a [`SegmentedCache`] instead. The number shows in its policy, and changes nothing else.
    ///
    /// # Panics
    ///
    /// If `num_segments` is 0.
    pub fn segments(mut self, num_segments: usize) -> CacheBuilder<K, V, SegmentedCache<K, V>> {
        assert!(num_segments > 0, "a cache needs at least one segment");
        self.config.policy.num_segments = num_segments.next_power_of_two();
        CacheBuilder { config: self.config, builds: PhantomData }
    }
}
