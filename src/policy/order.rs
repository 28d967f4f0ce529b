//! The eviction policies, and the order in which each one evicts.

use super::ring;

/// How a full cache chooses the entry to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// New keys must prove themselves in a probation ring, whose size follows the workload. It
    /// resists scans and loops, and gets the most hits on most workloads.
    #[default]
    Adaptive,
    /// Insertion order, with a second chance for an entry that has been used since the hand last
    /// passed it. This is the closest to LRU.
    Clock,
}

/// The two kinds of ring. Plain CLOCK uses only main.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    Probation,
    Main,
}

impl Queue {
    pub(crate) const BOTH: [Self; 2] = [Self::Probation, Self::Main];

    pub(crate) fn other(self) -> Self {
        if self == Self::Main { Self::Probation } else { Self::Main }
    }
}

/// An entry's use count stops here, so that reads of a hot entry write nothing.
pub(crate) const MAX_USES: u8 = 3;
/// An entry leaves probation for main if it has been used this often.
const USES_TO_PROMOTE: u8 = 2;

/// Where an entry stands in the order of eviction. The lowest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    class: u8,
    birth: ring::Sequence,
}

/// The ring that a ticket is in, and when it joined.
#[derive(Clone, Copy)]
pub(crate) struct Position(pub(super) Queue, pub(super) ring::Sequence);

impl Rank {
    pub(crate) const PINNED: Self = Self { class: u8::MAX, birth: 0 };
}

impl Policy {
    /// The use count with which an entry goes to the back of main, or `None` if it is to leave.
    #[inline]
    pub(crate) fn second_chance(self, queue: Queue, uses: u8) -> Option<u8> {
        match (self, queue) {
            (Self::Clock, _) => (uses > 0).then_some(0),
            (Self::Adaptive, Queue::Probation) => (uses >= USES_TO_PROMOTE).then_some(0),
            (Self::Adaptive, Queue::Main) => uses.checked_sub(1),
        }
    }

    /// How many entries of one ring an insert passes over before it stops looking at their use.
    #[inline]
    pub(crate) fn max_second_chances(self) -> usize {
        match self {
            Self::Adaptive => 127,
            Self::Clock => 4_095,
        }
    }

    /// An entry whose position is not known is taken to have just joined main.
    pub(crate) fn rank(self, position: Option<Position>, uses: u8) -> Rank {
        let Position(queue, birth) = position.unwrap_or(Position(Queue::Main, ring::Sequence::MAX));
        let class = match (queue, self.second_chance(queue, uses)) {
            (Queue::Probation, None) => 0,
            (Queue::Main, None) => 1,
            (Queue::Probation, Some(_)) => 2,
            (Queue::Main, Some(uses_left)) => 3 + uses_left,
        };
        Rank { class, birth }
    }
}
