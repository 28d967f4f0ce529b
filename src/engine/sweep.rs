//! One pass over everything that is due, by the sweeper or by `run_pending_tasks`.

use std::time::Duration;

use super::maintain::Stale;
use super::pending::PendingWork;
use super::walk::WalkProgress;
use super::{Engine, RawEngine};
use crate::engine::budget::Evictor;
use crate::engine::reclaim::{Scope, Urgency};
use crate::engine::shard::{IfBusy, Shard};
use crate::engine::sweeper::{NextSweep, Sweep};
use crate::sys::callback;
use crate::sys::sync::{self, Relaxed};
use crate::sys::time::Deadline;

/// How many tickets, timers, buckets or empty nodes a sweep deals with under one guard or claim.
const SLICE: usize = 1_024;
/// How many values a sweep takes from a shard at a time.
const VALUES_PER_SLICE: usize = 64;
/// How many slices of each kind of work the sweeper does before it turns to other caches.
const SLICES_PER_SWEEP: usize = 32;

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Sweep for Engine<K, V> {
    fn sweep(&self) -> NextSweep {
        self.raw.sweep_and_wake()
    }
}

impl RawEngine {
    pub(crate) fn run_pending_tasks(&self) {
        // A callback may be part of the sweep that is under way, or be holding that sweep up.
        let _sweeping = (!callback::is_running()).then(|| sync::lock(&self.maintenance.sweeping));
        let _entered = callback::enter_sweep();
        self.wake_alarms();
        self.expire_all(IfBusy::Wait, usize::MAX);
        self.evict_excess(Evictor::Caller);
        self.shrink(IfBusy::Wait, usize::MAX);
        self.collect_garbage(IfBusy::Wait);
        self.report();
    }

    /// Gives back the memory that many removals have left unused, without waiting for anyone.
    pub(crate) fn release_memory(&self) {
        let can_shrink = self.shrink(IfBusy::Skip, usize::MAX);
        let has_garbage = self.collect_garbage(IfBusy::Skip).is_none();
        if (can_shrink || has_garbage) && self.signal.request().is_err() {
            self.sweep_here();
        }
    }

    /// Does a sweep on the caller's thread, because no thread could be started.
    #[cold]
    pub(super) fn sweep_here(&self) {
        self.catch_panic(|| self.sweep());
    }

    fn sweep_and_wake(&self) -> NextSweep {
        let next = self.catch_panic(|| self.sweep()).unwrap_or(NextSweep::Soon);
        if let Some(wait_lists) = self.wait_lists.get() {
            self.catch_panic(|| wait_lists.wake_abandoned());
        }
        next
    }

    fn sweep(&self) -> NextSweep {
        let Some(_sweeping) = sync::try_lock(&self.maintenance.sweeping) else {
            return NextSweep::Soon;
        };
        let _entered = callback::enter_sweep();
        self.signal.begin_sweep();
        let next_alarm = self.wake_alarms();
        let is_behind = self.expire_all(IfBusy::Skip, SLICES_PER_SWEEP);
        self.evict_excess(Evictor::Sweeper);
        let can_shrink = self.shrink(IfBusy::Skip, SLICES_PER_SWEEP);
        let next_due = self.collect_garbage(IfBusy::Skip);
        let retry_after = self.report();
        if is_behind {
            return NextSweep::Now;
        }
        let Some(next_due) = next_due.filter(|_| !can_shrink && !self.budget.is_over()) else {
            return NextSweep::Soon;
        };
        let has_refs = self.shards.iter().any(|shard| shard.gauges.undropped.load(Relaxed) > 0);
        if has_refs && self.signal.start_awaiting_refs() {
            return NextSweep::Soon;
        }
        // The horizon is read after the shards have been visited: see `SweepSignal`.
        let next_due = next_due.min(next_alarm).min(self.horizon.next_walk());
        self.signal.schedule(next_due);
        let sleep = self.time.sleep_until(next_due).into_iter().chain(retry_after).min();
        sleep.map_or(NextSweep::WhenCalled, NextSweep::After)
    }

    /// Passes on what a sweep has found, to the refresh workers and to the metrics recorder. Returns how soon
    /// the workers want another sweep, if they do.
    fn report(&self) -> Option<Duration> {
        let waiting = || self.shards.iter().map(|shard| shard.gauges.refreshes.load(Relaxed)).sum();
        let retry_after = self.refresh.as_ref().and_then(|refresh| (refresh.on_sweep)(waiting()));
        #[cfg(feature = "metrics")]
        self.report_metrics(|| (self.stats(), self.budget.len(), self.budget.weight()));
        retry_after
    }

    /// Spends up to `claims` claims on a walk that is due, and on each shard's wheel. Returns whether one needs more.
    fn expire_all(&self, if_busy: IfBusy, claims: usize) -> bool {
        let now = self.now_if_timed();
        if self.budget.len() == 0 {
            self.horizon.recheck(now, self.view(Scope::Metadata).bucket_count());
        }
        let mut is_behind = self.walk(now, if_busy, claims) == WalkProgress::UnderWay;
        for shard in self.shards.iter() {
            let pass = self.expire_shard(shard, now, if_busy, claims);
            is_behind |= !pass.is_complete && pass.claims > 0;
        }
        is_behind
    }

    /// Fits the rings, wheels, table and history to the contents, in up to `slices` slices each.
    /// Returns whether there is more to do.
    fn shrink(&self, if_busy: IfBusy, slices: usize) -> bool {
        self.publish_all(if_busy);
        let mut has_more = false;
        for kind in [Stale::Tickets, Stale::Timers] {
            let allowed = |len| len + if if_busy == IfBusy::Wait { len / 8 } else { len };
            let in_use = || match kind {
                Stale::Tickets => self.budget.unpinned_len(),
                Stale::Timers => self.budget.len(),
            };
            let has_too_many = || self.count_of(kind) > allowed(in_use());
            // Two laps, since the first may start halfway. Writers could keep it going for ever.
            let laps = 2 * (self.count_of(kind) / SLICE + 1);
            let mut is_cut_short = laps > slices;
            for _ in (0..laps.min(slices)).take_while(|_| has_too_many()) {
                is_cut_short |= self.compact(&self.view(Scope::Metadata), kind, SLICE, if_busy);
            }
            has_more |= is_cut_short && has_too_many();
        }
        self.adaptive.forget_beyond(self.budget.unpinned_len(), self.view(Scope::Metadata).guard());
        for _ in 0..slices {
            let view = self.view(Scope::Metadata);
            view.shrink_for(self.node_count());
            let is_resizing = view.help_resize(SLICE);
            if !is_resizing {
                return has_more;
            }
        }
        true
    }

    /// Drops every value that no reader can hold. If that leaves no garbage and no shard was busy,
    /// returns when the next timer is due.
    fn collect_garbage(&self, if_busy: IfBusy) -> Option<Deadline> {
        self.index.domain().close_idle_slots();
        if self.drops_values {
            PendingWork::new(self).run_callbacks(|pending, _| {
                self.shards.iter().for_each(|shard| drop_all_values(pending, shard, if_busy));
            });
        }
        let spares = if if_busy == IfBusy::Wait { 0 } else { self.spares_allowed() };
        let mut next_due = Some(Deadline::NEVER);
        for shard in self.shards.iter() {
            let due = self.free_nodes(shard, spares, if_busy);
            next_due = next_due.zip(due).map(|(earliest, due)| earliest.min(due));
        }
        let is_clear = self.index.domain().collect_tables() & self.index.domain().collect_spills();
        next_due.filter(|_| is_clear)
    }

    /// Frees a shard's empty nodes but for `spares`. If it then has no garbage, returns when its next
    /// timer is due.
    fn free_nodes(&self, shard: &Shard, spares: usize, if_busy: IfBusy) -> Option<Deadline> {
        let domain = self.index.domain();
        let mut claimed = if_busy.claim(shard)?;
        claimed.garbage.check_referenced();
        claimed.garbage.scan(domain);
        self.publish_backlog(&claimed);
        while claimed.garbage.free_reusable(spares, SLICE) == SLICE {
            drop(claimed);
            claimed = if_busy.claim(shard)?;
        }
        claimed.garbage.set_allowance(domain, 0, 0);
        claimed.shrink();
        claimed.publish(&self.adaptive);
        let garbage = claimed.garbage.counts();
        (garbage.values + garbage.waiting == 0).then(|| claimed.wheel.next_due())
    }
}

/// Drops the values that are in a shard now, though writers may go on adding more.
fn drop_all_values<'s>(pending: &mut PendingWork<'s>, shard: &'s Shard, if_busy: IfBusy) {
    let mut left = usize::MAX;
    let mut buffer = Vec::new();
    while left > 0
        && let Some(shard) = if_busy.claim(shard)
    {
        left = left.min(shard.garbage.counts().values);
        match pending.drop_values(shard, &mut buffer, Urgency::Immediate, VALUES_PER_SLICE).1 {
            0 => return,
            dropped => left = left.saturating_sub(dropped),
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::engine::RawSettings;
    use crate::options::Options;
    use crate::sys::hash::{KeyHash, RandomState};
    use crate::sys::time::{ManualClock, TimeSource};

    #[test]
    fn the_sweeper_does_not_pause_while_a_due_timer_is_behind_others() {
        let clock = ManualClock::new();
        let hasher = RandomState::new();
        let time = TimeSource::Custom(Arc::new(clock.clone()));
        let engine = Engine::without_sweeper(RawSettings { time, ..RawSettings::default() });
        // All in one slot of the wheel, which must be taken apart to reach the first.
        for key in 0..20_000 {
            let options = Options::new().ttl(Duration::from_secs(60) + Duration::from_nanos(key));

            engine.insert(
                KeyHash::of(&key, &hasher),
                key,
                (),
                options,
                crate::engine::InsertMode::Overwrite,
            );
        }
        clock.advance(Duration::from_secs(60));
        while matches!(engine.raw.sweep(), NextSweep::Now) {}
        assert_eq!(engine.budget.len(), 19_999);
    }

    #[test]
    fn the_sweeper_has_no_appointment_with_a_cache_that_has_been_emptied() {
        let engine = Engine::without_sweeper(RawSettings::default());
        let options = Options::new().ttl(Duration::from_secs(3_600));
        engine.insert(KeyHash(1), 1, (), options, crate::engine::InsertMode::Overwrite);
        assert!(matches!(engine.raw.sweep(), NextSweep::After(_)));
        engine.remove(
            KeyHash(1),
            crate::RemovalCause::Explicit,
            crate::engine::Purpose::Place,
            |_| true,
            |_, _| Some(()),
        );
        engine.raw.sweep();
        assert!(matches!(engine.raw.sweep(), NextSweep::WhenCalled));
    }

    #[test]
    fn the_sweeper_leaves_an_excess_to_the_call_that_made_it() {
        let engine = Engine::without_sweeper(RawSettings::default());
        for key in 0..10 {
            engine.insert(
                KeyHash(key),
                key,
                (),
                Options::new(),
                crate::engine::InsertMode::Overwrite,
            );
        }
        let shrink = engine.budget.start_shrink();
        engine.budget.set_capacity(4);
        assert!(matches!(engine.raw.sweep(), NextSweep::Soon));
        assert_eq!(engine.budget.len(), 10);
        drop(shrink);
        engine.raw.sweep();
        assert_eq!(engine.budget.len(), 4);
    }

    #[test]
    fn compaction_that_a_busy_shard_prevents_is_left_for_another_sweep() {
        let engine = Engine::without_sweeper(RawSettings::default());
        let hash = KeyHash(1);
        engine.insert(hash, 1, (), Options::new(), crate::engine::InsertMode::Overwrite);
        engine.remove(
            hash,
            crate::RemovalCause::Explicit,
            crate::engine::Purpose::Place,
            |_| true,
            |_, _| Some(()),
        );
        engine.publish_all(IfBusy::Wait);
        let claimed = engine.shards.claim();
        assert!(engine.shrink(IfBusy::Skip, SLICES_PER_SWEEP));
        drop(claimed);
        assert!(!engine.shrink(IfBusy::Skip, SLICES_PER_SWEEP));
        assert_eq!(engine.count_of(Stale::Tickets), 0);
    }
}
