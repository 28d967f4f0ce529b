//! The fast paths of a write, for one that meets nothing unusual.
//!
//! Each checks what it can before it changes anything, and otherwise hands the key and value back for the general path,
//! which is [`Engine::put_slow`]. What turns out to be unusual once the node is linked goes on with a [`ShardWriter`], from
//! where the fast path stopped. No call that borrows the guard or the claim ever returns to a fast path, so the compiler
//! keeps both in registers.
//!
//! That is why these paths are apart from the general one: if a struct's address is passed to any call, however rare, the
//! compiler keeps the struct in memory on every path. Check a change here with `scripts/instructions`.

use super::commit::{NewEntry, ShardWriter};
use super::index::{FirstMatch, Linked, Mark, View};
use super::node::{NodeRef, Pair, Placeholder, Reserver, Shape, Terms, Ticket, Unlinked};
use super::pending::PendingWork;
use super::policy::Queue;
use super::reclaim::{Retired, Scope};
use super::shard::Claimed;
use super::stats::Counter;
use super::wheel::TimerId;
use super::write::InsertMode;
use super::{Engine, RawEngine};
use crate::options::Temperature;
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::hash::KeyHash;
use crate::sys::sync::Relaxed;
use crate::sys::time::{Deadline, Moment};

/// A write whose node has been linked, and which still has its shard and its guard.
struct LinkedWrite<'s> {
    shard: Claimed<'s>,
    view: View<'s>,
    entry: NewEntry,
    now: Moment,
}

impl LinkedWrite<'_> {
    /// As dropping it, which the compiler would not inline.
    #[inline(always)]
    fn release(self) {
        drop(self.shard);
        drop(self.view);
    }
}

impl<K: Eq, V> Engine<K, V> {
    /// Stores a value whose key is plainly absent, or is its bucket's first fingerprint match and has a live value of the same
    /// weight.
    #[inline(always)]
    pub(super) fn try_insert(
        &self,
        hash: KeyHash,
        pair: Pair<K, V>,
        terms: Terms,
        mode: InsertMode,
    ) -> Result<Inserted, Pair<K, V>> {
        let now = terms.now;
        let Some(view) = self.index.try_view(Scope::Key(hash)) else { return Err(pair) };
        self.prefetch_history(&view, hash);
        match view.first_match_for_write(hash) {
            FirstMatch::Absent(vacancy) if self.budget.admits_freely(terms.weight) => {
                let Some(slot) = vacancy.free_slot() else { return Err(pair) };
                let mut shard = self.shards.claim();
                let (node, entry) = self.new_node(&mut shard, hash, None, pair, terms, None);
                slot.try_insert(node, Mark::Queued).map_err(Self::take_pair)?;
                if mode == InsertMode::IfAbsent {
                    // The insert itself tells the policy the rest.
                    view.guard().count(Counter::OtherMisses as usize, 1);
                }
                self.admit_new_key(LinkedWrite { shard, view, entry, now }, None);
                Ok(Inserted::New)
            }
            FirstMatch::Found(old)
                if mode == InsertMode::Overwrite
                    && old.mark() == Mark::Queued
                    && self
                        .entry(&view, old.node())
                        .inline_pair()
                        .is_some_and(|old| old.key == pair.key)
                    && old.node().weight() == terms.weight
                    && (old.node().outlasts(now) || !self.has_timed_out(old.node())) =>
            {
                let mut shard = self.shards.claim();
                let (node, entry) = self.new_node(&mut shard, hash, Some(old), pair, terms, None);
                let mut replaced = old.try_replace(node, Mark::Queued).map_err(Self::take_pair)?;
                if self.is_quiet(&shard, entry, now) {
                    match self.try_retire(&mut shard, replaced, Shape::Plain) {
                        Ok(()) => {
                            self.count(&view, Counter::removals(RemovalCause::Replaced), 1);
                            return Ok(Inserted::Replaced);
                        }
                        Err(node) => replaced = node,
                    }
                }
                self.go_on_after_overwrite(LinkedWrite { shard, view, entry, now }, replaced);
                Ok(Inserted::Replaced)
            }
            _ => {
                // The caller has this hint too, but only here does it free registers for the overwrite.
                crate::sys::memory::rarely();
                Err(pair)
            }
        }
    }
}

impl<K, V> Engine<K, V> {
    /// Gives a placeholder to a key that is plainly absent.
    #[inline(always)]
    pub(super) fn try_reserve_vacancy(
        &self,
        hash: KeyHash,
        to_key: impl FnOnce() -> K,
        reserver: Reserver,
    ) -> Option<Placeholder<K>> {
        let view = self.index.try_view(Scope::Key(hash))?;
        self.prefetch_history(&view, hash);
        let FirstMatch::Absent(vacancy) = view.first_match_for_write(hash) else { return None };
        let slot = vacancy.free_slot()?;
        let (placeholder, node) = self.new_placeholder(hash, to_key(), reserver);
        if let Err(node) = slot.try_insert(node, Mark::Expired) {
            // The key is dropped with no guard held.
            drop((view, node, placeholder));
            return None;
        }
        view.guard().count(Counter::Uncharged as usize, 1);
        Some(placeholder)
    }

    /// Stores a loaded value in the place of its placeholder, if that is its bucket's first fingerprint match. It lets the
    /// caller `count` the load under its guard, unless it hands the pair back.
    #[inline(always)]
    pub(super) fn try_fulfil(
        &self,
        placeholder: NodeRef<'_>,
        pair: Pair<K, V>,
        terms: Terms,
        count: impl FnOnce(&View<'_>),
    ) -> Result<(), Pair<K, V>> {
        if !self.budget.admits_freely(terms.weight) {
            return Err(pair);
        }
        let hash = placeholder.hash();
        let Some(view) = self.index.try_view(Scope::Metadata) else { return Err(pair) };
        match view.first_match(hash) {
            FirstMatch::Found(old) if old.node() == placeholder => {
                let mut shard = self.shards.claim();
                let (node, entry) = self.new_node(&mut shard, hash, None, pair, terms, None);
                let replaced = old.try_replace(node, Mark::Queued).map_err(Self::take_pair)?;
                view.guard().count(Counter::Uncharged as usize, 1u64.wrapping_neg());
                count(&view);
                self.admit_new_key(
                    LinkedWrite { shard, view, entry, now: terms.now },
                    Some(replaced),
                );
                Ok(())
            }
            _ => Err(pair),
        }
    }
}

impl RawEngine {
    /// A new key is looked up in the history of evicted keys. This overlaps that cache miss with the bucket's.
    #[inline(always)]
    fn prefetch_history(&self, view: &View<'_>, hash: KeyHash) {
        if let Some(history) = self.adaptive.history(view.guard()) {
            history.prefetch(hash);
        }
    }

    /// Whether a write that has linked `entry` and retires a node has nobody to tell and no other work to do. The answer
    /// holds only if it is asked after the link, because of the [horizon](super::horizon).
    #[inline(always)]
    fn is_quiet(&self, shard: &Claimed<'_>, entry: NewEntry, now: Moment) -> bool {
        self.listener.is_none()
            && shard.retired < shard.batch_len
            && !shard.wheel.next_due().has_passed(now)
            && self.signal.is_requested()
            && if entry.due == Deadline::NEVER {
                !self.horizon.is_walk_due(now)
            } else {
                entry.timer == TimerId::NONE && self.horizon.covers(entry.due, now)
            }
    }

    /// Leaves a node in the shard's garbage, unless it has something to drop that may not wait.
    #[inline(always)]
    fn try_retire(
        &self,
        shard: &mut Claimed<'_>,
        node: Unlinked,
        shape: Shape,
    ) -> Result<(), Unlinked> {
        if self.has_destructor(shape) {
            // A write must also do its share of dropping a backlog.
            let most = if self.backlogged_shards.load(Relaxed) == 0 { shard.batch_len } else { 0 };
            shard.garbage.try_retire(Retired::new(node), most).map_err(Retired::into_node)?;
        } else {
            shard.garbage.retire_memory(node, shape);
        }
        shard.retired += 1;
        Ok(())
    }

    /// Makes room for a new key, which may have taken the place of a `placeholder`.
    #[inline(always)]
    fn admit_new_key<'s>(&'s self, write: LinkedWrite<'s>, placeholder: Option<Unlinked>) {
        if write.entry.weight == 1 {
            self.admit_by_swap(write, placeholder);
        } else {
            self.go_on_to_admit(write, placeholder);
        }
    }

    #[inline(never)]
    fn admit_by_swap<'s>(&'s self, mut write: LinkedWrite<'s>, mut placeholder: Option<Unlinked>) {
        debug_assert!(placeholder.as_ref().is_none_or(|node| node.node().is_placeholder()));
        let LinkedWrite { ref mut shard, ref view, entry, now } = write;
        if self.is_quiet(shard, entry, now) && !view.is_resizing() {
            placeholder =
                placeholder.and_then(|node| self.try_retire(shard, node, Shape::Placeholder).err());
            if placeholder.is_none()
                && let Some(victim) = self.try_swap(view, shard, entry.ticket, now)
            {
                self.count(view, Counter::removals(RemovalCause::Evicted), 1);
                return match self.try_retire(shard, victim, Shape::Plain) {
                    Ok(()) => write.release(),
                    Err(victim) => self.go_on_to_retire(write, victim),
                };
            }
        }
        self.go_on_to_admit(write, placeholder);
    }

    /// The commonest eviction: a key of weight 1 that the history does not know takes the place of probation's oldest entry,
    /// which weighs the same and has not been used. The charge and the credit cancel out, so the budget is not written.
    #[inline(always)]
    fn try_swap(
        &self,
        view: &View<'_>,
        shard: &mut Claimed<'_>,
        own: Ticket,
        now: Moment,
    ) -> Option<Unlinked> {
        let history = self.adaptive.history(view.guard())?;
        if !self.budget.is_too_full_for(1)
            || shard.next_expiry_search.has_passed(now)
            || history.knows(own.hash)
        {
            return None;
        }
        let ticket = shard.rings.next_to_swap()?;
        shard.prefetch_victims(view, Queue::Probation, Some(history));
        let FirstMatch::Found(found) = view.first_match(ticket.hash) else { return None };
        let node = found.node();
        if ticket.hash == own.hash
            || found.mark() != Mark::Queued
            || node.stamp_and_uses() != (ticket.stamp, 0)
            || !node.outlasts(now)
            || node.weight() != 1
        {
            return None;
        }
        let victim = found.try_remove()?;
        self.adaptive.note_victim(&mut shard.rings, history, Queue::Probation, ticket.hash);
        shard.rings.swap(&self.adaptive, own);
        Some(victim)
    }

    #[inline(never)]
    fn go_on_to_admit<'s>(&'s self, write: LinkedWrite<'s>, placeholder: Option<Unlinked>) {
        self.go_on(write, |writer, entry| {
            writer.help_growth(Linked::Slot);
            if let Some(placeholder) = placeholder {
                writer.pending.retire(&mut writer.shard, placeholder, Shape::Placeholder);
            }
            writer.after_link(entry);
            writer.admit(entry.ticket, entry.weight, 0, Temperature::Ordinary);
        });
    }

    #[inline(never)]
    fn go_on_to_retire<'s>(&'s self, write: LinkedWrite<'s>, victim: Unlinked) {
        self.go_on(write, |writer, _| {
            writer.pending.retire(&mut writer.shard, victim, Shape::Plain)
        });
    }

    #[inline(never)]
    fn go_on_after_overwrite<'s>(&'s self, write: LinkedWrite<'s>, replaced: Unlinked) {
        self.go_on(write, |writer, entry| {
            writer.retire(replaced, Mark::Queued, RemovalCause::Replaced);
            writer.after_link(entry);
        });
    }

    /// Leaves the fast path for good.
    #[inline(always)]
    fn go_on<'s>(
        &'s self,
        write: LinkedWrite<'s>,
        rest: impl FnOnce(&mut ShardWriter<'_, 's>, NewEntry),
    ) {
        let mut pending = PendingWork::new(self);
        let LinkedWrite { shard, view, entry, now } = write;
        rest(
            &mut ShardWriter { engine: self, view: &view, shard, pending: &mut pending, now },
            entry,
        );
    }
}
