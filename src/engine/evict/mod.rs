//! Eviction: charging a new entry to the budget, and choosing victims until it fits.
//!
//! Victims come from the tickets in the claimed shard's eviction queues (see [`crate::engine::policy`]). A new entry
//! enters at [`ShardWriter::admit`]. `try_evict_next` finds most victims, and `evict_one` is its general case.
//! `drain.rs` evicts with no new entry, and `out_of_turn.rs` finds a victim when the tickets give none.

mod drain;
mod out_of_turn;

use super::RawEngine;
use super::commit::ShardWriter;
use crate::engine::budget::{Charge, Evictor};
use crate::engine::index::{FirstMatch, Found, Mark, View};
use crate::engine::node::{NodeRef, Ticket};
use crate::engine::policy::{
    COLD_PARTS_PER_ENTRY, History, Laps, NotedTicket, Queue, SizeClass, Standing,
};
use crate::engine::shard::{ShardState, StealEffort};
use crate::options::Temperature;
use crate::outcome::RemovalCause;
use crate::sys::sync::sized;
use crate::sys::time::Deadline;

/// How many entries the fast path gives a second chance before it leaves the search to the general one.
const QUICK_SECOND_CHANCES: usize = sized(16, 1);
/// Each time that an insert has passed this many tickets that it could not use, it looks for a victim out of turn.
const MOST_SKIPS: usize = 256;
/// How many locked entries of a map the hand passes in main before it turns to probation.
const MOST_LOCKED_IN_MAIN: usize = 4;
/// This many steps of the hand for each entry leave none with a use or a spare lap, unless readers keep using them.
const DRAIN_STEPS_PER_ENTRY: usize = 16;

/// Why an entry must go.
#[derive(Clone, Copy)]
enum EvictionReason<'p> {
    /// The cache is full. `own` is the ticket of the entry that is being written, which must not be the victim.
    Insert { own: Ticket, history: Option<&'p History> },
    /// The cache is to hold less, so entries go strictly coldest first.
    Drain,
}

impl ShardWriter<'_, '_> {
    /// Charges a newly linked entry to the budget, evicts until it fits, and queues its ticket `own`. `paid` is the part of
    /// `weight` that the budget already counts for a replaced entry.
    #[inline(never)]
    pub(in crate::engine) fn admit(
        &mut self,
        own: Ticket,
        weight: u64,
        paid: u64,
        temperature: Temperature,
    ) {
        let RawEngine { adaptive, budget, .. } = self.engine;
        debug_assert!(
            weight > 0 && paid <= weight,
            "an entry has a weight, of which part may be paid"
        );
        let owed = || Charge::replacing(paid, weight);
        let is_full =
            budget.is_too_full_for(weight - paid) || !budget.try_charge(owed(), self.stripe());
        let history = match is_full {
            true => adaptive.history_for(budget.rough_unpinned_len(), self.view.guard()),
            false => adaptive.history(self.view.guard()),
        };
        let size = match weight {
            1 => SizeClass::USUAL,
            _ => {
                budget.note_weight(weight);
                SizeClass::of(budget.in_mean_weights(weight))
            }
        };
        // The history is consulted before any eviction, which may overwrite what it remembers of this key.
        let rings = &mut self.shard.rings;
        let admission = match temperature {
            Temperature::Ordinary => adaptive.admit(rings, history, own.hash, size),
            Temperature::Cold => {
                let parts =
                    budget.in_mean_weights(weight.saturating_mul(COLD_PARTS_PER_ENTRY as u64));
                adaptive.admit_cold(
                    rings,
                    SizeClass::unbiased(parts, own.hash),
                    budget.rough_unpinned_len(),
                )
            }
        };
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
    pub(in crate::engine) fn charge(&mut self, own: Ticket, weight: u64, paid: u64) {
        let RawEngine { adaptive, budget, .. } = self.engine;
        let owed = Charge::replacing(paid, weight);
        budget.note_weight(weight);
        let mut history = adaptive.history(self.view.guard());
        if !budget.try_charge(owed, self.stripe()) && !self.expire_until_charged(owed) {
            history = adaptive.history_for(budget.rough_unpinned_len(), self.view.guard());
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
            if let Some(laps) = self.give_second_chance(queue, found.node(), next.laps(queue)) {
                self.shard.rings.skip(queue, next);
                self.shard.rings.push_again(adaptive, queue, next, laps);
                continue;
            }
            let weight = found.node().weight();
            let victim = view.remove(found)?;
            self.shard.rings.skip(queue, next);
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

    /// Unlinks the next victim, and returns its weight for the caller to credit.
    #[inline(never)]
    fn evict_one(&mut self, reason: EvictionReason<'_>) -> Option<u64> {
        let RawEngine { adaptive, budget, .. } = self.engine;
        let (own, history, effort, second_chances) = match reason {
            // A quick steal may miss tickets for the preferred queue, but that only affects probation's length.
            EvictionReason::Insert { own, history } => {
                (Some(own), history, StealEffort::Quick, adaptive.order().max_second_chances())
            }
            EvictionReason::Drain => {
                let steps = budget.len().saturating_mul(DRAIN_STEPS_PER_ENTRY);
                (None, None, StealEffort::Thorough, steps)
            }
        };
        // How many entries of each queue have had a second chance during this search.
        let mut kept = [0; Queue::COUNT];
        let mut skipped = 0;
        let mut locked_in_main = 0;

        let freed = loop {
            let preferred = match reason {
                _ if kept[Queue::Probation as usize] >= second_chances => Queue::Main,
                // A map's guards may hold most of main. Its other entries are then the new ones.
                _ if locked_in_main >= MOST_LOCKED_IN_MAIN => Queue::Probation,
                EvictionReason::Insert { .. } => {
                    adaptive.queue_to_evict(&self.shard.rings, history)
                }
                EvictionReason::Drain => adaptive.queue_to_drain(&self.shard.rings),
            };
            if skipped == MOST_SKIPS
                && let Some(own) = own
            {
                skipped = 0;
                if let freed @ Some(_) = self.evict_out_of_turn(own, preferred) {
                    break freed;
                }
            }
            let Some((queue, next)) = self.next_ticket(preferred, history, effort) else {
                break self.evict_from_index(own, usize::MAX);
            };
            let ticket = next.ticket;
            if Some(ticket) == own {
                self.shard.rings.set_aside(ticket);
                continue;
            }
            // A long search first stops counting spare laps, and then uses.
            let laps = match kept[queue as usize] {
                kept if kept < second_chances / 2 => Some(next.laps(queue)),
                kept if kept < second_chances => Some(Laps::NONE),
                _ => None,
            };
            match self.process_ticket(queue, ticket, laps) {
                TicketOutcome::Skipped => skipped += 1,
                TicketOutcome::Locked => {
                    skipped += 1;
                    locked_in_main += usize::from(queue == Queue::Main);
                    self.shard.rings.set_aside(ticket);
                }
                TicketOutcome::Kept(laps) => {
                    kept[queue as usize] += 1;
                    self.shard.rings.push_again(adaptive, queue, next, laps);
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

    /// If an entry whose ticket has these spare laps is to stay, lowers its use count and returns the laps that are left.
    #[inline(always)]
    fn give_second_chance(&self, queue: Queue, node: NodeRef<'_>, laps: Laps) -> Option<Laps> {
        let uses = node.uses();
        let left = self.engine.adaptive.order().second_chance(queue, Standing { uses, laps })?;
        if uses > 0 {
            node.set_uses(left.uses);
        }
        Some(left.laps)
    }

    /// Evicts the entry of a ticket that was popped from `queue`, or gives it a second chance. It gets none if `laps`,
    /// the ticket's spare laps, is `None`.
    fn process_ticket(
        &mut self,
        queue: Queue,
        ticket: Ticket,
        laps: Option<Laps>,
    ) -> TicketOutcome {
        loop {
            let Some(found) = entry_for_ticket(self.view, ticket) else {
                return TicketOutcome::Skipped;
            };
            let node = found.node();
            if !self.engine.is_past_stale_window(node, self.now) {
                if found.mark() == Mark::Pinned {
                    if try_unqueue(self.view, found) {
                        return TicketOutcome::Skipped;
                    }
                    continue;
                }
                if let Some(laps) = laps.and_then(|laps| self.give_second_chance(queue, node, laps))
                {
                    return TicketOutcome::Kept(laps);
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

    /// Pops the oldest ticket of the `preferred` queue, or of another if that is empty. It
    /// periodically steals older tickets from other shards.
    #[inline(always)]
    fn next_ticket(
        &mut self,
        preferred: Queue,
        history: Option<&History>,
        mut effort: StealEffort,
    ) -> Option<(Queue, NotedTicket)> {
        let others = Queue::ALL.into_iter().filter(|queue| *queue != preferred);
        for queue in [preferred].into_iter().chain(others) {
            if self.shard.rings.is_rebalance_due(queue) || self.shard.rings.is_empty(queue) {
                self.engine.shards.rebalance(&mut self.shard, &self.engine.adaptive, queue, effort);
            }
            if let Some(next) = self.shard.rings.pop(queue) {
                self.shard.prefetch_victims(self.view, queue, history);
                return Some((queue, next));
            }
            effort = StealEffort::Thorough;
        }
        None
    }
}

impl ShardState {
    /// Starts to load what the tickets a few places behind a ring's hand will need.
    #[inline(always)]
    pub(in crate::engine) fn prefetch_victims(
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
    /// The entry had a second chance, and its ticket goes to the back of main with these spare laps.
    Kept(Laps),
    /// The entry belongs to a map and is locked, so it cannot be evicted now.
    Locked,
    /// The entry, which had this weight, was evicted.
    Evicted(u64),
}

/// The entry that `ticket` queues, unless the ticket is stale.
#[inline]
pub(in crate::engine) fn entry_for_ticket<'p>(
    view: &'p View<'_>,
    ticket: Ticket,
) -> Option<Found<'p>> {
    view.search(ticket.hash, |found| {
        // A placeholder has no ticket, but its stamp may equal that of an earlier entry for its key.
        found.node().stamp() == ticket.stamp
            && found.mark() != Mark::PinnedUnqueued
            && !found.node().is_placeholder()
    })
}

/// Notes that a pinned entry has lost its ticket, so that eviction does not meet it again. Unpinning issues a new one.
/// Returns false if the entry has changed since it was found.
pub(in crate::engine) fn try_unqueue(view: &View<'_>, found: Found<'_>) -> bool {
    found.mark() == Mark::Pinned && view.set_mark(found, Mark::PinnedUnqueued)
}
