//! A hierarchical timer wheel, exact to the nanosecond, that never steps through empty time.
//!
//! A deadline is read as digits in base 64. A timer sits at the level of the highest digit in which
//! it differs from the wheel's position, in the slot of that digit. So the earliest timer is in the
//! first occupied slot of the lowest occupied level. When it is due the position moves to that slot,
//! whose timers either fire or move down. A timer moves 10 times at most, and usually 2 or 3.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::mem;

use crate::sys::hash::KeyHash;
use crate::sys::time::{Deadline, Moment};

const DIGIT_BITS: u32 = 6;
const SLOTS: usize = 1 << DIGIT_BITS;

/// Ties a timer to the write or `set_ttl` that scheduled it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TimerId(pub(crate) u32);

impl TimerId {
    /// That of a node which has no timer.
    pub(crate) const NONE: Self = Self(0);
}

/// A reminder to look at the node with this hash and timer number, if there still is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timer {
    pub(crate) due: Deadline,
    pub(crate) hash: KeyHash,
    pub(crate) id: TimerId,
}

#[derive(Default)]
struct Slot {
    timers: Vec<Timer>,
    /// No timer here is due before this.
    earliest: u64,
}

#[derive(Default)]
struct Level {
    /// A bit for each slot that has timers.
    occupied: u64,
    /// Empty while no slot has timers.
    slots: Vec<Slot>,
}

pub(crate) struct Wheel {
    /// No timer in `levels` is due before this.
    position: u64,
    levels: Vec<Level>,
    /// The timers of the slot at `position` that have yet to fire or move down.
    cascading: Vec<Timer>,
    /// Timers that were already behind the position, from a slow writer or a clock that stepped back.
    overdue: BinaryHeap<Reverse<Timer>>,
    /// No timer is due before this.
    next_due: Deadline,
    len: usize,
    /// Where [`Wheel::compact`] goes on: a slot, counted across levels, and how many timers it has left.
    compacted_to: (usize, usize),
}

impl Default for Wheel {
    fn default() -> Self {
        Self {
            position: 0,
            levels: Vec::new(),
            cascading: Vec::new(),
            overdue: BinaryHeap::new(),
            next_due: Deadline::NEVER,
            len: 0,
            compacted_to: (0, usize::MAX),
        }
    }
}

impl Wheel {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn next_due(&self) -> Deadline {
        self.next_due
    }

    pub(crate) fn schedule(&mut self, timer: Timer) {
        self.len += 1;
        self.next_due = self.next_due.min(timer.due);
        self.place(timer);
    }

    fn place(&mut self, timer: Timer) {
        let due = timer.due.0;
        if due < self.position {
            return self.overdue.push(Reverse(timer));
        }
        let height = ((due ^ self.position) | 1).ilog2() / DIGIT_BITS;
        let digit = (due >> (height * DIGIT_BITS)) as usize % SLOTS;
        if self.levels.len() <= height as usize {
            self.levels.resize_with(height as usize + 1, Level::default);
        }
        let level = &mut self.levels[height as usize];
        if level.slots.is_empty() {
            level.slots.resize_with(SLOTS, Slot::default);
        }
        level.occupied |= 1 << digit;
        let slot = &mut level.slots[digit];
        slot.earliest = if slot.timers.is_empty() { due } else { slot.earliest.min(due) };
        // Doubling a long list would leave much of a small entry's memory unused.
        if slot.timers.len() == slot.timers.capacity() {
            slot.timers.reserve_exact(slot.timers.len().min(64).max(slot.timers.len() / 4).max(4));
        }
        slot.timers.push(timer);
    }

    /// Does one bounded piece of the work that is due, and returns the timer that fired, if one
    /// did. Call it for as long as [`Wheel::next_due`] has passed.
    pub(crate) fn step(&mut self, now: Moment) -> Option<Timer> {
        let fired = if self.overdue.peek().is_some_and(|timer| timer.0.due.has_passed(now)) {
            self.overdue.pop().map(|timer| timer.0)
        } else if let Some(timer) = self.cascading.pop() {
            if !timer.due.has_passed(now) {
                self.place(timer);
                return None;
            }
            Some(timer)
        } else {
            self.advance(now);
            None
        };
        self.len -= usize::from(fired.is_some());
        fired
    }

    /// The hash of a timer that [`Wheel::step`] will come to in about `steps`, if it fires then.
    pub(crate) fn upcoming(&self, steps: usize, now: Moment) -> Option<KeyHash> {
        let timer = self.cascading.get(self.cascading.len().checked_sub(steps)?)?;
        timer.due.has_passed(now).then_some(timer.hash)
    }

    /// Starts on the first slot if it is due, and otherwise notes when it will be.
    fn advance(&mut self, now: Moment) {
        self.cascading = Vec::new();
        self.next_due = self.overdue.peek().map_or(Deadline::NEVER, |timer| timer.0.due);
        let mut levels = self.levels.iter_mut().zip(0..);
        let Some((level, height)) = levels.find(|(level, _)| level.occupied != 0) else { return };
        let digit = level.occupied.trailing_zeros();
        let slot = &mut level.slots[digit as usize];
        let earliest = Deadline(slot.earliest);
        self.next_due = self.next_due.min(earliest);
        if earliest.has_passed(now) {
            level.occupied &= !(1 << digit);
            self.position = slot.earliest & (u64::MAX << (height * DIGIT_BITS));
            self.cascading = mem::take(&mut slot.timers);
        }
    }

    /// Looks at up to `effort` timers, going on from last time, and drops those that are not live.
    /// Returns how many it looked at, which is less than `effort` if it came to the end. `is_live` is also
    /// given the timers that come next, last first, so that it can prefetch their entries.
    pub(crate) fn compact(
        &mut self,
        effort: usize,
        mut is_live: impl FnMut(Timer, &[Timer]) -> bool,
    ) -> usize {
        let (mut number, mut left) = self.compacted_to;
        let mut examined = 0;
        while let Some(level) = self.levels.get_mut(number / SLOTS) {
            if let Some(Slot { timers, .. }) = level.slots.get_mut(number % SLOTS) {
                // From the back, so that a removal moves only a timer that has been looked at, or is new.
                left = left.min(timers.len());
                while left > 0 && examined < effort {
                    left -= 1;
                    examined += 1;
                    if !is_live(timers[left], &timers[..left]) {
                        timers.swap_remove(left);
                        self.len -= 1;
                    }
                }
                // Also halfway through a slot, since compaction may not be called again.
                if timers.capacity() > 4 * timers.len() {
                    timers.shrink_to(2 * timers.len());
                }
                if left > 0 {
                    self.compacted_to = (number, left);
                    return examined;
                }
                level.occupied &= !(u64::from(timers.is_empty()) << (number % SLOTS));
            }
            number += 1;
            left = usize::MAX;
        }
        let overdue = self.overdue.len();
        self.overdue.retain(|timer| is_live(timer.0, &[]));
        self.len -= overdue - self.overdue.len();
        self.compacted_to = (0, usize::MAX);
        examined
    }

    /// Gives back the memory of empty levels, and forgets when timers that have gone were due.
    pub(crate) fn shrink(&mut self) {
        if self.len == 0 {
            *self = Self::default();
        }
        self.overdue.shrink_to_fit();
        for level in self.levels.iter_mut().filter(|level| level.occupied == 0) {
            level.slots = Vec::new();
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn exactly_the_due_timers_fire_whatever_the_clock_does() {
        for seed in 0..200 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut wheel = Wheel::default();
            let mut waiting = Vec::new();
            let mut now = 0u64;
            for id in 0..300 {
                let span = rng.random::<u64>() >> rng.random_range(8..64);
                let due = Deadline(now.saturating_add(span));
                let timer = Timer { due, hash: KeyHash(0), id: TimerId(id) };
                wheel.schedule(timer);
                waiting.push(timer);

                let jump = rng.random::<u64>() >> rng.random_range(12..64);
                now = if rng.random_ratio(1, 10) { now.saturating_sub(jump) } else { now + jump };
                let mut fired = Vec::new();
                while wheel.next_due().has_passed(Moment(now)) {
                    fired.extend(wheel.step(Moment(now)));
                }
                let mut due: Vec<_> = waiting.extract_if(.., |timer| timer.due.0 <= now).collect();
                fired.sort();
                due.sort();
                assert_eq!(fired, due, "seed {seed}");
                assert_eq!(wheel.len(), waiting.len(), "seed {seed}");
                assert!(waiting.iter().all(|timer| wheel.next_due() <= timer.due), "seed {seed}");
            }
        }
    }

    #[test]
    fn compaction_in_small_steps_drops_every_stale_timer() {
        let mut wheel = Wheel::default();
        for id in 0..1_000 {
            wheel.schedule(Timer {
                due: Deadline(u64::from(id).pow(4)),
                hash: KeyHash(0),
                id: TimerId(id),
            });
        }
        while wheel.compact(7, |timer, _| timer.id.0 % 10 == 0) == 7 {}
        assert_eq!(wheel.len(), 100);
    }

    #[test]
    fn compaction_that_stops_inside_a_slot_gives_back_its_memory() {
        let mut wheel = Wheel::default();
        for id in (0..10_000).map(TimerId) {
            wheel.schedule(Timer { due: Deadline(1), hash: KeyHash(0), id });
        }
        assert_eq!(wheel.compact(9_900, |_, _| false), 9_900);
        assert_eq!(wheel.levels[0].slots[1].timers.capacity(), 200);
    }
}
