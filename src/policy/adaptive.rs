//! The part of the policy that belongs to the whole cache: where a new key goes, and which ring
//! gives up the next victim.
//!
//! Each shard keeps its changes to the shared counts, and publishes them in batches.

use crossbeam_utils::CachePadded;

use super::history::{History, Tick};
use super::rings::Rings;
use super::{Policy, Queue};
use crate::hash::KeyHash;
use crate::reclaim::{Guard, GuardedCell};
use crate::sync::{Relaxed, advisory};

/// Probation's share of the entries, in percent: at first, at least and at most.
const FIRST_SHARE: i64 = 3;
const LEAST_SHARE: i64 = 1;
const GREATEST_SHARE: i64 = 75;

/// The most changes that a shard keeps to itself.
const LONGEST_BATCH: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Count(usize);

impl Count {
    /// How far probation's target has moved from its first share.
    const SHIFT: Self = Self(4);
    /// Keys let into main by their ghosts since one of main's victims was last missed.
    const STREAK: Self = Self(5);
    const KINDS: usize = 6;

    #[inline(always)]
    pub(super) fn pushed(queue: Queue) -> Self {
        Self(queue as usize)
    }

    #[inline(always)]
    pub(super) fn popped(queue: Queue) -> Self {
        Self(2 + queue as usize)
    }
}

#[derive(Default)]
pub(super) struct Unpublished {
    changes: [i64; Count::KINDS],
    writes_left: usize,
}

impl Unpublished {
    #[inline(always)]
    pub(super) fn add(&mut self, count: Count, change: i64) {
        self.changes[count.0] += change;
    }
}

/// What the history says of a key that is about to be queued.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    Unknown,
    /// It came back sooner than main's next victim would have.
    Proven,
}

/// Whether an insert had to evict.
#[derive(Clone, Copy)]
pub(crate) enum Fullness {
    Full,
    /// About this many entries would fit.
    RoomFor(f64),
}

pub(crate) struct AdaptiveState {
    pub(crate) policy: Policy,
    /// Made at the first eviction, when it is known how many entries the cache holds.
    history: GuardedCell<History>,
    counts: CachePadded<[advisory::AtomicI64; Count::KINDS]>,
}

impl AdaptiveState {
    pub(crate) fn new(policy: Policy) -> Self {
        Self { policy, history: GuardedCell::empty(), counts: CachePadded::default() }
    }

    /// A count as one shard sees it.
    #[inline(always)]
    pub(super) fn count(&self, own: &Unpublished, count: Count) -> i64 {
        self.counts[count.0].load(Relaxed) + own.changes[count.0]
    }

    #[inline(always)]
    fn len(&self, own: &Unpublished, queue: Queue) -> i64 {
        self.count(own, Count::pushed(queue)) - self.count(own, Count::popped(queue))
    }

    /// The tickets in all rings, stale ones included, as far as has been published.
    pub(crate) fn tickets(&self) -> usize {
        let len = |queue| self.len(&Unpublished::default(), queue);
        (len(Queue::Probation) + len(Queue::Main)).max(0) as usize
    }

    /// How many tickets may be moved or counted at a time without upsetting the order.
    #[inline(always)]
    pub(crate) fn batch_for(entries: usize) -> usize {
        (entries / 128).clamp(2, LONGEST_BATCH)
    }

    /// Whether a shard has kept its changes to itself for long enough.
    #[inline(always)]
    pub(crate) fn is_due(rings: &mut Rings) -> bool {
        rings.unpublished.writes_left = rings.unpublished.writes_left.saturating_sub(1);
        rings.unpublished.writes_left == 0
    }

    /// Sets how long a shard keeps its next changes. A lone shard sees them all as it is.
    pub(crate) fn postpone(rings: &mut Rings, shards: usize, entries: usize) {
        rings.unpublished.writes_left =
            if shards == 1 { LONGEST_BATCH / 4 } else { Self::batch_for(entries) / 2 };
    }

    pub(crate) fn publish(&self, rings: &mut Rings) {
        let Unpublished { changes, .. } = std::mem::take(&mut rings.unpublished);
        for (count, change) in self.counts.iter().zip(changes).filter(|(_, change)| *change != 0) {
            count.fetch_add(change, Relaxed);
        }
    }

    #[inline(always)]
    pub(crate) fn history<'p>(&'p self, guard: &'p Guard) -> Option<&'p History> {
        self.history.get(guard)
    }

    /// The history for a cache that is full at `entries`, which is made again if that has drifted.
    #[inline(always)]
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
    #[inline(always)]
    fn target(&self, own: &Unpublished, history: &History) -> i64 {
        let [first, least, greatest] = history.shares;
        (first + self.count(own, Count::SHIFT)).max(least).min(greatest)
    }

    fn shares_of(entries: usize) -> [i64; 3] {
        [FIRST_SHARE, LEAST_SHARE, GREATEST_SHARE]
            .map(|share| ((entries as i64 * share + 99) / 100).max(1))
    }

    fn move_target(&self, own: &mut Unpublished, history: &History, by: i64) {
        let [first, least, greatest] = history.shares;
        let wanted = (self.target(own, history) + by).max(least).min(greatest);
        own.add(Count::SHIFT, wanted - first - self.count(own, Count::SHIFT));
    }

    #[inline(always)]
    fn tick(&self, own: &Unpublished, history: &History) -> Tick {
        history.tick(self.count(own, Count::popped(Queue::Main)))
    }

    /// Looks up a key that is being inserted, and learns from it if it has only just been evicted.
    #[inline(always)]
    pub(crate) fn admit(&self, rings: &mut Rings, history: &History, hash: KeyHash) -> Admission {
        let (own, record) = (&mut rings.unpublished, history.record(hash));
        if record.take_left_probation() {
            self.move_target(own, history, 1);
        }
        if record.take_left_main() {
            self.move_target(own, history, -1);
            own.add(Count::STREAK, -self.count(own, Count::STREAK));
        }
        if !record.has_young_ghost(|| self.tick(own, history)) {
            return Admission::Unknown;
        }
        own.add(Count::STREAK, 1);
        if self.count(own, Count::STREAK) > history.entries as i64 / 4 {
            self.move_target(own, history, 1);
        }
        Admission::Proven
    }

    /// The ring for a new key. While there is room, main fills first.
    #[inline(always)]
    pub(crate) fn queue_for(
        &self,
        rings: &Rings,
        history: Option<&History>,
        admission: Admission,
        fullness: Fullness,
    ) -> Queue {
        let own = &rings.unpublished;
        let main_has_room = |entries: f64| {
            let first_target = entries * (FIRST_SHARE as f64 / 100.0);
            let target = history.map_or(first_target, |history| self.target(own, history) as f64);
            (self.len(own, Queue::Main) + 1) as f64 + target <= entries
        };
        let to_main = self.policy == Policy::Clock
            || admission == Admission::Proven
            || matches!(fullness, Fullness::RoomFor(entries) if main_has_room(entries));
        if to_main { Queue::Main } else { Queue::Probation }
    }

    /// The ring that the hand takes its next ticket from, to make room for an insert.
    #[inline(always)]
    pub(crate) fn queue_to_evict(&self, rings: &Rings, history: Option<&History>) -> Queue {
        let own = &rings.unpublished;
        let is_long = |history| self.len(own, Queue::Probation) >= self.target(own, history);
        if history.is_some_and(is_long) { Queue::Probation } else { Queue::Main }
    }

    /// Remembers a key that has been evicted from `queue`.
    #[inline(always)]
    pub(crate) fn note_victim(
        &self,
        rings: &Rings,
        history: &History,
        queue: Queue,
        hash: KeyHash,
    ) {
        match queue {
            Queue::Probation => {
                history.record(hash).leave_probation(self.tick(&rings.unpublished, history))
            }
            Queue::Main => history.record(hash).leave_main(),
        }
    }
}
