//! The state that all shards share: the history of evicted keys, the lengths of the rings, and the
//! target length of probation.
//!
//! Each shard keeps its changes to the shared counts, and publishes them in batches.

use crossbeam_utils::CachePadded;

use super::history::{History, Tick};
use super::order::{Policy, Queue};
use crate::reclaim::{Guard, GuardedCell};
use crate::sync::{Relaxed, advisory};

/// Probation's share of the entries, in percent: at first, at least and at most.
pub(super) const FIRST_SHARE: i64 = 3;
const LEAST_SHARE: i64 = 1;
const GREATEST_SHARE: i64 = 75;

/// The most changes that a shard keeps to itself.
pub(super) const LONGEST_BATCH: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Count(usize);

impl Count {
    /// How far probation's target has moved from its first share.
    const SHIFT: Self = Self(4);
    /// Keys let into main by their ghosts since one of main's victims was last missed.
    pub(super) const STREAK: Self = Self(5);
    const KINDS: usize = 6;

    #[inline]
    pub(super) fn pushed(queue: Queue) -> Self {
        Self(queue as usize)
    }

    #[inline]
    pub(super) fn popped(queue: Queue) -> Self {
        Self(2 + queue as usize)
    }
}

#[derive(Default)]
pub(super) struct Unpublished {
    pub(super) changes: [i64; Count::KINDS],
    pub(super) writes_left: usize,
}

impl Unpublished {
    #[inline]
    pub(super) fn add(&mut self, count: Count, change: i64) {
        self.changes[count.0] += change;
    }
}

pub(crate) struct AdaptiveState {
    pub(crate) policy: Policy,
    /// Made at the first eviction, when it is known how many entries the cache holds.
    history: GuardedCell<History>,
    pub(super) counts: CachePadded<[advisory::AtomicI64; Count::KINDS]>,
}

impl AdaptiveState {
    pub(crate) fn new(policy: Policy) -> Self {
        Self { policy, history: GuardedCell::empty(), counts: CachePadded::default() }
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

    /// The tickets in all rings, stale ones included, as far as has been published.
    pub(crate) fn tickets(&self) -> usize {
        let len = |queue| self.len(&Unpublished::default(), queue);
        (len(Queue::Probation) + len(Queue::Main)).max(0) as usize
    }

    /// How many tickets may be moved or counted at a time without upsetting the order.
    #[inline]
    pub(crate) fn batch_for(entries: usize) -> usize {
        (entries / 128).clamp(2, LONGEST_BATCH)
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
        let fits =
            |history: &History| (history.entries / 2..=history.entries * 2).contains(&entries);
        match self.history(guard) {
            Some(history) if fits(history) => Some(history),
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
        let [first, least, greatest] = history.shares;
        (first + self.count(own, Count::SHIFT)).max(least).min(greatest)
    }

    fn shares_of(entries: usize) -> [i64; 3] {
        [FIRST_SHARE, LEAST_SHARE, GREATEST_SHARE]
            .map(|share| ((entries as i64 * share + 99) / 100).max(1))
    }

    pub(super) fn move_target(&self, own: &mut Unpublished, history: &History, by: i64) {
        let [first, least, greatest] = history.shares;
        let wanted = (self.target(own, history) + by).max(least).min(greatest);
        own.add(Count::SHIFT, wanted - first - self.count(own, Count::SHIFT));
    }

    #[inline]
    pub(super) fn tick(&self, own: &Unpublished, history: &History) -> Tick {
        history.tick(self.count(own, Count::popped(Queue::Main)))
    }
}
