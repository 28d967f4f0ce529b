//! The *horizon*, beyond which a deadline needs no timer yet.
//!
//! In a busy cache most entries are evicted or overwritten long before they expire, so their timers would be made and
//! kept for nothing. A new entry therefore gets a timer only if it is due within the *window*. Any other write only makes
//! sure that a *walk* begins shortly before its deadline. A walk goes over the index, gives timers to the entries that
//! are now near their deadlines, and works out when the next walk is due.
//!
//! A write links its node and then reads the time of the next walk. A walk clears that time and then reads the index.
//! Each has a `SeqCst` fence in between, so either the walk finds the node, or the write sets the time again.
//!
//! The sweeper makes the walks. Writers take a few steps of one that is due, so that nothing depends on the sweeper.

use crossbeam_utils::CachePadded;

use super::RawEngine;
use super::commit::ShardWriter;
use super::index::Cursor;
use super::node::NodeRef;
use super::pending::PendingWork;
use super::reclaim::Scope;
use super::shard::{Claimable, IfBusy, Role, Shard};
use super::wheel::{Timer, TimerId};
use crate::sys::sync::{AtomicU64, Relaxed, SeqCst, advisory, fence, fence_after_exchange};
use crate::sys::time::{Deadline, Moment, Span};

const LEAST_WINDOW: u64 = 1_000_000_000;
/// The window grows by this many nanoseconds for each entry, so that walks take at most about 1% of one core.
const WINDOW_PER_ENTRY: u64 = 4_000;
/// A walk begins this part of the window before the earliest deadline, which gives it time to finish.
const LEADS_PER_WINDOW: u64 = 4;
/// A walk also gives timers to the entries that have less than this part of the typical time left. So an entry is passed
/// by about ten walks, however long it lives.
const REACHES_PER_LIFE: u64 = 4;
/// How many buckets the sweeper walks under one claim.
const BUCKETS_PER_CLAIM: usize = 256;

/// The low bit of [`Horizon::next_walk`].
const IDLE: u64 = 1;

pub(super) struct Horizon {
    window: advisory::AtomicU64,
    /// When the next walk is due. Its low bit is clear while a walk is under way.
    next_walk: AtomicU64,
    walk: CachePadded<Claimable<Walk>>,
}

/// The walk that is under way, or else the last one.
#[derive(Default)]
struct Walk {
    cursor: Cursor,
    /// Until this time, no entry that the walk has yet to reach has expired.
    safe_until: u64,
    /// Entries that are due within this many nanoseconds get timers.
    reach: u64,
    /// The earliest deadline of the entries that it has left without a timer.
    earliest: Option<Deadline>,
    /// How many those are, and the sum of the logarithms of their times left.
    passed: u64,
    sum_of_logs: u64,
}

/// The state of the walks after a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WalkProgress {
    /// None is due.
    Idle,
    /// Another thread is taking a step.
    Busy,
    UnderWay,
    /// One is under way, and entries that it has yet to reach may have expired.
    Overdue,
}

impl Default for Horizon {
    fn default() -> Self {
        Self {
            window: LEAST_WINDOW.into(),
            next_walk: AtomicU64::new(Deadline::NEVER.0),
            walk: Claimable::new(Walk::default()).into(),
        }
    }
}

impl Horizon {
    /// Whether an entry that is written at `now` needs a timer from the start.
    #[inline]
    pub(super) fn is_near(&self, due: Deadline, now: Moment) -> bool {
        due.0 < now.0 || due.0 - now.0 < self.window.load(Relaxed)
    }

    pub(super) fn fit_window_to(&self, entries: usize) {
        let window = (entries as u64).next_power_of_two() * WINDOW_PER_ENTRY;
        if self.window.load(Relaxed) != window.max(LEAST_WINDOW) {
            self.window.store(window.max(LEAST_WINDOW), Relaxed);
        }
    }

    /// When there is next a step to take.
    #[inline]
    pub(super) fn next_due(&self) -> Deadline {
        let word = self.next_walk.load(Relaxed);
        if word & IDLE == 0 { Deadline::PASSED } else { Deadline(word) }
    }

    /// Whether a node that has just been linked with no timer needs nothing done, and no walk is due.
    #[inline(always)]
    pub(super) fn covers(&self, due: Deadline, now: Moment) -> bool {
        let next_walk = self.next_walk_after_link();
        next_walk & IDLE != 0
            && now.0 < next_walk
            && next_walk <= due.0.saturating_sub(self.lead().0)
    }

    #[inline(always)]
    fn next_walk_after_link(&self) -> u64 {
        // Pairs with the fence in `walk`.
        fence_after_exchange();
        self.next_walk.load(Relaxed)
    }

    #[inline]
    fn lead(&self) -> Span {
        Span(self.window.load(Relaxed) / LEADS_PER_WINDOW)
    }

    /// Brings the next walk forward to `start`, and sets the `idle` bit if one is given.
    #[cold]
    fn bring_forward(&self, start: Deadline, idle: u64) {
        let earlier = |word: u64| Some((word.min(start.0) & !IDLE) | (word & IDLE) | idle);
        let _ = self.next_walk.fetch_update(Relaxed, Relaxed, earlier);
    }
}

impl ShardWriter<'_, '_> {
    /// Makes sure that a walk will come in time for the node that this writer has just linked with no timer.
    #[inline(always)]
    pub(super) fn leave_to_walk(&mut self, due: Deadline) {
        let horizon = &self.engine.horizon;
        let start = due.minus(horizon.lead());
        if start.0 < horizon.next_walk_after_link() & !IDLE {
            horizon.bring_forward(start, 0);
        }
        self.pending.request_sweep_by(&self.shard, start);
    }

    /// Takes a walk that is due `buckets` further. The timers go in this writer's shard.
    #[inline(never)]
    pub(super) fn walk(&mut self, buckets: usize) -> WalkProgress {
        let horizon = &self.engine.horizon;
        let Ok(mut walk) = horizon.walk.try_claim(Role::Maintenance) else {
            return WalkProgress::Busy;
        };
        let word = horizon.next_walk.load(Relaxed);
        if word & IDLE != 0 {
            if !Deadline(word).has_passed(self.now) {
                return WalkProgress::Idle;
            }
            let start = Deadline(horizon.next_walk.swap(!IDLE, Relaxed));
            // Pairs with the fence in `next_walk_after_link`.
            fence(SeqCst);
            // This is the geometric mean, which a few very distant deadlines do not sway.
            let typical_life = 1 << (walk.sum_of_logs / walk.passed.max(1));
            let reach = typical_life / REACHES_PER_LIFE;
            *walk = Walk { safe_until: start.plus(horizon.lead()).0, reach, ..Walk::default() };
        }
        let limit = self.now.plus(Span(walk.reach.max(horizon.window.load(Relaxed))));
        let view = self.view;
        for _ in 0..buckets {
            for found in view.scan(&mut walk.cursor) {
                self.visit(found.node(), limit, &mut walk);
            }
            if walk.cursor.is_done() {
                let earliest = walk.earliest.unwrap_or(Deadline::NEVER);
                horizon.bring_forward(earliest.minus(horizon.lead()), IDLE);
                break;
            }
        }
        self.pending.request_sweep_by(&self.shard, horizon.next_due());
        if !horizon.next_due().has_passed(self.now) {
            WalkProgress::Idle
        } else if Deadline(walk.safe_until).has_passed(self.now) {
            WalkProgress::Overdue
        } else {
            WalkProgress::UnderWay
        }
    }

    /// Gives an entry a timer if it has none and is due before `limit`.
    #[inline(always)]
    fn visit(&mut self, node: NodeRef<'_>, limit: Deadline, walk: &mut Walk) {
        let Some(deadlines) = node.deadlines() else { return };
        let due = deadlines.deadline();
        if deadlines.timer() != TimerId::NONE || due == Deadline::NEVER || node.is_placeholder() {
            return;
        }
        if due >= limit {
            walk.earliest = Some(walk.earliest.unwrap_or(due).min(due));
            walk.passed += 1;
            walk.sum_of_logs += u64::from((due.0 - self.now.0).ilog2());
            return;
        }
        let id = self.shard.next_timer();
        if deadlines.try_assign_first_timer(id) {
            self.schedule(Timer { due, hash: node.hash(), id });
        }
    }
}

impl RawEngine {
    /// Goes on with the walks that are due by `now`, in at most `claims` claims of a shard.
    pub(super) fn walk(&self, now: Moment, if_busy: IfBusy, claims: usize) -> WalkProgress {
        for _ in 0..claims {
            if !self.horizon.next_due().has_passed(now) {
                return WalkProgress::Idle;
            }
            let mut pending = PendingWork::new(self);
            let view = self.view(Scope::Metadata);
            let progress = match self.shards.iter_relaxed().find_map(Shard::claim_with_retries) {
                Some(shard) => {
                    ShardWriter { engine: self, view: &view, shard, pending: &mut pending, now }
                        .walk(BUCKETS_PER_CLAIM)
                }
                None => WalkProgress::Busy,
            };
            if progress == WalkProgress::Busy && !if_busy.waits() {
                return progress;
            }
        }
        WalkProgress::UnderWay
    }
}
