//! The statistics that users read.

use std::time::Duration;

use crate::outcome::RemovalCause;

/// What a cache has done since it was built.
///
/// The last three figures are always reported. The others stay at zero unless the cache was built with
/// [`record_stats`](crate::Builder::record_stats). Each is exact, but they are not read at one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found a live value, or a cached absence that they could use.
    /// `peek` and `contains_key` are not counted.
    pub hits: u64,
    /// Reads that did not.
    pub misses: u64,
    /// Values that left as [`RemovalCause::Explicit`].
    pub explicit: u64,
    /// Values that left as [`RemovalCause::Replaced`].
    pub replaced: u64,
    /// Values that left as [`RemovalCause::Expired`].
    pub expired: u64,
    /// Values that left as [`RemovalCause::Evicted`].
    pub evicted: u64,
    /// Values that left as [`RemovalCause::Remote`].
    pub remote: u64,
    /// Values that were too heavy, or found no room beside pinned entries.
    pub refusals: u64,
    /// Loads that gave a value. A batch counts once for each key.
    pub loads: u64,
    /// Loads that failed, panicked, or were cancelled, and permits that were dropped.
    pub load_failures: u64,
    /// Loads in which the source answered that it has no value.
    pub absences: u64,
    /// Calls that were answered with [`Fetched::Stale`](crate::Fetched::Stale). Each is a miss too.
    pub stale_answers: u64,
    /// The time that all loads have taken, on the cache's clock.
    pub load_time: Duration,
    /// Calls of the refresh function that gave an answer.
    pub refreshes: u64,
    /// Those that failed, panicked, timed out or were cancelled.
    pub refresh_failures: u64,
    /// Panics in your code that the cache caught: in listeners, destructors, refresh functions, detached
    /// loads, spawners, wakers and the clock. One in a destructor that dropping a [`Ref`](crate::Ref) runs
    /// is caught too, but not counted.
    pub panics: u64,
    /// Notices that an async listener never got, because its queue was bounded and full, or its runtime had shut down.
    pub dropped_notices: u64,
    /// Notices that are waiting for an async listener.
    pub queued_notices: u64,
    /// Values that have left, and reservations of finished loads, that are not dropped yet.
    /// If this keeps growing, a [`Pinned`](crate::Pinned) is being held somewhere, or
    /// ever more [`Ref`](crate::Ref)s are.
    pub awaiting_reclamation: u64,
}

impl Stats {
    /// The share of reads that hit, from 0 to 1. It is 0 if there have been none.
    #[must_use]
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits as f64 + self.misses as f64).max(1.0)
    }

    /// How many values have left for `cause`.
    #[must_use]
    pub fn removals(&self, cause: RemovalCause) -> u64 {
        match cause {
            RemovalCause::Explicit => self.explicit,
            RemovalCause::Replaced => self.replaced,
            RemovalCause::Expired => self.expired,
            RemovalCause::Evicted => self.evicted,
            RemovalCause::Remote => self.remote,
        }
    }
}

/// What one shard holds.
///
/// Shards go with writing threads, not with keys, and come into use as writers collide. So one
/// thread uses one shard, and uneven figures are normal. An entry that was removed keeps its place
/// and its timer until the shard is next tidied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShardStats {
    /// Places in the probation ring.
    pub probation: usize,
    /// Places in the main ring.
    pub main: usize,
    /// Places in the ring of [cold](crate::Cache::cold) entries.
    pub cold: usize,
    /// Timers in the wheel. An entry gets one only when its deadline is near.
    pub timers: usize,
    /// Values that have left but are not dropped yet.
    pub awaiting_reclamation: usize,
}
