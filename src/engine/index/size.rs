//! How many buckets a table has.
//!
//! The number is a power of two, or three times one if that fits the capacity more closely. Huge pages are not asked for,
//! since a writer would stall while the kernel cleared one.

use crate::sys::sync::sized;

/// The table grows beyond this many entries a bucket. Fuller tables spill too often under churn.
const MAX_LOAD: usize = sized(4, 2);
/// Up to this many buckets a table takes half that load. It then has next to no spills, and is still small.
const SPARSE_BUCKETS: usize = sized(1_024, 1);
const MAX_BUCKETS: usize = 1 << if usize::BITS < 64 { 24 } else { 31 };
/// The least capacity for which the choice of sizes saves enough memory to matter.
const LEAST_FITTED: usize = 4_096;

/// The sizes that one index's tables have: a unit times a power of two. So a resize splits each bucket,
/// or merges several, without remainder.
#[derive(Clone, Copy)]
pub(crate) struct TableSizes {
    unit: usize,
}

impl TableSizes {
    pub(crate) const POWERS_OF_TWO: Self = Self { unit: 1 };

    /// The sizes that waste the least memory when the index holds `entries`.
    pub(crate) fn fitted_to(entries: usize) -> Self {
        let thirds = Self { unit: 3 };
        let is_smaller = thirds.buckets_for(entries) < Self::POWERS_OF_TWO.buckets_for(entries);
        if entries >= LEAST_FITTED && is_smaller { thirds } else { Self::POWERS_OF_TWO }
    }

    pub(super) fn buckets_for(self, entries: usize) -> usize {
        let sparse = entries.div_ceil(MAX_LOAD / 2).min(SPARSE_BUCKETS);
        let least = entries.div_ceil(MAX_LOAD).max(sparse).min(MAX_BUCKETS);
        least.div_ceil(self.unit).next_power_of_two() * self.unit
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_large_table_that_is_fitted_to_its_entries_is_at_least_two_thirds_loaded() {
        for entries in (LEAST_FITTED..10_000_000).step_by(997) {
            let room = MAX_LOAD * TableSizes::fitted_to(entries).buckets_for(entries);
            assert!((entries..=entries * 3 / 2).contains(&room), "{entries} entries");
        }
    }
}
