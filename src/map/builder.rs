//! Giving a map a capacity, expiry or a listener.

use std::fmt;
use std::hash::RandomState;
use std::sync::Arc;
use std::time::Duration;

use super::Map;
use super::raw::{Limits, RawMap, Rules};
use crate::engine::Policy;
use crate::outcome::RemovalCause;
use crate::sys::time::{Clock, TimeSource};

use crate::engine::Sweeper;

/// Builds a [`Map`] that evicts, expires or reports its entries, as a [`Cache`](crate::Cache) does.
///
/// An entry that is locked is neither evicted nor removed for expiring until it is let go, so the
/// map may be over its capacity by what is held. An entry is weighed each time a mutable guard of it
/// ends, and is evicted then if it outweighs the whole map.
///
/// ```
/// let logs = secondhand::Map::builder().max_capacity(100).weigher(|_, log: &String| log.len() as u64).build();
/// logs.entry("a").or_default().push_str("four");
/// assert_eq!((logs.weight(), logs.max_capacity()), (4, Some(100)));
/// logs.get_mut("a").unwrap().push_str(&"x".repeat(100));
/// assert!(logs.is_empty());
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct MapBuilder<K, V, S = RandomState> {
    rules: Rules<K, V>,
    hasher: S,
}

impl<K, V> Map<K, V> {
    /// Starts to build a map with a capacity, weights, expiry or a listener.
    pub fn builder() -> MapBuilder<K, V> {
        MapBuilder::default()
    }
}

impl<K, V> Default for MapBuilder<K, V> {
    fn default() -> Self {
        let (limits, sweeper) = Default::default();
        Self {
            rules: Rules { limits, weigher: None, expiry: None, listener: None, sweeper },
            hasher: RandomState::new(),
        }
    }
}

impl<K, V, S> MapBuilder<K, V, S> {
    /// Limits the sum of the entries' weights, which without a weigher is their number.
    pub fn max_capacity(mut self, max_capacity: u64) -> Self {
        self.rules.limits.capacity = Some(max_capacity);
        self
    }

    /// Evicts a value that weighs more than this as soon as its writer lets go of it, and evicts nothing
    /// to make room for it. By default that befalls only a value that outweighs the whole capacity.
    pub fn max_entry_weight(mut self, max_entry_weight: u64) -> Self {
        self.rules.limits.max_entry_weight = Some(max_entry_weight);
        self
    }

    /// Weighs each value, under its entry's lock. A weight of 0, or a panic, counts as 1.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.rules.weigher = Some(Arc::new(weigher));
        self
    }

    /// Expires each value this long after it is inserted. A change in place does not put that off.
    pub fn time_to_live(mut self, time_to_live: Duration) -> Self {
        self.rules.limits.time_to_live = Some(time_to_live);
        self
    }

    /// Expires each value once it has gone this long without being looked up. Iteration and
    /// `contains_key` do not count.
    pub fn time_to_idle(mut self, time_to_idle: Duration) -> Self {
        self.rules.limits.time_to_idle = Some(time_to_idle);
        self
    }

    /// Works out a time to live from each value that is inserted. `None` leaves it the default.
    /// If `expiry` panics, the value expires at once.
    pub fn expire_after(
        mut self,
        expiry: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.rules.expiry = Some(Arc::new(expiry));
        self
    }

    /// Calls `listener` once for each value that leaves, before it is dropped or handed back, except
    /// when the map itself is dropped or consumed.
    ///
    /// It runs with the entry unlocked, except when an `Entry` or `OccupiedEntry` inserts over a
    /// value. The thread may be holding guards of other keys.
    pub fn on_removal(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.rules.listener = Some(Arc::new(listener));
        self
    }

    /// Chooses the tokio runtime that `tokio::spawn` uses in the listener, as
    /// [`Builder::runtime`](crate::Builder::runtime) does. Needs the feature `tokio`.
    #[cfg(feature = "tokio")]
    pub fn runtime(mut self, runtime: tokio::runtime::Handle) -> Self {
        self.rules.limits.runtime.handle = Some(runtime);
        self
    }

    /// Reads the time from `clock`, in place of the system's monotonic clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.rules.limits.time = TimeSource::Custom(Arc::new(clock));
        self
    }

    /// Chooses how victims are picked. The default is [`Policy::Adaptive`].
    pub fn policy(mut self, policy: Policy) -> Self {
        self.rules.limits.policy = policy;
        self
    }

    /// Chooses who does the background work. The default is [`Sweeper::Shared`].
    pub fn sweeper(mut self, sweeper: Sweeper) -> Self {
        self.rules.sweeper = sweeper;
        self
    }

    /// Sizes the index for this many entries from the start.
    pub fn initial_capacity(mut self, entries: usize) -> Self {
        self.rules.limits.initial_entries = entries;
        self
    }

    /// Hashes keys with `hasher`.
    pub fn hasher<H>(self, hasher: H) -> MapBuilder<K, V, H> {
        MapBuilder { rules: self.rules, hasher }
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static, S> MapBuilder<K, V, S> {
    /// Makes the map.
    #[must_use]
    pub fn build(mut self) -> Map<K, V, S> {
        self.rules.limits.runtime.fall_back_on_current();
        let reserved = self.rules.limits.initial_entries;
        Map::from_parts(RawMap::managed(self.rules), self.hasher, reserved)
    }
}

impl<K, V, S: Clone> Clone for MapBuilder<K, V, S> {
    fn clone(&self) -> Self {
        Self { rules: self.rules.clone(), hasher: self.hasher.clone() }
    }
}

impl<K, V, S> fmt::Debug for MapBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Limits { capacity, time_to_live, time_to_idle, .. } = &self.rules.limits;
        f.debug_struct("MapBuilder")
            .field("max_capacity", capacity)
            .field("time_to_live", time_to_live)
            .field("time_to_idle", time_to_idle)
            .finish_non_exhaustive()
    }
}
