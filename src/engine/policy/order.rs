//! The orders of eviction: which entries get a second chance, and so where each one stands.

use super::ring::{Laps, Sequence};

/// How a full cache chooses the entry to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// New keys must prove themselves in a probation ring, whose size follows the workload. It
    /// resists scans and loops, and gets the most hits on most workloads. Where LRU would do clearly better, it learns
    /// that and evicts as LRU does.
    #[default]
    Adaptive,
    /// Insertion order, with a second chance for an entry that has been used since the hand last passed it.
    ///
    /// It learns nothing, so its order is easy to predict, and it saves about 8 bytes an entry. It is not LRU: when the
    /// keys in use only just fit, it can miss half of the reads that LRU hits.
    Clock,
}

/// The rule that the hand follows at present.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    Adaptive,
    Clock,
    /// The entry that has gone unused for longest leaves first, to within one of [`Laps::LRU`]. The adaptive policy
    /// falls back on this.
    Lru,
}

/// The kinds of ring. Only [`Order::Adaptive`] puts keys in probation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    Probation,
    Main,
    /// The entries that were stored as cold.
    Cold,
}

impl Queue {
    pub(crate) const COUNT: usize = 3;
    /// In the order of their numbers.
    pub(crate) const ALL: [Self; Self::COUNT] = [Self::Probation, Self::Main, Self::Cold];
    /// A ticket only ever moves to a later one of these.
    pub(crate) const COLDEST_FIRST: [Self; Self::COUNT] = [Self::Cold, Self::Probation, Self::Main];
}

/// An entry's use count stops here, so that reads of a hot entry write nothing.
pub(crate) const MAX_USES: u8 = 3;
/// An entry leaves probation for main if it has been used this often.
const USES_TO_PROMOTE: u8 = 2;

/// What an entry has in its favour when the hand meets it: the uses in its node, and the spare laps in its ticket.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub(crate) uses: u8,
    pub(crate) laps: Laps,
}

impl Order {
    /// The standing with which an entry goes to the back of main, or `None` if it is to leave. In the adaptive order, a
    /// cold entry goes to probation instead.
    #[inline(always)]
    pub(crate) fn second_chance(self, queue: Queue, standing: Standing) -> Option<Standing> {
        let Standing { uses, laps } = standing;
        let uses_left = match (self, queue) {
            (Self::Adaptive, Queue::Probation) => (uses >= USES_TO_PROMOTE).then_some(0),
            (Self::Adaptive, Queue::Main) => uses.checked_sub(1),
            (Self::Adaptive, Queue::Cold) => (uses > 0).then_some(uses),
            (Self::Clock, _) => (uses > 0).then_some(0),
            (Self::Lru, _) => {
                let laps = if uses > 0 { Laps::LRU } else { laps };
                return Some(Standing { uses: 0, laps: laps.less_one()? });
            }
        };
        Some(Standing { uses: uses_left?, laps: Laps::NONE })
    }

    /// The spare laps of a ticket that joins main with no second chance.
    #[inline]
    pub(crate) fn first_laps(self) -> Laps {
        if self == Self::Lru { Laps::LRU } else { Laps::NONE }
    }

    /// How many entries of one ring an insert passes over before it stops looking at their use.
    #[inline]
    pub(crate) fn max_second_chances(self) -> usize {
        match self {
            Self::Adaptive => 127,
            Self::Lru => 1_023,
            Self::Clock => 4_095,
        }
    }

    pub(crate) fn rank(self, position: Position, uses: u8) -> Rank {
        let Position { queue, sequence, laps } = position;
        let next = self.second_chance(queue, Standing { uses, laps });
        let class = match (queue, next.map(|next| next.uses + next.laps.0)) {
            (Queue::Cold, None) => 0,
            (Queue::Probation, None) => 1,
            (Queue::Cold, Some(uses)) if self == Self::Adaptive && uses < USES_TO_PROMOTE => 2,
            (Queue::Main, None) => 3,
            (Queue::Probation, Some(0)) => 4,
            (Queue::Cold, Some(_)) if self != Self::Lru => 5,
            (_, Some(chances_left)) => 6 + chances_left,
        };
        Rank { class, sequence, queue: queue as u8 }
    }
}

/// Where an entry stands in the order of eviction. The lowest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    class: u8,
    sequence: Sequence,
    queue: u8,
}

impl Rank {
    pub(crate) const PINNED: Self = Self { class: 15, sequence: 0, queue: Queue::Main as u8 };
}

/// The ring that a ticket is in, when it joined, and its spare laps.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub(super) queue: Queue,
    pub(super) sequence: Sequence,
    pub(super) laps: Laps,
}

impl Position {
    /// An entry whose ticket was not seen is taken to have just joined main.
    pub(crate) const UNKNOWN: Self =
        Self { queue: Queue::Main, sequence: Sequence::MAX, laps: Laps::NONE };
}

/// The sequence of the newest ticket in each kind of ring.
#[cfg(feature = "serde")]
#[derive(Clone, Copy, Default)]
pub(crate) struct NewestPositions([Sequence; Queue::COUNT]);

#[cfg(feature = "serde")]
impl NewestPositions {
    pub(crate) fn include(&mut self, Position { queue, sequence, .. }: Position) {
        self.0[queue as usize] = self.0[queue as usize].max(sequence);
    }
}

#[cfg(feature = "serde")]
impl Rank {
    pub(crate) const COMPRESSED_BITS: u32 = 21;

    /// The class, above the entry's age in its ring as a float with a 5-bit exponent and a 12-bit mantissa.
    /// This keeps the order of the newest 8,000 in each ring exactly, and of the rest to one part in 4,000.
    pub(crate) fn compressed(self, newest: NewestPositions) -> u32 {
        const AGE_BITS: u32 = 17;
        let age = newest.0[usize::from(self.queue)]
            .saturating_sub(self.sequence)
            .clamp(0, i32::MAX.into());
        let age = ((age + 1) as f32).to_bits() - 1_f32.to_bits();
        u32::from(self.class) << AGE_BITS | ((1 << AGE_BITS) - 1 - (age >> 11))
    }
}
