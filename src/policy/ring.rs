//! A queue of tickets, kept in short runs so that its memory follows its length.

use std::collections::VecDeque;

use crate::hash::KeyHash;
use crate::node::{Stamp, Ticket};
use crate::sync::sized;

const RUN: usize = sized(128, 2);

/// How many tickets all rings of one kind had taken in before a given one.
pub(super) type Birth = i64;

#[derive(Clone, Copy)]
struct Stub {
    hash: KeyHash,
    stamp: Stamp,
    /// The ticket's birth, less that of its run.
    offset: u16,
}

/// Tickets that are neighbours in a ring. Those before `start` have gone.
#[derive(Default)]
struct Run {
    birth: Birth,
    start: usize,
    stubs: Vec<Stub>,
}

impl Run {
    #[inline]
    fn tickets(&self) -> &[Stub] {
        &self.stubs[self.start..]
    }

    #[inline]
    fn open(&self, stub: Stub) -> (Ticket, Birth) {
        (Ticket { hash: stub.hash, stamp: stub.stamp }, self.birth + Birth::from(stub.offset))
    }

    /// Adds a ticket, unless the run is full or began too long before it.
    #[inline]
    fn try_push(&mut self, ticket: Ticket, birth: Birth) -> bool {
        let offset = u16::try_from((birth - self.birth).max(0));
        let Some(offset) = offset.ok().filter(|_| self.stubs.len() < RUN) else { return false };
        self.stubs.push(Stub { hash: ticket.hash, stamp: ticket.stamp, offset });
        true
    }
}

/// No run in it is empty.
#[derive(Default)]
pub(super) struct Ring {
    runs: VecDeque<Run>,
    len: usize,
    /// The memory of the last run that emptied.
    spare: Vec<Stub>,
    /// The run at which [`Ring::compact`] goes on.
    compacted_to: usize,
}

impl Ring {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn push(&mut self, ticket: Ticket, birth: Birth) {
        self.len += 1;
        if !self.runs.back_mut().is_some_and(|run| run.try_push(ticket, birth)) {
            self.push_run(ticket, birth);
        }
    }

    #[inline(never)]
    fn push_run(&mut self, ticket: Ticket, birth: Birth) {
        let mut run = Run { birth, start: 0, stubs: std::mem::take(&mut self.spare) };
        if !self.runs.is_empty() {
            run.stubs.reserve_exact(RUN);
        }
        run.try_push(ticket, birth);
        self.runs.push_back(run);
    }

    #[inline]
    pub(super) fn front(&self) -> Option<(Ticket, Birth)> {
        let run = self.runs.front()?;
        Some(run.open(run.stubs[run.start]))
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<(Ticket, Birth)> {
        let run = self.runs.front_mut()?;
        let front = run.open(run.stubs[run.start]);
        run.start += 1;
        self.len -= 1;
        if run.start == run.stubs.len() {
            self.spare = std::mem::take(&mut run.stubs);
            self.spare.clear();
            self.runs.pop_front();
            self.compacted_to = self.compacted_to.saturating_sub(1);
        }
        Some(front)
    }

    /// The hash of the ticket that is `ahead` places behind the front, if it is in the first two runs.
    #[inline]
    pub(super) fn upcoming(&self, ahead: usize) -> Option<KeyHash> {
        let first = self.runs.front()?.tickets();
        let stub =
            first.get(ahead).or_else(|| self.runs.get(1)?.tickets().get(ahead - first.len()));
        stub.map(|stub| stub.hash)
    }

    /// Puts all of `older` in front.
    pub(super) fn prepend(&mut self, older: Self) {
        self.len += older.len;
        older.runs.into_iter().rev().for_each(|run| self.runs.push_front(run));
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Ticket, Birth)> {
        self.runs.iter().flat_map(|run| run.tickets().iter().map(|stub| run.open(*stub)))
    }

    /// Looks at about `effort` tickets, going on from last time, and drops those that are not live.
    /// Returns how many it looked at, which is less than `effort` if it came to the end.
    pub(super) fn compact(
        &mut self,
        effort: usize,
        mut is_live: impl FnMut(Ticket) -> bool,
    ) -> usize {
        let first = self.compacted_to.min(self.runs.len());
        let (mut next, mut examined, mut kept) = (first, 0, Self::default());
        while let Some(run) = self.runs.get(next).filter(|_| examined < effort) {
            let tickets = run.tickets().iter().map(|stub| run.open(*stub));
            tickets
                .filter(|(ticket, _)| is_live(*ticket))
                .for_each(|(ticket, birth)| kept.push(ticket, birth));
            examined += run.tickets().len();
            next += 1;
        }
        self.len = self.len - examined + kept.len;
        let end_of_kept = first + kept.runs.len();
        self.runs.drain(first..next);
        for (at, mut run) in (first..).zip(kept.runs) {
            run.stubs.shrink_to_fit();
            self.runs.insert(at, run);
        }
        self.compacted_to = if examined < effort { 0 } else { end_of_kept };
        examined
    }

    /// Gives back the room that a burst left unused.
    pub(super) fn shrink(&mut self) {
        self.runs.shrink_to(2 * self.runs.len());
        self.spare = Vec::new();
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn ticket(number: u32) -> Ticket {
        Ticket { hash: KeyHash(number), stamp: Stamp(0) }
    }

    #[test]
    fn compaction_in_steps_keeps_order_and_births() {
        let mut ring = Ring::default();
        let birth = |number: u32| Birth::from(number).pow(2);
        (0..2_000).for_each(|number| ring.push(ticket(number), birth(number)));
        assert_eq!(ring.pop(), Some((ticket(0), 0)));
        while ring.compact(200, |ticket| ticket.hash.0 % 3 == 0) >= 200 {}

        let expected: Vec<_> =
            (3..2_000).step_by(3).map(|number| (ticket(number), birth(number))).collect();
        assert_eq!(ring.len(), expected.len());
        assert_eq!(std::iter::from_fn(|| ring.pop()).collect::<Vec<_>>(), expected);
    }
}
