//! The state that all shards share: the history of evicted keys, the lengths of the rings, and the
//! target length of probation.
//!
//! Each shard keeps its changes to the shared counts, and publishes them in batches.

use crossbeam_utils::CachePadded;

use super::history::{History, Tick};
use super::order::{Order, Policy, Queue};
use super::ring::SizeClass;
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
/// No regret counts for more than the number of entries divided by this.
const LEAST_STEPS_PER_CAPACITY: i64 = 16;
/// Misses are noted for the one key in 16 that has none of these bits in its hash.
const SAMPLE_BITS: u32 = 0b1111 << 2;
const KEYS_PER_SAMPLE: i64 = 1 << SAMPLE_BITS.count_ones();
/// A miss that no insert follows cannot be made good, and later lookups of its key may miss too. So it counts as this
/// many regrets towards a trial of LRU, and towards a longer probation, which is never far from LRU.
const REGRETS_PER_UNFILLED_MISS: i64 = 3;

/// Names one of the policy's shared counters.
#[derive(Clone, Copy)]
pub(super) struct Count(usize);

impl Count {
    /// How far probation's target has moved from its least share.
    const SHIFT: Self = Self(9);
    /// Evictions in this period.
    pub(super) const EVICTIONS: Self = Self(10);
    /// The other inserts since the last cold one, for as long as there are cold entries.
    pub(super) const SINCE_COLD: Self = Self(11);
    /// Keys let into main by their ghosts since one of main's victims was last missed.
    pub(super) const STREAK: Self = Self(14);
    const KINDS: usize = 15;

    #[inline]
    pub(super) fn pushed(queue: Queue) -> Self {
        Self(queue as usize)
    }

    #[inline]
    pub(super) fn popped(queue: Queue) -> Self {
        Self(3 + queue as usize)
    }

    /// Counts how many more tickets the large entries in a ring count as.
    #[inline]
    fn excess(queue: Queue) -> Self {
        Self(6 + queue as usize)
    }

    /// Counts the *regrets* of probation or main: those of its latest victims that were inserted again in this period.
    #[inline]
    pub(super) fn regrets(queue: Queue) -> Self {
        Self(12 + queue as usize)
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
    /// How many entries the cold ring may hold, or 0 if it was empty when this shard last looked.
    pub(super) cold_share: i64,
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
            self.writes_left -= size.excess() / 8;
        }
    }
}

pub(crate) struct AdaptiveState {
    policy: Policy,
    /// Whether a trial of LRU is under way.
    follows_lru: advisory::AtomicBool,
    /// How far a regret moves the target: the evictions for each lookup, and at least 1. Rare lookups so teach as fast
    /// as frequent ones.
    step: advisory::AtomicI64,
    /// Made at the first eviction, when it is known how many entries the cache holds.
    history: GuardedCell<History>,
    pub(super) counts: CachePadded<[advisory::AtomicI64; Count::KINDS]>,
    /// For probation and main, the misses on sampled victims that no insert has followed.
    unfilled_misses: CachePadded<[advisory::AtomicI64; 2]>,
    tuning: CachePadded<Claimable<Tuning>>,
}

impl AdaptiveState {
    pub(crate) fn new(policy: Policy) -> Self {
        Self {
            policy,
            follows_lru: false.into(),
            step: 1.into(),
            history: GuardedCell::empty(),
            counts: CachePadded::default(),
            unfilled_misses: CachePadded::default(),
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

    #[inline]
    pub(super) fn step(&self) -> i64 {
        self.step.load(Relaxed)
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
            _ => self.replace_history(Some(History::new(entries, Self::shares_of(entries))), guard),
        }
    }

    /// Drops the history if it was made for far more than `entries`.
    pub(crate) fn forget_beyond(&self, entries: usize, guard: &Guard) {
        if self.history(guard).is_some_and(|history| history.entries / 4 > entries) {
            self.forget(guard);
        }
    }

    pub(crate) fn forget(&self, guard: &Guard) {
        self.replace_history(None, guard);
    }

    #[cold]
    fn replace_history<'p>(
        &'p self,
        history: Option<History>,
        guard: &'p Guard,
    ) -> Option<&'p History> {
        self.history.set(history, guard);
        self.counts[Count::SHIFT.0].store(0, Relaxed);
        if let Ok(mut tuning) = self.tuning.try_claim(Role::Maintenance) {
            *tuning = Tuning::default();
        }
        self.follows_lru.store(false, Relaxed);
        self.history(guard)
    }

    /// How long probation should be.
    #[inline]
    pub(super) fn target(&self, own: &Unpublished, history: &History) -> i64 {
        let [least, greatest] = history.shares;
        (least + self.count(own, Count::SHIFT).max(0)).min(greatest)
    }

    fn shares_of(entries: usize) -> [i64; 2] {
        [LEAST_SHARE, 100].map(|share| ((entries as i64 * share + 99) / 100).max(1))
    }

    pub(super) fn move_target(&self, own: &mut Unpublished, history: &History, by: i64) {
        let [least, greatest] = history.shares;
        let target = self.target(own, history);
        let wanted = (target + by).clamp(least, greatest);
        own.surplus -= wanted - target;
        own.add(Count::SHIFT, wanted - least - self.count(own, Count::SHIFT));
    }

    /// Whether a lookup that misses this key is to call [`AdaptiveState::note_miss`].
    #[inline]
    pub(crate) fn samples(hash: KeyHash) -> bool {
        hash.0 & SAMPLE_BITS == 0
    }

    /// Learns from a lookup that missed, for caches in which no insert follows it.
    pub(crate) fn note_miss(&self, hash: KeyHash, guard: &Guard) {
        let Some(history) = self.history(guard).filter(|_| !self.follows_lru()) else { return };
        if let Some(queue) =
            history.record(hash).mark_missed(self.tick(&Unpublished::default(), history))
        {
            self.count_unfilled(queue, 1);
        }
    }

    /// Counts an *unfilled* miss, which no insert has followed, on a victim of `queue`. A `change` of -1 takes one back
    /// because the key has been inserted after all.
    #[cold]
    #[inline(never)]
    pub(super) fn count_unfilled(&self, queue: Queue, change: i64) {
        self.unfilled_misses[queue as usize].fetch_add(change, Relaxed);
    }

    /// Learns what rests on all shards' counts. One of these `shards` calls it after it publishes.
    pub(crate) fn adapt(&self, guard: &Guard, shards: usize, count_lookups: &dyn Fn() -> Lookups) {
        let Some(history) = self.history(guard) else { return };
        let entries = history.entries as i64;
        let period = (entries / PERIODS_PER_TURNOVER).max(SHORTEST_PERIOD);
        let evictions = &self.counts[Count::EVICTIONS.0];
        let has_period_ended = || evictions.load(Relaxed) >= period;
        if !has_period_ended() && self.unfilled_misses.iter().all(|count| count.load(Relaxed) == 0)
        {
            return;
        }
        let Ok(mut tuning) = self.tuning.try_claim(Role::Maintenance) else { return };
        let take = |count: &advisory::AtomicI64| {
            if count.load(Relaxed) == 0 { 0 } else { count.swap(0, Relaxed) }
        };
        let longest_step = entries / LEAST_STEPS_PER_CAPACITY;

        let [probation, main] = self.unfilled_misses.each_ref().map(take);
        tuning.regrets += REGRETS_PER_UNFILLED_MISS * KEYS_PER_SAMPLE * (probation + main);
        let sampled_step = (KEYS_PER_SAMPLE * self.step()).min(longest_step).max(KEYS_PER_SAMPLE);
        let mut growth = (REGRETS_PER_UNFILLED_MISS * probation - main) * sampled_step;

        if has_period_ended() {
            let regrets = [Queue::Probation, Queue::Main]
                .map(|queue| take(&self.counts[Count::regrets(queue).0]));
            growth += tuning.end_period(take(evictions), regrets, entries);
        }
        // Counting the lookups reads the other threads' cache lines, so it is rarer when there are more threads.
        if tuning.evictions >= SHORTEST_PERIOD * shards as i64 {
            tuning.compare_with(count_lookups(), entries);
            let step = tuning.evictions_per_lookup().min(longest_step).max(1);
            // Every write reads the line that has these.
            if step != self.step() || tuning.trials.is_under_way() != self.follows_lru() {
                self.step.store(step, Relaxed);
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
