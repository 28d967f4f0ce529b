//! Setting entries' timers, and acting on those that come due: expiry, and the queue for refresh.

use std::collections::BTreeSet;

use super::RawStore;
use super::pending::PendingWork;
use super::writer::ShardWriter;
use crate::budget::Charge;
use crate::expiry::{Deadline, Moment, Span, Timer, TimerId};
use crate::hash::KeyHash;
use crate::index::{Found, View};
use crate::node::{NodeRef, RefreshState};
use crate::outcome::RemovalCause;
use crate::reclaim::Scope;
use crate::shard::{IfBusy, Shard};

/// How many steps of a wheel are taken under one claim.
const STEPS_PER_CLAIM: usize = 256;
/// After a writer finds no timer due in other shards, it does not read their gauges for this long.
const EXPIRY_SEARCH_PAUSE: Span = Span(1_000_000);
/// How far ahead of the wheel a timer's bucket, and then its node, are loaded.
pub(super) const BUCKET_LEAD: usize = 12;
pub(super) const NODE_LEAD: usize = 6;

/// What a pass over one shard's wheel came to.
pub(super) struct ExpiryPass {
    entries: usize,
    /// A claim may only move timers or drop stale ones, and so expire nothing.
    pub(super) claims: usize,
    /// False if the shard was busy, or the claims ran out.
    pub(super) is_complete: bool,
}

impl RawStore {
    /// Gives an entry a new time to live, counted from now. Returns false if the entry has changed.
    pub(crate) fn try_set_ttl<'s>(
        &self,
        view: &View<'s>,
        pending: &mut PendingWork<'s>,
        found: Found<'_>,
        span: Span,
    ) -> bool {
        if span == Span(0) {
            // An exchange of the slot, so that it cannot succeed beside a removal or overwrite.
            return self.remove_found(view, pending, found, RemovalCause::Expired);
        }
        let now = if span == Span::FOREVER { self.now_if_timed() } else { self.now_for_deadline() };
        let (node, expires_at) = (found.node(), now.plus(span));
        ShardWriter::new(view, pending, now).replace_timer(node.hash(), |id| {
            match node.deadlines() {
                Some(deadlines) => {
                    deadlines.refresh.inspect(|refresh| refresh.set_own_ttl(span));
                    deadlines.reset(expires_at, id)
                }
                None if expires_at == Deadline::NEVER => Some(expires_at),
                None => view.add_deadline(found, (expires_at, id)).then_some(expires_at),
            }
        })
    }

    pub(crate) fn remove_expired(&self) -> usize {
        let now = self.now_if_timed();
        let (mut entries, mut is_complete) = (0, true);
        for shard in self.shards.iter().filter(|shard| shard.gauges.has_timers_due(now)) {
            let pass = self.expire_shard(shard, now, IfBusy::Skip, usize::MAX);
            entries += pass.entries;
            is_complete &= pass.is_complete;
        }
        if !is_complete {
            // Some timers are out of reach, but their entries are not.
            entries += self.remove_where(
                Scope::Metadata,
                RemovalCause::Expired,
                &|_, a, b| a.stamp() == b.stamp(),
                &mut |_, node| !node.is_placeholder() && self.has_expired(node),
            );
        }
        entries
    }

    /// Removes what has expired by `now` among one shard's timers, in at most `claims` claims.
    pub(super) fn expire_shard(
        &self,
        shard: &Shard,
        now: Moment,
        if_busy: IfBusy,
        claims: usize,
    ) -> ExpiryPass {
        let mut pass = ExpiryPass { entries: 0, claims: 0, is_complete: false };
        while pass.claims < claims {
            let mut pending = PendingWork::new(self);
            let Some(shard) = if_busy.claim(shard) else { break };
            if !shard.wheel.next_due().has_passed(now) {
                return ExpiryPass { is_complete: true, ..pass };
            }
            let view = self.view(Scope::Metadata);
            pass.claims += 1;
            pass.entries +=
                ShardWriter { store: self, view: &view, shard, pending: &mut pending, now }
                    .expire_due(STEPS_PER_CLAIM);
        }
        pass
    }

    /// Queues an entry that has come due for refresh other than by its timer.
    #[cold]
    pub(crate) fn queue_refresh(&self, hash: KeyHash) {
        self.with_writer(|writer, _, _| writer.queue_refresh(hash));
    }

    /// Takes a hash that is queued for refresh, from the first shard that has one, starting at `from`.
    pub(crate) fn next_refresh(&self, from: usize) -> Option<KeyHash> {
        let opened = self.shards.opened();
        let mut shards = (0..opened).map(|step| self.shards.get(from.wrapping_add(step) % opened));
        shards.find_map(|shard| IfBusy::Wait.claim(shard)?.refreshes.pop_front())
    }
}

impl ShardWriter<'_, '_> {
    #[inline(always)]
    pub(super) fn schedule(&mut self, timer: Timer) {
        if timer.due != Deadline::NEVER {
            self.shard.wheel.schedule(timer);
            self.shard.publish_next_due();
            self.pending.request_sweep_by(&self.shard, timer.due);
        }
    }

    /// Gives an entry a new timer. `name_timer` writes its number to the entry, and says when it is due
    /// or that the entry has changed. Returns whether it had not.
    pub(crate) fn replace_timer(
        &mut self,
        hash: KeyHash,
        name_timer: impl FnOnce(TimerId) -> Option<Deadline>,
    ) -> bool {
        let (_, id) = self.shard.next_serial();
        let Some(due) = name_timer(id) else { return false };
        self.schedule(Timer { due, hash, id });
        self.pending.note_retired(&mut self.shard);
        self.pending.note_write();
        true
    }

    #[inline]
    pub(super) fn has_timers_due(&self) -> bool {
        self.shard.wheel.next_due().has_passed(self.now)
    }

    /// Whether [`ShardWriter::expire_for`] is worth a try.
    #[inline]
    pub(super) fn may_have_expired(&self) -> bool {
        self.has_timers_due() || self.shard.next_expiry_search.has_passed(self.now)
    }

    /// Removes expired entries, from any shard that is free, until `charge` fits in the budget. Returns
    /// whether it was charged.
    #[inline(never)]
    pub(super) fn expire_for(&mut self, charge: Charge) -> bool {
        if self.expire_own_for(charge) {
            return true;
        }
        let (store, view, now) = (self.store, self.view, self.now);
        if !self.shard.next_expiry_search.has_passed(now) {
            return false;
        }
        let due = store.shards.iter_relaxed().filter(|shard| shard.gauges.has_timers_due(now));
        let mut has_found_any = false;
        for shard in due.filter_map(Shard::claim_briefly) {
            has_found_any = true;
            if (ShardWriter { store, view, shard, pending: self.pending, now })
                .expire_own_for(charge)
            {
                return true;
            }
        }
        if !has_found_any {
            self.shard.next_expiry_search = now.plus(EXPIRY_SEARCH_PAUSE);
        }
        false
    }

    fn expire_own_for(&mut self, charge: Charge) -> bool {
        for _ in 0..STEPS_PER_CLAIM {
            if !self.has_timers_due() {
                break;
            }
            if self.expire_due(1) > 0 && self.store.budget.try_charge(charge, self.stripe()) {
                return true;
            }
        }
        false
    }

    /// Takes up to `steps` steps of this shard's wheel, and returns how many entries expired.
    #[inline(never)]
    pub(super) fn expire_due(&mut self, steps: usize) -> usize {
        let mut expired = 0;
        for _ in 0..steps {
            if !self.has_timers_due() {
                break;
            }
            let (wheel, view) = (&mut self.shard.wheel, self.view);
            wheel
                .upcoming(BUCKET_LEAD, self.now)
                .inspect(|hash| view.prefetch_bucket_for_write(*hash));
            wheel.upcoming(NODE_LEAD, self.now).inspect(|hash| view.prefetch_node(*hash));
            if let Some(timer) = wheel.step(self.now) {
                expired += usize::from(self.fire(timer));
            }
        }
        self.shard.publish_next_due();
        expired
    }

    /// Removes a timer's entry. If it is alive, queues it for refresh if due, and sets the timer again.
    fn fire(&mut self, timer: Timer) -> bool {
        while let Some(found) = owner_of(self.view, timer) {
            let (node, now) = (found.node(), self.now);
            if let Some(deadlines) = node.deadlines().filter(|deadlines| !deadlines.ends_by(now)) {
                if deadlines.refresh.is_some_and(|refresh| refresh.comes_due_by(now)) {
                    self.queue_refresh(timer.hash);
                }
                self.schedule(Timer { due: deadlines.next_event(), ..timer });
                break;
            }
            if self.store.removal_hooks.as_ref().is_some_and(|hooks| !(hooks.try_expire)(node, now))
            {
                break;
            }
            if self.remove(found, RemovalCause::Expired) {
                return true;
            }
        }
        false
    }

    fn queue_refresh(&mut self, hash: KeyHash) {
        let queue = &mut self.shard.refreshes;
        // While the workers are stuck, entries leave and others come due. Forget those that left.
        if queue.len() > 2 * self.store.budget.len() + 64 {
            let mut seen = BTreeSet::new();
            let is_due = |node: NodeRef<'_>| node.refresh_state().is_some_and(RefreshState::is_due);
            queue.retain(|hash| self.view.find(*hash, is_due).is_some() && seen.insert(*hash));
        }
        queue.push_back(hash);
        self.pending.request_sweep_by(&self.shard, Deadline::PASSED);
    }
}

/// The entry that `timer` is for, unless the timer is stale.
#[inline]
pub(super) fn owner_of<'p>(view: &'p View<'_>, timer: Timer) -> Option<Found<'p>> {
    view.find(timer.hash, |node| {
        node.deadlines().is_some_and(|deadlines| deadlines.timer() == timer.id)
            && !node.is_placeholder()
    })
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::time::Duration;

    use crate::{Cache, ManualClock, Options, Sweeper};

    #[test]
    fn expired_entries_go_before_live_ones_whichever_shard_has_them() {
        let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
        let builder = Cache::builder().max_capacity(8_000).clock(clock.clone());
        let cache = builder.sweeper(Sweeper::Manual).record_stats().build();
        // A writer that finds every shard claimed opens another.
        let claims = Vec::from_iter((0..8).map(|shard| {
            for key in shard * 1_000..(shard + 1) * 1_000 {
                let ttl = if key % 10 == 0 { 2 * minute } else { minute };
                cache.insert_with(key, (), Options::new().ttl(ttl));
            }
            cache.store.shards.claim()
        }));
        drop(claims);
        assert_eq!(cache.store.shards.opened(), 8);
        clock.advance(minute);
        (10_000..17_200).for_each(|key| _ = cache.insert(key, ()));
        assert_eq!((cache.stats().evicted, cache.stats().expired), (0, 7_200));
        assert!((0..8_000).step_by(10).all(|key| cache.contains_key(&key)));
    }
}
