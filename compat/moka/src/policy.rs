//! The settings for eviction and expiry.

use std::fmt;
use std::ops::Deref;
use std::time::{Duration, Instant};

/// The limits that a cache was built with.
#[derive(Clone, Debug)]
pub struct Policy {
    pub(crate) max_capacity: Option<u64>,
    pub(crate) num_segments: usize,
    pub(crate) time_to_live: Option<Duration>,
    pub(crate) time_to_idle: Option<Duration>,
}

impl Policy {
    /// The limit on the sum of the entries' weights, if there is one.
    pub fn max_capacity(&self) -> Option<u64> {
        self.max_capacity
    }

    /// The number of segments that was asked for, rounded up to a power of two. It is 1 by default.
    pub fn num_segments(&self) -> usize {
        self.num_segments
    }

    /// How long a value lasts after it is written, if that is limited.
    pub fn time_to_live(&self) -> Option<Duration> {
        self.time_to_live
    }

    /// How long a value lasts after it is last read or written, if that is limited.
    pub fn time_to_idle(&self) -> Option<Duration> {
        self.time_to_idle
    }
}

/// How a full cache chooses what to evict. Each of moka's choices stands for the nearest of secondhand's.
#[derive(Clone, Default)]
pub struct EvictionPolicy(pub(crate) secondhand::Policy);

impl EvictionPolicy {
    /// The default, which favours keys that are used often. It is [`secondhand::Policy::Adaptive`].
    pub fn tiny_lfu() -> Self {
        Self(secondhand::Policy::Adaptive)
    }

    /// Favours keys that were used recently. It is [`secondhand::Policy::Clock`], which is close to LRU on most
    /// workloads. If the keys in use only just fit, the default policy comes closer.
    pub fn lru() -> Self {
        Self(secondhand::Policy::Clock)
    }
}

impl fmt::Debug for EvictionPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_lru = self.0 == secondhand::Policy::Clock;
        f.write_str(if is_lru { "EvictionPolicy::Lru" } else { "EvictionPolicy::TinyLfu" })
    }
}

/// Gives each entry a deadline of its own, and may move that when the entry is read or overwritten.
///
/// Each method returns the time that the entry has left, or `None` for no deadline of its own. The cache's time
/// to live and time to idle still apply, so the entry expires at the earliest of the three.
/// `duration_until_expiry` is the time until that earliest one, and returning it changes nothing.
#[allow(unused_variables, reason = "the names document the parameters")]
pub trait Expiry<K, V> {
    /// Called when a key with no value is given one. By default the entry has no deadline.
    fn expire_after_create(&self, key: &K, value: &V, created_at: Instant) -> Option<Duration> {
        None
    }

    /// Called when a value is read, but not by `contains_key` or an iterator. By default the deadline stays.
    fn expire_after_read(
        &self,
        key: &K,
        value: &V,
        read_at: Instant,
        duration_until_expiry: Option<Duration>,
        last_modified_at: Instant,
    ) -> Option<Duration> {
        duration_until_expiry
    }

    /// Called with the new value when one is overwritten. By default the old value's deadline stays.
    fn expire_after_update(
        &self,
        key: &K,
        value: &V,
        updated_at: Instant,
        duration_until_expiry: Option<Duration>,
    ) -> Option<Duration> {
        duration_until_expiry
    }
}

/// Lets a `Box` or an `Arc` of the trait object be given to a builder.
impl<K, V, T: Deref<Target = dyn Expiry<K, V> + Send + Sync>> Expiry<K, V> for T {
    fn expire_after_create(&self, key: &K, value: &V, at: Instant) -> Option<Duration> {
        (**self).expire_after_create(key, value, at)
    }

    fn expire_after_read(
        &self,
        key: &K,
        value: &V,
        at: Instant,
        left: Option<Duration>,
        modified_at: Instant,
    ) -> Option<Duration> {
        (**self).expire_after_read(key, value, at, left, modified_at)
    }

    fn expire_after_update(
        &self,
        key: &K,
        value: &V,
        at: Instant,
        left: Option<Duration>,
    ) -> Option<Duration> {
        (**self).expire_after_update(key, value, at, left)
    }
}
