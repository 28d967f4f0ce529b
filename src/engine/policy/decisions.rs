//! What the adaptive state decides for one shard's rings: where a new key goes, which ring gives up
//! the next victim, and when the shard publishes its counts.

use super::adaptive::{AdaptiveState, Count, LEAST_SHARE, NO_FAST_PATH, Unpublished};
use super::history::History;
use super::order::{Policy, Queue};
use super::ring::SizeClass;
use super::rings::{LEAST_RING_BATCH, Rings};
use crate::sys::hash::KeyHash;
use crate::sys::sync::Relaxed;

/// How many writes a lone shard makes before it publishes its changes, and the most that one of several makes.
const LONE_SHARD_WRITES: i64 = 64;
const MOST_UNPUBLISHED_WRITES: i64 = 128;
/// The most tickets that a shard steals at a time.
const LONGEST_BATCH: usize = 256;
/// A batch is this small a part of all shards' tickets of its kind, so that a stalled shard hides few of them.
const BATCHES_PER_RING: usize = 32;

/// What is decided about a new key before room is made for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    /// The key was evicted recently enough to skip probation, or the policy has no probation. It goes to main.
    Proven,
    /// It goes to probation, unless it has the usual size and main has room.
    Unproven(SizeClass),
}

impl Admission {
    /// The size that its ticket has.
    #[inline]
    pub(crate) fn size(self) -> SizeClass {
        if let Self::Unproven(size) = self { size } else { SizeClass::USUAL }
    }

    /// The ring for its ticket, if room had to be made for it.
    #[inline]
    pub(crate) fn queue_when_full(self) -> Queue {
        if self == Self::Proven { Queue::Main } else { Queue::Probation }
    }
}

impl AdaptiveState {
    /// Counts a write, and returns whether the shard should now publish its local counts.
    #[inline]
    pub(crate) fn is_publish_due(rings: &mut Rings) -> bool {
        rings.unpublished.writes_left -= 1;
        rings.unpublished.writes_left <= 0
    }

    /// Sets how many writes a shard makes before it next publishes, and how many tickets it keeps out of reach of
    /// stealing. A single shard needs no such limits: its own counts are exact, and no other shard steals from it.
    pub(crate) fn set_batches(&self, rings: &mut Rings, shards: usize, entries: usize) {
        if shards == 1 {
            rings.unpublished.writes_left = LONE_SHARD_WRITES;
            return;
        }
        // A small cache goes by a larger share of its entries, or it would publish on every write.
        let least = (entries as i64 / 12).clamp(1, 16);
        rings.unpublished.writes_left =
            (entries as i64 / 256).clamp(least, MOST_UNPUBLISHED_WRITES);
        rings.batch_lens = Some(Queue::BOTH.map(|queue| {
            let len = self.len(&rings.unpublished, queue).max(0) as usize;
            (len / BATCHES_PER_RING).clamp(LEAST_RING_BATCH, LONGEST_BATCH)
        }));
    }

    pub(crate) fn publish(&self, rings: &mut Rings) {
        let own = &mut rings.unpublished;
        own.surplus += own.probation_growth();
        own.writes_left = 0;
        let changes = std::mem::take(&mut own.changes);
        for (count, change) in self.counts.iter().zip(changes).filter(|(_, change)| *change != 0) {
            count.fetch_add(change, Relaxed);
        }
    }

    /// Takes a new reading of the shared counts for [`Rings::next_to_swap`], which with no history is to find nothing.
    pub(crate) fn read_surplus(&self, rings: &mut Rings, history: Option<&History>) {
        let own = &mut rings.unpublished;
        own.surplus = history.map_or(NO_FAST_PATH, |history| {
            self.probation_size(own) - own.probation_growth() - self.target(own, history)
        });
    }

    /// Decides about a key that is being inserted, and reserves its size if it is to go to probation.
    #[inline(always)]
    pub(crate) fn admit(
        &self,
        rings: &mut Rings,
        history: Option<&History>,
        hash: KeyHash,
        size: SizeClass,
    ) -> Admission {
        let Some(history) = history else {
            // The cache has never been full, or has only main.
            return if self.policy == Policy::Clock {
                Admission::Proven
            } else {
                Admission::Unproven(SizeClass::USUAL)
            };
        };
        if history.knows(hash) && self.check_history(&mut rings.unpublished, history, hash, size) {
            return Admission::Proven;
        }
        rings.reserve(size);
        Admission::Unproven(size)
    }

    /// Looks a new key up in the history, and adjusts probation's target length if the key was only just evicted.
    /// Returns whether the key has come back sooner than main's next victim would have, and so belongs in main.
    #[inline(never)]
    fn check_history(
        &self,
        own: &mut Unpublished,
        history: &History,
        hash: KeyHash,
        size: SizeClass,
    ) -> bool {
        let record = history.record(hash);
        if record.take_latest(Queue::Probation).is_some() {
            self.move_target(own, history, 1);
            own.add(Count::regrets(Queue::Probation), 1);
        }
        if let Some(found) = record.take_latest(Queue::Main) {
            if found.was_missed() {
                self.count_unfilled(Queue::Main, -1);
            }
            self.move_target(own, history, -1);
            own.add(Count::regrets(Queue::Main), 1);
            own.add(Count::STREAK, -self.count(own, Count::STREAK));
        }
        let Some(ghost) = record.ghost() else { return false };
        if ghost.was_missed() {
            record.clear_missed(ghost);
            self.count_unfilled(Queue::Probation, -1);
        }
        if !ghost.is_young(self.tick(own, history), size) {
            return false;
        }
        own.add(Count::STREAK, 1);
        if self.count(own, Count::STREAK) > history.entries as i64 / 4 {
            self.move_target(own, history, 1);
        }
        true
    }

    /// The ring for a new key in a cache that has room for about `entries`. Main fills first.
    #[inline]
    pub(crate) fn queue_with_room(
        &self,
        rings: &Rings,
        history: Option<&History>,
        admission: Admission,
        entries: f64,
    ) -> Queue {
        let own = &rings.unpublished;
        let first_target = entries * (LEAST_SHARE as f64 / 100.0);
        let target = history.map_or(first_target, |history| self.target(own, history) as f64);
        let main_has_room = (self.len(own, Queue::Main) + 1) as f64 + target <= entries;
        if main_has_room && admission.size() == SizeClass::USUAL {
            return Queue::Main;
        }
        admission.queue_when_full()
    }

    /// The ring that the hand takes its next ticket from, to make room for an insert.
    #[inline]
    pub(crate) fn queue_to_evict(&self, rings: &Rings, history: Option<&History>) -> Queue {
        let own = &rings.unpublished;
        let is_long = |history| self.probation_size(own) >= self.target(own, history);
        if history.is_some_and(is_long) { Queue::Probation } else { Queue::Main }
    }

    /// Remembers a key that has been evicted from `queue`.
    #[inline(always)]
    pub(crate) fn note_victim(
        &self,
        rings: &mut Rings,
        history: &History,
        queue: Queue,
        hash: KeyHash,
    ) {
        rings.unpublished.add(Count::EVICTIONS, 1);
        match queue {
            Queue::Probation => {
                history.record(hash).leave_probation(self.tick(&rings.unpublished, history))
            }
            Queue::Main => history.record(hash).leave_main(),
        }
    }
}
