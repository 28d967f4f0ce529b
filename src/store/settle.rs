//! Charging an entry that has just been linked, making room for it, and giving it a ticket.

use super::Turn;
use super::budget::Load;
use super::evict::Purpose;
use crate::expiry::Deadline;
use crate::node::Ticket;
use crate::policy::{Admission, Fullness, History, Steering};
use crate::stats::Event;

/// How many steps of the wheel an insert takes in the hope of not evicting a live entry.
const EXPIRY_STEPS: usize = 256;

impl<K, V> Turn<'_, '_, K, V> {
    /// [`Turn::settle_in`] for a new key. A full cache that trades one entry for another of equal
    /// weight, as most do, has nothing to settle with the budget.
    #[inline(never)]
    pub(super) fn settle_new(&mut self, own: Ticket, weight: u64) {
        let (steering, budget) = (&self.store.steering, &self.store.budget);
        if !budget.is_too_full_for(weight) || self.shard.wheel.next_due().has_passed(self.now) {
            return self.settle_in(own, Load::entry(weight), true);
        }
        let history = steering.history_for(budget.rough_len(), self.view.guard());
        let admission = self.admit(own, history);
        let purpose = Purpose::Insert { own, history };
        let freed = self.evict_one(purpose);
        if freed != Some(weight) {
            self.make_more_room(Load::entry(weight), freed, purpose);
        }
        self.queue(own, history, admission, Fullness::Full);
        self.note_change();
    }

    /// Charges what an entry still owes, and gives it a ticket if it needs one.
    #[inline(never)]
    pub(super) fn settle_in(&mut self, own: Ticket, owed: Load, needs_ticket: bool) {
        let (steering, budget, guard) =
            (&self.store.steering, &self.store.budget, self.view.guard());
        let is_full = !budget.try_charge(owed, self.stripe());
        let history = if is_full {
            steering.history_for(budget.rough_len(), guard)
        } else {
            steering.history(guard)
        };
        let admission = self.admit(own, history.filter(|_| needs_ticket));
        let purpose = Purpose::Insert { own, history };
        let must_evict =
            is_full && !(self.shard.wheel.next_due().has_passed(self.now) && self.expire_for(owed));
        if must_evict {
            let freed = self.evict_any(purpose);
            self.make_more_room(owed, freed, purpose);
        } else {
            self.share_excess(purpose);
        }
        if needs_ticket {
            let fullness = if must_evict {
                Fullness::Full
            } else {
                Fullness::RoomFor(budget.entries_when_full())
            };
            self.queue(own, history, admission, fullness);
        }
        self.note_change();
    }

    #[inline(always)]
    fn admit(&mut self, own: Ticket, history: Option<&History>) -> Admission {
        let Some(history) = history else { return Admission::Unknown };
        self.store.steering.admit(&mut self.shard.rings, history, own.hash)
    }

    #[inline(always)]
    fn queue(
        &mut self,
        own: Ticket,
        history: Option<&History>,
        admission: Admission,
        fullness: Fullness,
    ) {
        let (steering, rings) = (&self.store.steering, &mut self.shard.rings);
        rings.push(steering, steering.queue_for(rings, history, admission, fullness), own);
    }

    /// Goes on evicting after a first victim that `freed` this much, until `owed` can be charged.
    #[inline(never)]
    fn make_more_room(&mut self, mut owed: Load, mut freed: Option<u64>, purpose: Purpose<'_>) {
        loop {
            let Some(weight) = freed else { break self.charge_regardless(owed) };
            owed = owed + -Load::entry(weight);
            if self.store.budget.try_charge(owed, self.stripe()) {
                break;
            }
            freed = self.evict_any(purpose);
        }
        self.share_excess(purpose);
    }

    /// Takes on a little of someone else's excess, which keeps the bound without the sweeper.
    #[inline(always)]
    fn share_excess(&mut self, purpose: Purpose<'_>) {
        if self.store.budget.is_over() {
            self.shed(2, purpose);
            self.outbox.call_sweeper_by(&self.shard, Deadline::PASSED);
        }
    }

    /// Removes expired entries until `owed` can be charged, and returns whether it was.
    #[inline(never)]
    fn expire_for(&mut self, owed: Load) -> bool {
        (0..EXPIRY_STEPS)
            .any(|_| self.expire_due(1) > 0 && self.store.budget.try_charge(owed, self.stripe()))
    }

    #[inline(always)]
    fn note_change(&mut self) {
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
    pub(super) fn publish(&mut self) {
        self.shard.publish(&self.store.steering);
        let (shards, entries) = (self.store.shards.opened(), self.store.budget.rough_len());
        Steering::postpone(&mut self.shard.rings, shards, entries);
    }
}
