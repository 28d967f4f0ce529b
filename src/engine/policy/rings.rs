//! One shard's two rings, its share of the cache-wide counts, and taking tickets from another shard.

use super::adaptive::{AdaptiveState, Count, Unpublished};
use super::order::{Position, Queue};
use super::ring::{Ring, Sequence, SizeClass, SizedTicket};
use crate::engine::node::Ticket;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, advisory, sized};

/// How many tickets the only shard takes before it looks for a second one.
const LONE_SHARD_POPS: usize = sized(128, 2);
/// The fewest tickets that are worth a steal.
pub(super) const LEAST_RING_BATCH: usize = sized(8, 2);

#[derive(Default)]
pub(crate) struct Rings {
    rings: [Ring; 2],
    pub(super) unpublished: Unpublished,
    /// For each ring, the pops that are left before it is compared with a neighbour's.
    pops_until_rebalance: [i64; 2],
    /// For each ring, the shard that it is compared with next.
    neighbour: [usize; 2],
    /// Whether compaction has finished with probation, and is at work on main.
    compacting_main: bool,
    /// Tickets that the hand must not meet again while it looks for one victim.
    aside: Vec<Ticket>,
    /// How many tickets of each ring are kept at hand, or stolen at a time. A lone shard has no need of it.
    pub(super) batch_lens: Option<[usize; 2]>,
    /// How many tickets each ring's last split moved out.
    shared_lens: [usize; 2],
}

/// What other shards can see of a shard's rings.
#[derive(Default)]
pub(crate) struct RingGauges {
    lens: [advisory::AtomicUsize; 2],
    sequences: [advisory::AtomicI64; 2],
}

impl RingGauges {
    pub(crate) fn len(&self, queue: Queue) -> usize {
        self.lens[queue as usize].load(Relaxed)
    }
}

impl Rings {
    pub(crate) fn publish_to(&self, gauges: &RingGauges) {
        for (index, ring) in self.rings.iter().enumerate() {
            gauges.lens[index].store(ring.len() + self.shared_lens[index], Relaxed);
            gauges.sequences[index]
                .store(ring.front().map_or(0, |(_, sequence)| sequence), Relaxed);
        }
    }

    /// Pushes a ticket on main.
    #[inline(always)]
    pub(crate) fn push(&mut self, adaptive: &AdaptiveState, ticket: Ticket) {
        self.push_new(adaptive, Queue::Main, ticket, SizeClass::USUAL);
    }

    /// Pushes the ticket of a new entry, whose size has been [reserved](Rings::reserve).
    #[inline(always)]
    pub(crate) fn push_new(
        &mut self,
        adaptive: &AdaptiveState,
        queue: Queue,
        ticket: Ticket,
        size: SizeClass,
    ) {
        let sequence = adaptive.count(&self.unpublished, Count::pushed(queue));
        self.rings[queue as usize].push(SizedTicket { ticket, size }, sequence);
        self.unpublished.add(Count::pushed(queue), 1);
    }

    /// Counts a large entry in probation's length before its ticket is pushed, so that the room for it comes
    /// from probation first.
    #[inline]
    pub(crate) fn reserve(&mut self, size: SizeClass) {
        self.unpublished.add_excess(size, 1);
    }

    /// Keeps a ticket that has been popped out of both rings, until [`Rings::put_back`].
    #[cold]
    pub(crate) fn set_aside(&mut self, ticket: Ticket) {
        self.aside.push(ticket);
    }

    #[inline]
    pub(crate) fn put_back(&mut self, adaptive: &AdaptiveState) {
        if !self.aside.is_empty() {
            self.push_aside(adaptive);
        }
    }

    #[cold]
    fn push_aside(&mut self, adaptive: &AdaptiveState) {
        for ticket in std::mem::take(&mut self.aside) {
            self.push(adaptive, ticket);
        }
    }

    /// Puts a ticket where it is main's next victim.
    pub(crate) fn push_coldest(&mut self, adaptive: &AdaptiveState, ticket: Ticket) {
        let now = adaptive.count(&self.unpublished, Count::pushed(Queue::Main));
        let ring = &mut self.rings[Queue::Main as usize];
        ring.push_front(
            SizedTicket { ticket, size: SizeClass::USUAL },
            ring.front().map_or(now, |(_, sequence)| sequence - 1),
        );
        self.unpublished.add(Count::pushed(Queue::Main), 1);
    }

    pub(crate) fn pop(&mut self, queue: Queue) -> Option<Ticket> {
        let next = self.peek(queue)?;
        self.skip(queue, next.size);
        Some(next.ticket)
    }

    /// The ticket at the hand of a ring.
    #[inline(always)]
    pub(crate) fn peek(&mut self, queue: Queue) -> Option<SizedTicket> {
        self.rings[queue as usize].peek()
    }

    /// Moves the hand past the ticket of this size that [`Rings::peek`] has returned.
    #[inline(always)]
    pub(crate) fn skip(&mut self, queue: Queue, size: SizeClass) {
        self.rings[queue as usize].skip();
        self.unpublished.add_excess(size, -1);
        self.unpublished.add(Count::popped(queue), 1);
    }

    #[inline(always)]
    pub(crate) fn upcoming(&self, queue: Queue) -> Option<[KeyHash; 2]> {
        self.rings[queue as usize].upcoming()
    }

    #[inline]
    pub(crate) fn is_empty(&self, queue: Queue) -> bool {
        self.rings[queue as usize].len() == 0
    }

    /// Probation's oldest ticket, if it has the usual size and is to be the next victim, as far as this shard has seen
    /// since it last published. There is none if it is time to publish or to rebalance.
    #[inline(always)]
    pub(crate) fn next_to_swap(&self) -> Option<Ticket> {
        let own = &self.unpublished;
        if own.surplus + own.probation_growth() < 0
            || own.writes_left <= 1
            || self.pops_until_rebalance[Queue::Probation as usize] <= 1
        {
            return None;
        }
        let next = self.rings[Queue::Probation as usize].front_of_head()?;
        (next.size == SizeClass::USUAL).then_some(next.ticket)
    }

    /// Drops the ticket that [`Rings::next_to_swap`] has returned, and pushes a new one of the usual size on probation.
    #[inline(always)]
    pub(crate) fn swap(&mut self, adaptive: &AdaptiveState, new: Ticket) {
        self.unpublished.writes_left -= 1;
        self.pops_until_rebalance[Queue::Probation as usize] -= 1;
        self.skip(Queue::Probation, SizeClass::USUAL);
        self.push_new(adaptive, Queue::Probation, new, SizeClass::USUAL);
    }

    /// Counts a pop, and says whether it is time to compare this ring with a neighbour's.
    #[inline]
    pub(crate) fn is_rebalance_due(&mut self, queue: Queue) -> bool {
        let pops = &mut self.pops_until_rebalance[queue as usize];
        *pops -= 1;
        *pops <= 0
    }

    pub(crate) fn neighbour(&self, queue: Queue) -> usize {
        self.neighbour[queue as usize]
    }

    /// Makes the next shard the neighbour, and schedules the comparison with it for after a batch of pops.
    pub(crate) fn advance_neighbour(&mut self, queue: Queue, shards: usize) {
        let next = self.neighbour(queue) + 1;
        self.neighbour[queue as usize] = if next < shards { next } else { 0 };
        self.pops_until_rebalance[queue as usize] =
            self.batch_len(queue).unwrap_or(LONE_SHARD_POPS) as i64;
    }

    fn batch_len(&self, queue: Queue) -> Option<usize> {
        self.batch_lens.map(|lens| lens[queue as usize])
    }

    /// Whether another shard's ring has a front that is a quarter older than ours, or has one and we do not.
    #[inline]
    pub(crate) fn should_steal_from(
        &self,
        adaptive: &AdaptiveState,
        queue: Queue,
        other: &RingGauges,
    ) -> bool {
        let is_older = |(_, ours): (SizedTicket, Sequence)| {
            let now = adaptive.count(&self.unpublished, Count::pushed(queue));
            4 * (now - other.sequences[queue as usize].load(Relaxed)) > 5 * (now - ours)
        };
        other.len(queue) > 0 && self.rings[queue as usize].front().is_none_or(is_older)
    }

    /// Takes a batch of tickets that are older than any of ours, and returns whether there were any.
    pub(crate) fn steal(&mut self, queue: Queue, theirs: &mut Ring) -> bool {
        let most = self.batch_len(queue).unwrap_or(LEAST_RING_BATCH);
        let stolen = self.rings[queue as usize].take_older(theirs, most);
        self.pops_until_rebalance[queue as usize] = stolen as i64;
        stolen > 0
    }

    /// Whether the middles of the rings are kept where other shards can reach them.
    #[inline]
    pub(crate) fn are_split(&self) -> bool {
        self.batch_lens.is_some()
    }

    /// Takes back the tickets that [`Rings::split`] moved to `shared`, and that have not been stolen.
    pub(crate) fn join(&mut self, queue: Queue, shared: &mut Ring) {
        self.rings[queue as usize].join(shared);
        self.shared_lens[queue as usize] = 0;
    }

    /// Moves all but about a batch at each end of a whole ring to `shared`.
    pub(crate) fn split(&mut self, queue: Queue, shared: &mut Ring) {
        let kept = self.batch_len(queue).unwrap_or(LEAST_RING_BATCH);
        self.rings[queue as usize].split(shared, kept);
        self.shared_lens[queue as usize] = shared.len();
    }

    pub(crate) fn ring_mut(&mut self, queue: Queue) -> &mut Ring {
        &mut self.rings[queue as usize]
    }

    #[inline]
    pub(crate) fn has_tickets_to_share(&self, queue: Queue) -> bool {
        self.are_split() && self.rings[queue as usize].has_runs_after_gap()
    }

    /// Whether the hand will come to the gap in a ring within a batch.
    #[inline]
    pub(crate) fn needs_shared_tickets(&self, queue: Queue) -> bool {
        self.shared_lens[queue as usize] > 0
            && Some(self.rings[queue as usize].tickets_before_gap()) < self.batch_len(queue)
    }

    pub(crate) fn positions(&self) -> impl Iterator<Item = (Ticket, Position)> {
        Queue::BOTH.into_iter().flat_map(|queue| {
            let tickets = self.rings[queue as usize].iter();
            tickets.map(move |(sized, sequence)| (sized.ticket, Position(queue, sequence)))
        })
    }

    /// Looks at about `effort` tickets, going on from last time, and drops those that are not live.
    /// Returns how many it looked at, which is less than `effort` if it came to the end.
    pub(crate) fn compact(
        &mut self,
        effort: usize,
        mut is_live: impl FnMut(Ticket) -> bool,
    ) -> usize {
        let mut examined = 0;
        loop {
            let queue = Queue::BOTH[usize::from(self.compacting_main)];
            let ring = &mut self.rings[queue as usize];
            let before = ring.len();
            examined += ring.compact(effort - examined, |SizedTicket { ticket, size }| {
                let is_live = is_live(ticket);
                if !is_live {
                    self.unpublished.add_excess(size, -1);
                }
                is_live
            });
            self.unpublished.add(Count::popped(queue), (before - ring.len()) as i64);
            if examined >= effort {
                return examined;
            }
            self.compacting_main = !self.compacting_main;
            if queue == Queue::Main {
                return examined;
            }
        }
    }

    /// Gives back the room that a burst left unused.
    pub(crate) fn shrink(&mut self) {
        self.rings.iter_mut().for_each(Ring::shrink);
    }
}
