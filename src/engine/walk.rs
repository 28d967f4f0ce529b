//! The walks that give timers to entries as the [horizon](super::horizon) comes near.
//!
//! The sweeper makes them. Writers take a few steps of one that is due, so that nothing depends on the sweeper.

use super::RawEngine;
use super::claim::Role;
use super::commit::ShardWriter;
use super::horizon::Walk;
use super::node::NodeRef;
use super::pending::PendingWork;
use super::reclaim::Scope;
use super::shard::{IfBusy, Shard};
use super::wheel::{Timer, TimerId};
use crate::sys::time::{Deadline, Moment, Span};

/// A walk also gives timers to the entries that have less than this part of the typical time left. So an entry is passed
/// by about ten walks, however long it lives.
const REACHES_PER_LIFE: u64 = 2;
/// How many buckets the sweeper walks under one claim.
const BUCKETS_PER_CLAIM: usize = 256;

/// The state of the walks after a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WalkProgress {
    /// None is due.
    Idle,
    /// Another thread is taking a step.
    Busy,
    /// One has further to go.
    UnderWay,
    /// One is under way, and entries that it has yet to reach may have expired.
    Overdue,
}

impl ShardWriter<'_, '_> {
    /// Takes a walk that is due `buckets` further. The timers go in this writer's shard.
    #[inline(never)]
    pub(super) fn walk(&mut self, buckets: usize) -> WalkProgress {
        let horizon = &self.engine.horizon;
        let Ok(mut walk) = horizon.walk.try_claim(Role::Maintenance) else {
            return WalkProgress::Busy;
        };
        if !horizon.is_walk_due(self.now) {
            return WalkProgress::Idle;
        }
        if let old_horizon @ Some(_) = horizon.begin_walk() {
            // This is the geometric mean, which a few very distant deadlines do not sway.
            let typical_life: u64 = 1 << (walk.sum_of_logs / walk.passed.max(1));
            *walk = Walk { old_horizon, reach: typical_life / REACHES_PER_LIFE, ..Walk::default() };
        }
        let limit = self.now.plus(Span(walk.reach).max(horizon.window()));
        let view = self.view;
        for _ in 0..buckets {
            for found in view.scan(&mut walk.cursor) {
                self.visit(found.node(), limit, &mut walk);
            }
            if walk.cursor.is_done() {
                horizon.end_walk(walk.earliest.unwrap_or(Deadline::NEVER));
                break;
            }
        }
        self.pending.request_sweep_by(&self.shard, horizon.next_walk());
        if !horizon.is_walk_due(self.now) {
            WalkProgress::Idle
        } else if walk.old_horizon.is_some_and(|old| old.has_passed(self.now)) {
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
        self.give_first_timer(node);
    }

    /// Gives a timer to an entry that has a deadline, unless it has one.
    #[inline]
    pub(super) fn give_first_timer(&mut self, node: NodeRef<'_>) {
        let Some(deadlines) = node.deadlines() else { return };
        let due = deadlines.deadline();
        let id = self.shard.next_timer();
        if due != Deadline::NEVER && deadlines.try_assign_first_timer(id) {
            self.schedule(Timer { due, hash: node.hash(), id });
        }
    }
}

impl RawEngine {
    /// Goes on with the walks that are due by `now`, in at most `claims` claims of a shard. If those run out, the
    /// result is `UnderWay`, even for a walk that is overdue.
    pub(super) fn walk(&self, now: Moment, if_busy: IfBusy, claims: usize) -> WalkProgress {
        for _ in 0..claims {
            if !self.horizon.is_walk_due(now) {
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

#[cfg(all(test, not(loom)))]
mod tests {
    use std::time::Duration;

    use crate::engine::maintain::Stale;
    use crate::{Cache, ManualClock, Sweeper};

    const ENTRIES: u32 = 10_000;
    const LIFE: Duration = Duration::from_secs(10_000);

    fn cache(clock: &ManualClock) -> Cache<u32, ()> {
        let builder = Cache::builder().max_capacity(ENTRIES.into()).time_to_live(LIFE);
        builder.clock(clock.clone()).sweeper(Sweeper::Manual).build()
    }

    #[test]
    fn entries_that_are_evicted_or_overwritten_young_never_get_timers() {
        let cache = cache(&ManualClock::new());
        for key in 0..5 * ENTRIES {
            cache.insert(key, ());
            cache.insert(key, ());
            assert_eq!(cache.engine.count_of(Stale::Timers), 0);
        }
    }

    #[test]
    fn entries_that_expire_one_by_one_take_few_walks_and_few_timers() {
        let clock = ManualClock::new();
        let cache = cache(&clock);
        let mut walks = 0;
        for key in 0..3 * ENTRIES {
            let before = cache.engine.horizon.next_walk();
            clock.advance(LIFE / ENTRIES);
            cache.remove_expired();
            cache.insert(key, ());
            walks += u32::from(cache.engine.horizon.next_walk() > before);
            assert!(cache.engine.count_of(Stale::Timers) < ENTRIES as usize / 3);
        }
        assert_eq!(cache.len(), ENTRIES as usize);
        assert!((2..=24).contains(&walks), "{walks} walks in two lives");
    }
}
