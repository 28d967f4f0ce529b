//! A queue of tickets, kept in short runs so that its memory follows its length.

use std::collections::VecDeque;
use std::mem;

use crate::engine::node::{Stamp, Ticket};
use crate::sys::hash::KeyHash;
use crate::sys::sync::sized;

const RUN: usize = sized(128, 2);
/// How many runs the two ends of a split ring usually have, at most.
const MOST_KEPT_RUNS: usize = 32;

const SAMPLES_PER_RUN: usize = 16;

/// How many tickets before its turn a ticket's node is prefetched, and before that its bucket.
const NEAR_LEAD: usize = 4;
const FAR_LEAD: usize = 8;

/// How many tickets all rings of one kind had taken in before a given one.
pub(super) type Sequence = i64;

/// The sizes in the cold ring are in parts of the mean weight, so that light entries count for less.
pub(crate) const COLD_PARTS_PER_ENTRY: i64 = 256;

/// About how many entries of the mean weight an entry is worth, as a power of two from 1 to 2^31.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SizeClass(pub(super) u8);

impl SizeClass {
    pub(crate) const USUAL: Self = Self(0);

    #[inline]
    pub(crate) fn of(mean_weights: u64) -> Self {
        Self(mean_weights.clamp(1, 1 << 31).ilog2() as u8)
    }

    /// As [`SizeClass::of`], but it rounds up for just enough hashes that a sum of many is right.
    pub(crate) fn unbiased(size: u64, hash: KeyHash) -> Self {
        Self::of(size.saturating_add(u64::from(hash.0) & Self::of(size).excess() as u64))
    }

    /// How many tickets it counts as, beyond its own.
    #[inline]
    pub(super) fn excess(self) -> i64 {
        (1 << self.0) - 1
    }
}

/// How many more times the hand may pass an entry that it finds unused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Laps(pub(super) u8);

impl Laps {
    pub(crate) const NONE: Self = Self(0);
    /// More laps would follow LRU more closely, but each costs every eviction another step of the hand.
    pub(crate) const LRU: Self = Self(7);

    #[inline]
    pub(super) fn less_one(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

/// A ticket with a number below 32, which in main is its [`Laps`] and in the other rings its [`SizeClass`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NotedTicket {
    pub(crate) ticket: Ticket,
    pub(super) note: u8,
}

#[derive(Clone, Copy)]
struct PackedTicket {
    hash: KeyHash,
    note_and_stamp: u16,
    /// The ticket's sequence, less that of its run.
    offset: i16,
}

impl PackedTicket {
    #[inline]
    fn new(NotedTicket { ticket, note }: NotedTicket, offset: i16) -> Self {
        Self { hash: ticket.hash, note_and_stamp: ticket.stamp.pack_with(note), offset }
    }
}

/// Tickets that are neighbours in a ring. Those before `start` have gone.
#[derive(Default)]
struct Run {
    sequence: Sequence,
    start: usize,
    packed: Vec<PackedTicket>,
}

impl Run {
    #[inline]
    fn tickets(&self) -> &[PackedTicket] {
        &self.packed[self.start..]
    }

    #[inline]
    fn open(&self, entry: PackedTicket) -> (NotedTicket, Sequence) {
        let (stamp, note) = Stamp::unpack(entry.note_and_stamp);
        let ticket = NotedTicket { ticket: Ticket { hash: entry.hash, stamp }, note };
        (ticket, self.sequence + Sequence::from(entry.offset))
    }

    fn iter(&self) -> impl Iterator<Item = (NotedTicket, Sequence)> {
        self.tickets().iter().map(|entry| self.open(*entry))
    }

    /// Adds a ticket, unless the run is full or its sequence is too far from the ticket's.
    #[inline(always)]
    fn try_push(&mut self, ticket: NotedTicket, sequence: Sequence) -> bool {
        if self.packed.len() == self.packed.capacity() {
            return false;
        }
        let Ok(offset) = i16::try_from(sequence - self.sequence) else { return false };
        self.packed.push(PackedTicket::new(ticket, offset));
        true
    }
}

/// The tickets of `head`, then of `middle`, then of `tail`. No run in `middle` is empty.
///
/// A ring can be [split](Ring::split), which leaves a gap in `middle`. If the hand comes to the gap, it goes on
/// with the newer tickets behind it.
#[derive(Default)]
pub(crate) struct Ring {
    head: Run,
    tail: Run,
    len: usize,
    middle: VecDeque<Run>,
    /// The memory of the last run that emptied.
    spare: Vec<PackedTicket>,
    /// The run of `middle` at which [`Ring::compact`] goes on, unless it is to start afresh.
    compacted_to: Option<usize>,
    runs_before_gap: usize,
    /// The length of new runs, once the ring has been split.
    run_len: Option<usize>,
}

impl Ring {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn push(&mut self, ticket: NotedTicket, sequence: Sequence) {
        self.len += 1;
        if self.tail.try_push(ticket, sequence) {
            return;
        }
        // A short ring stays in one run, which would otherwise be closed every few tickets.
        let is_one_run = self.tail.packed.is_empty() && self.middle.is_empty();
        if !(is_one_run && self.head.try_push(ticket, sequence)) {
            self.start_tail(ticket.ticket, ticket.note, sequence);
        }
    }

    #[cold]
    #[inline(never)]
    fn start_tail(&mut self, ticket: Ticket, note: u8, sequence: Sequence) {
        self.close_tail();
        let usual = || self.len.next_power_of_two().clamp(RUN.div_ceil(4).max(2), RUN);
        self.tail = self.new_run(sequence, self.run_len.unwrap_or_else(usual));
        self.tail.try_push(NotedTicket { ticket, note }, sequence);
    }

    fn new_run(&mut self, sequence: Sequence, len: usize) -> Run {
        let mut packed = mem::take(&mut self.spare);
        packed.reserve_exact(len);
        packed.shrink_to(self.run_len.unwrap_or(RUN).max(len));
        Run { sequence, start: 0, packed }
    }

    fn close_tail(&mut self) {
        if !self.tail.packed.is_empty() {
            self.middle.push_back(mem::take(&mut self.tail));
        }
    }

    /// Returns what is left of the head to the middle.
    fn close_head(&mut self) {
        if !self.head.tickets().is_empty() {
            self.middle.push_front(mem::take(&mut self.head));
            self.runs_before_gap += 1;
        }
    }

    pub(super) fn push_front(&mut self, ticket: NotedTicket, sequence: Sequence) {
        let entry = |offset| PackedTicket::new(ticket, offset);
        self.len += 1;
        if let (1.., Ok(offset)) = (self.head.start, i16::try_from(sequence - self.head.sequence)) {
            self.head.start -= 1;
            self.head.packed[self.head.start] = entry(offset);
        } else {
            self.close_head();
            self.head = Run { sequence, start: RUN - 1, packed: vec![entry(0); RUN] };
        }
    }

    #[inline]
    pub(super) fn front(&self) -> Option<(NotedTicket, Sequence)> {
        let is_head_empty = self.head.tickets().is_empty();
        let run =
            if is_head_empty { self.middle.front().unwrap_or(&self.tail) } else { &self.head };
        run.tickets().first().map(|entry| run.open(*entry))
    }

    fn pop(&mut self) -> Option<NotedTicket> {
        let ticket = self.peek()?;
        self.skip();
        Some(ticket)
    }

    /// The first ticket, which is then in the head.
    #[inline(always)]
    pub(super) fn peek(&mut self) -> Option<NotedTicket> {
        if self.head.start >= self.head.packed.len() {
            self.start_head();
        }
        self.front_of_head()
    }

    #[inline(always)]
    pub(super) fn front_of_head(&self) -> Option<NotedTicket> {
        Some(self.head.open(*self.head.packed.get(self.head.start)?).0)
    }

    /// Drops the ticket that [`Ring::peek`] has returned.
    #[inline(always)]
    pub(super) fn skip(&mut self) {
        debug_assert!(self.head.start < self.head.packed.len(), "the head has a ticket");
        self.head.start += 1;
        self.len -= 1;
    }

    #[cold]
    #[inline(never)]
    fn start_head(&mut self) {
        let next = self.middle.pop_front().unwrap_or_else(|| mem::take(&mut self.tail));
        self.spare = mem::replace(&mut self.head, next).packed;
        self.spare.clear();
        self.compacted_to = self.compacted_to.map(|run| run.saturating_sub(1));
        self.runs_before_gap = self.runs_before_gap.saturating_sub(1);
    }

    /// The hashes of the tickets that are [`NEAR_LEAD`] and [`FAR_LEAD`] places behind the front, if they are in
    /// the first two runs.
    #[inline(always)]
    pub(super) fn upcoming(&self) -> Option<[KeyHash; 2]> {
        let start = self.head.start;
        let packed = &self.head.packed;
        if let Some(ahead) = packed.get(start..).and_then(<[_]>::first_chunk::<{ FAR_LEAD + 1 }>) {
            return Some([ahead[NEAR_LEAD].hash, ahead[FAR_LEAD].hash]);
        }
        crate::sys::memory::rarely();
        let hash =
            |at| packed.get(at).or_else(|| self.middle.front()?.packed.get(at - packed.len()));
        Some([hash(start + NEAR_LEAD)?.hash, hash(start + FAR_LEAD)?.hash])
    }

    /// Moves up to `most` tickets that are older than any of ours from `other` to our front. Returns how many.
    pub(super) fn take_older(&mut self, other: &mut Self, most: usize) -> usize {
        let our_oldest = self.front().map_or(Sequence::MAX, |(_, sequence)| sequence);
        let older_front =
            |ring: &Self| ring.front().filter(|(_, sequence)| *sequence <= our_oldest);
        let Some((_, sequence)) = older_front(other) else { return 0 };
        let mut run = self.new_run(sequence, most);
        while let Some((ticket, sequence)) = older_front(other)
            && run.try_push(ticket, sequence)
        {
            other.pop();
        }
        self.close_head();
        self.len += run.packed.len();
        self.head = run;
        self.head.packed.len()
    }

    /// Moves the runs between about the first `kept` tickets and the tail to `shared`, which must be empty.
    pub(super) fn split(&mut self, shared: &mut Self, kept: usize) {
        mem::swap(&mut self.middle, &mut shared.middle);
        let mut before_gap = self.head.tickets().len();
        while before_gap < kept
            && let Some(run) = shared.middle.pop_front()
        {
            before_gap += run.tickets().len();
            self.middle.push_back(run);
        }
        self.runs_before_gap = self.middle.len();
        self.run_len = Some(kept.next_power_of_two().min(RUN));
        shared.len = self.len - before_gap - self.tail.tickets().len();
        self.len -= shared.len;
    }

    /// Puts what is left in `shared` back in the gap.
    pub(super) fn join(&mut self, shared: &mut Self) {
        shared.close_head();
        self.len += mem::take(&mut shared.len);
        // The long list stays in its buffer, and the few runs that were kept move to its ends.
        mem::swap(&mut self.middle, &mut shared.middle);
        let kept = &mut shared.middle;
        while kept.len() > self.runs_before_gap {
            self.middle.extend(kept.remove(self.runs_before_gap));
        }
        while let Some(run) = kept.pop_back() {
            self.middle.push_front(run);
        }
        // Before the first split, this was the buffer of the long list.
        kept.shrink_to(MOST_KEPT_RUNS);
    }

    /// Whether a run has been filled since the last split.
    #[inline]
    pub(super) fn has_runs_after_gap(&self) -> bool {
        self.middle.len() > self.runs_before_gap
    }

    pub(super) fn tickets_before_gap(&self) -> usize {
        let runs = self.middle.iter().take(self.runs_before_gap);
        self.head.tickets().len() + runs.map(|run| run.tickets().len()).sum::<usize>()
    }

    /// The tickets of each run that has one later than `sequence`, in order. The other runs are skipped by bisection.
    pub(super) fn runs_after(
        &self,
        sequence: Sequence,
    ) -> impl Iterator<Item = impl Iterator<Item = (NotedTicket, Sequence)>> {
        let is_later =
            move |run: &Run| run.tickets().last().is_some_and(|last| run.open(*last).1 > sequence);
        let middle = self.middle.range(self.middle.partition_point(|run| !is_later(run))..);
        let runs = [&self.head].into_iter().chain(middle).chain([&self.tail]);
        runs.filter(move |run| is_later(run)).map(Run::iter)
    }

    /// A few tickets from further and further behind the hand.
    pub(super) fn samples(&self) -> impl Iterator<Item = NotedTicket> {
        let middle = (0..usize::BITS).map_while(|power| self.middle.get((1 << power) - 1));
        middle
            .chain([&self.tail])
            .flat_map(|run| run.iter().take(SAMPLES_PER_RUN))
            .map(|(ticket, _)| ticket)
    }

    /// Looks at about `effort` tickets, going on from last time, and drops those that are not live.
    /// Returns how many it looked at, which is less than `effort` if it came to the end.
    pub(super) fn compact(
        &mut self,
        effort: usize,
        mut is_live: impl FnMut(NotedTicket) -> bool,
    ) -> usize {
        if self.compacted_to.is_none() {
            self.close_head();
            self.close_tail();
        }
        let first = self.compacted_to.unwrap_or(0).min(self.middle.len());
        let mut next = first;
        let mut examined = 0;
        let mut kept = Vec::<Run>::new();
        while let Some(run) = self.middle.get(next).filter(|_| examined < effort) {
            for (ticket, sequence) in run.iter().filter(|(ticket, _)| is_live(*ticket)) {
                while !kept.last_mut().is_some_and(|run| run.try_push(ticket, sequence)) {
                    kept.push(Run { sequence, start: 0, packed: Vec::with_capacity(RUN) });
                }
                self.len += 1;
            }
            examined += run.tickets().len();
            next += 1;
        }
        self.len -= examined;
        self.compacted_to = (examined >= effort).then_some(first + kept.len());
        // The kept runs take the places of the examined ones, so that the rest of a long ring moves only once.
        let kept_end = first + kept.len();
        for (at, mut run) in (first..).zip(kept) {
            run.packed.shrink_to_fit();
            if at < next {
                self.middle[at] = run;
            } else {
                self.middle.insert(at, run);
            }
        }
        self.middle.drain(kept_end..next.max(kept_end));
        examined
    }

    /// Gives back the room that a burst left unused.
    pub(super) fn shrink(&mut self) {
        self.middle.shrink_to(2 * self.middle.len());
        self.spare = Vec::new();
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn ticket(number: u32) -> NotedTicket {
        let note = (number % 32) as u8;
        NotedTicket { ticket: Ticket { hash: KeyHash(number), stamp: Stamp::new(number) }, note }
    }

    impl Ring {
        fn iter(&self) -> impl Iterator<Item = (NotedTicket, Sequence)> {
            self.runs_after(Sequence::MIN).flatten()
        }
    }

    #[test]
    fn compaction_in_steps_keeps_order_and_sequences() {
        let mut ring = Ring::default();
        let sequence = |number: u32| Sequence::from(number).pow(2);
        (0..2_000).for_each(|number| ring.push(ticket(number), sequence(number)));
        assert_eq!(ring.pop(), Some(ticket(0)));
        while ring.compact(200, |ticket| ticket.ticket.hash.0 % 3 == 0) >= 200 {}

        let expected: Vec<_> =
            (3..2_000).step_by(3).map(|number| (ticket(number), sequence(number))).collect();
        assert_eq!(ring.len(), expected.len());
        assert_eq!(ring.iter().collect::<Vec<_>>(), expected);
        assert!(std::iter::from_fn(|| ring.pop()).eq(expected.iter().map(|(ticket, _)| *ticket)));
    }

    #[test]
    fn a_split_ring_keeps_its_order_and_loses_only_what_is_stolen() {
        let [mut ring, mut shared, mut thief] = [(); 3].map(|()| Ring::default());
        let numbers = |ring: &Ring| Vec::from_iter(ring.iter().map(|(t, _)| t.ticket.hash.0));
        let push = |ring: &mut Ring, number: u32| ring.push(ticket(number), number.into());
        (0..1_000).for_each(|number| push(&mut ring, number));
        ring.split(&mut shared, 8);
        let first_shared = ring.tickets_before_gap() as u32;
        assert!(first_shared >= 8 && shared.len() > 800);
        assert_eq!(ring.len() + shared.len(), 1_000);

        // Of the 20 that it asks for, the thief takes only the 11 that are no newer than its own.
        thief.push(ticket(5_000), Sequence::from(first_shared) + 10);
        assert_eq!(thief.take_older(&mut shared, 20), 11);
        let stolen = first_shared..first_shared + 11;
        assert_eq!(numbers(&thief), Vec::from_iter(stolen.clone().chain([5_000])));
        assert_eq!(thief.take_older(&mut shared, 20), 0);

        assert_eq!(ring.pop(), Some(ticket(0)));
        (1_000..1_200).for_each(|number| push(&mut ring, number));
        assert!(ring.has_runs_after_gap());
        ring.join(&mut shared);
        let left = Vec::from_iter((1..1_200).filter(|number| !stolen.contains(number)));
        assert_eq!((ring.len(), shared.len()), (left.len(), 0));
        assert_eq!(numbers(&ring), left);
    }

    #[test]
    fn a_ring_that_was_long_when_first_shared_gives_its_memory_back() {
        let [mut ring, mut shared] = [(); 2].map(|()| Ring::default());
        (0..100_000).for_each(|number| ring.push(ticket(number), number.into()));
        ring.join(&mut shared);
        while ring.pop().is_some() {}
        ring.shrink();
        assert!(ring.middle.capacity() + shared.middle.capacity() <= MOST_KEPT_RUNS);
    }
}
