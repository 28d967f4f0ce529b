//! One shard's rings, its share of the cache-wide counts, and taking tickets from another shard.

use super::adaptive::{AdaptiveState, Count, Unpublished};
use super::order::{Order, Position, Queue};
use super::ring::{COLD_PARTS_PER_ENTRY, Laps, NotedTicket, Ring, Sequence, SizeClass};
use crate::engine::node::Ticket;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, advisory, sized};

/// How many tickets the only shard takes before it looks for a second one.
const LONE_SHARD_POPS: usize = sized(128, 2);
/// The fewest tickets that are worth a steal.
pub(super) const LEAST_RING_BATCH: usize = sized(8, 2);

#[derive(Default)]
pub(crate) struct Rings {
    rings: [Ring; Queue::COUNT],
    pub(super) unpublished: Unpublished,
    /// For each ring, the pops that are left before it is compared with a neighbour's.
    pops_until_rebalance: [i64; Queue::COUNT],
    /// For each ring, the shard that it is compared with next.
    neighbour: [usize; Queue::COUNT],
    /// The number of the ring that compaction is at work on.
    compacting: usize,
    /// Tickets that the hand must not meet again while it looks for one victim.
    aside: Vec<Ticket>,
    /// How many tickets of each ring are kept at hand, or stolen at a time. A lone shard has no need of it.
    pub(super) batch_lens: Option<[usize; Queue::COUNT]>,
    /// How many tickets each ring's last split moved out.
    shared_lens: [usize; Queue::COUNT],
}

/// What other shards can see of a shard's rings.
#[derive(Default)]
pub(crate) struct RingGauges {
    lens: [advisory::AtomicUsize; Queue::COUNT],
    sequences: [advisory::AtomicI64; Queue::COUNT],
}

impl RingGauges {
    pub(crate) fn len(&self, queue: Queue) -> usize {
        self.lens[queue as usize].load(Relaxed)
    }
}

impl NotedTicket {
    /// The entry's size, for a ticket in `queue`.
    #[inline(always)]
    fn size(self, queue: Queue) -> SizeClass {
        if queue == Queue::Main { SizeClass::USUAL } else { SizeClass(self.note) }
    }

    /// The spare laps of a ticket in `queue`.
    #[inline(always)]
    pub(crate) fn laps(self, queue: Queue) -> Laps {
        if queue == Queue::Main { Laps(self.note) } else { Laps::NONE }
    }
}

/// How far a ring has been [listed](Rings::list). It stays valid while the ring changes.
#[derive(Clone, Copy)]
pub(crate) struct ListCursor(Sequence);

impl ListCursor {
    pub(crate) const START: Self = Self(Sequence::MIN);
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
    pub(crate) fn push(&mut self, adaptive: &AdaptiveState, ticket: Ticket, laps: Laps) {
        self.push_noted(adaptive, Queue::Main, NotedTicket { ticket, note: laps.0 });
    }

    /// Pushes a ticket that has been popped from `queue` and given a second chance, with these spare laps.
    #[inline(always)]
    pub(crate) fn push_again(
        &mut self,
        adaptive: &AdaptiveState,
        queue: Queue,
        ticket: NotedTicket,
        laps: Laps,
    ) {
        if queue == Queue::Cold && adaptive.order() == Order::Adaptive {
            self.push_warmed(adaptive, ticket);
        } else {
            self.push(adaptive, ticket.ticket, laps);
        }
    }

    /// A cold entry that has been used must prove itself in probation, as any new one does.
    #[cold]
    fn push_warmed(&mut self, adaptive: &AdaptiveState, ticket: NotedTicket) {
        let parts = 1 + ticket.size(Queue::Cold).excess();
        let size = SizeClass::of((parts / COLD_PARTS_PER_ENTRY) as u64);
        self.reserve(Queue::Probation, size);
        self.push_new(adaptive, Queue::Probation, ticket.ticket, size);
    }

    /// Pushes the ticket of a new entry, whose size has been [reserved](Rings::reserve) unless `queue` is main.
    #[inline(always)]
    pub(crate) fn push_new(
        &mut self,
        adaptive: &AdaptiveState,
        queue: Queue,
        ticket: Ticket,
        size: SizeClass,
    ) {
        let note = if queue == Queue::Main { adaptive.order().first_laps().0 } else { size.0 };
        self.push_noted(adaptive, queue, NotedTicket { ticket, note });
    }

    #[inline(always)]
    fn push_noted(&mut self, adaptive: &AdaptiveState, queue: Queue, ticket: NotedTicket) {
        let sequence = adaptive.count(&self.unpublished, Count::pushed(queue));
        self.rings[queue as usize].push(ticket, sequence);
        self.unpublished.add(Count::pushed(queue), 1);
    }

    /// Counts a large entry in a ring's length before its ticket is pushed, so that the room for it comes
    /// from that ring first.
    #[inline]
    pub(crate) fn reserve(&mut self, queue: Queue, size: SizeClass) {
        self.unpublished.add_excess(queue, size, 1);
    }

    /// Keeps a ticket that has been popped out of the rings, until [`Rings::put_back`].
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
            self.push(adaptive, ticket, Laps::NONE);
        }
    }

    /// Puts a ticket where it is main's next victim.
    pub(crate) fn push_coldest(&mut self, adaptive: &AdaptiveState, ticket: Ticket) {
        let now = adaptive.count(&self.unpublished, Count::pushed(Queue::Main));
        let ring = &mut self.rings[Queue::Main as usize];
        ring.push_front(
            NotedTicket { ticket, note: Laps::NONE.0 },
            ring.front().map_or(now, |(_, sequence)| sequence - 1),
        );
        self.unpublished.add(Count::pushed(Queue::Main), 1);
    }

    pub(crate) fn pop(&mut self, queue: Queue) -> Option<NotedTicket> {
        let next = self.peek(queue)?;
        self.skip(queue, next);
        Some(next)
    }

    /// The ticket at the hand of a ring.
    #[inline(always)]
    pub(crate) fn peek(&mut self, queue: Queue) -> Option<NotedTicket> {
        self.rings[queue as usize].peek()
    }

    /// Moves the hand past the ticket that [`Rings::peek`] has returned.
    #[inline(always)]
    pub(crate) fn skip(&mut self, queue: Queue, ticket: NotedTicket) {
        self.unpublished.add_excess(queue, ticket.size(queue), -1);
        self.advance_hand(queue);
    }

    #[inline(always)]
    fn advance_hand(&mut self, queue: Queue) {
        self.rings[queue as usize].skip();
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
        (next.size(Queue::Probation) == SizeClass::USUAL).then_some(next.ticket)
    }

    /// Drops the ticket that [`Rings::next_to_swap`] has returned, and pushes a new one of the usual size on probation.
    #[inline(always)]
    pub(crate) fn swap(&mut self, adaptive: &AdaptiveState, new: Ticket) {
        self.unpublished.writes_left -= 1;
        self.pops_until_rebalance[Queue::Probation as usize] -= 1;
        self.advance_hand(Queue::Probation);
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
        let is_older = |(_, ours): (NotedTicket, Sequence)| {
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

    /// A few of a ring's tickets, from further and further behind its hand.
    pub(crate) fn samples(&self, queue: Queue) -> impl Iterator<Item = Ticket> {
        self.rings[queue as usize].samples().map(|noted| noted.ticket)
    }

    /// Appends whole runs of a ring's tickets to `listed`, from `cursor` on, until it has `enough` or the ring ends.
    pub(crate) fn list(
        &self,
        queue: Queue,
        cursor: &mut ListCursor,
        enough: usize,
        listed: &mut Vec<(Ticket, Position)>,
    ) {
        for run in self.rings[queue as usize].runs_after(cursor.0) {
            for (noted, sequence) in run {
                listed.push((noted.ticket, Position { queue, sequence, laps: noted.laps(queue) }));
                cursor.0 = cursor.0.max(sequence);
            }
            if listed.len() >= enough {
                return;
            }
        }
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
            let queue = Queue::ALL[self.compacting];
            let ring = &mut self.rings[queue as usize];
            let before = ring.len();
            examined += ring.compact(effort - examined, |noted| {
                let is_live = is_live(noted.ticket);
                if !is_live {
                    self.unpublished.add_excess(queue, noted.size(queue), -1);
                }
                is_live
            });
            self.unpublished.add(Count::popped(queue), (before - ring.len()) as i64);
            if examined >= effort {
                return examined;
            }
            self.compacting = (self.compacting + 1) % Queue::COUNT;
            if self.compacting == 0 {
                return examined;
            }
        }
    }

    /// Gives back the room that a burst left unused.
    pub(crate) fn shrink(&mut self) {
        self.rings.iter_mut().for_each(Ring::shrink);
    }
}
