//! Keeping memory in step with contents: freeing nodes, dropping stale tickets and timers, and shrinking
//! the table. Writers do a share in proportion to what they retire, and sweeps do the rest.

use std::mem;

use super::evict::holder_of;
use super::expire::{BUCKET_LEAD, NODE_LEAD, owner_of};
use super::pending::PendingWork;
use super::{RawStore, Store};
use crate::budget::Evictor;
use crate::callback;
use crate::expiry::{Deadline, Timer};
use crate::index::View;
use crate::policy::Queue;
use crate::reclaim::{Ending, Scope, Urgency};
use crate::shard::{Claimed, Gauges, IfBusy, LEAST_BATCH, Shard, longest_batch};
use crate::stats::{Counter, ShardStats, Stats};
use crate::sweeper::{NextSweep, Sweep};
use crate::sync::{self, Relaxed, sized, thread};

const USUAL_BATCH: usize = sized(256, LEAST_BATCH);
/// A scan reads a line for each slot, so batches grow with their number.
const BATCH_PER_SLOT: usize = sized(4, 0);
/// How many batches of spare nodes a writer frees in one round. More than one, so that it catches up.
const BATCHES_PER_ROUND: usize = 2;
/// The most memory that a shard keeps in spare nodes. A sanitizer sees only real frees.
const SPARE_BYTES: usize = if cfg!(secondhand_sanitize) { 0 } else { 256 << 10 };
/// With this much memory in retired nodes that readers hold up, writers let other threads run.
const BYTES_TO_YIELD: usize = 16 << 20;
/// How many tickets a writer examines for each node that it retired. A third are stale, or more.
const COMPACTION_EFFORT: usize = 4;
/// How many tickets, timers, buckets or empty nodes a sweep deals with under one guard or claim.
const SLICE: usize = 1_024;
/// How many values a sweep takes from a shard at a time.
const VALUES_PER_SLICE: usize = 64;
/// How many slices of each kind of work the sweeper does before it turns to other caches.
const SLICES_PER_SWEEP: usize = 32;

/// The two things that go stale when their entry leaves.
#[derive(Clone, Copy)]
enum Stale {
    Tickets,
    Timers,
}

/// A writer's share.
impl RawStore {
    /// Runs once a writer has retired a batch of nodes in `shard`.
    pub(super) fn maintain_shard(&self, shard: &Shard) {
        let entries = self.rough_node_count();
        let batch = self.batch_for(entries);
        let Some(mut claimed) = shard.claim_briefly() else { return };
        let retired = mem::take(&mut claimed.retired);
        claimed.batch_len = batch;
        // Where values are dropped, their scans serve the memory too.
        if claimed.garbage.counts().unscanned >= retired {
            claimed.garbage.scan(self.index.domain());
            self.publish_backlog(&claimed);
        }
        claimed.garbage.free_reusable(self.spares_allowed(), BATCHES_PER_ROUND * batch);
        claimed.publish(&self.adaptive);
        drop(claimed);

        self.index.domain().collect_tables();
        let view = self.view(Scope::Metadata);
        for (kind, allowed) in
            [(Stale::Tickets, entries + entries / 2), (Stale::Timers, 2 * entries)]
        {
            if self.count_of(kind) > allowed + 2 * batch {
                self.compact(&view, kind, COMPACTION_EFFORT * retired, IfBusy::Skip);
            }
        }
        if !view.help_resize(retired) && view.is_oversized_for(entries) {
            view.shrink_for(self.node_count() + USUAL_BATCH);
        }
        drop(view);
        // A thread that was descheduled inside a call holds up memory until it runs again.
        if shard.gauges.retired() > 4 * batch && self.retired_bytes() > BYTES_TO_YIELD {
            thread::yield_now();
        }
    }

    fn retired_bytes(&self) -> usize {
        let nodes: usize = self.shards.iter_relaxed().map(|shard| shard.gauges.retired()).sum();
        nodes.saturating_mul(self.index.node_type().size())
    }

    /// How many nodes a shard retires between rounds.
    fn batch_for(&self, entries: usize) -> usize {
        let (share, slots) = (entries / 16, self.index.domain().slot_count());
        let for_slots = (BATCH_PER_SLOT * slots).min(share / self.shards.opened());
        share
            .clamp(LEAST_BATCH, USUAL_BATCH)
            .max(for_slots)
            .min(longest_batch(self.index.node_type()))
    }

    /// How many spare nodes a shard may keep.
    fn spares_allowed(&self) -> usize {
        let most = SPARE_BYTES / self.index.node_type().size();
        (self.rough_node_count() / 4).max(2 * LEAST_BATCH).min(most)
    }

    /// About how many nodes there are. A plain map has none in the budget.
    fn rough_node_count(&self) -> usize {
        match self.budget.rough_len() {
            0 => self.node_count(),
            entries => entries,
        }
    }

    /// How many there are in all shards, live or stale.
    fn count_of(&self, kind: Stale) -> usize {
        match kind {
            Stale::Tickets => self.adaptive.tickets(),
            Stale::Timers if !self.is_timed.load(Relaxed) => 0,
            Stale::Timers => {
                self.shards.iter_relaxed().map(|shard| shard.gauges.timers.load(Relaxed)).sum()
            }
        }
    }

    /// Examines about `effort` tickets or timers, going round the shards, and drops the stale ones.
    /// Returns whether it passed over a busy shard.
    fn compact(&self, view: &View<'_>, kind: Stale, mut effort: usize, if_busy: IfBusy) -> bool {
        let is_live = |timer, upcoming: &[Timer]| {
            let ahead = |lead| upcoming.get(upcoming.len().wrapping_sub(lead));
            ahead(BUCKET_LEAD).inspect(|timer| view.prefetch_bucket(timer.hash));
            ahead(NODE_LEAD).inspect(|timer| view.prefetch_node(timer.hash));
            owner_of(view, timer).is_some()
        };
        let compact = |mut shard: Claimed<'_>, effort| {
            let examined = match kind {
                Stale::Timers => shard.wheel.compact(effort, is_live),
                Stale::Tickets => shard.with_whole_rings(|rings| {
                    rings.compact(effort, |ticket| holder_of(view, ticket).is_some())
                }),
            };
            shard.publish(&self.adaptive);
            examined
        };
        let (cursor, opened) = (&self.maintenance.compacting[kind as usize], self.shards.opened());
        let mut has_skipped = false;
        for _ in 0..opened {
            let number = cursor.load(Relaxed) % opened;
            match if_busy.claim(self.shards.get(number)).map(|shard| compact(shard, effort)) {
                Some(examined) if examined >= effort => break,
                Some(examined) => effort -= examined,
                None => has_skipped = true,
            }
            cursor.store(number + 1, Relaxed);
        }
        has_skipped
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Sweep for Store<K, V> {
    fn sweep(&self) -> NextSweep {
        self.raw.sweep()
    }
}

/// One pass over everything that is due.
impl RawStore {
    pub(crate) fn run_pending_tasks(&self) {
        // A callback may be part of the sweep that is under way, or be holding that sweep up.
        let _sweeping = (!callback::is_running()).then(|| sync::lock(&self.maintenance.sweeping));
        let _entered = callback::enter_sweep();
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
        callback::contain(|| self.sweep());
    }

    fn sweep(&self) -> NextSweep {
        let Some(_sweeping) = sync::try_lock(&self.maintenance.sweeping) else {
            return NextSweep::Soon;
        };
        let _entered = callback::enter_sweep();
        self.signal.begin_sweep();
        let is_behind = self.expire_all(IfBusy::Skip, SLICES_PER_SWEEP);
        self.evict_excess(Evictor::Sweeper);
        let can_shrink = self.shrink(IfBusy::Skip, SLICES_PER_SWEEP);
        let next_due = self.collect_garbage(IfBusy::Skip);
        self.report();
        if is_behind {
            return NextSweep::Now;
        }
        let Some(next_due) = next_due.filter(|_| !can_shrink && !self.budget.is_over()) else {
            return NextSweep::Soon;
        };
        self.signal.schedule(next_due);
        self.time.sleep_until(next_due).map_or(NextSweep::WhenCalled, NextSweep::After)
    }

    /// Passes on what a sweep has found, to the refresh workers and to the metrics recorder.
    fn report(&self) {
        if let Some(refresh) = &self.refresh {
            (refresh.on_sweep)(
                self.shards.iter().map(|shard| shard.gauges.refreshes.load(Relaxed)).sum(),
            );
        }
        #[cfg(feature = "metrics")]
        self.report_metrics(|| (self.stats(), self.budget.len(), self.budget.weight()));
    }

    /// Claims each shard's wheel up to `claims` times. Returns whether one had more than that to do.
    fn expire_all(&self, if_busy: IfBusy, claims: usize) -> bool {
        let now = self.now_if_timed();
        let passes = self.shards.iter().map(|shard| self.expire_shard(shard, now, if_busy, claims));
        passes.filter(|pass| !pass.is_complete && pass.claims > 0).count() > 0
    }

    /// Fits the rings, wheels, table and history to the contents, in up to `slices` slices each.
    /// Returns whether there is more to do.
    fn shrink(&self, if_busy: IfBusy, slices: usize) -> bool {
        self.publish_all(if_busy);
        let mut has_more = false;
        for kind in [Stale::Tickets, Stale::Timers] {
            let allowed = |len| len + if if_busy == IfBusy::Wait { len / 8 } else { len };
            let has_too_many = || self.count_of(kind) > allowed(self.budget.len());
            // Two laps, since the first may start halfway. Writers could keep it going for ever.
            let laps = 2 * (self.count_of(kind) / SLICE + 1);
            let mut is_cut_short = laps > slices;
            for _ in (0..laps.min(slices)).take_while(|_| has_too_many()) {
                is_cut_short |= self.compact(&self.view(Scope::Metadata), kind, SLICE, if_busy);
            }
            has_more |= is_cut_short && has_too_many();
        }
        self.adaptive.forget_beyond(self.budget.len(), self.view(Scope::Metadata).guard());
        let resize_a_slice = || {
            let view = self.view(Scope::Metadata);
            view.shrink_for(self.node_count());
            view.help_resize(SLICE)
        };
        has_more | (0..slices).all(|_| resize_a_slice())
    }

    /// Drops every value that no reader can hold. If that leaves no garbage and no shard was busy,
    /// returns when the next timer is due.
    fn collect_garbage(&self, if_busy: IfBusy) -> Option<Deadline> {
        if self.drops_values {
            PendingWork::new(self).run_callbacks(|pending| {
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
        let (domain, mut claimed) = (self.index.domain(), if_busy.claim(shard)?);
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
    let (mut left, mut buffer) = (usize::MAX, Vec::new());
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

/// Figures.
impl RawStore {
    /// Brings the gauges of every shard that can be had up to date.
    fn publish_all(&self, if_busy: IfBusy) {
        for mut shard in self.shards.iter().filter_map(|shard| if_busy.claim(shard)) {
            shard.garbage.check_referenced();
            shard.count_stolen_tickets();
            shard.publish(&self.adaptive);
        }
    }

    /// A value with no destructor counts until its memory can be reused.
    fn awaiting_reclamation(&self, gauges: &Gauges) -> usize {
        if self.drops_values { gauges.undropped.load(Relaxed) } else { gauges.retired() }
    }

    pub(super) fn counted_stats(&self) -> Stats {
        let domain = self.index.domain();
        let sum = |counter| {
            domain.sum(counter as usize).wrapping_add(match counter {
                Counter::Hits => domain.ended_calls(Ending::Hit),
                Counter::Misses => domain.ended_calls(Ending::Miss),
                _ => 0,
            })
        };
        if self.records_stats { Stats::from_counters(sum) } else { Stats::default() }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.publish_all(IfBusy::Skip);
        let awaiting = self.shards.iter().map(|shard| self.awaiting_reclamation(&shard.gauges));
        Stats { awaiting_reclamation: awaiting.sum::<usize>() as u64, ..self.counted_stats() }
    }

    /// Shards that were opened beyond the configured number are counted with the others, in turn.
    pub(crate) fn shard_stats(&self) -> Vec<ShardStats> {
        self.publish_all(IfBusy::Skip);
        let mut figures = vec![ShardStats::default(); self.shard_count()];
        for shard in self.shards.iter() {
            let (sum, gauges) = (&mut figures[shard.number % self.shard_count()], &shard.gauges);
            sum.probation += gauges.rings.len(Queue::Probation);
            sum.main += gauges.rings.len(Queue::Main);
            sum.timers += gauges.timers.load(Relaxed);
            sum.awaiting_reclamation += self.awaiting_reclamation(gauges);
        }
        figures
    }

    /// Reports the statistics, length and weight that `read` returns, if the cache has metrics.
    #[cfg(feature = "metrics")]
    pub(super) fn report_metrics(&self, read: impl FnOnce() -> (Stats, usize, u64)) {
        self.reporter.as_ref().map(|reporter| callback::contain(|| reporter.report(read)));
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
    use crate::store::RawSettings;

    #[test]
    fn the_sweeper_does_not_pause_while_a_due_timer_is_behind_others() {
        let (clock, hasher) = (ManualClock::new(), RandomState::new());
        let time = TimeSource::Custom(Arc::new(clock.clone()));
        let store = Store::without_sweeper(RawSettings { time, ..RawSettings::default() });
        // All in one slot of the wheel, which must be taken apart to reach the first.
        for key in 0..20_000 {
            let options = Options::new().ttl(Duration::from_secs(60) + Duration::from_nanos(key));

            store.insert(KeyHash::of(&key, &hasher), Pair { key, value: () }, options, true);
        }
        clock.advance(Duration::from_secs(60));
        while matches!(store.raw.sweep(), NextSweep::Now) {}
        assert_eq!(store.budget.len(), 19_999);
    }

    #[test]
    fn the_sweeper_leaves_an_excess_to_the_call_that_made_it() {
        let store = Store::without_sweeper(RawSettings::default());
        for key in 0..10 {
            store.insert(KeyHash(key), Pair { key, value: () }, Options::new(), true);
        }
        let shrink = store.budget.start_shrink();
        store.budget.set_capacity(4);
        assert!(matches!(store.raw.sweep(), NextSweep::Soon));
        assert_eq!(store.budget.len(), 10);
        drop(shrink);
        store.raw.sweep();
        assert_eq!(store.budget.len(), 4);
    }

    #[test]
    fn compaction_that_a_busy_shard_prevents_is_left_for_another_sweep() {
        let (store, hash) = (Store::without_sweeper(RawSettings::default()), KeyHash(1));
        store.insert(hash, Pair { key: 1, value: () }, Options::new(), true);
        store.remove(hash, crate::RemovalCause::Explicit, |_| true, |_| Some(()));
        store.publish_all(IfBusy::Wait);
        let claimed = store.shards.claim();
        assert!(store.shrink(IfBusy::Skip, SLICES_PER_SWEEP));
        drop(claimed);
        assert!(!store.shrink(IfBusy::Skip, SLICES_PER_SWEEP));
        assert_eq!(store.count_of(Stale::Tickets), 0);
    }
}
