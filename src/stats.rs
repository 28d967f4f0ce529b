//! Figures about a cache, and the striped counters behind them.

use std::cell::Cell;

use crossbeam_utils::CachePadded;

use crate::outcome::RemovalCause;
use crate::sync::advisory::{AtomicU64, AtomicUsize};
use crate::sync::{self, Relaxed, per_thread};

/// What a cache has done since it was built.
///
/// The counts stay at zero unless the cache was built with
/// [`record_stats`](crate::Builder::record_stats). Each is exact, but they are not read at one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found a live value. `peek` and `contains_key` are not counted.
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
    /// Values that were too heavy, or found no room beside pinned entries.
    pub refusals: u64,
    /// Values that have left but are not dropped yet, since a reader may hold them. This is
    /// always reported. If it keeps growing, a [`Ref`](crate::Ref) is being held somewhere.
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
    /// Timers in the wheel.
    pub timers: usize,
    /// Values that have left but are not dropped yet.
    pub awaiting_reclamation: usize,
}

const MAX_STRIPES: usize = 32;

#[derive(Default)]
struct Stripe {
    hits: AtomicU64,
    misses: AtomicU64,
    /// By cause.
    removals: [AtomicU64; 4],
    refusals: AtomicU64,
}

/// Counts that each thread adds to on a line of its own, as far as the stripes go round.
pub(crate) struct Counters(Box<[CachePadded<Stripe>]>);

per_thread! {
    static THREAD_NUMBER: Cell<Option<usize>> = Cell::new(None);
}

#[inline]
fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    let number = |known: &Cell<Option<usize>>| {
        let number = known.get().unwrap_or_else(|| THREADS.fetch_add(1, Relaxed));
        known.set(Some(number));
        number
    };
    THREAD_NUMBER.try_with(number).unwrap_or(0)
}

impl Counters {
    pub(crate) fn new() -> Self {
        let stripes = (4 * sync::parallelism()).next_power_of_two().min(MAX_STRIPES);
        Self((0..stripes).map(|_| CachePadded::default()).collect())
    }

    #[inline]
    fn stripe(&self) -> &Stripe {
        &self.0[thread_number() & (self.0.len() - 1)]
    }

    #[inline(never)]
    pub(crate) fn count_lookup(&self, hit: bool) {
        let stripe = self.stripe();
        if hit { &stripe.hits } else { &stripe.misses }.fetch_add(1, Relaxed);
    }

    #[inline(never)]
    pub(crate) fn count_removal(&self, cause: RemovalCause) {
        self.stripe().removals[cause as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_refusal(&self) {
        self.stripe().refusals.fetch_add(1, Relaxed);
    }

    pub(crate) fn sum(&self) -> Stats {
        let sum = |count: &dyn Fn(&Stripe) -> &AtomicU64| {
            self.0.iter().map(|stripe| count(stripe).load(Relaxed)).sum()
        };
        let removals = |cause: RemovalCause| sum(&|stripe| &stripe.removals[cause as usize]);
        Stats {
            hits: sum(&|stripe| &stripe.hits),
            misses: sum(&|stripe| &stripe.misses),
            explicit: removals(RemovalCause::Explicit),
            replaced: removals(RemovalCause::Replaced),
            expired: removals(RemovalCause::Expired),
            evicted: removals(RemovalCause::Evicted),
            refusals: sum(&|stripe| &stripe.refusals),
            awaiting_reclamation: 0,
        }
    }
}
