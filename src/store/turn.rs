//! A short stay on a shard, in which entries are unlinked and accounted for.

use super::budget::{Load, Repin};
use super::outbox::Outbox;
use super::{Found, Store, View};
use crate::expiry::Moment;
use crate::index::{Link, Mark};
use crate::node::Node;
use crate::outcome::RemovalCause;
use crate::reclaim::{Scope, Unlinked};
use crate::shard::Claimed;
use crate::stats::Event;

/// A guard, a shard, and somewhere to leave what must wait until both are given up.
pub(super) struct Turn<'t, 's, K, V> {
    pub(super) store: &'s Store<K, V>,
    pub(super) view: &'t View<'s, K, V>,
    pub(super) shard: Claimed<'s, K, V>,
    pub(super) outbox: &'t mut Outbox<'s, K, V>,
    /// Read before the shard was claimed, since a clock is user code.
    pub(super) now: Moment,
}

impl<K, V> Store<K, V> {
    /// Runs `work` in a turn of its own, and delivers its notices.
    pub(super) fn in_turn<R>(&self, work: impl FnOnce(&mut Turn<'_, '_, K, V>) -> R) -> R {
        let now = self.now_if_timed();
        let mut outbox = Outbox::new(self);
        let view = self.view(Scope::Metadata);
        work(&mut Turn::new(&view, &mut outbox, now))
    }
}

impl<'t, 's, K, V> Turn<'t, 's, K, V> {
    /// Starts a turn on this thread's usual shard, or on another if that is taken.
    #[inline(always)]
    pub(super) fn new(
        view: &'t View<'s, K, V>,
        outbox: &'t mut Outbox<'s, K, V>,
        now: Moment,
    ) -> Self {
        let store = outbox.store;
        Self { store, view, shard: store.shards.claim(), outbox, now }
    }

    #[inline(always)]
    pub(super) fn stripe(&self) -> usize {
        self.shard.shard.number
    }

    /// Takes an entry out and credits its weight. Returns false if it has changed since it was found.
    #[inline]
    pub(super) fn remove(&mut self, found: Found<'_, K, V>, cause: RemovalCause) -> bool {
        let load = Load::entry(found.node().weight());
        self.store.budget.try_charge(-load, self.stripe());
        let removed = self.unlink(found, cause);
        if !removed {
            self.charge_regardless(load);
        }
        removed
    }

    /// As [`Turn::remove`], for a caller that settles with the budget itself.
    #[inline(always)]
    pub(super) fn unlink(&mut self, found: Found<'_, K, V>, cause: RemovalCause) -> bool {
        let (mut unlinked, weight) = (None, found.node().weight());
        self.store.budget.repin(Repin::ending(found.mark(), weight), || {
            unlinked = self.view.remove(found);
            unlinked.is_some()
        });
        let Some(node) = unlinked else { return false };
        self.see_off(node, found.mark(), cause);
        true
    }

    /// Reports and retires a node that has just been unlinked.
    #[inline(always)]
    pub(super) fn see_off(&mut self, node: Unlinked<Node<K, V>>, mark: Mark, cause: RemovalCause) {
        let cause = if mark == Mark::Lapsed { RemovalCause::Expired } else { cause };
        if mark == Mark::Lapsed && node.get().flight().is_some() {
            return self.outbox.retire(&mut self.shard, node);
        }
        self.store.count(Event::removal(cause));
        if self.store.listener.is_some() {
            self.outbox.post(node, cause);
        } else {
            self.outbox.retire(&mut self.shard, node);
        }
    }

    /// Counts weight that is in the cache although there may be no room for it.
    #[cold]
    pub(super) fn charge_regardless(&mut self, load: Load) {
        self.store.budget.force(load);
        if self.store.budget.is_over() {
            self.outbox.call_sweeper();
        }
    }
}
