//! The state that all shards share: the history of evicted keys, the lengths of the rings, and the
//! target length of probation.
//!
//! Each shard keeps its changes to the shared counts, and publishes them in batches. A batch is 0.4% of the entries, from
//! 16 to 128, or a twelfth of the entries if that is less.

use crossbeam_utils::CachePadded;

use super::history::{History, Tick};
use super::misses::{SampledMisses, take};
use super::order::{Order, Policy, Queue};
use super::ring::{COLD_PARTS_PER_ENTRY, SizeClass};
use super::tuning::{Lookups, Tuning};
use crate::engine::claim::{Claimable, Role};
use crate::engine::reclaim::{Guard, GuardedCell};
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, advisory};

/// Probation's share of the entries at first and at least, in percent.
pub(super) const LEAST_SHARE: i64 = 1;

/// The policy adapts once per *period*, which lasts as many evictions as the number of entries divided by this.
const PERIODS_PER_TURNOVER: i64 = 16;
const SHORTEST_PERIOD: i64 = 64;

/// Names one of the policy's shared counters.
#[derive(Clone, Copy)]
pub(super) struct Count(usize);

impl Count {
    /// How far probation's target has moved from its least share.
    const SHIFT: Self = Self(0);
    /// Evictions in this period.
    pub(super) const EVICTIONS: Self = Self(1);
    /// Keys let into main by their ghosts since one of main's victims was last missed.
    pub(super) const STREAK: Self = Self(2);
    /// The sizes of the ordinary inserts since the last cold one, for as long as there are cold entries.
    pub(super) const SINCE_COLD: Self = Self(3);
    // Each ring has one of each of these.
    const PUSHED: usize = 4;
    const POPPED: usize = Self::PUSHED + Queue::COUNT;
    const EXCESS: usize = Self::POPPED + Queue::COUNT;
    const REGRETS: usize = Self::EXCESS + Queue::COUNT;
    const KINDS: usize = Self::REGRETS + Queue::COUNT;

    #[inline]
    pub(super) fn pushed(queue: Queue) -> Self {
        Self(Self::PUSHED + queue as usize)
    }

    #[inline]
    pub(super) fn popped(queue: Queue) -> Self {
        Self(Self::POPPED + queue as usize)
    }

    /// Counts how many more tickets the large entries in a ring count as.
    #[inline]
    fn excess(queue: Queue) -> Self {
        Self(Self::EXCESS + queue as usize)
    }

    /// Counts a ring's *regrets*: those of its latest victims that were inserted again in this period.
    #[inline]
    pub(super) fn regrets(queue: Queue) -> Self {
        Self(Self::REGRETS + queue as usize)
    }
}

/// One shard's changes to the shared counters since it last published them.
#[derive(Default)]
pub(super) struct Unpublished {
    pub(super) changes: [i64; Count::KINDS],
    pub(super) writes_left: i64,
    /// How much longer than its target probation was when `changes` were all zero. It serves the fast paths of eviction,
    /// and is near [`NO_FAST_PATH`] if more than probation's length decides where the next victim comes from.
    pub(super) surplus: i64,
    /// How many unpinned entries the cache held when this shard last saw cold ones, or 0 if it last saw none.
    pub(super) entries_beside_cold: i64,
}

/// No change to probation's length makes up for this.
pub(super) const NO_FAST_PATH: i64 = i64::MIN / 2;

impl Unpublished {
    /// How much this shard has lengthened probation, with a large entry counted as several.
    #[inline]
    pub(super) fn probation_growth(&self) -> i64 {
        let change = |count: Count| self.changes[count.0];
        change(Count::pushed(Queue::Probation)) - change(Count::popped(Queue::Probation))
            + change(Count::excess(Queue::Probation))
    }

    #[inline]
    pub(super) fn add(&mut self, count: Count, change: i64) {
        self.changes[count.0] += change;
    }

    /// Counts a ticket that enters or leaves a ring. Other shards soon learn of a very large one.
    #[inline]
    pub(super) fn add_excess(&mut self, queue: Queue, size: SizeClass, sign: i64) {
        if size != SizeClass::USUAL {
            self.add(Count::excess(queue), sign * size.excess());
            let parts = if queue == Queue::Cold { COLD_PARTS_PER_ENTRY } else { 1 };
            self.writes_left -= size.excess() / (8 * parts);
        }
    }
}

pub(crate) struct AdaptiveState {
    policy: Policy,
    /// Whether a trial of LRU is under way.
    follows_lru: advisory::AtomicBool,
    /// Made at the first eviction, when it is known how many entries the cache holds.
    history: GuardedCell<History>,
    /// The number of entries for which the latest history was made, and the target was learnt.
    learnt_for: advisory::AtomicUsize,
    pub(super) counts: CachePadded<[advisory::AtomicI64; Count::KINDS]>,
    pub(super) misses: CachePadded<SampledMisses>,
    tuning: CachePadded<Claimable<Tuning>>,
}

impl AdaptiveState {
    pub(crate) fn new(policy: Policy) -> Self {
        Self {
            policy,
            follows_lru: false.into(),
            history: GuardedCell::empty(),
            learnt_for: 0.into(),
            counts: CachePadded::default(),
            misses: CachePadded::default(),
            tuning: Claimable::new(Tuning::default()).into(),
        }
    }

    #[inline(always)]
    pub(crate) fn order(&self) -> Order {
        match self.policy {
            Policy::Clock => Order::Clock,
            Policy::Adaptive if self.follows_lru() => Order::Lru,
            Policy::Adaptive => Order::Adaptive,
        }
    }

    /// While this holds, the history is not read, and the target stays where it is.
    #[inline(always)]
    pub(super) fn follows_lru(&self) -> bool {
        self.follows_lru.load(Relaxed)
    }

    /// A count as one shard sees it.
    #[inline]
    pub(super) fn count(&self, own: &Unpublished, count: Count) -> i64 {
        self.counts[count.0].load(Relaxed) + own.changes[count.0]
    }

    #[inline]
    pub(super) fn len(&self, own: &Unpublished, queue: Queue) -> i64 {
        self.count(own, Count::pushed(queue)) - self.count(own, Count::popped(queue))
    }

    /// A ring's length, with a large entry counted as several.
    #[inline]
    pub(super) fn size(&self, own: &Unpublished, queue: Queue) -> i64 {
        self.len(own, queue) + self.count(own, Count::excess(queue))
    }

    /// The tickets in all rings, stale ones included, as far as has been published.
    pub(crate) fn tickets(&self) -> usize {
        let lens = Queue::ALL.map(|queue| self.len(&Unpublished::default(), queue));
        lens.iter().sum::<i64>().max(0) as usize
    }

    #[inline]
    pub(crate) fn history<'p>(&'p self, guard: &'p Guard) -> Option<&'p History> {
        self.history.get(guard)
    }

    /// The history for a cache that is full at `entries`, which is made again if that has drifted.
    #[inline]
    pub(crate) fn history_for<'p>(
        &'p self,
        entries: usize,
        guard: &'p Guard,
    ) -> Option<&'p History> {
        match self.history(guard) {
            Some(history) if history.suits(entries) => Some(history),
            _ if self.policy == Policy::Clock => None,
            _ => self.replace_history(entries, guard),
        }
    }

    /// Drops the history if it was made for far more than `entries`.
    pub(crate) fn forget_beyond(&self, entries: usize, guard: &Guard) {
        if self.history(guard).is_some_and(|history| history.entries / 4 > entries) {
            self.history.set(None, guard);
        }
    }

    /// What has been learnt stays, since a cache that is often cleared or resized could not learn it again in time.
    #[cold]
    fn replace_history<'p>(&'p self, entries: usize, guard: &'p Guard) -> Option<&'p History> {
        let least_target = (entries as i64 * LEAST_SHARE + 99) / 100;
        self.history.set(Some(History::new(entries, least_target.max(1))), guard);
        let scale = entries.max(1) as f64 / self.learnt_for.swap(entries, Relaxed).max(1) as f64;
        let shift = &self.counts[Count::SHIFT.0];
        shift.store((shift.load(Relaxed) as f64 * scale) as i64, Relaxed);
        self.history(guard)
    }

    /// How long probation should be.
    #[inline]
    pub(super) fn target(&self, own: &Unpublished, history: &History) -> i64 {
        history.least_target + self.count(own, Count::SHIFT).max(0)
    }

    pub(super) fn move_target(&self, own: &mut Unpublished, history: &History, by: i64) {
        // Stale tickets count in probation's length, so that may have to exceed the number of entries.
        let tickets = self.len(own, Queue::Probation) + self.len(own, Queue::Main);
        let greatest = tickets.max(history.entries as i64);
        let target = self.target(own, history);
        let wanted = (target + by).min(greatest).max(history.least_target);
        own.surplus -= wanted - target;
        own.add(Count::SHIFT, wanted - history.least_target - self.count(own, Count::SHIFT));
    }

    /// Learns from a lookup that has missed a [sampled](super::is_sampled) key.
    pub(crate) fn note_miss(&self, hash: KeyHash, guard: &Guard) {
        let Some(history) = self.history(guard).filter(|_| !self.follows_lru()) else { return };
        if let Some(queue) =
            history.record(hash).mark_missed(self.tick(&Unpublished::default(), history))
        {
            self.misses.count_missed(queue);
        }
    }

    /// Learns from an invalidation that has found nothing.
    pub(crate) fn note_invalidation(&self, hash: KeyHash, guard: &Guard) {
        let Some(history) = self.history(guard).filter(|_| !self.follows_lru()) else { return };
        if history.record(hash).young_ghost(self.tick(&Unpublished::default(), history)).is_some() {
            self.misses.count_invalidated();
        }
    }

    /// Learns what rests on all shards' counts. One of these `shards` calls it after it publishes.
    pub(crate) fn adapt(&self, guard: &Guard, shards: usize, count_lookups: &dyn Fn() -> Lookups) {
        let Some(history) = self.history(guard) else { return };
        let entries = history.entries as i64;
        let period = (entries / PERIODS_PER_TURNOVER).max(SHORTEST_PERIOD);
        let evictions = &self.counts[Count::EVICTIONS.0];
        let has_period_ended = || evictions.load(Relaxed) >= period;
        if !has_period_ended() && self.misses.is_empty() {
            return;
        }
        let Ok(mut tuning) = self.tuning.try_claim(Role::Maintenance) else { return };
        let lesson = self.misses.take(tuning.evictions_per_lookup(), entries);
        tuning.add_regrets(lesson.regrets);
        let mut growth = lesson.growth;
        if tuning.can_main_spare_room() {
            growth += lesson.spare_growth;
        }
        if has_period_ended() {
            let regrets = [Queue::Probation, Queue::Main]
                .map(|queue| take(&self.counts[Count::regrets(queue).0]));
            growth += tuning.end_period(take(evictions), regrets, entries);
        }
        // Counting the lookups reads the other threads' cache lines, so it is rarer when there are more threads.
        if tuning.evictions_since_count() >= SHORTEST_PERIOD * shards as i64 {
            tuning.compare_with(count_lookups(), entries);
            // Every write reads the cache line that has this flag.
            if tuning.trials.is_under_way() != self.follows_lru() {
                self.follows_lru.store(tuning.trials.is_under_way(), Relaxed);
            }
        }
        if growth != 0 {
            let mut own = Unpublished::default();
            self.move_target(&mut own, history, growth);
            self.counts[Count::SHIFT.0].fetch_add(own.changes[Count::SHIFT.0], Relaxed);
        }
    }

    #[inline]
    pub(super) fn tick(&self, own: &Unpublished, history: &History) -> Tick {
        history.tick(self.count(own, Count::popped(Queue::Main)))
    }
}
