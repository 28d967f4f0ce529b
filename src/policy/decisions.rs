//! What the adaptive state decides for one shard's rings: where a new key goes, which ring gives up
//! the next victim, and when the shard publishes its counts.

use super::adaptive::{AdaptiveState, Count, FIRST_SHARE, LONGEST_BATCH, Unpublished};
use super::history::History;
use super::order::{Policy, Queue};
use super::rings::Rings;
use crate::hash::KeyHash;
use crate::sync::Relaxed;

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

impl AdaptiveState {
    /// Whether a shard has kept its changes to itself for long enough.
    #[inline]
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
    #[inline]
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
