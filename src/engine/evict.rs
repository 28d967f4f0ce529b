//! Eviction: charging a new entry to the budget, and choosing victims until it fits.
//!
//! Victims come from the tickets in the claimed shard's eviction queues (see [`crate::engine::policy`]). A new entry
//! enters at [`ShardWriter::admit`]. `try_evict_next` finds most victims, and `evict_one` is its general case.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::RawEngine;
use super::commit::ShardWriter;
use crate::engine::budget::{Charge, Evictor};
use crate::engine::index::{Cursor, FirstMatch, Found, Mark, View};
use crate::engine::node::{NodeRef, Ticket};
use crate::engine::policy::{History, Position, Queue, Rank, SizeClass};
use crate::engine::reclaim::Scope;
use crate::engine::shard::{IfBusy, Shard, ShardState, StealEffort};
use crate::outcome::RemovalCause;
use crate::sys::hash::{KeyHash, RandomState};
use crate::sys::sync::{Relaxed, sized};
use crate::sys::time::Deadline;

/// How many entries `evict` and a shrink remove under one claim.
const VICTIMS_PER_CLAIM: usize = 64;
/// How many entries the fast path gives a second chance before it leaves the search to the general one.
const QUICK_SECOND_CHANCES: usize = sized(16, 1);
/// How many recently used entries `evict_from_index` spares before it ignores use counts.
const INDEX_SECOND_CHANCES: usize = 32;

/// Why an entry must go.
#[derive(Clone, Copy)]
enum EvictionReason<'p> {
    /// The cache is full. `own` is the ticket of the entry that is being written, which must not be the victim.
    Insert { own: Ticket, history: Option<&'p History> },
    /// The cache is to hold less, so entries go strictly coldest first.
    Drain,
}

impl RawEngine {
    pub(crate) fn set_capacity(&self, capacity: u64) {
        let before = self.budget.capacity();
        let shrink = self.budget.start_shrink();
        self.budget.set_capacity(capacity);
        if before.is_none_or(|before| capacity < before) {
            self.index.forget_reservation();
        }
        if before.is_some_and(|before| before.abs_diff(capacity) > before / 8) {
            self.adaptive.forget(self.view(Scope::Metadata).guard());
        }
        self.evict_excess(Evictor::Caller);
        drop(shrink);
        self.release_memory();
    }

    /// Evicts until the limit holds, or until only pinned entries are left.
    pub(super) fn evict_excess(&self, evictor: Evictor) {
        while self.budget.is_over()
            && self.with_writer(|writer, _, _| {
                writer.evict_excess(VICTIMS_PER_CLAIM, EvictionReason::Drain, evictor)
            })
        {}
    }

    pub(crate) fn evict(&self, wanted: usize) -> usize {
        let mut evicted = 0;
        while evicted < wanted {
            let quota = (wanted - evicted).min(VICTIMS_PER_CLAIM);
            let done = self.with_writer(|writer, _, _| writer.drain(quota));
            evicted += done;
            if done < quota {
                break;
            }
        }
        evicted
    }

    /// Returns a function that gives an entry's rank in the order of eviction. It works from a copy of the current
    /// queue positions of the entries whose hashes are in `hashes`.
    pub(super) fn ranking(
        &self,
        hashes: RangeInclusive<u32>,
    ) -> impl Fn(Found<'_>) -> Rank + use<> {
        let mut positions = HashMap::with_hasher(RandomState::new());
        let policy = self.adaptive.policy;
        for shard in self.shards.iter() {
            let mut tickets = Vec::new();
            Self::visit_tickets(shard, |ticket, position| {
                if hashes.contains(&ticket.hash.0) {
                    tickets.push((ticket, position));
                }
            });
            positions.extend(tickets);
        }
        move |found| match found.mark().is_pinned() {
            true => Rank::PINNED,
            false => {
                policy.rank(positions.get(&found.node().ticket()).copied(), found.node().uses())
            }
        }
    }

    #[cfg(feature = "serde")]
    pub(super) fn newest_positions(&self) -> crate::engine::policy::NewestPositions {
        let mut newest = crate::engine::policy::NewestPositions::default();
        self.shards
            .iter()
            .for_each(|shard| Self::visit_tickets(shard, |_, position| newest.include(position)));
        newest
    }

    /// Calls `visit` for each ticket in a shard, or for none if the shard is busy.
    fn visit_tickets(shard: &Shard, mut visit: impl FnMut(Ticket, Position)) {
        if let Some(mut shard) = IfBusy::Skip.claim(shard) {
            shard.with_whole_rings(|rings| {
                rings.positions().for_each(|(ticket, position)| visit(ticket, position))
            });
        }
    }
}

impl ShardWriter<'_, '_> {
    /// Charges a newly linked entry to the budget, evicts until it fits, and queues its ticket `own`. `paid` is the part of
    /// `weight` that the budget already counts for a replaced entry.
    #[inline(never)]
    pub(super) fn admit(&mut self, own: Ticket, weight: u64, paid: u64) {
        let RawEngine { adaptive, budget, .. } = self.engine;
        debug_assert!(
            weight > 0 && paid <= weight,
            "an entry has a weight, of which part may be paid"
        );
        let owed = || Charge::replacing(paid, weight);
        let is_full =
            budget.is_too_full_for(weight - paid) || !budget.try_charge(owed(), self.stripe());
        let history = match is_full {
            true => adaptive.history_for(budget.rough_len(), self.view.guard()),
            false => adaptive.history(self.view.guard()),
        };
        let size = match weight {
            1 => SizeClass::USUAL,
            _ => SizeClass::of(budget.in_mean_weights(weight)),
        };
        // The history is consulted before any eviction, which may overwrite what it remembers of this key.
        let admission = adaptive.admit(&mut self.shard.rings, history, own.hash, size);
        // Expired entries go first, since that may make room without evicting a live one.
        let queue =
            if is_full && !(self.may_have_expired_entries() && self.expire_until_charged(owed())) {
                self.evict_until_charged(owed(), own, history);
                admission.queue_when_full()
            } else {
                adaptive.queue_with_room(
                    &self.shard.rings,
                    history,
                    admission,
                    budget.entries_when_full(),
                )
            };
        self.evict_some_excess(own, history);
        self.shard.rings.push_new(adaptive, queue, own, admission.size());
        self.engine.note_change();
        self.publish_if_due();
    }

    /// As [`ShardWriter::admit`], for an entry that needs no new ticket.
    #[inline(never)]
    pub(super) fn charge(&mut self, own: Ticket, weight: u64, paid: u64) {
        let RawEngine { adaptive, budget, .. } = self.engine;
        let owed = Charge::replacing(paid, weight);
        let mut history = adaptive.history(self.view.guard());
        if !budget.try_charge(owed, self.stripe()) && !self.expire_until_charged(owed) {
            history = adaptive.history_for(budget.rough_len(), self.view.guard());
            self.evict_until_charged(owed, own, history);
        }
        self.evict_some_excess(own, history);
        self.engine.note_change();
        self.publish_if_due();
    }

    /// Evicts until `owed` can be charged, less the weight of the victims. If no victim is left, the charge is forced.
    #[inline(always)]
    fn evict_until_charged(&mut self, mut owed: Charge, own: Ticket, history: Option<&History>) {
        loop {
            let mut freed = self.try_evict_next(own, history);
            if freed.is_none() {
                freed = self.evict_one(EvictionReason::Insert { own, history });
            }
            let Some(freed) = freed else { return self.force_charge(owed) };
            owed = owed + -Charge::entry(freed);
            if self.engine.budget.try_charge(owed, self.stripe()) {
                return;
            }
        }
    }

    /// If the cache is over its capacity, each writer evicts a little extra, so the excess shrinks with no sweeper.
    #[inline(always)]
    fn evict_some_excess(&mut self, own: Ticket, history: Option<&History>) {
        if self.engine.budget.is_over() {
            self.evict_excess(2, EvictionReason::Insert { own, history }, Evictor::Caller);
            self.pending.request_sweep_by(&self.shard, Deadline::PASSED);
        }
    }

    /// The fast path of [`ShardWriter::evict_one`], for as long as the hand meets live entries that are not pinned. It leaves any other
    /// ticket in its ring, and returns `None`.
    #[inline(always)]
    fn try_evict_next(&mut self, own: Ticket, history: Option<&History>) -> Option<u64> {
        let RawEngine { adaptive, shards, removal_hooks, .. } = self.engine;
        let view = self.view;
        for _ in 0..QUICK_SECOND_CHANCES {
            let queue = adaptive.queue_to_evict(&self.shard.rings, history);
            if self.shard.rings.is_rebalance_due(queue) {
                shards.rebalance(&mut self.shard, adaptive, queue, StealEffort::Quick);
            }
            let next = self.shard.rings.peek(queue)?;
            let ticket = next.ticket;
            self.shard.prefetch_victims(self.view, queue, history);
            let found = match view.first_match(ticket.hash) {
                FirstMatch::Found(found) if found.node().stamp() == ticket.stamp => found,
                _ => entry_for_ticket(view, ticket)?,
            };
            // A map's entry may be locked.
            if ticket == own
                || found.mark() != Mark::Queued
                || removal_hooks.is_some()
                || !found.node().outlasts(self.now)
            {
                return None;
            }
            if self.give_second_chance(queue, found.node()) {
                self.shard.rings.skip(queue, next.size);
                self.shard.rings.push(adaptive, ticket);
                continue;
            }
            let weight = found.node().weight();
            let victim = view.remove(found)?;
            self.shard.rings.skip(queue, next.size);
            if let Some(history) = history {
                adaptive.note_victim(&mut self.shard.rings, history, queue, ticket.hash);
            }
            self.retire(victim, Mark::Queued, RemovalCause::Evicted);
            return Some(weight);
        }
        None
    }

    /// Evicts up to `most` entries while the cache is over its capacity. Returns whether more may need evicting.
    #[cold]
    #[inline(never)]
    fn evict_excess(&mut self, most: usize, reason: EvictionReason<'_>, evictor: Evictor) -> bool {
        let budget = &self.engine.budget;
        let mut evicted = 0;
        while evicted < most && budget.claim_excess_unit(evictor) {
            let freed = self.evict_one(reason);
            // This returns the unit that was claimed above, and credits the victim's real weight.
            budget.force(Charge::UNIT + -freed.map_or(Charge::NONE, Charge::entry));
            if freed.is_none() {
                break;
            }
            evicted += 1;
        }
        self.publish();
        evicted == most
    }

    /// Evicts up to `most` entries, and returns how many.
    fn drain(&mut self, most: usize) -> usize {
        let budget = &self.engine.budget;
        let stripe = self.stripe();
        let victims = std::iter::from_fn(|| self.evict_one(EvictionReason::Drain)).take(most);
        let evicted = victims.map(|freed| budget.credit(-Charge::entry(freed), stripe)).count();
        self.publish();
        evicted
    }

    /// Unlinks the next victim, and returns its weight for the caller to credit.
    #[inline(never)]
    fn evict_one(&mut self, reason: EvictionReason<'_>) -> Option<u64> {
        let adaptive = &self.engine.adaptive;
        let (own, history, effort, second_chances) = match reason {
            // A quick steal may miss tickets for the preferred queue, but that only affects probation's length.
            EvictionReason::Insert { own, history } => {
                (Some(own), history, StealEffort::Quick, adaptive.policy.max_second_chances())
            }
            // This many second chances bring every use count to zero, unless readers keep raising them.
            EvictionReason::Drain => {
                (None, None, StealEffort::Thorough, self.engine.budget.len().saturating_mul(4))
            }
        };
        // How many entries of each queue have had a second chance during this search.
        let mut kept = [0; 2];

        let freed = loop {
            let preferred = match reason {
                _ if kept[Queue::Probation as usize] >= second_chances => Queue::Main,
                EvictionReason::Insert { .. } => {
                    adaptive.queue_to_evict(&self.shard.rings, history)
                }
                EvictionReason::Drain => Queue::Probation,
            };
            let Some((queue, ticket)) = self.next_ticket(preferred, history, effort) else {
                break self.evict_from_index(own);
            };
            if Some(ticket) == own {
                self.shard.rings.set_aside(ticket);
                continue;
            }
            let may_stay = kept[queue as usize] < second_chances;
            match self.process_ticket(queue, ticket, may_stay) {
                TicketOutcome::Skipped => {}
                TicketOutcome::Locked => self.shard.rings.set_aside(ticket),
                TicketOutcome::Kept => {
                    kept[queue as usize] += 1;
                    self.shard.rings.push(adaptive, ticket);
                }
                TicketOutcome::Evicted(freed) => {
                    if let Some(history) = history {
                        adaptive.note_victim(&mut self.shard.rings, history, queue, ticket.hash);
                    }
                    break Some(freed);
                }
            }
        };
        self.shard.rings.put_back(adaptive);
        freed
    }

    /// Returns whether an entry has been used enough to stay, and lowers its use count if so.
    #[inline(always)]
    fn give_second_chance(&self, queue: Queue, node: NodeRef<'_>) -> bool {
        let Some(uses) = self.engine.adaptive.policy.second_chance(queue, node.uses()) else {
            return false;
        };
        node.set_uses(uses);
        true
    }

    /// Evicts the entry of a ticket that was popped from `queue`, or gives it a second chance if `may_stay` allows.
    fn process_ticket(&mut self, queue: Queue, ticket: Ticket, may_stay: bool) -> TicketOutcome {
        loop {
            let Some(found) = entry_for_ticket(self.view, ticket) else {
                return TicketOutcome::Skipped;
            };
            let node = found.node();
            if !self.engine.is_past_stale_window(node, self.now) {
                if found.mark() == Mark::Pinned {
                    // The ticket is discarded so that eviction does not meet this entry again. Unpinning issues a new
                    // one.
                    if self.view.set_mark(found, Mark::PinnedUnqueued) {
                        return TicketOutcome::Skipped;
                    }
                    continue;
                }
                if may_stay && self.give_second_chance(queue, node) {
                    return TicketOutcome::Kept;
                }
            }
            if !self.may_evict(node) {
                return TicketOutcome::Locked;
            }
            if let Some(freed) = self.evict_found(found) {
                return TicketOutcome::Evicted(freed);
            }
        }
    }

    /// Asks the removal hooks whether this entry may be evicted. A map refuses while the entry is locked.
    fn may_evict(&self, node: NodeRef<'_>) -> bool {
        self.engine.removal_hooks.as_ref().is_none_or(|hooks| (hooks.try_evict)(node))
    }

    /// Unlinks a victim and returns its weight, or returns `None` if the entry has changed since it was found.
    fn evict_found(&mut self, found: Found<'_>) -> Option<u64> {
        debug_assert!(!found.node().is_placeholder(), "eviction never cancels a load");
        if !found.node().outlasts(self.now) {
            self.now = self.engine.time.refine(self.now);
        }
        let is_expired = found.node().expires_by(self.now);
        let cause = if is_expired { RemovalCause::Expired } else { RemovalCause::Evicted };
        let weight = found.node().weight();
        self.unlink(found, cause).then_some(weight)
    }

    /// Pops the oldest ticket of the `preferred` queue, or of the other queue if that is empty. It periodically steals
    /// older tickets from other shards.
    #[inline(always)]
    fn next_ticket(
        &mut self,
        preferred: Queue,
        history: Option<&History>,
        effort: StealEffort,
    ) -> Option<(Queue, Ticket)> {
        let mut queue = preferred;
        let ticket = loop {
            if self.shard.rings.is_rebalance_due(queue) || self.shard.rings.is_empty(queue) {
                let effort = if queue == preferred { effort } else { StealEffort::Thorough };
                self.engine.shards.rebalance(&mut self.shard, &self.engine.adaptive, queue, effort);
            }
            match self.shard.rings.pop(queue) {
                Some(ticket) => break ticket,
                None if queue == preferred => queue = preferred.other(),
                None => return None,
            }
        };
        self.shard.prefetch_victims(self.view, queue, history);
        Some((queue, ticket))
    }

    /// Finds a victim by running CLOCK over the hash table itself. Eviction falls back on this when it can reach no
    /// ticket, so that it never waits for a stalled thread that holds them.
    #[cold]
    #[inline(never)]
    fn evict_from_index(&mut self, own: Option<Ticket>) -> Option<u64> {
        let hand = &self.engine.maintenance.hand;
        let start = Cursor::at(KeyHash(hand.load(Relaxed) as u32));
        let mut second_chances = INDEX_SECOND_CHANCES;
        // The first pass runs from the hand to the end of the table, and the second covers the whole table. If those
        // spared any entry, a third pass gives no second chances.
        for (lap, mut cursor) in
            [start, Cursor::default(), Cursor::default()].into_iter().enumerate()
        {
            if lap == 2 && std::mem::take(&mut second_chances) == INDEX_SECOND_CHANCES {
                break;
            }
            while !cursor.is_done() {
                for first in self.view.scan(&mut cursor) {
                    let mut current = Some(first);
                    while let Some(found) = current {
                        let node = found.node();
                        let is_expired = node.expires_by(self.now);
                        if Some(node.ticket()) == own
                            || node.is_placeholder()
                            || (found.mark().is_pinned() && !is_expired)
                        {
                            break;
                        }
                        if node.uses() > 0 && second_chances > 0 && !is_expired {
                            second_chances -= 1;
                            node.set_uses(node.uses().saturating_sub(1));
                            break;
                        }
                        if !self.may_evict(node) {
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

impl ShardState {
    /// Starts to load what the tickets a few places behind a ring's hand will need.
    #[inline(always)]
    pub(super) fn prefetch_victims(
        &self,
        view: &View<'_>,
        queue: Queue,
        history: Option<&History>,
    ) {
        if self.prefetches_victims
            && let Some([near, far]) = self.rings.upcoming(queue)
        {
            view.prefetch_for_removal(near, far);
            if let Some(history) = history {
                history.prefetch(far);
            }
        }
    }
}

/// What became of a ticket.
enum TicketOutcome {
    /// The ticket is discarded, because it was stale or its entry is pinned.
    Skipped,
    /// The entry had a second chance, and its ticket goes to the back of main.
    Kept,
    /// The entry belongs to a map and is locked, so it cannot be evicted now.
    Locked,
    /// The entry, which had this weight, was evicted.
    Evicted(u64),
}

/// The entry that `ticket` queues, unless the ticket is stale.
#[inline]
pub(super) fn entry_for_ticket<'p>(view: &'p View<'_>, ticket: Ticket) -> Option<Found<'p>> {
    view.search(ticket.hash, |found| {
        // A placeholder has no ticket, but its stamp may equal that of an earlier entry for its key.
        found.node().stamp() == ticket.stamp
            && found.mark() != Mark::PinnedUnqueued
            && !found.node().is_placeholder()
    })
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::time::Duration;

    use crate::{Cache, Options, Sweeper};

    #[test]
    fn a_victim_that_has_only_just_expired_counts_as_expired_although_the_writers_time_is_behind() {
        let cache = Cache::builder().sweeper(Sweeper::Manual).record_stats().build();
        let earlier = cache.engine.time.now();
        cache.insert_with(1, (), Options::new().ttl(Duration::from_nanos(1)));
        let written = cache.engine.time.now();
        while cache.engine.time.now() == written {}
        cache.engine.with_writer(|writer, _, _| {
            writer.now = earlier;
            writer.drain(1)
        });
        assert_eq!((cache.stats().expired, cache.stats().evicted), (1, 0));
    }
}
