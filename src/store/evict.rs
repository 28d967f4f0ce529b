//! Making room: turning the hand of a shard's rings until it finds a victim.

use super::budget::Load;
use super::{Found, Store, Turn, View};
use crate::expiry::Deadline;
use crate::hash::KeyHash;
use crate::index::{Cursor, Mark};
use crate::node::Ticket;
use crate::outcome::RemovalCause;
use crate::policy::{Admission, Fullness, History, Queue, Steering};
use crate::stats::Event;
use crate::sync::Relaxed;

/// How many entries `evict` and a shrink remove in one turn.
const VICTIMS_PER_TURN: usize = 64;
/// How many steps of the wheel an insert takes in the hope of not evicting a live entry.
const EXPIRY_STEPS: usize = 256;
/// How far ahead of the hand a ticket's bucket, and then its node, are loaded.
const BUCKET_LEAD: usize = 8;
const NODE_LEAD: usize = 4;
/// How many used entries a search of the index passes over.
const INDEX_PATIENCE: usize = 32;

/// Why an entry must go.
#[derive(Clone, Copy)]
enum Purpose<'p> {
    /// The cache is full. The entry that is being written is not to be the victim.
    Insert { own: Ticket, history: Option<&'p History> },
    /// The cache is to hold less, so entries go strictly coldest first.
    Drain,
}

impl<K, V> Store<K, V> {
    pub(crate) fn set_capacity(&self, capacity: u64) {
        let before = self.capacity();
        self.budget.set_capacity(capacity);
        if before.is_none_or(|before| capacity < before) {
            self.index.forget_reservation();
        }
        if before.is_some_and(|before| before.abs_diff(capacity) > before / 8) {
            let view = self.view();
            self.steering.forget(view.pin());
            self.index.domain().flush(view.pin());
        }
        self.shed();
        self.give_back();
    }

    /// Evicts until the limit holds, or until only pinned entries are left.
    pub(super) fn shed(&self) {
        while self.budget.is_over()
            && self.in_turn(|turn| turn.shed(VICTIMS_PER_TURN, Purpose::Drain))
        {}
    }

    pub(crate) fn evict(&self, wanted: usize) -> usize {
        let mut evicted = 0;
        while evicted < wanted {
            let quota = (wanted - evicted).min(VICTIMS_PER_TURN);
            let done = self.in_turn(|turn| turn.drain(quota));
            evicted += done;
            if done < quota {
                break;
            }
        }
        evicted
    }
}

impl<'t, K, V> Turn<'t, '_, K, V> {
    /// Charges what an entry that has just been linked still owes, and gives it a ticket.
    #[inline(never)]
    pub(super) fn settle_in(&mut self, own: Ticket, owed: Load, needs_ticket: bool) {
        let (steering, budget, pin) = (&self.store.steering, &self.store.budget, self.view.pin());
        let is_full = !budget.try_charge(owed, self.stripe());
        let history = if is_full {
            steering.history_for(budget.rough_len(), pin)
        } else {
            steering.history(pin)
        };
        let admission = match history {
            Some(history) if needs_ticket => {
                steering.admit(&mut self.shard.rings, history, own.hash)
            }
            _ => Admission::Unknown,
        };
        let purpose = Purpose::Insert { own, history };
        let evicted = is_full && self.make_room(owed, purpose);
        if budget.is_over() {
            // Someone else's excess. Taking on a little keeps the bound without the sweeper.
            self.shed(2, purpose);
            self.outbox.call_sweeper_by(&self.shard, Deadline::PASSED);
        }
        if needs_ticket {
            let fullness = if evicted {
                Fullness::Full
            } else {
                Fullness::RoomFor(budget.entries_when_full())
            };
            let queue = steering.queue_for(&self.shard.rings, history, admission, fullness);
            self.shard.rings.push(steering, queue, own);
        }
        self.store.count(Event::Change);
        self.publish_if_due();
    }

    #[inline(always)]
    pub(super) fn publish_if_due(&mut self) {
        if Steering::is_due(&mut self.shard.rings) {
            self.publish();
        }
    }

    #[inline(never)]
    fn publish(&mut self) {
        self.shard.publish(&self.store.steering);
        let (shards, entries) = (self.store.shards.opened(), self.store.budget.rough_len());
        Steering::postpone(&mut self.shard.rings, shards, entries);
    }

    /// Removes entries until `owed` fits, expired ones first. Returns whether any was evicted.
    #[inline(always)]
    fn make_room(&mut self, mut owed: Load, purpose: Purpose<'_>) -> bool {
        let budget = &self.store.budget;
        if self.shard.wheel.next_due().has_passed(self.now) && self.expire_for(owed) {
            return false;
        }
        loop {
            let Some(freed) = self.evict_one(purpose) else {
                self.charge_regardless(owed);
                return true;
            };
            owed = owed + -Load::entry(freed);
            if budget.try_charge(owed, self.stripe()) {
                return true;
            }
        }
    }

    /// Removes expired entries until `owed` can be charged, and returns whether it was.
    #[inline(never)]
    fn expire_for(&mut self, owed: Load) -> bool {
        (0..EXPIRY_STEPS)
            .any(|_| self.expire_due(1) > 0 && self.store.budget.try_charge(owed, self.stripe()))
    }

    /// Evicts up to `most` entries while the cache is over its limit. Returns whether to go on.
    #[cold]
    #[inline(never)]
    fn shed(&mut self, most: usize, purpose: Purpose<'_>) -> bool {
        let budget = &self.store.budget;
        let more = (0..most).all(|_| {
            if !budget.take_excess() {
                return false;
            }
            let freed = self.evict_any(purpose);
            budget.force(Load::UNIT + -freed.map_or(Load::NONE, Load::entry));
            freed.is_some()
        });
        self.publish();
        more
    }

    /// Evicts up to `most` entries, and returns how many.
    fn drain(&mut self, most: usize) -> usize {
        let (budget, stripe) = (&self.store.budget, self.stripe());
        let victims = std::iter::from_fn(|| self.evict_any(Purpose::Drain)).take(most);
        let evicted = victims.map(|freed| budget.credit(-Load::entry(freed), stripe)).count();
        self.publish();
        evicted
    }

    /// [`Turn::evict_one`], compiled once for the callers that are not hot.
    #[inline(never)]
    fn evict_any(&mut self, purpose: Purpose<'_>) -> Option<u64> {
        self.evict_one(purpose)
    }

    /// Unlinks the next victim, and returns its weight for the caller to credit.
    #[inline(always)]
    fn evict_one(&mut self, purpose: Purpose<'_>) -> Option<u64> {
        let steering = &self.store.steering;
        let (own, history, patience) = match purpose {
            Purpose::Insert { own, history } => (Some(own), history, steering.policy.patience()),
            // Enough to wear every use count down, unless readers keep raising them.
            Purpose::Drain => (None, None, self.store.len().saturating_mul(4)),
        };
        let mut reprieves = [0; 2];
        let mut set_aside = Vec::new();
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
                set_aside.push(ticket);
                continue;
            }
            let may_stay = reprieves[queue as usize] < patience;
            match self.judge(queue, ticket, may_stay) {
                Verdict::Void => {}
                Verdict::Held => set_aside.push(ticket),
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
        for ticket in set_aside {
            self.shard.rings.push(steering, Queue::Main, ticket);
        }
        freed
    }

    /// Deals with the entry of a ticket that has been taken from `queue`.
    #[inline(always)]
    fn judge(&mut self, queue: Queue, ticket: Ticket, may_stay: bool) -> Verdict {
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
                if may_stay
                    && let Some(uses) = self.store.steering.policy.reprieve(queue, node.uses())
                {
                    node.set_uses(uses);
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
        if let Some(hash) = self.shard.rings.upcoming(queue, BUCKET_LEAD) {
            self.view.prefetch_bucket(hash);
            history.inspect(|history| history.prefetch(hash));
        }
        if let Some(hash) = self.shard.rings.upcoming(queue, NODE_LEAD) {
            self.view.prefetch_node(hash);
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
