//! Changing a cache's settings while it runs, and doing its background work.

use std::time::Duration;

use super::handle::Cache;
use crate::sys::time::Span;

impl<K, V, S> Cache<K, V, S> {
    /// Changes the capacity, and evicts the coldest entries until it holds. An entry that could not fit
    /// even alone goes before those. Pinned entries stay, even if they alone exceed the capacity.
    ///
    /// For a cache that shares a `MemoryBudget`, this sets the most that the budget may give it.
    ///
    /// ```
    /// let cache: secondhand::Cache<u32, u32> = (0..100).map(|key| (key, key)).collect();
    /// cache.set_capacity(10);
    /// assert_eq!(cache.len(), 10);
    /// ```
    pub fn set_capacity(&self, max_capacity: u64) {
        #[cfg(feature = "memory")]
        if let Some(place) = &self.handle.budget_place {
            return place.set_ceiling(max_capacity);
        }
        self.engine.set_capacity(max_capacity);
    }

    /// The time to live of a value that is not given one of its own.
    #[must_use]
    pub fn default_ttl(&self) -> Option<Duration> {
        self.engine.time_to_live().limit()
    }

    /// Changes the default time to live for later writes, or removes it for `None`.
    pub fn set_default_ttl(&self, ttl: impl Into<Option<Duration>>) {
        self.engine.set_time_to_live(Span::new(ttl.into()));
    }

    /// Does now all that is due: removes expired entries, evicts down to the capacity, drops the
    /// values that have left, and gives back spare memory.
    ///
    /// It may wait for a sweep or a write that is under way. It does not
    /// wait for a [`Ref`](crate::Ref) or a [`Pinned`](crate::Pinned): what those hold up is dropped
    /// later.
    pub fn run_pending_tasks(&self) {
        self.engine.run_pending_tasks();
    }

    /// Waits until an [async listener](crate::Builder::on_removal_async) has dealt with every notice that is queued now.
    /// Call it before a shutdown, and not from that listener. Needs the feature `tokio`.
    #[cfg(feature = "tokio")]
    pub async fn flush_notices(&self) {
        if let Some(notices) = &self.handle.notices {
            notices.flush().await;
        }
    }
}
