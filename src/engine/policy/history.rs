//! What the adaptive policy remembers of keys that it has evicted.
//!
//! There are three direct-mapped tables of 16-bit words, interleaved so that all of one key's words
//! are in one cache line. The ghost says how long ago a key left probation. The other two are
//! small, and so hold only the very latest victims of each ring.
//!
//! The tables are made at the first eviction, so a cache that never fills has none. They are made again if the number of
//! entries halves or doubles, which keeps what has been learnt.

use super::order::Queue;
use super::ring::SizeClass;
use crate::sys::hash::KeyHash;
use crate::sys::memory::{self, LineOfWords, Zeroed};
use crate::sys::sync::{Relaxed, advisory::AtomicU16};

const ENTRIES_PER_LINE: usize = 8;
const GHOSTS_PER_LINE: usize = 29;
const TICK_BITS: u32 = 6;
const TICK_MASK: u16 = (1 << TICK_BITS) - 1;
/// Set in a ghost or a signature of main once a lookup has missed its key.
const MISSED: u16 = 1 << TICK_BITS;
const FINGERPRINT_SHIFT: u32 = TICK_BITS + 1;
/// Main's hand goes round in this many ticks.
const TICKS_PER_LAP: usize = 8;
/// A key that returns within this many ticks is reused sooner than main's next victim would be.
const YOUNG_TICKS: u16 = 5;

/// One word for probation's latest victim, two for main's, and then the ghosts. A ghost is a
/// fingerprint, the `MISSED` bit, and the tick at which its key left.
type Line = LineOfWords;

pub(crate) struct History {
    lines: Zeroed<Line>,
    /// How many entries the cache held when this was made.
    pub(super) entries: usize,
    /// Probation's least length, for that many entries.
    pub(super) least_target: i64,
    /// How far a step of the hand moves a tick that is in the top bits of a word.
    tick_per_step: u64,
}

/// The words in which one key is remembered.
pub(super) struct Record<'h> {
    left_probation: &'h AtomicU16,
    left_main: &'h AtomicU16,
    ghost: &'h AtomicU16,
    signature: u16,
    fingerprint: u16,
}

/// A position of main's hand, coarse enough to fit beside a fingerprint.
#[derive(Clone, Copy)]
pub(super) struct Tick(u16);

impl History {
    pub(super) fn new(entries: usize, least_target: i64) -> Self {
        Self {
            lines: Zeroed::new(entries.div_ceil(ENTRIES_PER_LINE).max(1)),
            entries,
            least_target,
            tick_per_step: (1u64 << (u64::BITS - TICK_BITS))
                .div_ceil((entries / TICKS_PER_LAP).max(1) as u64),
        }
    }

    /// Whether it was made for about this many entries.
    #[inline]
    pub(crate) fn suits(&self, entries: usize) -> bool {
        entries <= self.entries * 2 && entries >= self.entries / 2
    }

    #[inline]
    pub(super) fn tick(&self, hand: i64) -> Tick {
        Tick(((hand as u64).wrapping_mul(self.tick_per_step) >> (u64::BITS - TICK_BITS)) as u16)
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        memory::prefetch_for_write(self.lines.scaled(hash.0).0);
    }

    /// Whether anything at all is remembered of a key.
    #[inline(always)]
    pub(crate) fn knows(&self, hash: KeyHash) -> bool {
        let record = self.record(hash);
        record.ghost().is_some()
            || record.match_in(record.left_main).is_some()
            || record.match_in(record.left_probation).is_some()
    }

    #[inline(always)]
    pub(super) fn record(&self, hash: KeyHash) -> Record<'_> {
        let (line, rest) = self.lines.scaled(hash.0);
        let rest = u64::from(rest);
        Record {
            left_probation: &line.0[0],
            left_main: &line.0[1 + (rest >> 31) as usize],
            ghost: &line.0[3 + ((rest * GHOSTS_PER_LINE as u64) >> 32) as usize],
            signature: hash.0 as u16 & !MISSED | 1,
            fingerprint: (hash.0 as u16) << FINGERPRINT_SHIFT,
        }
    }
}

impl Record<'_> {
    #[inline]
    pub(super) fn leave_probation(&self, now: Tick) {
        self.ghost.store(self.fingerprint | now.0, Relaxed);
        self.left_probation.store(self.signature, Relaxed);
    }

    #[inline]
    pub(super) fn leave_main(&self) {
        self.left_main.store(self.signature, Relaxed);
    }

    /// What is remembered of the key if it has only just left `queue`. It says so once.
    #[inline]
    pub(super) fn take_latest(&self, queue: Queue) -> Option<Match> {
        let word = if queue == Queue::Main { self.left_main } else { self.left_probation };
        let found = self.match_in(word)?;
        word.store(0, Relaxed);
        Some(found)
    }

    #[inline]
    fn match_in(&self, word: &AtomicU16) -> Option<Match> {
        let word = word.load(Relaxed);
        (word & !MISSED == self.signature).then_some(Match(word))
    }

    #[inline]
    pub(super) fn ghost(&self) -> Option<Match> {
        let word = self.ghost.load(Relaxed);
        (word & !(MISSED | TICK_MASK) == self.fingerprint).then_some(Match(word))
    }

    /// The key's ghost, if a key of the usual size that returned now would go to main.
    pub(super) fn young_ghost(&self, now: Tick) -> Option<Match> {
        self.ghost().filter(|ghost| ghost.is_young(now, SizeClass::USUAL))
    }

    /// Notes that a lookup has missed the key. The first time, it returns the ring that evicted it, if that was
    /// not long ago.
    pub(super) fn mark_missed(&self, now: Tick) -> Option<Queue> {
        let (queue, word, found) = match self.match_in(self.left_main) {
            Some(found) => (Queue::Main, self.left_main, found),
            None => (Queue::Probation, self.ghost, self.young_ghost(now)?),
        };
        (!found.was_missed()).then(|| word.store(found.0 | MISSED, Relaxed)).map(|()| queue)
    }

    pub(super) fn clear_missed(&self, ghost: Match) {
        self.ghost.store(ghost.0 & !MISSED, Relaxed);
    }
}

/// A word that was found to be the key's.
#[derive(Clone, Copy)]
pub(super) struct Match(u16);

impl Match {
    #[inline]
    pub(super) fn was_missed(self) -> bool {
        self.0 & MISSED != 0
    }

    /// Whether the key of a ghost is being reused soon enough to be worth its room in main.
    #[inline]
    pub(super) fn is_young(self, now: Tick, size: SizeClass) -> bool {
        u32::from(now.0.wrapping_sub(self.0) & TICK_MASK) <= u32::from(YOUNG_TICKS - 1) >> size.0
    }
}
