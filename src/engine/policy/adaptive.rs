//! The state that all shards share: the history of evicted keys, the lengths of the rings, and the
//! target length of probation.
//!
//! Each shard keeps its changes to the shared counts, and publishes them in batches.

use crossbeam_utils::CachePadded;

use super::history::{History, Tick};
use super::order::{Policy, Queue};
use super::ring::SizeClass;
use crate::engine::reclaim::{Guard, GuardedCell};
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, advisory};

/// Probation's share of the entries, in percent: at first and at least, and at most.
pub(super) const LEAST_SHARE: i64 = 1;
const GREATEST_SHARE: i64 = 97;

/// The policy adapts once per *period*, which lasts as many evictions as the number of entries divided by this.
const PERIODS_PER_TURNOVER: i64 = 16;
const SHORTEST_PERIOD: i64 = 64;
/// A period favours probation if its latest victims were missed this many times as often as main's,
const REGRET_RATIO: i64 = 4;
/// and at least once in this many evictions.
const EVICTIONS_PER_REGRET: i64 = 300;
/// After this many such periods in a row, each further one gives probation a large step.
const STEADY_PERIODS: i64 = 8;
const STEPS_PER_CAPACITY: i64 = 8;
/// Misses are noted for the one key in 16 that has none of these bits in its hash.
const SAMPLE_BITS: u32 = 0b1111 << 2;
/// How far the target moves for a victim of each ring that was read and missed, and not inserted again.
/// Probation's count for more, since a long probation is never far from LRU.
const STEPS_PER_MISS: [i64; 2] = [3, -1];

/// Names one of the policy's shared counters.
#[derive(Clone, Copy)]
pub(super) struct Count(usize);

impl Count {
    /// How far probation's target has moved from its least share.
    const SHIFT: Self = Self(4);
    /// How many more tickets the large entries in probation count as.
    const EXCESS: Self = Self(5);
    /// Keys let into main by their ghosts since one of main's victims was last missed.
    pub(super) const STREAK: Self = Self(6);
    /// Evictions in this period.
    pub(super) const EVICTIONS: Self = Self(7);
    /// How many periods in a row have favoured probation.
    const STEADY: Self = Self(10);
    const KINDS: usize = 11;

    /// Counts a ring's *regrets*: those of its latest victims that were inserted again in this period.
    #[inline]
    pub(super) fn regrets(queue: Queue) -> Self {
        Self(8 + queue as usize)
    }

    #[inline]
    pub(super) fn pushed(queue: Queue) -> Self {
        Self(queue as usize)
    }

    #[inline]
    pub(super) fn popped(queue: Queue) -> Self {
        Self(2 + queue as usize)
    }
}

/// One shard's changes to the shared counters since it last published them.
#[derive(Default)]
pub(super) struct Unpublished {
    pub(super) changes: [i64; Count::KINDS],
    pub(super) writes_left: i64,
    /// How much longer than its target probation was when `changes` were all zero. It serves the fast path of eviction,
    /// and is [`NO_FAST_PATH`] if that is not to be taken.
    pub(super) surplus: i64,
}

/// No change to probation's length makes up for this.
pub(super) const NO_FAST_PATH: i64 = i64::MIN / 2;

impl Unpublished {
    /// How much this shard has lengthened probation, with a large entry counted as several.
    #[inline]
    pub(super) fn probation_growth(&self) -> i64 {
        let change = |count: Count| self.changes[count.0];
        change(Count::pushed(Queue::Probation)) - change(Count::popped(Queue::Probation))
            + change(Count::EXCESS)
    }

    #[inline]
    pub(super) fn add(&mut self, count: Count, change: i64) {
        self.changes[count.0] += change;
    }

    /// Counts a ticket that enters or leaves probation. Other shards soon learn of a very large one.
    #[inline]
    pub(super) fn add_excess(&mut self, size: SizeClass, sign: i64) {
        if size != SizeClass::USUAL {
            self.add(Count::EXCESS, sign * size.excess());
            self.writes_left -= size.excess() / 8;
        }
    }
}

pub(crate) struct AdaptiveState {
    pub(crate) policy: Policy,
    /// Made at the first eviction, when it is known how many entries the cache holds.
    history: GuardedCell<History>,
    pub(super) counts: CachePadded<[advisory::AtomicI64; Count::KINDS]>,

    /// The steps for misses on sampled victims that no insert has followed.
    unfilled_misses: CachePadded<advisory::AtomicI64>,
}

impl AdaptiveState {
    pub(crate) fn new(policy: Policy) -> Self {
        Self {
            policy,
            history: GuardedCell::empty(),
            counts: CachePadded::default(),
            unfilled_misses: CachePadded::default(),
        }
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

    /// Probation's length, with a large entry counted as several.
    #[inline]
    pub(super) fn probation_size(&self, own: &Unpublished) -> i64 {
        self.len(own, Queue::Probation) + self.count(own, Count::EXCESS)
    }

    /// The tickets in all rings, stale ones included, as far as has been published.
    pub(crate) fn tickets(&self) -> usize {
        let len = |queue| self.len(&Unpublished::default(), queue);
        (len(Queue::Probation) + len(Queue::Main)).max(0) as usize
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
        self.history(guard)
    }

    /// How long probation should be.
    #[inline]
    pub(super) fn target(&self, own: &Unpublished, history: &History) -> i64 {
        let [least, greatest] = history.shares;
        (least + self.count(own, Count::SHIFT).max(0)).min(greatest)
    }

    fn shares_of(entries: usize) -> [i64; 2] {
        [LEAST_SHARE, GREATEST_SHARE].map(|share| ((entries as i64 * share + 99) / 100).max(1))
    }

    pub(super) fn move_target(&self, own: &mut Unpublished, history: &History, by: i64) {
        let [least, greatest] = history.shares;
        let target = self.target(own, history);
        let wanted = (target + by).clamp(least, greatest);
        own.surplus -= wanted - target;
        own.add(Count::SHIFT, wanted - least - self.count(own, Count::SHIFT));
    }

    /// Whether a read that misses this key is to call [`AdaptiveState::note_miss`].
    #[inline]
    pub(crate) fn samples(hash: KeyHash) -> bool {
        hash.0 & SAMPLE_BITS == 0
    }

    /// Learns from a read that missed, for caches in which no insert follows it.
    pub(crate) fn note_miss(&self, hash: KeyHash, guard: &Guard) {
        let Some(history) = self.history(guard) else { return };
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
        self.unfilled_misses.fetch_add(change * STEPS_PER_MISS[queue as usize], Relaxed);
    }

    /// Makes the moves of the target that rest on all shards' counts. A shard calls it after it publishes.
    pub(crate) fn adapt(&self, guard: &Guard) {
        let Some(history) = self.history(guard) else { return };
        let take = |count: &advisory::AtomicI64| {
            if count.load(Relaxed) == 0 { 0 } else { count.swap(0, Relaxed) }
        };
        let mut step = take(&self.unfilled_misses) << SAMPLE_BITS.count_ones();
        let entries = history.entries as i64;
        let evictions = &self.counts[Count::EVICTIONS.0];
        let period = (entries / PERIODS_PER_TURNOVER).max(SHORTEST_PERIOD);
        if let Ok(evictions) =
            evictions.fetch_update(Relaxed, Relaxed, |count| (count >= period).then_some(0))
        {
            let [probation, main] =
                Queue::BOTH.map(|queue| take(&self.counts[Count::regrets(queue).0]));
            let favours_probation =
                probation > REGRET_RATIO * main && probation * EVICTIONS_PER_REGRET >= evictions;
            let steady =
                if favours_probation { self.counts[Count::STEADY.0].load(Relaxed) + 1 } else { 0 };
            self.counts[Count::STEADY.0].store(steady, Relaxed);
            if steady > STEADY_PERIODS {
                step += entries / STEPS_PER_CAPACITY;
            }
        }
        if step != 0 {
            let mut own = Unpublished::default();
            self.move_target(&mut own, history, step);
            self.counts[Count::SHIFT.0].fetch_add(own.changes[Count::SHIFT.0], Relaxed);
        }
    }

    #[inline]
    pub(super) fn tick(&self, own: &Unpublished, history: &History) -> Tick {
        history.tick(self.count(own, Count::popped(Queue::Main)))
    }
}
