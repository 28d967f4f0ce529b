//! Giving a key with no live value a placeholder, and finding and removing that again.
//!
//! A *placeholder* is a node with a key and a [`Flight`] but no value. It takes the key's slot, or is attached to the
//! stale entry in that slot. A loaded value is stored only by replacing that occupant. A write or removal during the
//! load displaces the occupant, and so *supersedes* the load: its result is not stored, and later callers cannot find
//! its flight.

#![allow(unsafe_code)]

use crate::engine::commit::ShardWriter;
use crate::engine::index::{Attachment, Found, View};
use crate::engine::lookup::Purpose;
use crate::engine::node::{
    EntryMeta, EntryRef, Flight, NodeRef, OwnedNode, Pair, Placeholder, Reserver, Shape,
};
use crate::engine::pending::PendingWork;
use crate::engine::read::EntryState;
use crate::engine::reclaim::Scope;
use crate::engine::{Engine, RawEngine};
use crate::options::Temperature;
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::hash::KeyHash;
use crate::sys::time::{Deadline, Moment};

/// A placeholder that is not in the index. Its owner drops it with no guard held.
pub(crate) type SparePlaceholder<K> = Option<(Placeholder<K>, OwnedNode)>;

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
    Absent(Deadline),
    /// The key has a placeholder already.
    AlreadyReserved(Existing<'p, K, V>),
    Reserved(Placeholder<K>),
    /// The key's slot has changed, perhaps because this attempt removed an expired entry. The caller tries again.
    Retry,
}

/// Another caller's placeholder, under a guard that protects its key.
pub(crate) struct Existing<'p, K, V> {
    pub(crate) node: NodeRef<'p>,
    _engine: &'p Engine<K, V>,
}

impl<'p, K, V> Existing<'p, K, V> {
    pub(crate) fn flight(&self) -> &'p Flight {
        self.node.flight().expect("the node is a placeholder")
    }

    pub(crate) fn share(&self) -> Placeholder<K> {
        // SAFETY: the node is this engine's, and `try_reserve` has read its key, or that of its stale entry, under the guard.
        unsafe { Placeholder::share::<V>(self.node) }
    }
}

/// One key that a caller wants to reserve.
pub(crate) struct Request<IsKey, ToKey> {
    pub(crate) hash: KeyHash,
    pub(crate) is_key: IsKey,
    pub(crate) to_key: ToKey,
    pub(crate) if_absent: IfAbsent,
    pub(crate) temperature: Temperature,
    /// How many bytes the key hashes, if its absence may have to be weighed.
    pub(crate) key_bytes: u64,
}

impl<K, V> Engine<K, V> {
    /// Makes a placeholder that is not in the index yet.
    #[inline(always)]
    pub(in crate::engine) fn new_placeholder(
        &self,
        hash: KeyHash,
        key: K,
        reserver: Reserver,
    ) -> (Placeholder<K>, OwnedNode) {
        let memory = self.shards.claim().garbage.allocate(Shape::Placeholder);
        // SAFETY: the shard is this engine's, so its memory is of this type.
        unsafe { Placeholder::new::<V>(memory, hash, key, reserver) }
    }

    /// Gives a key a placeholder, if the first attempt can.
    #[cold]
    #[inline(never)]
    pub(super) fn try_reserve_once(
        &self,
        request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
        reserver: Reserver,
    ) -> Option<Placeholder<K>> {
        let mut spare = None;
        let mut pending = PendingWork::new(self);
        pending.drop_only_own_values();
        let view = self.view(Scope::Key(request.hash));
        match try_reserve(self, (&view, &mut pending), request, &mut spare, reserver) {
            ReserveOutcome::Reserved(placeholder) => Some(placeholder),
            _ => None,
        }
    }

    /// Stores a loaded value in the place of its placeholder, unless that has been superseded.
    pub(super) fn fulfil(
        &self,
        placeholder: NodeRef<'_>,
        pair: Pair<K, V>,
        meta: EntryMeta,
    ) -> Inserted {
        self.put_slow(placeholder.hash(), pair, meta, &|view, _| {
            find_occupant(view, placeholder).map(EntryState::Expired).ok_or(Inserted::Superseded)
        })
    }
}

/// Tries once to give a key a placeholder. One that could not be linked is left in `spare` for the next try.
pub(crate) fn try_reserve<'p, 's: 'p, K, V>(
    engine: &'s Engine<K, V>,
    (view, pending): (&'p View<'s>, &mut PendingWork<'s>),
    request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
    spare: &mut SparePlaceholder<K>,
    reserver: Reserver,
) -> ReserveOutcome<'p, K, V> {
    let taken = |node| ReserveOutcome::AlreadyReserved(Existing { node, _engine: engine });
    let purpose = match reserver {
        // A load follows a read that has missed.
        Reserver::Load { .. } => Purpose::Place,
        Reserver::Update => Purpose::of_lookup(request.temperature),
    };
    let state = engine.locate(view, request.hash, purpose, &request.is_key);
    match state {
        EntryState::Live(found) => return ReserveOutcome::Live(engine.entry(view, found.node())),
        EntryState::Expired(found) if found.node().is_placeholder() => return taken(found.node()),
        EntryState::Expired(found) => match view.attachment(found) {
            Some(Attachment::Placeholder(node)) => return taken(node),
            Some(Attachment::Open) if engine.is_stale(found.node()) => {}
            None if request.if_absent == IfAbsent::Accept
                && engine.is_cached_absence(found.node()) =>
            {
                return ReserveOutcome::Absent(found.node().deadline());
            }
            _ => {
                engine.remove_found(view, pending, found, RemovalCause::Expired);
                return ReserveOutcome::Retry;
            }
        },
        EntryState::Vacant(_) => {}
    }
    let new = || engine.new_placeholder(request.hash, (request.to_key)(), reserver);
    let (placeholder, node) = spare.take().unwrap_or_else(new);
    let linked = match state {
        EntryState::Vacant(vacancy) => engine.link_uncharged(view, pending, &vacancy, node),
        EntryState::Live(stale) | EntryState::Expired(stale) => {
            engine.attach_placeholder(view, stale, node)
        }
    };
    match linked {
        Ok(()) => ReserveOutcome::Reserved(placeholder),
        Err(node) => {
            *spare = Some((placeholder, node));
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
