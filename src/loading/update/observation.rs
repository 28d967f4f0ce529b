//! What an update saw of its key, and changing the key if it still holds that.

use crate::index::View;
use crate::loading::flight::Flight;
use crate::loading::reservation::{
    Attempt, Request, Reservation, find_occupant, remove_placeholder, try_reserve,
};
use crate::node::{EntryHandle, NodeRef, Pair, Trust};
use crate::options::Options;
use crate::outcome::{Computed, Inserted, RemovalCause};
use crate::reclaim::Scope;
use crate::store::Store;
use crate::store::pending::PendingWork;
use crate::store::read::EntryState;
use crate::store::turns::Turn;

pub(super) struct Observation<'s, K, V> {
    store: &'s Store<K, V>,
    /// It is passed on before `seen` is dropped, which may run a destructor that updates this key.
    pub(super) turn: Option<Turn<'s, K>>,
    seen: Seen<'s, K, V>,
    trust: Trust,
}

/// Either keeps its node's address from being reused, so the address tells whether the key has changed.
enum Seen<'s, K, V> {
    Value(EntryHandle<'s, K, V>),
    /// The key had no live value, and the update holds its placeholder.
    Nothing(Reservation<K, V>),
}

impl<'s, K, V> Observation<'s, K, V> {
    /// Looks at the key, and holds its placeholder if it has no live value.
    pub(super) fn new(
        store: &'s Store<K, V>,
        turn: Option<Turn<'s, K>>,
        request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
    ) -> Self {
        let mut spare = None;
        let seen = loop {
            let mut pending = PendingWork::new(store);
            let view = store.view(Scope::Key(request.hash));
            match try_reserve(store, (&view, &mut pending), request, &mut spare, Flight::held) {
                Attempt::Live(entry) => {
                    store.note_use(*entry);
                    break Seen::Value(store.handle(entry));
                }
                Attempt::Reserved(reservation) => break Seen::Nothing(reservation),
                Attempt::AlreadyReserved(existing) if existing.flight().try_hold() => {
                    break Seen::Nothing(existing.share());
                }
                Attempt::AlreadyReserved(existing) => remove_placeholder(store, existing.node),
                Attempt::Absent | Attempt::Retry => {}
            }
        };
        let mut observation = Self { store, turn, seen, trust: Trust::FULL };
        observation.trust = store.trust();
        observation
    }

    pub(super) fn value(&self) -> Option<&V> {
        if let Seen::Value(handle) = &self.seen { Some(handle.entry().value()) } else { None }
    }

    fn node(&self) -> NodeRef<'_> {
        match &self.seen {
            Seen::Value(handle) => *handle.entry(),
            Seen::Nothing(reservation) => reservation.node(),
        }
    }

    /// The key's place, if it still holds what was seen.
    fn find<'p>(&self, view: &'p View<'_>) -> Option<EntryState<'p>> {
        let seen = self.node();
        if seen.is_placeholder() {
            return find_occupant(view, seen).map(EntryState::Expired);
        }
        // A refresh may have read the source before this update changed that, so it does not supersede it.
        let origin = |node: NodeRef<'_>| node.refresh_state().map(|state| state.origin);
        let is_refreshed = |node| self.store.has_refresh() && origin(node) == origin(seen);
        let found = view.find(seen.hash(), |node| node.has_value_of(seen) || is_refreshed(node));
        found.filter(|found| !self.store.has_expired(found.node())).map(EntryState::Live)
    }

    pub(super) fn keep(&self) -> Computed {
        let is_current = self.find(&self.store.view(Scope::Metadata)).is_some();
        if is_current { Computed::Unchanged } else { Computed::Superseded }
    }

    pub(super) fn insert(&self, pair: Pair<K, V>, options: Options) -> Computed {
        let mut meta = self.store.meta_for_update(&pair.key, &pair.value, options);
        meta.begun_with(self.trust);
        let hash = self.node().hash();
        self.store.restores.supersede(hash);
        match self
            .store
            .put_slow(hash, pair, meta, |view, _| self.find(view).ok_or(Inserted::Superseded))
        {
            Inserted::Superseded => Computed::Superseded,
            inserted => Computed::Inserted(inserted),
        }
    }

    /// If there was no value, this supersedes a load in flight and ends a stale window, as any removal does.
    pub(super) fn remove(&self) -> Computed {
        self.store.restores.supersede(self.node().hash());
        let mut pending = PendingWork::new(self.store);
        let view = self.store.view(Scope::Metadata);
        while let Some(found) = self.find(&view).and_then(|state| state.occupant()) {
            if self.store.remove_found(&view, &mut pending, found, RemovalCause::Explicit) {
                return if self.value().is_some() {
                    Computed::Removed
                } else {
                    Computed::Unchanged
                };
            }
        }
        Computed::Superseded
    }

    /// For an update that meant to change its key, and was superseded. It may have changed the source all the same, so
    /// a load in flight, a stale value or an absence could be older than that. A value that was written since stays.
    pub(super) fn discard_older_answers(&self, is_key: impl Fn(&K) -> bool) {
        self.store.remove(self.node().hash(), RemovalCause::Explicit, is_key, |_| None::<()>);
    }
}

impl<K, V> Drop for Observation<'_, K, V> {
    fn drop(&mut self) {
        if let Seen::Nothing(reservation) = &self.seen
            && reservation.payload().release_hold()
        {
            remove_placeholder(self.store, reservation.node());
        }
    }
}
