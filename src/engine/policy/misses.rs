//! Learning from lookups that miss keys which have been evicted.
//!
//! An insert shows a regret by itself. But no insert follows a miss in a store of sessions or tokens, and where lookups are
//! rare, their regrets are too few to move the target in time. So misses are counted too, for a sample of the keys.

use super::order::Queue;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, advisory::AtomicI64};

/// The sample is the one key in 16 that has none of these bits in its hash.
pub(crate) const SAMPLE_BITS: u32 = 0b1111 << 2;
const KEYS_PER_SAMPLE: i64 = 1 << SAMPLE_BITS.count_ones();
/// A miss that no insert follows cannot be made good, and later lookups of its key may miss too. So it counts as this
/// many regrets towards a trial of LRU, and towards a longer probation, which is never far from LRU.
const REGRETS_PER_MISS: i64 = 4;
/// A sampled miss stands for no more misses than the number of entries divided by this, unless that is too few for a sample.
const LEAST_SAMPLES_PER_CAPACITY: i64 = 16;

#[inline]
pub(crate) fn is_sampled(hash: KeyHash) -> bool {
    hash.0 & SAMPLE_BITS == 0
}

/// What has happened to sampled victims. Each pair is for those of probation and those of main.
#[derive(Default)]
pub(super) struct SampledMisses {
    missed: [AtomicI64; 2],
    /// Those that were missed, and have then been inserted.
    filled: [AtomicI64; 2],
    /// Those of probation that have been invalidated.
    invalidated: AtomicI64,
}

/// What the misses of a stretch of time say.
pub(super) struct Lesson {
    /// By how much to lengthen probation.
    pub(super) growth: i64,
    /// By how much more, if main has room to spare.
    pub(super) spare_growth: i64,
    pub(super) regrets: [i64; 2],
}

impl SampledMisses {
    pub(super) fn count_missed(&self, queue: Queue) {
        self.missed[queue as usize].fetch_add(1, Relaxed);
    }

    #[cold]
    #[inline(never)]
    pub(super) fn count_filled(&self, queue: Queue) {
        self.filled[queue as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn count_invalidated(&self) {
        self.invalidated.fetch_add(1, Relaxed);
    }

    pub(super) fn is_empty(&self) -> bool {
        let mut counts = self.missed.iter().chain(&self.filled).chain([&self.invalidated]);
        counts.all(|count| count.load(Relaxed) == 0)
    }

    /// Starts the counts again. Each miss counts once for each of the evictions that a lookup stands for, so that rare lookups
    /// teach as fast as frequent ones. An insert that follows takes one of those back, since it is a regret of its own.
    pub(super) fn take(&self, evictions_per_lookup: i64, entries: i64) -> Lesson {
        let missed = self.missed.each_ref().map(take);
        let filled = self.filled.each_ref().map(take);
        let steps = |[probation, main]: [i64; 2]| REGRETS_PER_MISS * probation - main;
        let weight = (KEYS_PER_SAMPLE * evictions_per_lookup)
            .min(entries / LEAST_SAMPLES_PER_CAPACITY)
            .max(KEYS_PER_SAMPLE);
        Lesson {
            growth: steps(missed) * weight - steps(filled) * KEYS_PER_SAMPLE,
            spare_growth: take(&self.invalidated) * KEYS_PER_SAMPLE,
            regrets: [0, 1]
                .map(|ring| (missed[ring] - filled[ring]) * REGRETS_PER_MISS * KEYS_PER_SAMPLE),
        }
    }
}

/// Returns a count and clears it, with no write if it is clear already.
pub(super) fn take(count: &AtomicI64) -> i64 {
    if count.load(Relaxed) == 0 { 0 } else { count.swap(0, Relaxed) }
}
