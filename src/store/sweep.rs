//! One pass over everything that is due, for the sweeper and for `run_pending_tasks`.

use super::Store;
use super::chores::Clutter;
use super::outbox::Outbox;
use crate::callback;
use crate::expiry::Deadline;
use crate::reclaim::{Scope, Urgency};
use crate::shard::{Claimed, Shard};
use crate::sweeper::{NextSweep, Sweep};
use crate::sync::{self, thread};

/// How many tickets, timers or buckets are dealt with under one guard.
const SLICE: usize = 1_024;
/// How many slices of each kind of work the sweeper does before it turns to other caches.
const SLICES_PER_SWEEP: usize = 32;
/// How many values a sweep takes from a shard at a time.
const VALUES_PER_SLICE: usize = 64;

/// What to do about a shard that is claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Manner {
    /// Try for a moment, and then go on without it.
    Passing,
    /// Wait. A claim spans no user code, so it is never this thread's, and it ends soon.
    Thorough,
}

impl Manner {
    pub(super) fn visit<K, V>(self, shard: &Shard<K, V>) -> Option<Claimed<'_, K, V>> {
        loop {
            let claimed = shard.visit_soon();
            if claimed.is_some() || self == Self::Passing {
                return claimed;
            }
            thread::yield_now();
        }
    }
}

impl<K, V> Store<K, V> {
    pub(crate) fn run_pending_tasks(&self) {
        // A callback may be part of the sweep that is under way, or be holding that sweep up.
        let _sweeping = (!callback::is_running()).then(|| sync::lock(&self.upkeep.sweeping));
        let _entered = callback::enter_sweep();
        self.expire_all(Manner::Thorough, usize::MAX);
        self.shed();
        self.tidy(Manner::Thorough, usize::MAX);
        self.collect(Manner::Thorough);
        self.hand_over();
    }

    /// Gives back the memory that many removals have left unused, without waiting for anyone.
    pub(crate) fn give_back(&self) {
        self.tidy(Manner::Passing, usize::MAX);
        let is_clear = self.collect(Manner::Passing).is_some();
        if !is_clear && self.signal.request().is_err() {
            self.stand_in_for_sweeper();
        }
    }

    /// Does a sweep on the caller's thread, because no thread could be started.
    #[cold]
    pub(super) fn stand_in_for_sweeper(&self) {
        callback::contain(|| self.sweep_once());
    }

    fn sweep_once(&self) -> NextSweep {
        let Some(_sweeping) = sync::try_lock(&self.upkeep.sweeping) else { return NextSweep::Soon };
        let _entered = callback::enter_sweep();
        self.signal.begin_sweep();
        let is_behind = self.expire_all(Manner::Passing, SLICES_PER_SWEEP);
        self.shed();
        let is_untidy = self.tidy(Manner::Passing, SLICES_PER_SWEEP);
        let next_due = self.collect(Manner::Passing);
        self.hand_over();
        if is_behind {
            return NextSweep::Now;
        }
        let Some(next_due) = next_due.filter(|_| !is_untidy && !self.budget.is_over()) else {
            return NextSweep::Soon;
        };
        self.signal.schedule(next_due);
        self.time.sleep_until(next_due).map_or(NextSweep::WhenCalled, NextSweep::After)
    }

    /// Passes on what a sweep has found, to the refresh workers and to the metrics recorder.
    fn hand_over(&self) {
        self.call_refreshers();
        #[cfg(feature = "metrics")]
        self.report_metrics();
    }

    /// Takes up to `turns` turns at each shard's wheel. Returns whether one had more than that to do.
    fn expire_all(&self, manner: Manner, turns: usize) -> bool {
        let now = self.now_if_timed();
        let passes = self.shards.iter().map(|shard| self.expire_shard(shard, now, manner, turns));
        passes.filter(|expired| !expired.is_complete && expired.turns > 0).count() > 0
    }

    /// Fits the rings, wheels, table and history to the contents, in up to `slices` slices each.
    /// Returns whether there is more to do.
    fn tidy(&self, manner: Manner, slices: usize) -> bool {
        self.publish_all(manner);
        let mut is_untidy = false;
        for clutter in [Clutter::Tickets, Clutter::Timers] {
            let slack =
                |entries: usize| if manner == Manner::Thorough { entries / 8 } else { entries };
            let is_cluttered = || self.amount_of(clutter) > self.len() + slack(self.len());
            // Two laps, since the first may start halfway. Writers could keep it going for ever.
            let laps = 2 * (self.amount_of(clutter) / SLICE + 1);
            for _ in (0..laps.min(slices)).take_while(|_| is_cluttered()) {
                self.compact(&self.view(Scope::Metadata), clutter, SLICE, manner);
            }
            is_untidy |= laps > slices && is_cluttered();
        }
        self.steering.forget_beyond(self.len(), self.view(Scope::Metadata).guard());
        let resize_a_slice = || {
            let view = self.view(Scope::Metadata);
            view.shrink_for(self.nodes());
            view.help_resize(SLICE)
        };
        is_untidy | (0..slices).all(|_| resize_a_slice())
    }

    /// Drops every value that no reader can hold. If that leaves no garbage and no shard was busy,
    /// returns when the next timer is due.
    fn collect(&self, manner: Manner) -> Option<Deadline> {
        if self.drops_values() {
            Outbox::new(self).run_callbacks(|outbox| {
                self.shards.iter().for_each(|shard| Self::drop_all(outbox, shard, manner));
            });
        }
        let spares = if manner == Manner::Thorough { 0 } else { self.spares_allowed() };
        let mut next_due = Some(Deadline::NEVER);
        for shard in self.shards.iter() {
            let due = self.free_nodes(shard, spares, manner);
            next_due = next_due.zip(due).map(|(earliest, due)| earliest.min(due));
        }
        let domain = self.index.domain();
        let is_clear = domain.collect_tables() & domain.collect_spills();
        next_due.filter(|_| is_clear)
    }

    /// Drops the values that are in a shard now, though writers may go on adding more.
    fn drop_all<'s>(outbox: &mut Outbox<'s, K, V>, shard: &'s Shard<K, V>, manner: Manner) {
        let mut left = usize::MAX;
        while left > 0
            && let Some(shard) = manner.visit(shard)
        {
            left = left.min(shard.garbage.counts().values);
            match outbox.drop_values(shard, Vec::new(), Urgency::Immediate, VALUES_PER_SLICE) {
                0 => return,
                dropped => left = left.saturating_sub(dropped),
            }
        }
    }

    /// Frees a shard's empty nodes but for `spares`. If it then has no garbage, returns when its next
    /// timer is due.
    fn free_nodes(&self, shard: &Shard<K, V>, spares: usize, manner: Manner) -> Option<Deadline> {
        let (domain, mut claimed) = (self.index.domain(), manner.visit(shard)?);
        claimed.garbage.check_referenced();
        claimed.garbage.scan(domain);
        self.publish_backlog(&claimed);
        while claimed.garbage.free_reusable(spares, SLICE) == SLICE {
            drop(claimed);
            claimed = manner.visit(shard)?;
        }
        claimed.garbage.set_allowance(domain, 0, 0);
        claimed.shrink();
        claimed.publish(&self.steering);
        let garbage = claimed.garbage.counts();
        (garbage.values + garbage.waiting == 0).then(|| claimed.wheel.next_due())
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Sweep for Store<K, V> {
    fn sweep(&self) -> NextSweep {
        self.sweep_once()
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use super::*;
    use crate::expiry::{ManualClock, TimeSource};
    use crate::hash::{KeyHash, RandomState};
    use crate::node::Pair;
    use crate::options::Options;
    use crate::store::Settings;
    use crate::sweeper::Sweeper;

    #[test]
    fn the_sweeper_does_not_pause_while_a_due_timer_is_behind_others() {
        let (clock, hasher) = (ManualClock::new(), RandomState::new());
        let time = TimeSource::Custom(Arc::new(clock.clone()));
        let (store, _threads) =
            Store::launch(Settings { time, ..Settings::default() }, Sweeper::Manual);
        // All in one slot of the wheel, which must be taken apart to reach the first.
        for key in 0..20_000 {
            let options = Options::new().ttl(Duration::from_secs(60) + Duration::from_nanos(key));
            let offer = store.offer(&key, &(), options);
            store.insert(KeyHash::of(&key, &hasher), Pair { key, value: () }, &offer);
        }
        clock.advance(Duration::from_secs(60));
        while matches!(store.sweep_once(), NextSweep::Now) {}
        assert_eq!(store.len(), 19_999);
    }
}
