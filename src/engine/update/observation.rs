//! What an update saw of its key, and changing the key if it still holds that.

use super::turns::Turn;
use crate::engine::index::View;
use crate::engine::load::{
    Request, ReserveOutcome, find_occupant, remove_placeholder, try_reserve,
};
use crate::engine::node::{
    EntryHandle, NodeRef, Pair, Placeholder, PlaceholderIs, Reserver, Trust,
};
use crate::engine::pending::PendingWork;
use crate::engine::read::EntryState;
use crate::engine::reclaim::Scope;
use crate::engine::{Engine, Purpose};
use crate::options::{Op, Options};
use crate::outcome::{Computed, Inserted, RemovalCause, Updated};
use crate::sys::runtime::RunningOn;

pub(crate) struct Update<'s, K, V> {
    engine: &'s Engine<K, V>,
    /// It is passed on before `seen` is dropped, which may run a destructor that updates this key.
    turn: Option<Turn<'s, K>>,
    seen: Seen<'s, K, V>,
    trust: Trust,
}

/// Either keeps its node's address from being reused, so the address tells whether the key has changed.
enum Seen<'s, K, V> {
    Value(EntryHandle<'s, K, V>),
    /// The key had no live value, and the update holds its placeholder.
    Nothing(Placeholder<K>),
}

impl<K, V> Engine<K, V> {
    /// Waits for the key's turn, and notes what the key holds.
    pub(crate) async fn begin_update(
        &self,
        request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
    ) -> Update<'_, K, V> {
        loop {
            let turn = self.turns().join(request.hash, &request.is_key, &request.to_key);
            if let Some(turn) = &turn {
                turn.wait().await;
            }
            // If looking removes an expired value, the turn is given up while the listener hears of that.
            let mut pending = PendingWork::new(self);
            pending.drop_only_own_values();
            let update = pending.with_callbacks_postponed(|has_notices| {
                let update = Update::new(self, turn, request);
                (!has_notices()).then_some(update)
            });
            if let Some(update) = update {
                return update;
            }
        }
    }
}

impl<'s, K, V> Update<'s, K, V> {
    /// Where to note the thread that runs the update's function, unless the update has skipped the key's queue.
    pub(crate) fn running_on(&self) -> Option<&RunningOn> {
        self.turn.as_ref().map(Turn::running_on)
    }

    /// Applies `op` if the key still holds what was seen, and passes the turn on.
    pub(crate) fn finish(
        self,
        request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
        op: Op<V>,
        options: Options,
    ) -> Updated<V>
    where
        V: Clone,
    {
        let is_change = !matches!(op, Op::Keep);
        // A listener may update this key, so it must not run until the turn has been passed on.
        PendingWork::new(self.engine).with_callbacks_postponed(move |_| {
            let (value, outcome) = match op {
                Op::Keep => (self.value().cloned(), self.keep()),
                Op::Remove => (None, self.remove()),
                Op::Insert(value) => {
                    let pair = Pair { key: (request.to_key)(), value: value.clone() };
                    (Some(value), self.insert(pair, options.for_call(request.temperature)))
                }
            };
            if is_change && outcome == Computed::Superseded {
                self.discard_older_answers(&request.is_key);
            }
            Updated { value, outcome }
        })
    }

    /// Looks at the key, and holds its placeholder if it has no live value.
    fn new(
        engine: &'s Engine<K, V>,
        turn: Option<Turn<'s, K>>,
        request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
    ) -> Self {
        let mut spare = None;
        let seen = loop {
            let mut pending = PendingWork::new(engine);
            let view = engine.view(Scope::Key(request.hash));
            match try_reserve(engine, (&view, &mut pending), request, &mut spare, Reserver::Update)
            {
                ReserveOutcome::Live(entry) => {
                    engine.note_use(*entry, request.temperature);
                    break Seen::Value(engine.handle(entry));
                }
                ReserveOutcome::Reserved(placeholder) => break Seen::Nothing(placeholder),
                ReserveOutcome::AlreadyReserved(existing) if existing.flight().try_hold() => {
                    break Seen::Nothing(existing.share());
                }
                ReserveOutcome::AlreadyReserved(existing) => {
                    remove_placeholder(engine, existing.node)
                }
                ReserveOutcome::Absent(_) | ReserveOutcome::Retry => {}
            }
        };
        let mut observation = Self { engine, turn, seen, trust: Trust::FULL };
        observation.trust = engine.trust();
        observation
    }

    pub(crate) fn value(&self) -> Option<&V> {
        if let Seen::Value(handle) = &self.seen { Some(handle.entry().value()) } else { None }
    }

    fn node(&self) -> NodeRef<'_> {
        match &self.seen {
            Seen::Value(handle) => *handle.entry(),
            Seen::Nothing(placeholder) => placeholder.node(),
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
        let is_refreshed = |node| self.engine.has_refresh() && origin(node) == origin(seen);
        let found = view.find(seen.hash(), |node| node.has_value_of(seen) || is_refreshed(node));
        found.filter(|found| !self.engine.has_expired(found.node())).map(EntryState::Live)
    }

    fn keep(&self) -> Computed {
        let is_current = self.find(&self.engine.view(Scope::Metadata)).is_some();
        if is_current { Computed::Unchanged } else { Computed::Superseded }
    }

    fn insert(&self, pair: Pair<K, V>, options: Options) -> Computed {
        let mut meta = self.engine.meta_for_update(&pair.key, &pair.value, options);
        meta.begun_with(self.trust);
        let hash = self.node().hash();
        self.engine.restores.supersede(hash);
        match self
            .engine
            .put_slow(hash, pair, meta, &|view, _| self.find(view).ok_or(Inserted::Superseded))
        {
            Inserted::Superseded => Computed::Superseded,
            inserted => Computed::Inserted(inserted),
        }
    }

    /// If there was no value, this supersedes a load in flight and ends a stale window, as any removal does.
    fn remove(&self) -> Computed {
        self.engine.restores.supersede(self.node().hash());
        let mut pending = PendingWork::new(self.engine);
        let view = self.engine.view(Scope::Metadata);
        while let Some(found) = self.find(&view).and_then(|state| state.occupant()) {
            if self.engine.remove_found(&view, &mut pending, found, RemovalCause::Explicit) {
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
    fn discard_older_answers(&self, is_key: impl Fn(&K) -> bool) {
        let hash = self.node().hash();
        self.engine.remove(hash, RemovalCause::Explicit, Purpose::Place, is_key, |_, _| None::<()>);
    }
}

impl<K, V> Drop for Update<'_, K, V> {
    fn drop(&mut self) {
        if let Seen::Nothing(placeholder) = &self.seen
            && placeholder.flight().release_hold() == PlaceholderIs::Unneeded
        {
            remove_placeholder(self.engine, placeholder.node());
        }
    }
}
