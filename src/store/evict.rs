//! Making room: turning the hand of a shard's rings until it finds a victim.

use super::{Found, Sight, Turn, View};
use crate::hash::KeyHash;
use crate::index::{Cursor, Mark};
use crate::node::{NodeRef, Ticket};
use crate::outcome::RemovalCause;
use crate::policy::{History, Queue, Steering};
use crate::sync::Relaxed;

/// How far ahead of the hand a ticket's bucket, and then its node, are loaded.
const BUCKET_LEAD: usize = 8;
const NODE_LEAD: usize = 4;
/// How many used entries a search of the index passes over.
const INDEX_PATIENCE: usize = 32;

/// Why an entry must go.
#[derive(Clone, Copy)]
pub(super) enum Purpose<'p> {
    /// The cache is full. The entry that is being written is not to be the victim.
    Insert { own: Ticket, history: Option<&'p History> },
    /// The cache is to hold less, so entries go strictly coldest first.
    Drain,
}

impl<K, V> Turn<'_, '_, K, V> {
    /// [`Turn::evict_one`], compiled once for the callers that are not hot.
    #[inline(never)]
    pub(super) fn evict_any(&mut self, purpose: Purpose<'_>) -> Option<u64> {
        self.evict_one(purpose)
    }

    /// Unlinks the next victim, and returns its weight for the caller to credit.
    #[inline(always)]
    pub(super) fn evict_one(&mut self, purpose: Purpose<'_>) -> Option<u64> {
        let steering = &self.store.steering;
        let (own, history, patience) = match purpose {
            Purpose::Insert { own, history } => (Some(own), history, steering.policy.patience()),
            // Enough to wear every use count down, unless readers keep raising them.
            Purpose::Drain => (None, None, self.store.len().saturating_mul(4)),
        };
        let mut reprieves = [0; 2];

        let freed = loop {
            let preferred = match purpose {
                _ if reprieves[Queue::Probation as usize] >= patience => Queue::Main,
                Purpose::Insert { .. } => steering.queue_to_evict(&self.shard.rings, history),
                Purpose::Drain => Queue::Probation,
            };
            let Some((queue, ticket)) = self.next_ticket(preferred, history) else {
                break self.evict_from_index(own);
            };
            if Some(ticket) == own {
                self.shard.rings.set_aside(ticket);
                continue;
            }
            let may_stay = reprieves[queue as usize] < patience;
            match self.judge(queue, ticket, may_stay) {
                Verdict::Void => {}
                Verdict::Held => self.shard.rings.set_aside(ticket),
                Verdict::Reprieved => {
                    reprieves[queue as usize] += 1;
                    self.shard.rings.push(steering, Queue::Main, ticket);
                }
                Verdict::Evicted(freed) => {
                    if let Some(history) = history {
                        steering.note_victim(&self.shard.rings, history, queue, ticket.hash);
                    }
                    break Some(freed);
                }
            }
        };
        self.shard.rings.put_back(steering);
        freed
    }

    /// Deals with the entry of a ticket that has been taken from `queue`.
    #[inline(always)]
    fn judge(&mut self, queue: Queue, ticket: Ticket, may_stay: bool) -> Verdict {
        // Most are alive and not pinned, and have a shape that no map's entry has.
        if let Sight::Likely(found) = self.view.look(ticket.hash)
            && found.mark() == Mark::Queued
            && found.node().ticket() == ticket
            && let Some(weight) = found.node().weight_if_simple(|end| !end.has_passed(self.now))
        {
            if may_stay && self.reprieve(queue, found.node()) {
                return Verdict::Reprieved;
            }
            if let Some(node) = self.view.remove(found) {
                self.see_off(node, Mark::Queued, RemovalCause::Evicted);
                return Verdict::Evicted(weight);
            }
        }
        self.judge_any(queue, ticket, may_stay)
    }

    /// Lets an entry stay if it has been used enough, at the cost of some of those uses.
    #[inline(always)]
    fn reprieve(&self, queue: Queue, node: NodeRef<'_, K, V>) -> bool {
        let uses = self.store.steering.policy.reprieve(queue, node.uses());
        uses.map(|uses| node.set_uses(uses)).is_some()
    }

    #[inline(never)]
    fn judge_any(&mut self, queue: Queue, ticket: Ticket, may_stay: bool) -> Verdict {
        loop {
            let Some(found) = holder_of(self.view, ticket) else {
                return Verdict::Void;
            };
            let node = found.node();
            let is_expired = node.expires_by(self.now);
            if !is_expired {
                if found.mark() == Mark::Pinned {
                    // Unpinning issues a new ticket, so the hand need never pass this entry again.
                    if self.view.set_mark(found, Mark::Parked) {
                        return Verdict::Void;
                    }
                    continue;
                }
                if may_stay && self.reprieve(queue, node) {
                    return Verdict::Reprieved;
                }
            }
            if !self.store.seize(node, false) {
                return Verdict::Held;
            }
            if let Some(freed) = self.evict_found(found) {
                return Verdict::Evicted(freed);
            }
        }
    }

    #[inline(always)]
    fn evict_found(&mut self, found: Found<'_, K, V>) -> Option<u64> {
        let is_expired = found.node().expires_by(self.now);
        let cause = if is_expired { RemovalCause::Expired } else { RemovalCause::Evicted };
        let weight = found.node().weight();
        self.unlink(found, cause).then_some(weight)
    }

    /// Takes the oldest ticket within reach, from the preferred kind of ring if there is one.
    #[inline(always)]
    fn next_ticket(
        &mut self,
        preferred: Queue,
        history: Option<&History>,
    ) -> Option<(Queue, Ticket)> {
        let mut queue = preferred;
        let ticket = loop {
            if self.shard.rings.is_time_to_look(queue) {
                self.look_next_door(queue);
            }
            match self.shard.rings.pop(queue) {
                Some(ticket) => break ticket,
                None if queue == preferred => queue = preferred.other(),
                None => return None,
            }
        };
        if let Some([near, far]) = self.shard.rings.upcoming(queue, [NODE_LEAD, BUCKET_LEAD]) {
            self.view.prefetch_bucket(far);
            history.inspect(|history| history.prefetch(far));
            self.view.prefetch_node(near);
        }
        Some((queue, ticket))
    }

    /// Takes tickets from the next shard in turn if they are much older than ours, so that entries
    /// leave in about the order that one ring would give. If we have none, any shard will do.
    #[inline(never)]
    fn look_next_door(&mut self, queue: Queue) {
        let (shards, steering) = (&self.store.shards, &self.store.steering);
        let (opened, batch) = (shards.opened(), Steering::batch_for(self.store.budget.rough_len()));
        for _ in 0..opened {
            let other = shards.get(self.shard.rings.neighbour(queue) % opened);
            let is_ours = other.number == self.shard.shard.number;
            if !is_ours
                && self.shard.rings.is_behind(steering, queue, &other.gauges.fronts)
                && let Some(mut other) = other.visit_soon()
            {
                self.shard.rings.take_oldest(&mut other.rings, queue, batch);
                other.publish(steering);
                if !self.shard.rings.is_empty(queue) {
                    return;
                }
            }
            self.shard.rings.turn_from_neighbour(queue, opened, batch);
            if !is_ours && !self.shard.rings.is_empty(queue) {
                return;
            }
        }
    }

    /// Finds a victim without a ticket, for when stalled threads hold them all. This is a CLOCK
    /// over the index itself.
    #[cold]
    #[inline(never)]
    fn evict_from_index(&mut self, own: Option<Ticket>) -> Option<u64> {
        let hand = &self.store.upkeep.hand;
        let start = Cursor::at(KeyHash(hand.load(Relaxed) as u32));
        let mut patience = INDEX_PATIENCE;
        // From the hand to the end, then a whole lap, and one more for what those two reprieved.
        for (lap, mut cursor) in
            [start, Cursor::default(), Cursor::default()].into_iter().enumerate()
        {
            if lap == 2 && std::mem::take(&mut patience) == INDEX_PATIENCE {
                break;
            }
            while !cursor.is_done() {
                for first in self.view.scan(&mut cursor) {
                    let mut current = Some(first);
                    while let Some(found) = current {
                        let node = found.node();
                        let is_expired = node.expires_by(self.now);
                        if Some(node.ticket()) == own
                            || node.flight().is_some()
                            || (found.mark().is_pinned() && !is_expired)
                        {
                            break;
                        }
                        if node.uses() > 0 && patience > 0 && !is_expired {
                            patience -= 1;
                            node.set_uses(node.uses().saturating_sub(1));
                            break;
                        }
                        if !self.store.seize(node, false) {
                            break;
                        }
                        if let Some(freed) = self.evict_found(found) {
                            hand.store(u64::from(node.hash().0) + 1, Relaxed);
                            return Some(freed);
                        }
                        current =
                            self.view.find(node.hash(), |other| other.stamp() == node.stamp());
                    }
                }
            }
        }
        None
    }
}

/// What became of a ticket.
enum Verdict {
    /// It was stale, or its entry is pinned.
    Void,
    Reprieved,
    /// It is a map's entry, and someone has its lock.
    Held,
    Evicted(u64),
}

/// The entry that `ticket` queues, unless the ticket is stale.
#[inline(always)]
pub(super) fn holder_of<'p, K, V>(
    view: &'p View<'_, K, V>,
    ticket: Ticket,
) -> Option<Found<'p, K, V>> {
    view.search(ticket.hash, |found| {
        found.node().stamp() == ticket.stamp && found.mark() != Mark::Parked
    })
}
