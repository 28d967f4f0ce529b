//! Giving a key with no live value a placeholder, and finding and removing that again.
//!
//! A *placeholder* is a node with a key and a [`Flight`] but no value. It takes the key's slot, or is attached to the
//! stale entry in that slot. A loaded value is stored only by replacing that occupant. A write or removal during the
//! load displaces the occupant, and so *supersedes* the load: its result is not stored, and later callers cannot find
//! its flight.

#![allow(unsafe_code)]

use super::flight::Flight;
use crate::expiry::Moment;
use crate::hash::KeyHash;
use crate::index::{Attachment, Found, View};
use crate::node::{EntryMeta, EntryRef, NodeRef, OwnedNode, Pair, Placeholder};
use crate::outcome::{Inserted, RemovalCause};
use crate::reclaim::Scope;
use crate::store::pending::PendingWork;
use crate::store::read::EntryState;
use crate::store::write::Target;
use crate::store::writer::ShardWriter;
use crate::store::{RawStore, Store};

/// A reference to a placeholder. Every placeholder of a `Store<K, V>` is made as one of these.
pub(super) type Reservation<K, V> = Placeholder<K, Flight<V>>;

/// A reservation that is not in the index. Its owner drops it with no guard held.
pub(super) type SpareReservation<K, V> = Option<(Reservation<K, V>, OwnedNode)>;

/// What a load does about a *cached absence*, which is a record that the source has no value for the key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfAbsent {
    /// Return the absence as the answer.
    Accept,
    /// Remove the absence, and load the key.
    Displace,
}

/// The result of one attempt to reserve a key.
pub(super) enum Attempt<'p, K, V> {
    Live(EntryRef<'p, K, V>),
    Absent,
    /// The key has a placeholder already.
    AlreadyReserved(Existing<'p, K, V>),
    Reserved(Reservation<K, V>),
    /// The key's slot has changed, perhaps because this attempt removed an expired entry. The caller tries again.
    Retry,
}

/// Another caller's placeholder, under a guard that protects its key.
pub(super) struct Existing<'p, K, V> {
    pub(super) node: NodeRef<'p>,
    _store: &'p Store<K, V>,
}

impl<'p, K, V> Existing<'p, K, V> {
    pub(super) fn flight(&self) -> &'p Flight<V> {
        // SAFETY: the node is of a `Store<K, V>`.
        unsafe { Reservation::<K, V>::payload_of(self.node) }.expect("the node is a placeholder")
    }

    pub(super) fn share(&self) -> Reservation<K, V> {
        // SAFETY: as above, and `try_reserve` has read its key, or that of its stale entry, under the guard.
        unsafe { Reservation::share(self.node) }
    }
}

/// One key that a caller wants to reserve.
pub(super) struct Request<IsKey, ToKey> {
    pub(super) hash: KeyHash,
    pub(super) is_key: IsKey,
    pub(super) to_key: ToKey,
    pub(super) if_absent: IfAbsent,
    /// The weight of the key's absence, should that be cached.
    pub(super) absence_weight: u64,
}

/// Tries once to give a key a placeholder with the flight that `flight` makes. One that could not be linked
/// is left in `spare` for the next try.
#[inline]
pub(super) fn try_reserve<'p, 's: 'p, K, V>(
    store: &'s Store<K, V>,
    (view, pending): (&'p View<'s>, &mut PendingWork<'s>),
    request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
    spare: &mut SpareReservation<K, V>,
    flight: impl FnOnce() -> Flight<V>,
) -> Attempt<'p, K, V> {
    let taken = |node| Attempt::AlreadyReserved(Existing { node, _store: store });
    let state = store.locate(view, request.hash, &request.is_key);
    match state {
        EntryState::Live(found) => return Attempt::Live(store.entry(view, found.node())),
        EntryState::Expired(found) if found.node().is_placeholder() => return taken(found.node()),
        EntryState::Expired(found) => match view.attachment(found) {
            Some(Attachment::Placeholder(node)) => return taken(node),
            Some(Attachment::Open) if store.is_stale(found.node()) => {}
            None if request.if_absent == IfAbsent::Accept
                && store.is_cached_absence(found.node()) =>
            {
                return Attempt::Absent;
            }
            _ => {
                store.remove_found(view, pending, found, RemovalCause::Expired);
                return Attempt::Retry;
            }
        },
        EntryState::Vacant(_) => {}
    }
    let new = || Placeholder::new(request.hash, (request.to_key)(), flight());
    let (reservation, node) = spare.take().unwrap_or_else(new);
    let linked = match state {
        EntryState::Vacant(vacancy) => store.link_uncharged(view, pending, &vacancy, node),
        EntryState::Live(stale) | EntryState::Expired(stale) => {
            store.attach_placeholder(view, stale, node)
        }
    };
    match linked {
        Ok(()) => Attempt::Reserved(reservation),
        Err(node) => {
            *spare = Some((reservation, node));
            Attempt::Retry
        }
    }
}

/// The placeholder itself, or the stale entry to which it is attached. `None` says that it is superseded.
pub(super) fn find_occupant<'p>(view: &'p View<'_>, placeholder: NodeRef<'_>) -> Option<Found<'p>> {
    view.search(placeholder.hash(), |found| match view.attachment(found) {
        Some(Attachment::Placeholder(attached)) => attached == placeholder,
        _ => found.node() == placeholder,
    })
}

/// Stores a loaded value in the place of its placeholder, unless that has been superseded.
#[inline]
pub(super) fn replace_placeholder<K, V>(
    store: &Store<K, V>,
    placeholder: NodeRef<'_>,
    pair: Pair<K, V>,
    meta: EntryMeta,
) -> Inserted {
    let is_ours = |_: &View<'_>, old: NodeRef<'_>, _: &K| old == placeholder;
    store.try_put(placeholder.hash(), pair, &meta, Target::Placeholder, is_ours).unwrap_or_else(
        |pair| {
            store.put_slow(placeholder.hash(), pair, meta, |view, _| {
                find_occupant(view, placeholder)
                    .map(EntryState::Expired)
                    .ok_or(Inserted::Superseded)
            })
        },
    )
}

/// Takes a placeholder out of the index, unless it has left. A stale entry that it is attached to stays.
pub(super) fn remove_placeholder(store: &RawStore, placeholder: NodeRef<'_>) {
    let mut pending = PendingWork::new(store);
    pending.drop_immediately();
    let view = store.view(Scope::Metadata);
    while let Some(found) = find_occupant(&view, placeholder) {
        if found.node() == placeholder {
            store.remove_found(&view, &mut pending, found, RemovalCause::Expired);
        } else {
            ShardWriter::new(&view, &mut pending, Moment::START)
                .cancel_attached_load(found, placeholder);
        }
    }
}
