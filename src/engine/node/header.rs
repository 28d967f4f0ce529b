//! The eight bytes that every node has.
//!
//! They include 32 bits of the hash, so resizing and eviction never call the user's `Hash`. The price is that lookups slow
//! down beyond about 60 million entries.

use super::ref_count::RefCount;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Canary, Relaxed, advisory};

/// A generation number of 11 bits, which tells a key that was inserted again from its earlier entry. An
/// overwrite keeps it, and so keeps the entry's ticket. Two entries that share one only confuse the order
/// of eviction. A placeholder has 0, as an entry may too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Stamp(u16);

impl Stamp {
    #[cfg(feature = "serde")]
    pub(crate) const BITS: u32 = Self::MASK.count_ones();
    /// It is kept where a header has it, between the shape and the use count.
    const MASK: u16 = ((1 << 11) - 1) << STAMP_SHIFT;

    /// Keeps the low bits of `serial`.
    #[inline]
    pub(crate) fn new(serial: u32) -> Self {
        Self((serial << STAMP_SHIFT) as u16 & Self::MASK)
    }

    #[cfg(feature = "serde")]
    pub(crate) fn bits(self) -> u16 {
        self.0 >> STAMP_SHIFT
    }

    /// Puts a number below 32 in the five bits that a stamp leaves free.
    #[inline]
    pub(crate) fn pack_with(self, number: u8) -> u16 {
        self.0 | u16::from(number).rotate_right(2)
    }

    #[inline]
    pub(crate) fn unpack(packed: u16) -> (Self, u8) {
        (Self(packed & Self::MASK), (packed & !Self::MASK).rotate_left(2) as u8)
    }
}

/// An entry's record in an eviction queue. It holds no pointer: eviction looks the hash up in the index and compares
/// stamps. A removal therefore need not touch the queue. It leaves a *stale* ticket, which matches no node and is
/// discarded later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ticket {
    pub(crate) hash: KeyHash,
    pub(crate) stamp: Stamp,
}

/// Which parts a node has. Up to `Retained`, each has all that the one before it has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub(crate) enum Shape {
    Plain,
    Timed,
    Full,
    Refreshed,
    /// It can stay as a stale value after it has expired.
    Retained,
    Indirect,
    /// From here on, a node has a key and no value.
    Placeholder,
    Absence,
}

const SHAPE_MASK: u8 = 0b111;
const STAMP_SHIFT: u32 = 3;
const USES_SHIFT: u32 = 6;
const ONE_USE: u8 = 1 << USES_SHIFT;

#[repr(C, align(8))]
pub(super) struct Header {
    pub(super) hash: KeyHash,
    /// The shape, below five bits of the stamp.
    shape: u8,
    /// The use count, above the rest of the stamp. A plain store is enough to change it, since that
    /// writes the same stamp back, and a race can lose only a use.
    uses: advisory::AtomicU8,
    pub(super) refs: RefCount,
    pub(super) memory_canary: Canary,
    pub(super) contents_canary: Canary,
}

impl Header {
    #[inline(always)]
    pub(super) fn new(shape: Shape, hash: KeyHash, stamp: Stamp, uses: u8) -> Self {
        debug_assert!(uses < 1 << (u8::BITS - USES_SHIFT), "the use count fits beside the stamp");
        let [low, high] = stamp.0.to_le_bytes();
        Self {
            hash,
            shape: low | shape as u8,
            uses: (uses << USES_SHIFT | high).into(),
            // The loader has a reference to a placeholder from the start.
            refs: RefCount::new((shape == Shape::Placeholder).into()),
            memory_canary: Canary::new(),
            contents_canary: Canary::new(),
        }
    }

    #[inline]
    pub(super) fn shape(&self) -> Shape {
        // SAFETY: `new` wrote one of the shapes there.
        unsafe { std::mem::transmute::<u8, Shape>(self.shape & SHAPE_MASK) }
    }

    #[inline]
    pub(super) fn stamp_and_uses(&self) -> (Stamp, u8) {
        let uses = self.uses.load(Relaxed);
        (Stamp(u16::from_le_bytes([self.shape, uses]) & Stamp::MASK), uses >> USES_SHIFT)
    }

    /// Raises the use count. That of a hot node is at its greatest, and is not written.
    #[inline]
    pub(super) fn note_use(&self) {
        if let Some(uses) = self.uses.load(Relaxed).checked_add(ONE_USE) {
            self.uses.store(uses, Relaxed);
        }
    }

    #[inline]
    pub(super) fn set_uses(&self, uses: u8) {
        self.uses.store((uses << USES_SHIFT) | (self.uses.load(Relaxed) % ONE_USE), Relaxed);
    }
}
