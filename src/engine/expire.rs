//! Setting entries' timers, and acting on those that come due.
//!
//! An entry with a distant deadline gets its timer from a walk of the index. If that walk is late, as after a suspend or with
//! `Sweeper::Manual`, a writer searches up to 2,048 buckets before it evicts a live entry.

use std::ptr::NonNull;

use super::RawEngine;
use super::commit::{STEPS_PER_WRITE, ShardWriter};
use super::load::stale_until;
use super::pending::PendingWork;
use super::walk::WalkProgress;
use crate::engine::budget::Charge;
use crate::engine::index::{Found, View};
use crate::engine::node::{Deadlines, EntryMeta, NodeRef, WriteKind};
use crate::engine::reclaim::Scope;
use crate::engine::shard::{IfBusy, Shard};
use crate::engine::wheel::{Timer, TimerId};
use crate::options::KeepDeadline;
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, SeqCst, fence};
use crate::sys::time::{Deadline, Moment, Span};

/// How many steps of a wheel are taken under one claim.
const STEPS_PER_CLAIM: usize = 256;
/// How far a writer takes an overdue walk in search of an expired entry, before it evicts a live one.
const OVERDUE_BUCKETS_PER_WRITE: usize = 2_048;
/// After a writer finds no timer due in other shards, it does not read their gauges for this long.
const EXPIRY_SEARCH_PAUSE: Span = Span(1_000_000);
/// How many timers before its turn a timer's bucket is prefetched, and then its node.
pub(super) const BUCKET_LEAD: usize = 12;
pub(super) const NODE_LEAD: usize = 6;

/// The result of a pass over one shard's timer wheel.
pub(super) struct ExpiryPass {
    entries: usize,
    /// How many times the pass claimed the shard. A claim may expire nothing, if it only moves timers or drops stale
    /// ones.
    pub(super) claims: usize,
    /// False if the shard was busy, or the claims ran out.
    pub(super) is_complete: bool,
}

impl RawEngine {
    /// Whether an entry that has expired may be removed now. If so, the caller must remove it.
    pub(super) fn may_expire(&self, node: NodeRef<'_>, now: Moment) -> bool {
        self.removal_hooks.as_ref().is_none_or(|hooks| (hooks.try_expire)(node, now))
    }

    /// Gives a new value what it keeps of the deadline of the live entry that it is to replace. Returns that deadline,
    /// if it is kept.
    pub(super) fn inherit_deadline(
        &self,
        old: NodeRef<'_>,
        meta: &mut EntryMeta,
    ) -> Option<Deadline> {
        if meta.keeps_deadline != KeepDeadline::Never && !self.has_kept_deadlines.load(Relaxed) {
            self.has_kept_deadlines.store(true, Relaxed);
        }
        let kept = kept_deadline(old, meta.keeps_deadline);
        if let Some(kept) = kept {
            meta.expires_at = kept.min(meta.trust.doubted_at);
            meta.overrides.ttl = old.overrides().ttl;
            if let Some((refresh, state)) = meta.refresh.as_mut().zip(old.refresh_state()) {
                refresh.own_ttl = state.own_ttl();
                if let Some(due) = self.refresh_due_for(meta.now, kept) {
                    refresh.due = due;
                }
                // A refresh that is still to come must stay ahead of that deadline.
                if !state.next_start().has_passed(meta.now) {
                    refresh.due = refresh.due.min(state.next_start());
                }
            }
        }
        if let (WriteKind::Update, Some(deadlines)) = (meta.kind, old.deadlines()) {
            meta.doubt_at(deadlines.doubted_at());
        }
        kept
    }

    pub(crate) fn remove_expired(&self) -> usize {
        let now = self.now_if_timed();
        let mut entries = 0;
        let mut is_complete = self.walk(now, IfBusy::Skip, usize::MAX) == WalkProgress::Idle;
        for shard in self.shards.iter().filter(|shard| shard.gauges.has_timers_due(now)) {
            let pass = self.expire_shard(shard, now, IfBusy::Skip, usize::MAX);
            entries += pass.entries;
            is_complete &= pass.is_complete;
        }
        if !is_complete {
            // A busy shard's timers could not be read, so the index is scanned for their entries instead.
            entries += self.remove_where(
                Scope::Metadata,
                RemovalCause::Expired,
                &|_, a, b| a.stamp() == b.stamp(),
                &mut |view, found| {
                    let is_over = self.is_past_stale_window(found.node(), now);
                    if !is_over && found.mark().is_pinned() && found.node().expires_by(now) {
                        self.mark_expired(view, found);
                    }
                    is_over && !found.node().is_placeholder()
                },
            );
        }
        entries
    }

    /// Removes a batch of the entries whose timers are due, and returns whether that was all of them. A pinned entry
    /// always has a timer if it has a deadline.
    pub(super) fn expire_a_batch(&self) -> bool {
        let now = self.now_if_timed();
        let mut is_complete = true;
        for shard in self.shards.iter().filter(|shard| shard.gauges.has_timers_due(now)) {
            let pass = self.expire_shard(shard, now, IfBusy::Skip, 2);
            if pass.claims == 0 && !pass.is_complete {
                // The shard is busy, and only a scan can find its entries with no wait.
                self.remove_expired();
                return true;
            }
            is_complete &= pass.is_complete;
        }
        is_complete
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
                ShardWriter { engine: self, view: &view, shard, pending: &mut pending, now }
                    .expire_due(STEPS_PER_CLAIM);
        }
        pass
    }
}

impl ShardWriter<'_, '_> {
    #[inline(never)]
    pub(super) fn schedule(&mut self, timer: Timer) {
        debug_assert_ne!(timer.id, TimerId::NONE);
        if timer.due != Deadline::NEVER {
            self.shard.wheel.schedule(timer);
            self.shard.publish_next_due();
            self.pending.request_sweep_by(&self.shard, timer.due);
        }
    }

    /// Gives an entry a new timer. `assign_timer` writes the timer's number to the entry and returns when it is due. If
    /// the entry has changed it returns `None`, and this returns false.
    pub(super) fn replace_timer(
        &mut self,
        hash: KeyHash,
        assign_timer: impl FnOnce(TimerId) -> Option<Deadline>,
    ) -> bool {
        let id = self.shard.next_timer();
        let Some(due) = assign_timer(id) else { return false };
        self.schedule(Timer { due, hash, id });
        self.pending.note_retired(&mut self.shard);
        self.pending.note_write();
        true
    }

    /// Moves an entry's deadline. Returns false if the entry has changed since it was found.
    pub(super) fn set_deadline(&mut self, found: Found<'_>, expires_at: Deadline) -> bool {
        let view = self.view;
        if let Some(stale) = found.node().stale_state().filter(|_| expires_at == Deadline::PASSED) {
            stale.record_expiry(self.now.as_deadline());
        }
        self.replace_timer(found.node().hash(), |id| match found.node().deadlines() {
            Some(deadlines) => deadlines.reset(expires_at, id),
            None => view.add_deadline(found, (expires_at, id)).then_some(expires_at),
        })
    }

    /// If a concurrent `set_ttl` changed the deadline of `old` after `new_node` had inherited `kept` by `rule`, this
    /// applies that change to `new_node` too.
    pub(super) fn forward_deadline(
        &mut self,
        old: NodeRef<'_>,
        new_node: NonNull<()>,
        rule: KeepDeadline,
        kept: Option<Deadline>,
    ) {
        // `set_ttl` replaces a plain node in its slot, which a write cannot miss.
        if rule == KeepDeadline::Never || old.deadlines().is_none() {
            return;
        }
        // Pairs with the fence in `try_set_ttl`.
        fence(SeqCst);
        if let Some(last) = kept_deadline(old, rule).filter(|last| Some(*last) != kept)
            && let Some(found) = self.view.find(old.hash(), |node| node.address() == new_node)
        {
            self.set_deadline(found, last);
        }
    }

    /// Expires a few entries if some of this shard's are due.
    #[inline(always)]
    pub(super) fn expire_some(&mut self) {
        if self.has_timers_due() {
            self.expire_due(STEPS_PER_WRITE);
        }
    }

    #[inline]
    fn has_timers_due(&self) -> bool {
        self.shard.wheel.next_due().has_passed(self.now)
    }

    /// Whether [`ShardWriter::expire_until_charged`] might find an entry to remove.
    #[inline]
    pub(super) fn may_have_expired_entries(&self) -> bool {
        self.has_timers_due() || self.shard.next_expiry_search.has_passed(self.now)
    }

    /// Removes expired entries, from any shard that is free, until `charge` fits in the budget. Returns
    /// whether it was charged.
    #[inline(never)]
    pub(super) fn expire_until_charged(&mut self, charge: Charge) -> bool {
        if self.expire_own_until_charged(charge) {
            return true;
        }
        let engine = self.engine;
        let view = self.view;
        let now = self.now;
        if !self.shard.next_expiry_search.has_passed(now) {
            return false;
        }
        for _ in 0..OVERDUE_BUCKETS_PER_WRITE / STEPS_PER_WRITE {
            if !engine.horizon.is_walk_due(now) {
                break;
            }
            let progress = self.walk(STEPS_PER_WRITE);
            if self.expire_own_until_charged(charge) {
                return true;
            }
            if progress != WalkProgress::Overdue {
                break;
            }
        }
        let due = engine.shards.iter_relaxed().filter(|shard| shard.gauges.has_timers_due(now));
        let mut has_found_any = engine.horizon.is_walk_due(now);
        for shard in due.filter_map(Shard::claim_for_maintenance) {
            has_found_any = true;
            if (ShardWriter { engine, view, shard, pending: self.pending, now })
                .expire_own_until_charged(charge)
            {
                return true;
            }
        }
        if !has_found_any {
            self.shard.next_expiry_search = now.plus(EXPIRY_SEARCH_PAUSE);
        }
        false
    }

    fn expire_own_until_charged(&mut self, charge: Charge) -> bool {
        for _ in 0..STEPS_PER_CLAIM {
            if !self.has_timers_due() {
                break;
            }
            if self.expire_due(1) > 0 && self.engine.budget.try_charge(charge, self.stripe()) {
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
            let wheel = &mut self.shard.wheel;
            let view = self.view;
            if let Some(far) = wheel.upcoming(BUCKET_LEAD, self.now) {
                view.prefetch_for_removal(wheel.upcoming(NODE_LEAD, self.now).unwrap_or(far), far);
            }
            if let Some(timer) = wheel.step(self.now) {
                expired += usize::from(self.fire(timer));
            }
        }
        self.shard.publish_next_due();
        expired
    }

    /// Removes a timer's entry, unless that is alive or stale, in which case the timer is set again.
    fn fire(&mut self, timer: Timer) -> bool {
        while let Some(found) = entry_for_timer(self.view, timer) {
            let node = found.node();
            let now = self.now;
            if let Some(deadlines) = node.deadlines().filter(|deadlines| !deadlines.ends_by(now)) {
                if let Some(refresh) = deadlines.refresh {
                    self.advance_refresh(timer.hash, refresh);
                }
                self.schedule(Timer { due: deadlines.next_event(), ..timer });
                break;
            }
            // The deadline is not read again here. The holder of a map's entry may have given it a new value since,
            // and that would then be taken for a stale one. `may_expire` checks again, under the entry's lock.
            if !stale_until(node).has_passed(now) {
                if self.keep_as_stale(found, timer) {
                    break;
                }
                continue;
            }
            if !self.engine.may_expire(node, now) {
                break;
            }
            if self.remove(found, RemovalCause::Expired) {
                return true;
            }
        }
        false
    }
}

/// The deadline of `old`, if `rule` says that the value which replaces it keeps that.
fn kept_deadline(old: NodeRef<'_>, rule: KeepDeadline) -> Option<Deadline> {
    let is_kept = match rule {
        KeepDeadline::Never => false,
        KeepDeadline::IfOwn => old.overrides().ttl,
        KeepDeadline::Always => true,
    };
    is_kept.then(|| old.deadlines().map_or(Deadline::NEVER, Deadlines::expires_at))
}

/// The entry that `timer` is for, unless the timer is stale.
#[inline]
pub(super) fn entry_for_timer<'p>(view: &'p View<'_>, timer: Timer) -> Option<Found<'p>> {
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
        let clock = ManualClock::new();
        let minute = Duration::from_secs(60);
        let builder = Cache::builder().max_capacity(8_000).clock(clock.clone());
        let cache = builder.sweeper(Sweeper::Manual).record_stats().build();
        // A writer that finds every shard claimed opens another.
        let claims = Vec::from_iter((0..8).map(|shard| {
            for key in shard * 1_000..(shard + 1) * 1_000 {
                let ttl = if key % 10 == 0 { 2 * minute } else { minute };
                cache.insert_with(key, (), Options::new().ttl(ttl));
            }
            cache.engine.shards.claim()
        }));
        drop(claims);
        assert_eq!(cache.engine.shards.opened(), 8);
        clock.advance(minute);
        (10_000..17_200).for_each(|key| _ = cache.insert(key, ()));
        assert_eq!((cache.stats().evicted, cache.stats().expired), (0, 7_200));
        assert!((0..8_000).step_by(10).all(|key| cache.contains_key(&key)));
    }
}
