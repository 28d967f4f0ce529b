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
    is_in_main: bool,
}

/// The ring that a ticket is in, and when it joined.
#[derive(Clone, Copy)]
pub(crate) struct Position(pub(super) Queue, pub(super) ring::Sequence);

impl Rank {
    pub(crate) const PINNED: Self = Self { class: u8::MAX, birth: 0, is_in_main: true };
}

/// The sequence of the newest ticket in each kind of ring.
#[cfg(feature = "serde")]
#[derive(Clone, Copy, Default)]
pub(crate) struct NewestPositions([ring::Sequence; 2]);

#[cfg(feature = "serde")]
impl NewestPositions {
    pub(crate) fn include(&mut self, Position(queue, sequence): Position) {
        self.0[queue as usize] = self.0[queue as usize].max(sequence);
    }
}

#[cfg(feature = "serde")]
impl Rank {
    pub(crate) const COMPRESSED_BITS: u32 = 21;

    /// The class, above the entry's age in its ring as a float with a 5-bit exponent and a 13-bit mantissa.
    /// This keeps the order of the newest 16,000 in each ring exactly, and of the rest to one part in 8,000.
    pub(crate) fn compressed(self, newest: NewestPositions) -> u32 {
        const AGE_BITS: u32 = 18;
        let age = newest.0[usize::from(self.is_in_main)]
            .saturating_sub(self.birth)
            .clamp(0, i32::MAX.into());
        let age = ((age + 1) as f32).to_bits() - 1_f32.to_bits();
        u32::from(self.class.min(7)) << AGE_BITS | ((1 << AGE_BITS) - 1 - (age >> 10))
    }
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
        Rank { class, birth, is_in_main: queue == Queue::Main }
    }
}
