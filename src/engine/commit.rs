//! The second stage of a write: changing the index with a shard claimed, and updating the budget, the eviction queues
//! and the timers to match.
//!
//! The budget is credited before an entry is unlinked and charged after one is linked. It therefore never counts more
//! than the cache holds, and no entry is evicted needlessly.

use super::RawEngine;
use super::pending::PendingWork;
use super::read::EntryState;
use crate::engine::budget::{Charge, PinChange};
use crate::engine::index::{Found, Linked, Mark, Vacancy, View};
use crate::engine::node::{
    EntryMeta, NodeInit, OwnedNode, Shape, Terms, Ticket, Unlinked, WriteKind,
};
use crate::engine::policy::AdaptiveState;
use crate::engine::reclaim::Scope;
use crate::engine::shard::Claimed;
use crate::engine::stats::Counter;
use crate::engine::wheel::{Timer, TimerId};
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::hash::KeyHash;
use crate::sys::sync::sized;
use crate::sys::time::{Deadline, Moment};

/// How many buckets each insert of a new key moves while the table is resizing.
const RESIZE_STEP: usize = sized(4, 1);

/// How many steps of its shard's wheel a write takes when timers are due, and how many buckets of a walk.
pub(super) const STEPS_PER_WRITE: usize = 8;

/// About this many entries stay in a single writer's CPU cache, so a smaller cache need not prefetch its victims.
const ENTRIES_IN_CPU_CACHE: usize = 2_048;

/// Why an attempt to write did not link its node.
#[derive(Clone, Copy)]
pub(super) enum RetryReason {
    /// The key's entry has changed since the search.
    Raced,
    /// Pinned entries leave no room for the node, but some of them may have expired.
    BlockedByPins,
    /// The write is refused with this result, and must not be retried.
    Refused(Inserted),
}

/// What the rest of a write needs to know of the node that it links.
#[derive(Clone, Copy)]
pub(super) struct NewEntry {
    pub(super) ticket: Ticket,
    pub(super) weight: u64,
    /// When it first needs looking at, and the number of the timer for that, if it is to have one yet.
    pub(super) due: Deadline,
    pub(super) timer: TimerId,
}

impl NewEntry {
    #[inline(always)]
    pub(super) fn new(init: NodeInit, terms: Terms, meta: Option<&EntryMeta>) -> Self {
        Self {
            ticket: Ticket { hash: init.hash, stamp: init.stamp },
            weight: terms.weight,
            due: meta.map_or(terms.deadline(), EntryMeta::first_event),
            timer: init.timer,
        }
    }
}

/// All that a write needs to change the cache: a view of the index, a claimed shard, and the [`PendingWork`] that
/// collects what must wait until both are released.
pub(super) struct ShardWriter<'w, 's> {
    pub(super) engine: &'s RawEngine,
    pub(super) view: &'w View<'s>,
    pub(super) shard: Claimed<'s>,
    pub(super) pending: &'w mut PendingWork<'s>,
    /// The time, perhaps by the coarse clock. It is read before the shard is claimed, since a custom clock is user code.
    pub(super) now: Moment,
}

impl<'w, 's> ShardWriter<'w, 's> {
    /// Claims this thread's usual shard, or another if that is taken.
    #[inline(always)]
    pub(super) fn new(view: &'w View<'s>, pending: &'w mut PendingWork<'s>, now: Moment) -> Self {
        let engine = pending.engine;
        Self { engine, view, shard: engine.shards.claim(), pending, now }
    }

    /// Links a node in the place of what `state` found, if it fits beside pinned entries, and makes room for it.
    /// `has_swept` says that all the pinned entries that had expired have been removed since the write began.
    pub(super) fn put(
        &mut self,
        state: &EntryState<'_>,
        node: OwnedNode,
        new: NewEntry,
        meta: &EntryMeta,
        has_swept: bool,
    ) -> Result<Inserted, (OwnedNode, RetryReason)> {
        let budget = &self.engine.budget;
        let old = state.occupant();
        let old_pin = old.filter(|old| old.mark().is_pinned());
        let is_pinned = meta.is_pinned_after(old_pin.is_some());
        let mut change = None;
        if is_pinned || old_pin.is_some() || !budget.admits_freely(new.weight) {
            let charge = Charge::entry(new.weight);
            let from = old_pin.map_or(Charge::NONE, |old| Charge::entry(old.node().weight()));
            let to = if is_pinned { charge } else { Charge::NONE };
            let fits = match is_pinned {
                _ if budget.is_too_heavy(new.weight) => false,
                true => budget.reserve(PinChange { from, to }),
                false => budget.fits_beside_pinned(charge + -from),
            };
            if !fits {
                return Err((node, self.refuse(old, new.ticket.hash, new.weight, has_swept)));
            }
            change = Some(PinChange { from, to });
        }

        debug_assert_eq!(node.node().weight(), new.weight);
        let has_ticket = old.is_some_and(|old| matches!(old.mark(), Mark::Queued | Mark::Pinned));
        let mark = match (meta.kind, is_pinned, has_ticket) {
            (_, true, true) => Mark::Pinned,
            (WriteKind::Absence, ..) => Mark::Expired,
            (_, true, false) => Mark::PinnedUnqueued,
            (_, false, _) => Mark::Queued,
        };
        budget.start_repin(change);
        let linked = match state {
            EntryState::Vacant(vacancy) => self.link(vacancy, node, mark).map(|()| 0),
            EntryState::Live(old) | EntryState::Expired(old) => {
                self.replace(*old, node, mark, new.weight)
            }
        };
        budget.finish_repin(change, linked.is_ok());
        let paid = linked.map_err(|node| (node, RetryReason::Raced))?;

        self.after_link(new);
        if is_pinned || has_ticket {
            if new.weight > paid {
                self.charge(new.ticket, new.weight, paid);
            }
        } else if let WriteKind::Restore { .. } = meta.kind {
            self.charge(new.ticket, new.weight, paid);
            self.shard.rings.push_coldest(&self.engine.adaptive, new.ticket);
        } else {
            self.admit(new.ticket, new.weight, paid, meta.temperature);
        }
        if let Some(gaps_seen) = meta.trust.gaps_seen {
            self.catch_up_with_gap(new.ticket.hash, gaps_seen);
        }
        let was_live = old.is_some_and(|old| old.mark() != Mark::Expired);
        Ok(if was_live { Inserted::Replaced } else { Inserted::New })
    }

    /// Says why a node of this weight cannot be linked.
    #[cold]
    fn refuse(
        &mut self,
        old: Option<Found<'_>>,
        hash: KeyHash,
        weight: u64,
        has_swept: bool,
    ) -> RetryReason {
        let is_too_heavy = self.engine.budget.is_too_heavy(weight);
        if !is_too_heavy && !has_swept {
            return RetryReason::BlockedByPins;
        }
        if let Some(observer) = &self.engine.observer
            && weight <= self.engine.budget.max_entry_weight()
        {
            observer.lost(hash, weight);
        }
        self.refuse_as(old, if is_too_heavy { Inserted::TooHeavy } else { Inserted::NoRoom })
    }

    /// Refuses a write. The key's `old` value must not outlive that.
    pub(super) fn refuse_as(&mut self, old: Option<Found<'_>>, refusal: Inserted) -> RetryReason {
        if old.is_some_and(|old| !self.remove(old, RemovalCause::Replaced)) {
            return RetryReason::Raced;
        }
        self.engine.count(self.view, Counter::Refusals, 1);
        RetryReason::Refused(refusal)
    }

    /// Sees to the expiry of a node that has just been linked, and does a share of the work that is due.
    #[inline(always)]
    pub(super) fn after_link(&mut self, new: NewEntry) {
        if new.due != Deadline::NEVER {
            if new.timer == TimerId::NONE {
                let walk_by = self.engine.horizon.include(new.due);
                self.pending.request_sweep_by(&self.shard, walk_by);
            } else {
                self.schedule(Timer { due: new.due, hash: new.ticket.hash, id: new.timer });
            }
        }
        if self.engine.horizon.is_walk_due(self.now) {
            self.walk(STEPS_PER_WRITE);
        }
        self.expire_some();
        self.pending.note_write();
    }

    /// Replaces `old` with `node`. Returns how much of `weight` the budget already counts because of the old entry.
    #[inline(always)]
    fn replace(
        &mut self,
        old: Found<'_>,
        node: OwnedNode,
        mark: Mark,
        weight: u64,
    ) -> Result<u64, OwnedNode> {
        let old_mark = old.mark();
        let old_weight = old.node().weight();
        let refund = || Charge::replacing(old_weight, weight);
        if weight < old_weight {
            self.engine.budget.credit(refund(), self.stripe());
        }
        match self.view.replace(old, node, mark) {
            Ok(replaced) => self.retire(replaced, old_mark, RemovalCause::Replaced),
            Err(node) => {
                if weight < old_weight {
                    self.force_charge(-refund());
                }
                return Err(node);
            }
        }
        Ok(old_weight.min(weight))
    }

    /// Links the node of a new key, and helps to grow the table if that is needed.
    #[inline(always)]
    fn link(
        &mut self,
        vacancy: &Vacancy<'_>,
        node: OwnedNode,
        mark: Mark,
    ) -> Result<(), OwnedNode> {
        let linked = self.view.insert(vacancy, node, mark)?;
        self.help_growth(linked);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn help_growth(&mut self, linked: Linked) {
        if self.engine.grow_table(self.view, linked) {
            self.pending.request_sweep_by(&self.shard, Deadline::PASSED);
        }
    }

    /// The budget stripe that this writer uses.
    #[inline]
    pub(super) fn stripe(&self) -> usize {
        self.shard.shard.number
    }

    /// Takes an entry out and credits its weight. Returns false if it has changed since it was found.
    ///
    /// A load that is attached to a stale entry is superseded, unless the cache is removing that entry of its
    /// own accord.
    pub(super) fn remove(&mut self, found: Found<'_>, cause: RemovalCause) -> bool {
        let charge = Charge::entry(found.node().weight());
        self.engine.budget.try_charge(-charge, self.stripe());
        let removed = self.unlink(found, cause);
        if !removed {
            self.force_charge(charge);
        }
        removed
    }

    /// As [`ShardWriter::remove`], but the caller credits the entry's weight to the budget.
    pub(super) fn unlink(&mut self, found: Found<'_>, cause: RemovalCause) -> bool {
        let change = found.mark().is_pinned().then(|| PinChange::ending(found.node().weight()));
        let spares_load = found.mark() == Mark::Expired && cause.was_evicted();
        let mut unlinked = None;
        self.engine.budget.repin(change, || {
            unlinked = if spares_load {
                self.view.replace_by_attached(found)
            } else {
                self.view.remove(found)
            };
            unlinked.is_some()
        });
        let Some(node) = unlinked else { return false };
        self.retire(node, found.mark(), cause);
        true
    }

    /// Counts the removal of a node that has just been unlinked. The node is queued for the listener if there is one,
    /// and otherwise for reclamation.
    #[inline(always)]
    pub(super) fn retire(&mut self, mut node: Unlinked, mark: Mark, mut cause: RemovalCause) {
        debug_assert!(
            mark == Mark::Expired || node.node().has_value(),
            "a node with no value is marked"
        );
        if mark == Mark::Expired {
            // The listener tells the observer of values, and hears of no evicted absence.
            if let Some(observer) =
                self.engine.observer.as_ref().filter(|_| cause == RemovalCause::Evicted)
            {
                observer.lost(node.node().hash(), node.node().weight());
            }
            let Some(entry) = self.retire_unless_value(node) else { return };
            node = entry;
            cause = RemovalCause::Expired;
        }
        self.engine.count(self.view, Counter::removals(cause), 1);
        if self.engine.listener.is_some() {
            self.pending.notify_later(&mut self.shard, node, cause);
        } else {
            self.pending.retire(&mut self.shard, node, Shape::Plain);
        }
    }

    /// Charges weight that is already in the cache, even if that exceeds the capacity. The sweeper evicts any excess.
    #[cold]
    pub(super) fn force_charge(&mut self, charge: Charge) {
        self.engine.budget.force(charge);
        if self.engine.budget.is_over() {
            self.pending.request_sweep();
        }
    }

    /// Gives an entry that was pinned a ticket again.
    pub(super) fn requeue(&mut self, ticket: Ticket) {
        let adaptive = &self.engine.adaptive;
        self.shard.rings.push(adaptive, ticket, adaptive.order().first_laps());
        self.publish_if_due();
    }

    /// Counts a write, and publishes this shard's counts if it has made a batch of writes.
    #[inline(always)]
    pub(super) fn publish_if_due(&mut self) {
        if AdaptiveState::is_publish_due(&mut self.shard.rings) {
            self.publish();
        }
    }

    /// Adds this shard's local counts to the shared ones, and lets the policy adapt to the new totals.
    #[inline(never)]
    pub(super) fn publish(&mut self) {
        let RawEngine { adaptive, budget, shards, .. } = self.engine;
        self.shard.publish(adaptive);
        let shards = shards.opened();
        let unpinned = budget.rough_unpinned_len();
        adaptive.adapt(self.view.guard(), shards, &|| self.engine.lookups());
        adaptive.set_batches(&mut self.shard.rings, shards, unpinned);
        let history = adaptive.history(self.view.guard()).filter(|history| history.suits(unpinned));
        adaptive.read_counts(&mut self.shard.rings, history, unpinned);
        let entries = budget.rough_len();
        self.engine.horizon.fit_window_to(entries);
        self.shard.prefetches_victims = shards > 1 || entries > ENTRIES_IN_CPU_CACHE;
    }
}

impl RawEngine {
    /// Runs `work` with a guard and a shard of its own, and then the callbacks that it causes.
    pub(super) fn with_writer<R>(
        &self,
        work: impl FnOnce(&mut ShardWriter<'_, '_>, &View<'_>, Moment) -> R,
    ) -> R {
        let now = self.now_if_timed();
        let mut pending = PendingWork::new(self);
        let view = self.view(Scope::Metadata);
        work(&mut ShardWriter::new(&view, &mut pending, now), &view, now)
    }

    /// Links a node that has no ticket and no weight in the budget, or hands it back if its key may have
    /// been inserted since the search.
    pub(super) fn link_uncharged(
        &self,
        view: &View<'_>,
        pending: &mut PendingWork<'_>,
        vacancy: &Vacancy<'_>,
        node: OwnedNode,
    ) -> Result<(), OwnedNode> {
        let mark = if node.node().is_placeholder() { Mark::Expired } else { Mark::Queued };
        let linked = view.insert(vacancy, node, mark)?;
        view.guard().count(Counter::Uncharged as usize, 1);
        if self.grow_table(view, linked) {
            pending.request_sweep();
        }
        Ok(())
    }

    /// After an insert, starts a resize if one is due, and moves a few buckets of a resize that is under way. Returns
    /// true if the resize is unfinished, in which case the sweeper must finish it and free the old table should writes
    /// stop.
    #[inline(always)]
    fn grow_table(&self, view: &View<'_>, linked: Linked) -> bool {
        if linked != Linked::Slot && !view.is_resizing() {
            self.consider_growth(view, linked);
        }
        view.is_resizing() && view.help_resize(RESIZE_STEP)
    }

    #[inline(never)]
    fn consider_growth(&self, view: &View<'_>, linked: Linked) {
        // A cache that only grows runs no maintenance, so this is its only chance to free the previous table.
        self.index.domain().collect_tables();
        // The exact count reads cache lines that other threads write. A short spill in a large cache does not justify
        // that cost.
        let rough = self.budget.rough_len();
        let is_exact = rough < 4_096 || linked == Linked::LongSpill;
        view.grow_for(1 + if is_exact { self.node_count() } else { rough });
    }
}
