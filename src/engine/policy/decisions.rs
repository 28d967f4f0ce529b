//! What the adaptive state decides for one shard's rings: where a new key goes, which ring gives up
//! the next victim, and when the shard publishes its counts.

use super::adaptive::{AdaptiveState, Count, LEAST_SHARE, NO_FAST_PATH, Unpublished};
use super::history::History;
use super::order::{Order, Queue};
use super::ring::{COLD_PARTS_PER_ENTRY, SizeClass};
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

/// Cold entries may take a full cache's weight divided by this.
const COLD_SHARES_PER_CAPACITY: i64 = 32;
/// If that is fewer entries than this, they may take more, up to a quarter.
const LEAST_COLD_ENTRIES: i64 = 16;

/// What is decided about a new key before room is made for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    /// The key was evicted recently enough to skip probation, or the policy has no probation. It goes to main.
    Proven,
    /// It goes to probation, unless it has the usual size and main has room.
    Unproven(SizeClass),
    Cold(SizeClass),
}

impl Admission {
    /// The size that its ticket has.
    #[inline]
    pub(crate) fn size(self) -> SizeClass {
        if let Self::Unproven(size) | Self::Cold(size) = self { size } else { SizeClass::USUAL }
    }

    /// The ring for its ticket, if room had to be made for it.
    #[inline]
    pub(crate) fn queue_when_full(self) -> Queue {
        match self {
            Self::Proven => Queue::Main,
            Self::Unproven(_) => Queue::Probation,
            Self::Cold(_) => Queue::Cold,
        }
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
        rings.batch_lens = Some(Queue::ALL.map(|queue| {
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

    /// Takes a new reading of the shared counts, in a cache of `entries`. [`Rings::next_to_swap`] finds nothing unless
    /// there is a history, and the next victim must come from probation or main.
    pub(crate) fn read_counts(&self, rings: &mut Rings, history: Option<&History>, entries: usize) {
        let own = &mut rings.unpublished;
        let has_cold = self.len(own, Queue::Cold) > 0;
        own.entries_beside_cold = if has_cold { entries.max(1) as i64 } else { 0 };
        own.surplus = match history {
            Some(history) if !has_cold && !self.follows_lru() => {
                self.size(own, Queue::Probation)
                    - own.probation_growth()
                    - self.target(own, history)
            }
            _ => NO_FAST_PATH,
        };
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
        if rings.unpublished.entries_beside_cold != 0 {
            rings.unpublished.add(Count::SINCE_COLD, 1 + size.excess());
        }
        if self.order() != Order::Adaptive {
            return Admission::Proven;
        }
        let Some(history) = history else {
            // The cache has never been full.
            return Admission::Unproven(SizeClass::USUAL);
        };
        if history.knows(hash) && self.check_history(&mut rings.unpublished, history, hash, size) {
            return Admission::Proven;
        }
        rings.reserve(Queue::Probation, size);
        Admission::Unproven(size)
    }

    /// As [`AdaptiveState::admit`], for a cold entry in a cache of `entries`. Its size is in [parts](COLD_PARTS_PER_ENTRY).
    #[cold]
    pub(crate) fn admit_cold(
        &self,
        rings: &mut Rings,
        size: SizeClass,
        entries: usize,
    ) -> Admission {
        let own = &mut rings.unpublished;
        own.add(Count::SINCE_COLD, -self.count(own, Count::SINCE_COLD));
        own.entries_beside_cold = entries.max(1) as i64;
        own.surplus = NO_FAST_PATH;
        rings.reserve(Queue::Cold, size);
        Admission::Cold(size)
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
                self.misses.count_filled(Queue::Main);
            }
            self.move_target(own, history, -1);
            own.add(Count::regrets(Queue::Main), 1);
            own.add(Count::STREAK, -self.count(own, Count::STREAK));
        }
        let Some(ghost) = record.ghost() else { return false };
        if ghost.was_missed() {
            record.clear_missed(ghost);
            self.misses.count_filled(Queue::Probation);
        }
        if !ghost.is_young(self.tick(own, history), size) {
            return false;
        }
        own.add(Count::STREAK, 1);
        if self.count(own, Count::STREAK) > history.entries as i64 / 2 {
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
        if main_has_room && admission == Admission::Unproven(SizeClass::USUAL) {
            return Queue::Main;
        }
        admission.queue_when_full()
    }

    /// The ring that the hand takes its next ticket from, to make room for an insert.
    #[inline]
    pub(crate) fn queue_to_evict(&self, rings: &Rings, history: Option<&History>) -> Queue {
        let own = &rings.unpublished;
        if own.surplus > NO_FAST_PATH / 2 {
            let is_long = own.surplus + own.probation_growth() >= 0;
            return if is_long { Queue::Probation } else { Queue::Main };
        }
        if own.entries_beside_cold != 0 && self.is_cold_due(own) {
            return Queue::Cold;
        }
        let Some(history) = history else { return Queue::Main };
        // LRU first empties probation.
        let target = if self.follows_lru() { 1 } else { self.target(own, history) };
        if self.size(own, Queue::Probation) >= target { Queue::Probation } else { Queue::Main }
    }

    /// Whether the cold entries fill their share. The ordinary inserts since the last cold one count too, so that the
    /// room is given back when a scan ends.
    #[cold]
    fn is_cold_due(&self, own: &Unpublished) -> bool {
        let len = self.len(own, Queue::Cold);
        let since = self.count(own, Count::SINCE_COLD).max(0);
        let taken = self.size(own, Queue::Cold) + since * COLD_PARTS_PER_ENTRY;
        let shares = if len + since < LEAST_COLD_ENTRIES { 4 } else { COLD_SHARES_PER_CAPACITY };
        len > 0 && taken >= own.entries_beside_cold * COLD_PARTS_PER_ENTRY / shares
    }

    /// The ring that the hand takes its next ticket from, when the cache is to hold less.
    pub(crate) fn queue_to_drain(&self, rings: &Rings) -> Queue {
        if self.len(&rings.unpublished, Queue::Cold) > 0 { Queue::Cold } else { Queue::Probation }
    }

    /// Remembers a key that has been evicted from `queue`, unless it was cold.
    #[inline(always)]
    pub(crate) fn note_victim(
        &self,
        rings: &mut Rings,
        history: &History,
        queue: Queue,
        hash: KeyHash,
    ) {
        match queue {
            Queue::Probation => {
                history.record(hash).leave_probation(self.tick(&rings.unpublished, history))
            }
            Queue::Main if self.follows_lru() => {}
            Queue::Main => history.record(hash).leave_main(),
            Queue::Cold => return,
        }
        rings.unpublished.add(Count::EVICTIONS, 1);
    }
}
