//! The store's side of `Map`, whose entries have locks and change in place.
//!
//! Only the holder of an entry's lock links, accounts for or unlinks it. The hand and the wheel
//! *seize* the lock, which they try for and never wait for. Marks are not used.

use super::budget::Load;
use super::outbox::Outbox;
use super::{Access, Offer, Store, Turn, View};
use crate::expiry::{Moment, TimerId};
use crate::hash::KeyHash;
use crate::index::{Link, Mark, Vacancy};
use crate::node::{Identity, Node, NodeRef, Pair, Terms};
use crate::outcome::RemovalCause;
use crate::reclaim::Scope;

use crate::sync::{Relaxed, thread_number};

/// How the store takes an entry's lock.
pub(crate) struct Tenancy<K, V> {
    /// Takes it if it is free. If not, and the flag is set, its holder is to call
    /// [`Store::revisit`] on leaving.
    pub(crate) seize: fn(NodeRef<'_, K, V>, bool) -> bool,
    pub(crate) release: fn(NodeRef<'_, K, V>),
}

/// Where a map's node is counted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Account {
    /// Only towards the size of the table. It has no ticket.
    Uncharged,
    Charged,
}

impl<K, V> Store<K, V> {
    /// Whether the caller may unlink this node, as it always may in a cache.
    #[inline(always)]
    pub(super) fn seize(&self, node: NodeRef<'_, K, V>, or_revisit: bool) -> bool {
        self.tenancy.as_ref().is_none_or(|tenancy| (tenancy.seize)(node, or_revisit))
    }

    /// As [`Store::seize`], unless the node has been given a new value since it was seen to expire.
    pub(super) fn seize_if_expired(&self, node: NodeRef<'_, K, V>, now: Moment) -> bool {
        let Some(tenancy) = &self.tenancy else { return true };
        (tenancy.seize)(node, true) && {
            let is_expired = node.expires_by(now);
            if !is_expired {
                (tenancy.release)(node);
            }
            is_expired
        }
    }
}

impl<V> Store<(), V> {
    /// Links a locked entry, uncharged, or hands it back if the key may have been inserted.
    #[inline]
    pub(crate) fn link_locked<'s>(
        &'s self,
        view: &View<'s, (), V>,
        vacancy: &Vacancy<'_>,
        hash: KeyHash,
        value: V,
    ) -> Result<std::ptr::NonNull<()>, V> {
        // A weight this large gives a node the shape in which weight and deadlines can change.
        let terms = if self.tenancy.is_some() {
            Terms { weight: u64::MAX, ..Terms::PLAIN }
        } else {
            Terms::PLAIN
        };
        let mut outbox = Outbox::new(self);
        let mut turn = Turn::new(view, &mut outbox, Moment::START);
        let identity = Identity { timer: TimerId::default(), ..turn.identity(hash, None, &terms) };
        let node = Node::new(&mut turn.shard.garbage, identity, &terms, Pair { key: (), value });
        let address = Node::address(node.get());
        turn.link(vacancy, node, Mark::Queued).map_err(|node| node.into_pair().value)?;
        self.uncharged.own().fetch_add(1, Relaxed);
        Ok(address)
    }

    /// Unlinks a locked entry with no notice. It is retired after `empty` has taken what it holds,
    /// which runs with no guard or shard.
    pub(crate) fn unlink_locked<R>(
        &self,
        node: NodeRef<'_, (), V>,
        account: Account,
        empty: impl FnOnce() -> R,
    ) -> R {
        match account {
            Account::Uncharged => _ = self.uncharged.own().fetch_sub(1, Relaxed),
            Account::Charged => self.budget.credit(-Load::entry(node.weight()), thread_number()),
        }
        let view = self.view(Scope::Metadata);
        let found = view.find(node.hash(), |other| Node::address(other) == Node::address(node));
        let unlinked =
            found.and_then(|found| view.remove(found)).expect("only its holder unlinks a node");
        drop(view);
        let contents = empty();
        let mut outbox = Outbox::new(self);
        outbox.retire(&mut self.shards.claim(), unlinked);
        contents
    }

    /// Charges a locked entry for its weight, and starts a new life if it has a new value. Then it
    /// calls `unlock`, and only after that tells the listener of those evicted to make room.
    pub(crate) fn settle_locked(
        &self,
        node: NodeRef<'_, (), V>,
        account: Account,
        offer: &Offer,
        is_new_value: bool,
        unlock: impl FnOnce(),
    ) {
        let life = node.life().expect("a managed map's nodes are full");
        let is_new = account == Account::Uncharged;
        let paid = if is_new { Load::NONE } else { Load::entry(node.weight()) };
        let mut outbox = Outbox::new(self);
        let view = self.view(Scope::Metadata);
        let mut turn = Turn::new(&view, &mut outbox, offer.now);
        life.set_weight(offer.terms.weight);
        if is_new_value {
            let identity = turn.identity(node.hash(), None, &offer.terms);
            life.begin(&offer.terms, identity.timer);
            turn.keep_time(identity, &offer.terms);
            turn.outbox.note_mess(&mut turn.shard);
        }
        turn.settle_in(node.ticket(), Load::entry(offer.terms.weight) + -paid, is_new);
        self.uncharged.own().fetch_sub(is_new.into(), Relaxed);
        drop(turn);
        unlock();
    }

    pub(crate) fn can_hold(&self, offer: &Offer) -> bool {
        offer.terms.weight <= self.budget.limit()
    }

    /// Whether a locked entry is alive, and if so counts the access.
    pub(crate) fn admit_access(&self, node: NodeRef<'_, (), V>, access: Access) -> bool {
        let is_alive = !self.has_expired(node);
        if is_alive && access == Access::Use {
            node.note_use();
            if self.time_to_idle.limit().is_some() {
                // This puts off the idle deadline.
                self.is_alive(node, access);
            }
        }
        is_alive
    }

    /// Removes the entries with this hash that expired while they were locked.
    #[cold]
    pub(crate) fn revisit(&self, hash: KeyHash) {
        self.in_turn(|turn| {
            let (view, now) = (turn.view, turn.now);
            while let Some(found) =
                view.find(hash, |node| node.expires_by(now) && self.seize_if_expired(node, now))
            {
                turn.remove(found, RemovalCause::Expired);
            }
        });
    }

    pub(crate) fn reserve(&self, entries: usize) {
        self.index.reserve(entries);
    }

    pub(crate) fn shrink_to_fit(&self) {
        self.index.forget_reservation();
        self.give_back();
    }
}
