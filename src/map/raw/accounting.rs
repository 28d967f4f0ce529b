//! Linking, accounting for and unlinking a map's entries, which have locks and change in place.
//!
//! Only the holder of an entry's lock does any of these. Eviction and expiry try for the lock through
//! the store's [`RemovalHooks`], and never wait for it. Marks are not used.

use std::ptr::NonNull;

use super::cell::Cell;
use crate::budget::Charge;
use crate::expiry::Moment;
use crate::hash::KeyHash;
use crate::index::{Vacancy, View};
use crate::node::{EntryMeta, NodeRef, Pair};
use crate::outcome::RemovalCause;
use crate::reclaim::Scope;
use crate::stats::Counter;
use crate::store::pending::PendingWork;
use crate::store::read::Access;
use crate::store::writer::ShardWriter;
use crate::store::{RawStore, RemovalHooks, Store};
use crate::sync::thread_number;

/// Where a map's node is counted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Account {
    /// Only towards the size of the table. It has no ticket.
    Uncharged,
    Charged,
}

/// The cell in a node of a map from `K` to `V`. No function here is given any other node.
#[inline]
pub(super) fn cell_of<'p, K, V>(node: NodeRef<'p>) -> &'p Cell<K, V> {
    // SAFETY: a map's store never drops the cell of a retired node, so it lasts as long as the memory.
    unsafe { node.entry::<(), Cell<K, V>>() }.value()
}

pub(super) fn removal_hooks<K, V>() -> RemovalHooks {
    RemovalHooks {
        try_evict: |node| cell_of::<K, V>(node).lock.try_lock_to_remove(false),
        try_expire: lock_if_expired::<K, V>,
    }
}

/// Takes the lock, unless the node has been given a new value since it was seen to expire. If the lock is
/// held, its holder is to call [`remove_expired`] after unlocking.
fn lock_if_expired<K, V>(node: NodeRef<'_>, now: Moment) -> bool {
    let lock = &cell_of::<K, V>(node).lock;
    lock.try_lock_to_remove(true) && {
        let is_expired = node.expires_by(now);
        if !is_expired {
            // It has just been found alive, so a removal that was deferred meanwhile is not needed.
            let _ = lock.unlock_write();
        }
        is_expired
    }
}

/// Removes the entries with this hash that expired while they were locked.
#[cold]
pub(super) fn remove_expired<K, V>(store: &Store<(), Cell<K, V>>, hash: KeyHash) {
    store.with_writer(|writer, view, now| {
        let is_ours =
            |node: NodeRef<'_>| node.expires_by(now) && lock_if_expired::<K, V>(node, now);
        while let Some(found) = view.find(hash, is_ours) {
            writer.remove(found, RemovalCause::Expired);
        }
    });
}

/// Links a locked entry, uncharged, or hands it back if the key may have been inserted.
#[inline]
pub(super) fn link<'s, C>(
    store: &'s Store<(), C>,
    view: &View<'s>,
    vacancy: &Vacancy<'_>,
    (hash, cell): (KeyHash, C),
    is_managed: bool,
) -> Result<NonNull<()>, C> {
    // A weight this large gives a node the shape in which weight and deadlines can change.
    let meta = EntryMeta { weight: if is_managed { u64::MAX } else { 1 }, ..EntryMeta::PLAIN };
    let mut pending = PendingWork::new(store);
    let mut writer = ShardWriter::new(view, &mut pending, Moment::START);
    let node = store.new_node(&mut writer, hash, None, Pair { key: (), value: cell }, &meta).node;
    drop(writer);
    let address = node.node().address();
    let linked = store.link_uncharged(view, &mut pending, vacancy, node);
    linked.map(|()| address).map_err(|node| store.take_pair(node).value)
}

/// Unlinks a locked entry with no notification. It is retired after `empty` has taken what it holds, which runs
/// with no guard or shard.
pub(super) fn unlink<R>(
    store: &RawStore,
    node: NodeRef<'_>,
    account: Account,
    empty: impl FnOnce() -> R,
) -> R {
    let view = store.view(Scope::Metadata);
    match account {
        Account::Uncharged => store.count(&view, Counter::Uncharged, 1u64.wrapping_neg()),
        Account::Charged => store.budget().credit(-Charge::entry(node.weight()), thread_number()),
    }
    let found = view.find(node.hash(), |other| other == node);
    let unlinked =
        found.and_then(|found| view.remove(found)).expect("only its holder unlinks a node");
    drop(view);
    let contents = empty();
    store.retire(unlinked);
    contents
}

/// Charges a locked entry for its weight, and restarts its deadlines if it has a new value. Then it calls
/// `unlock`, and only after that tells the listener of those evicted to make room.
pub(super) fn charge(
    store: &RawStore,
    node: NodeRef<'_>,
    account: Account,
    meta: &EntryMeta,
    is_new_value: bool,
    unlock: impl FnOnce(),
) {
    let deadlines = node.deadlines().expect("a managed map's nodes are full");
    let is_new = account == Account::Uncharged;
    let paid = if is_new { 0 } else { node.weight() };
    let mut pending = PendingWork::new(store);
    let view = store.view(Scope::Metadata);
    let mut writer = ShardWriter::new(&view, &mut pending, meta.now);
    deadlines.set_weight(meta.weight);
    if is_new_value {
        writer.replace_timer(node.hash(), |id| {
            deadlines.begin(meta, id);
            Some(meta.first_event())
        });
        writer.expire_some();
    }
    writer.charge_and_make_room(node.ticket(), meta.weight, paid, is_new);
    store.count(&view, Counter::Uncharged, u64::from(is_new).wrapping_neg());
    drop(writer);
    unlock();
}

/// Whether a locked entry is alive, and if so counts the access.
pub(super) fn access(store: &RawStore, node: NodeRef<'_>, access: Access) -> bool {
    let is_alive = !store.has_expired(node);
    if is_alive && access == Access::Use {
        node.note_use();
        if store.has_time_to_idle() {
            store.touch_if_alive(node, access, store.estimate_time());
        }
    }
    is_alive
}
