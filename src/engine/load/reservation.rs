//! Giving a key with no live value a placeholder, and finding and removing that again.
//!
//! A *placeholder* is a node with a key and a [`Flight`] but no value. It takes the key's slot, or is attached to the
//! stale entry in that slot. A loaded value is stored only by replacing that occupant. A write or removal during the
//! load displaces the occupant, and so *supersedes* the load: its result is not stored, and later callers cannot find
//! its flight.

#![allow(unsafe_code)]

use super::flight::Flight;
use crate::engine::index::{Attachment, Found, View};
use crate::engine::node::{EntryMeta, EntryRef, NodeRef, OwnedNode, Pair, Placeholder};
use crate::engine::pending::PendingWork;
use crate::engine::read::EntryState;
use crate::engine::reclaim::Scope;
use crate::engine::write::Target;
use crate::engine::writer::ShardWriter;
use crate::engine::{Engine, RawEngine};
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::hash::KeyHash;
use crate::sys::time::Moment;

/// A reference to a placeholder. Every placeholder of a `Engine<K, V>` is made as one of these.
pub(crate) type Reservation<K, V> = Placeholder<K, Flight<V>>;

/// A reservation that is not in the index. Its owner drops it with no guard held.
pub(crate) type SpareReservation<K, V> = Option<(Reservation<K, V>, OwnedNode)>;

/// What a load does about a *cached absence*, which is a record that the source has no value for the key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfAbsent {
    /// Return the absence as the answer.
    Accept,
    /// Remove the absence, and load the key.
    Displace,
}

/// The result of one attempt to reserve a key.
pub(crate) enum ReserveOutcome<'p, K, V> {
    Live(EntryRef<'p, K, V>),
    Absent,
    /// The key has a placeholder already.
    AlreadyReserved(Existing<'p, K, V>),
    Reserved(Reservation<K, V>),
    /// The key's slot has changed, perhaps because this attempt removed an expired entry. The caller tries again.
    Retry,
}

/// Another caller's placeholder, under a guard that protects its key.
pub(crate) struct Existing<'p, K, V> {
    pub(crate) node: NodeRef<'p>,
    _engine: &'p Engine<K, V>,
}

impl<'p, K, V> Existing<'p, K, V> {
    pub(crate) fn flight(&self) -> &'p Flight<V> {
        // SAFETY: the node is of a `Engine<K, V>`.
        unsafe { Reservation::<K, V>::payload_of(self.node) }.expect("the node is a placeholder")
    }

    pub(crate) fn share(&self) -> Reservation<K, V> {
        // SAFETY: as above, and `try_reserve` has read its key, or that of its stale entry, under the guard.
        unsafe { Reservation::share(self.node) }
    }
}

/// One key that a caller wants to reserve.
pub(crate) struct Request<IsKey, ToKey> {
    pub(crate) hash: KeyHash,
    pub(crate) is_key: IsKey,
    pub(crate) to_key: ToKey,
    pub(crate) if_absent: IfAbsent,
    /// The weight of the key's absence, should that be cached.
    pub(crate) absence_weight: u64,
}

/// Tries once to give a key a placeholder with the flight that `flight` makes. One that could not be linked
/// is left in `spare` for the next try.
#[inline]
pub(crate) fn try_reserve<'p, 's: 'p, K, V>(
    engine: &'s Engine<K, V>,
    (view, pending): (&'p View<'s>, &mut PendingWork<'s>),
    request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
    spare: &mut SpareReservation<K, V>,
    flight: impl FnOnce() -> Flight<V>,
) -> ReserveOutcome<'p, K, V> {
    let taken = |node| ReserveOutcome::AlreadyReserved(Existing { node, _engine: engine });
    let state = engine.locate(view, request.hash, &request.is_key);
    match state {
        EntryState::Live(found) => return ReserveOutcome::Live(engine.entry(view, found.node())),
        EntryState::Expired(found) if found.node().is_placeholder() => return taken(found.node()),
        EntryState::Expired(found) => match view.attachment(found) {
            Some(Attachment::Placeholder(node)) => return taken(node),
            Some(Attachment::Open) if engine.is_stale(found.node()) => {}
            None if request.if_absent == IfAbsent::Accept
                && engine.is_cached_absence(found.node()) =>
            {
                return ReserveOutcome::Absent;
            }
            _ => {
                engine.remove_found(view, pending, found, RemovalCause::Expired);
                return ReserveOutcome::Retry;
            }
        },
        EntryState::Vacant(_) => {}
    }
    let new = || Placeholder::new(request.hash, (request.to_key)(), flight());
    let (reservation, node) = spare.take().unwrap_or_else(new);
    let linked = match state {
        EntryState::Vacant(vacancy) => engine.link_uncharged(view, pending, &vacancy, node),
        EntryState::Live(stale) | EntryState::Expired(stale) => {
            engine.attach_placeholder(view, stale, node)
        }
    };
    match linked {
        Ok(()) => ReserveOutcome::Reserved(reservation),
        Err(node) => {
            *spare = Some((reservation, node));
            ReserveOutcome::Retry
        }
    }
}

/// The placeholder itself, or the stale entry to which it is attached. `None` says that it is superseded.
pub(crate) fn find_occupant<'p>(view: &'p View<'_>, placeholder: NodeRef<'_>) -> Option<Found<'p>> {
    view.search(placeholder.hash(), |found| match view.attachment(found) {
        Some(Attachment::Placeholder(attached)) => attached == placeholder,
        _ => found.node() == placeholder,
    })
}

/// Stores a loaded value in the place of its placeholder, unless that has been superseded.
#[inline]
pub(crate) fn replace_placeholder<K, V>(
    engine: &Engine<K, V>,
    placeholder: NodeRef<'_>,
    pair: Pair<K, V>,
    meta: EntryMeta,
) -> Inserted {
    let is_ours = |_: &View<'_>, old: NodeRef<'_>, _: &K| old == placeholder;
    engine.try_put(placeholder.hash(), pair, &meta, Target::Placeholder, is_ours).unwrap_or_else(
        |pair| {
            engine.put_slow(placeholder.hash(), pair, meta, |view, _| {
                find_occupant(view, placeholder)
                    .map(EntryState::Expired)
                    .ok_or(Inserted::Superseded)
            })
        },
    )
}

/// Takes a placeholder out of the index, unless it has left. A stale entry that it is attached to stays.
pub(crate) fn remove_placeholder(engine: &RawEngine, placeholder: NodeRef<'_>) {
    let mut pending = PendingWork::new(engine);
    pending.drop_immediately();
    let view = engine.view(Scope::Metadata);
    while let Some(found) = find_occupant(&view, placeholder) {
        if found.node() == placeholder {
            engine.remove_found(&view, &mut pending, found, RemovalCause::Expired);
        } else {
            ShardWriter::new(&view, &mut pending, Moment::START)
                .cancel_attached_load(found, placeholder);
        }
    }
}
