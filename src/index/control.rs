//! A bucket's control word: a tag byte for each slot, and a top byte about the spill and resizing.
//!
//! A zero tag marks a free slot. The top byte holds a four-bit filter of the hashes that may be in
//! the spill, so that most misses need not look there.

use crate::hash::KeyHash;
use crate::sync::sized;

pub(super) const SLOTS: usize = sized(7, 2);

const LOW_BITS: u64 = 0x0101_0101_0101_0101 >> (64 - 8 * SLOTS);
const HIGH_BITS: u64 = LOW_BITS << 7;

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
    /// The next table speaks for this bucket's keys. The tags are all zero.
    pub(super) const MOVED: u64 = 1 << 63;

    #[inline(always)]
    fn tag(hash: KeyHash) -> u64 {
        // Not 1, which `slots_tagged` could confuse with a free slot.
        u64::from((hash.0 as u8).max(2))
    }

    #[inline(always)]
    pub(super) fn filter_bit(hash: KeyHash) -> u64 {
        1 << 56 << (hash.0 & 3)
    }

    /// The bits of one slot's tag.
    #[inline]
    pub(super) fn tag_mask(slot: usize) -> u64 {
        0xFF << (8 * slot)
    }

    /// The slots whose tag is `byte`. The lowest is exact, and one above a true match may be false.
    #[inline(always)]
    fn slots_tagged(self, byte: u64) -> Slots {
        let difference = self.0 ^ (byte * LOW_BITS);
        Slots(difference.wrapping_sub(LOW_BITS) & !difference & HIGH_BITS)
    }

    /// Every slot that may hold `hash`.
    #[inline(always)]
    pub(super) fn candidates(self, hash: KeyHash) -> Slots {
        self.slots_tagged(Self::tag(hash))
    }

    #[inline]
    pub(super) fn free_slot(self) -> Option<usize> {
        self.slots_tagged(0).next()
    }

    #[inline]
    pub(super) fn with_tag(self, slot: usize, hash: KeyHash) -> Self {
        Self(self.0 | Self::tag(hash) << (8 * slot))
    }

    #[inline(always)]
    pub(super) fn may_spill(self, hash: KeyHash) -> bool {
        self.0 & Self::filter_bit(hash) != 0
    }

    #[inline(always)]
    pub(super) fn is_moved(self) -> bool {
        self.0 & Self::MOVED != 0
    }
}

/// A set of slot numbers, each below [`SLOTS`].
pub(super) struct Slots(u64);

impl Iterator for Slots {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        if self.0 == 0 {
            return None;
        }
        let slot = self.0.trailing_zeros() as usize / 8;
        self.0 &= self.0 - 1;
        // SAFETY: the set is made only by `slots_tagged`, from `HIGH_BITS`.
        unsafe { std::hint::assert_unchecked(slot < SLOTS) };
        Some(slot)
    }
}
