//! A bucket's control word: a fingerprint byte for each slot, and a top byte about the spill and resizing.
//!
//! A zero fingerprint marks a free slot. The top byte holds a four-bit filter of the hashes that may be in
//! the spill, so that most misses need not look there.

use crate::sys::fingerprints::{LEAST_FINGERPRINT, SlotSet};
use crate::sys::hash::KeyHash;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Control(pub(super) u64);

impl Control {
    pub(super) const FILTER: u64 = 0b1111 << 56;
    /// One thread is working out a smaller filter.
    pub(super) const REFILTERING: u64 = 1 << 60;
    /// No insert has used the spill since that thread began.
    pub(super) const UNDISTURBED: u64 = 1 << 61;
    /// A resize has filled this word. It keeps the word from being zero again, for late helpers.
    pub(super) const FILLED: u64 = 1 << 62;
    /// This bucket's keys have moved to the next table. The fingerprints are all zero.
    pub(super) const MOVED: u64 = 1 << 63;

    #[inline]
    pub(super) fn filter_bit(hash: KeyHash) -> u64 {
        1 << 56 << (hash.0 & 3)
    }

    /// The bits of one slot's fingerprint.
    #[inline]
    pub(super) fn fingerprint_mask(slot: usize) -> u64 {
        0xFF << (8 * slot)
    }

    /// Every slot that may hold `hash`.
    #[inline]
    pub(super) fn candidates(self, hash: KeyHash) -> SlotSet {
        SlotSet::matching(self.0, hash.0, LEAST_FINGERPRINT)
    }

    #[inline]
    pub(super) fn free_slot(self) -> Option<usize> {
        SlotSet::matching(self.0, 0, 0).next()
    }

    #[inline]
    pub(super) fn with_fingerprint(self, slot: usize, hash: KeyHash) -> Self {
        Self(self.0 | u64::from((hash.0 as u8).max(LEAST_FINGERPRINT)) << (8 * slot))
    }

    #[inline]
    pub(super) fn may_spill(self, hash: KeyHash) -> bool {
        self.0 & Self::filter_bit(hash) != 0
    }

    /// Whether a key with `hash` can only be in the slots, because the bucket has not moved and the filter rules out
    /// the spill.
    #[inline]
    pub(super) fn is_all_in_slots(self, hash: KeyHash) -> bool {
        self.0 & (Self::MOVED | Self::filter_bit(hash)) == 0
    }

    #[inline]
    pub(super) fn is_moved(self) -> bool {
        self.0 & Self::MOVED != 0
    }
}
