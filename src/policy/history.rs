//! What the adaptive policy remembers of keys that it has evicted.
//!
//! There are three direct-mapped tables of 16-bit words, interleaved so that all of one key's words
//! are in one cache line. The ghost says how long ago a key left probation. The other two are
//! small, and so hold only the very latest victims of each ring.

use crate::hash::KeyHash;
use crate::memory::{self, LineOfWords, Zeroed};
use crate::sync::{Relaxed, advisory::AtomicU16};

const ENTRIES_PER_LINE: usize = 8;
const GHOSTS_PER_LINE: usize = 29;
const TICK_BITS: u32 = 6;
const TICK_MASK: u16 = (1 << TICK_BITS) - 1;
/// Main's hand goes round in this many ticks.
const TICKS_PER_LAP: usize = 8;
/// A key that returns within this many ticks is reused sooner than main's next victim would be.
const YOUNG_TICKS: u16 = 5;

/// One word for probation's latest victim, two for main's, and then the ghosts. A ghost is a
/// fingerprint that is never 0, and the tick at which its key left.
type Line = LineOfWords;

pub(crate) struct History {
    lines: Zeroed<Line>,
    /// How many entries the cache held when this was made.
    pub(super) entries: usize,
    /// Probation's first, least and greatest length, for that many entries.
    pub(super) shares: [i64; 3],
    /// How far a step of the hand moves a tick that is in the top bits of a word.
    tick_per_step: u64,
}

/// The words in which one key is remembered.
pub(super) struct Record<'h> {
    left_probation: &'h AtomicU16,
    left_main: &'h AtomicU16,
    ghost: &'h AtomicU16,
    tag: u16,
    fingerprint: u16,
}

/// A position of main's hand, coarse enough to fit beside a fingerprint.
#[derive(Clone, Copy)]
pub(super) struct Tick(u16);

impl History {
    pub(super) fn new(entries: usize, shares: [i64; 3]) -> Self {
        Self {
            lines: Zeroed::new(entries.div_ceil(ENTRIES_PER_LINE).max(1)),
            entries,
            shares,
            tick_per_step: (1u64 << (u64::BITS - TICK_BITS))
                .div_ceil((entries / TICKS_PER_LAP).max(1) as u64),
        }
    }

    #[inline]
    pub(super) fn tick(&self, hand: i64) -> Tick {
        Tick(((hand as u64).wrapping_mul(self.tick_per_step) >> (u64::BITS - TICK_BITS)) as u16)
    }

    /// The number of a key's line, and 32 evenly spread bits that are left over from choosing it.
    #[inline]
    fn place(&self, hash: KeyHash) -> (usize, u64) {
        let scaled = u64::from(hash.0) * self.lines.len() as u64;
        ((scaled >> 32) as usize, scaled & u64::from(u32::MAX))
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        memory::prefetch_for_write(self.lines.as_ptr().wrapping_add(self.place(hash).0));
    }

    #[inline(always)]
    pub(super) fn record(&self, hash: KeyHash) -> Record<'_> {
        let (number, rest) = self.place(hash);
        let line = &self.lines[number];
        Record {
            left_probation: &line.0[0],
            left_main: &line.0[1 + (rest >> 31) as usize],
            ghost: &line.0[3 + ((rest * GHOSTS_PER_LINE as u64) >> 32) as usize],
            tag: (hash.0 as u16).max(1),
            fingerprint: ((hash.0 as u16) << TICK_BITS).max(1 << TICK_BITS),
        }
    }
}

impl Record<'_> {
    #[inline]
    pub(super) fn leave_probation(&self, now: Tick) {
        self.ghost.store(self.fingerprint | now.0, Relaxed);
        self.left_probation.store(self.tag, Relaxed);
    }

    #[inline]
    pub(super) fn leave_main(&self) {
        self.left_main.store(self.tag, Relaxed);
    }

    /// Whether the key has only just left probation. It says so once.
    #[inline]
    pub(super) fn take_left_probation(&self) -> bool {
        self.take(self.left_probation)
    }

    /// Whether the key has only just left main. It says so once.
    #[inline]
    pub(super) fn take_left_main(&self) -> bool {
        self.take(self.left_main)
    }

    #[inline]
    fn take(&self, word: &AtomicU16) -> bool {
        let is_ours = word.load(Relaxed) == self.tag;
        if is_ours {
            word.store(0, Relaxed);
        }
        is_ours
    }

    #[inline]
    pub(super) fn has_young_ghost(&self, now: impl FnOnce() -> Tick) -> bool {
        let ghost = self.ghost.load(Relaxed);
        ghost & !TICK_MASK == self.fingerprint
            && now().0.wrapping_sub(ghost) & TICK_MASK < YOUNG_TICKS
    }
}
