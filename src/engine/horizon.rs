//! The *horizon*, beyond which a deadline needs no timer yet.
//!
//! In a busy cache most entries are evicted or overwritten long before they expire, so their timers would be made and
//! kept for nothing. A new entry therefore gets a timer only if it is due within the *window*. Any other write only makes
//! sure that the horizon is no later than its deadline. Shortly before the horizon, a *walk* goes over the index, gives
//! timers to the entries that are now near their deadlines, and moves the horizon to the earliest of the others.
//!
//! A write links its node and then reads the horizon. A walk clears the horizon and then reads the index. Each has a
//! `SeqCst` fence in between, so either the walk finds the node, or the write brings the horizon forward again.

use crossbeam_utils::CachePadded;

use super::claim::Claimable;
use super::index::Cursor;
use crate::sys::sync::{AtomicU64, Relaxed, SeqCst, advisory, fence, fence_after_exchange};
use crate::sys::time::{Deadline, Moment, Span};

pub(super) const LEAST_WINDOW: u64 = 1_000_000_000;
/// The window grows by this many nanoseconds for each entry, so that walks take at most about 1% of one core.
pub(super) const WINDOW_PER_ENTRY: u64 = 4_000;
/// A walk begins this part of the window before the horizon, which gives it time to finish.
const LEADS_PER_WINDOW: u64 = 4;

/// The low bit of [`Horizon::word`].
const IDLE: u64 = 1;
const KEEP_IDLE_BIT: u64 = 0;
/// [`Horizon::word`] as a walk begins: no deadline, and not idle.
const CLEARED: u64 = Deadline::NEVER.0 & !IDLE;

pub(super) struct Horizon {
    window: advisory::AtomicU64,
    /// No entry without a timer is due before this, apart from those that a walk has yet to reach. The low bit is clear
    /// while a walk is under way.
    word: AtomicU64,
    pub(super) walk: CachePadded<Claimable<Walk>>,
}

/// The walk that is under way, or else the last one.
#[derive(Default)]
pub(super) struct Walk {
    pub(super) cursor: Cursor,
    /// Where the horizon was when it began.
    pub(super) old_horizon: Option<Deadline>,
    /// Entries that are due within this many nanoseconds get timers, even if that is beyond the window.
    pub(super) reach: u64,
    /// The earliest deadline of the entries that it has left without a timer.
    pub(super) earliest: Option<Deadline>,
    /// How many those are, and the sum of the logarithms of their times left.
    pub(super) passed: u64,
    pub(super) sum_of_logs: u64,
}

impl Default for Horizon {
    fn default() -> Self {
        Self {
            window: LEAST_WINDOW.into(),
            word: AtomicU64::new(Deadline::NEVER.0),
            walk: Claimable::new(Walk::default()).into(),
        }
    }
}

impl Horizon {
    #[inline]
    pub(super) fn window(&self) -> Span {
        Span(self.window.load(Relaxed))
    }

    pub(super) fn fit_window_to(&self, entries: usize) {
        let window = ((entries as u64).next_power_of_two() * WINDOW_PER_ENTRY).max(LEAST_WINDOW);
        if self.window.load(Relaxed) != window {
            self.window.store(window, Relaxed);
        }
    }

    #[inline]
    fn lead(&self) -> Span {
        Span(self.window().0 / LEADS_PER_WINDOW)
    }

    /// Whether an entry that is written at `now` needs a timer from the start.
    #[inline]
    pub(super) fn is_near(&self, due: Deadline, now: Moment) -> bool {
        due.0 < now.0 || due.0 - now.0 < self.window().0
    }

    /// When there is next a step of a walk to take.
    #[inline]
    pub(super) fn next_walk(&self) -> Deadline {
        let word = self.word.load(Relaxed);
        if word & IDLE == 0 { Deadline::PASSED } else { Deadline(word).minus(self.lead()) }
    }

    #[inline(always)]
    pub(super) fn is_walk_due(&self, now: Moment) -> bool {
        self.word.load(Relaxed) != Deadline::NEVER.0 && self.next_walk().has_passed(now)
    }

    /// Has a walk come soon, to find that an emptied cache has no deadlines left. A larger table waits longer, so these walks
    /// too take little of a core.
    pub(super) fn recheck(&self, now: Moment, buckets: usize) {
        let word = self.word.load(Relaxed);
        if word & IDLE != 0 && word != Deadline::NEVER.0 {
            self.bring_forward(now.plus(Span(buckets as u64 * WINDOW_PER_ENTRY)), KEEP_IDLE_BIT);
        }
    }

    #[inline(always)]
    fn word_after_link(&self) -> u64 {
        // Pairs with the fence in `begin_walk`.
        fence_after_exchange();
        self.word.load(Relaxed)
    }

    /// Whether a node that has just been linked with no timer needs nothing done, and no walk is due.
    #[inline(always)]
    pub(super) fn covers(&self, due: Deadline, now: Moment) -> bool {
        let word = self.word_after_link();
        // A sum that wraps only leaves a step of the walk to the sweeper.
        word & IDLE != 0 && word <= due.0 && word > now.0.wrapping_add(self.lead().0)
    }

    /// Makes sure that a walk will come in time for a node that has just been linked with no timer. Returns when a walk must
    /// begin for its sake.
    #[inline]
    pub(super) fn include(&self, due: Deadline) -> Deadline {
        if due.0 < self.word_after_link() {
            self.bring_forward(due, KEEP_IDLE_BIT);
        }
        due.minus(self.lead())
    }

    /// Clears the horizon and returns where it was, unless a walk is under way. The caller has claimed the walk.
    pub(super) fn begin_walk(&self) -> Option<Deadline> {
        if self.word.load(Relaxed) & IDLE == 0 {
            return None;
        }
        let old = self.word.swap(CLEARED, Relaxed);
        // Pairs with the fence in `word_after_link`.
        fence(SeqCst);
        Some(Deadline(old))
    }

    /// Ends a walk that has left no entry without a timer before `earliest`.
    pub(super) fn end_walk(&self, earliest: Deadline) {
        self.bring_forward(earliest, IDLE);
    }

    /// Moves the horizon to `due` or just before it, unless it is earlier already, and sets the `idle` bit if one is given.
    #[cold]
    fn bring_forward(&self, due: Deadline, idle: u64) {
        debug_assert_ne!(due, Deadline::PASSED, "an entry that is due has a timer");
        let earlier = |word: u64| Some((word.min(due.0 - 1) & !IDLE) | (word & IDLE) | idle);
        let _ = self.word.fetch_update(Relaxed, Relaxed, earlier);
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::sys::sync::{AcqRel, Acquire, model, spawn};

    #[test]
    fn a_walk_finds_a_new_node_or_its_write_restores_the_horizon() {
        const DUE: Deadline = Deadline(100 * LEAST_WINDOW);
        model(3, || {
            let shared = Arc::new((Horizon::default(), AtomicU64::new(Deadline::NEVER.0)));
            let (horizon, slot) = &*shared;
            horizon.include(Deadline(DUE.0 / 2));
            let theirs = Arc::clone(&shared);
            let writer = spawn(move || {
                theirs.1.swap(DUE.0, AcqRel);
                theirs.0.include(DUE);
            });
            horizon.begin_walk().unwrap();
            horizon.end_walk(Deadline(slot.load(Acquire)));
            writer.join().unwrap();
            assert!(horizon.next_walk() < DUE);
        });
    }
}
