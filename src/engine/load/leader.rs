//! Single-flight loading. The first caller to miss a key puts a *placeholder* node in the index and becomes the
//! *leader*, which runs the loader. Later callers find the placeholder and wait on its [`Flight`].
//!
//! A flight ends only after its placeholder has been removed or given up, so a caller that finds an ended flight
//! searches the index again.

use std::ops::Deref;
use std::sync::Arc;

use super::flight::{Answer, Flight, Joined, Outcome, Waiter};
use super::reservation::{
    Request, Reservation, ReserveOutcome, find_occupant, remove_placeholder, replace_placeholder,
    try_reserve,
};
use crate::engine::index::{Found, View};
use crate::engine::load::stale::Absence;
use crate::engine::node::{EntryMeta, NodeRef, Pair, Trust};
use crate::engine::pending::PendingWork;
use crate::engine::reclaim::Scope;
use crate::engine::stats::Counter;
use crate::engine::update::Queue;
use crate::engine::{Engine, RawEngine};
use crate::options::{Options, WithOptions};
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::callback;
use crate::sys::runtime::RunningOn;
use crate::sys::sync::fence_after_exchange;
use crate::sys::time::{Moment, Span};

/// What a caller who has missed a key is to do.
pub(crate) enum LoadRole<R: Deref<Target = Engine<K, V>>, K, V> {
    /// No load is needed. The key now has this value or, for `None`, a cached absence.
    Found(Option<V>),
    /// Another caller is loading the key, and this one waits for the outcome.
    Wait(Waiter<V>),
    /// This caller must run the loader.
    Leader(Leader<R, K, V>),
}

/// The one caller that loads a key. If it is dropped first, a waiter becomes the leader.
pub(crate) struct Leader<R: Deref<Target = Engine<K, V>>, K, V> {
    engine: R,
    reservation: Reservation<K, V>,
    /// When the load began, if it is timed.
    pub(crate) started: Option<Moment>,
    trust: Trust,
    /// The updates of the key that were under way when the load began. It stores nothing until they have ended.
    earlier_updates: Option<Arc<Queue<K>>>,
    absence_weight: u64,
    has_ended: bool,
}

impl<R: Deref<Target = Engine<K, V>>, K, V: Clone> LoadRole<R, K, V> {
    /// Looks the key up again, and then reserves it or joins the load that is in flight.
    pub(crate) fn new(engine: R, request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>) -> Self {
        let is_timed = engine.records_stats() || engine.loads().slow_after != Span::FOREVER;
        let started = is_timed.then(|| engine.time().now());
        let now = started.unwrap_or(Moment::START);
        let mut spare = None;
        let reservation = loop {
            let mut pending = PendingWork::new(&engine);
            pending.drop_only_own_values();
            let view = engine.view(Scope::Key(request.hash));
            match try_reserve(&engine, (&view, &mut pending), request, &mut spare, || {
                Flight::loading(now)
            }) {
                ReserveOutcome::Live(entry) => return Self::Found(Some(entry.value().clone())),
                ReserveOutcome::Absent => return Self::Found(None),
                ReserveOutcome::Reserved(reservation) => break reservation,
                // This thread is in a callback that interrupted a load, so waiting could deadlock. It runs the loader
                // itself, with a placeholder that is never linked, and so stores nothing.
                ReserveOutcome::AlreadyReserved(_) if callback::interrupts_awaited_work() => {
                    drop(view);
                    break Reservation::new(request.hash, (request.to_key)(), Flight::loading(now))
                        .0;
                }
                ReserveOutcome::AlreadyReserved(existing) => match existing.flight().join(now) {
                    Some(Joined::Waiter(waiter)) => return Self::Wait(waiter),
                    Some(Joined::Leader) => break existing.share(),
                    None => remove_placeholder(&engine, existing.node),
                },
                ReserveOutcome::Retry => {}
            }
        };
        let mut leader = Leader::new(engine, reservation);
        leader.started = started;
        leader.absence_weight = request.absence_weight;
        // These run user code, so the leader exists first, to end the flight after a panic.
        leader.trust = leader.engine.trust();
        // Pairs with the fence of an update's guard: either that update finds our placeholder, or we find its turn.
        fence_after_exchange();
        if let Some(turns) = leader.engine.turns_if_any() {
            leader.earlier_updates = turns.find(request.hash, &request.is_key);
        }
        Self::Leader(leader)
    }
}

#[cfg(any(feature = "serde", all(test, loom)))]
impl<'s, K: Eq, V> Leader<&'s Engine<K, V>, K, V> {
    /// Becomes the leader of a key that has nothing at all in the index.
    pub(in crate::engine) fn of_vacancy(
        engine: &'s Engine<K, V>,
        hash: crate::sys::hash::KeyHash,
        key: K,
    ) -> Option<Self> {
        let (reservation, mut node) = Reservation::new(hash, key, Flight::loading(Moment::START));
        loop {
            let mut pending = PendingWork::new(engine);
            let view = engine.view(Scope::Key(hash));
            let state = engine.locate(&view, hash, |stored| stored == reservation.key());
            let crate::engine::read::EntryState::Vacant(vacancy) = state else { return None };
            match engine.link_uncharged(&view, &mut pending, &vacancy, node) {
                Ok(()) => return Some(Self::new(engine, reservation)),
                Err(handed_back) => node = handed_back,
            }
        }
    }

    /// Stores a value that cannot be cloned for the waiters, who look the key up again.
    pub(in crate::engine) fn store_unshared(
        mut self,
        pair: Pair<K, V>,
        meta: EntryMeta,
    ) -> Inserted {
        self.store_value(pair, meta, || Outcome::Abandoned)
    }
}

impl<R: Deref<Target = Engine<K, V>>, K, V> Leader<R, K, V> {
    #[inline]
    fn new(engine: R, reservation: Reservation<K, V>) -> Self {
        Self {
            engine,
            reservation,
            started: None,
            trust: Trust::FULL,
            earlier_updates: None,
            absence_weight: 1,
            has_ended: false,
        }
    }

    fn overlaps_update(&self) -> bool {
        self.earlier_updates.as_ref().is_some_and(|queue| queue.is_open())
    }

    pub(crate) fn key(&self) -> &K {
        self.reservation.key()
    }

    pub(crate) fn running_on(&self) -> &RunningOn {
        &self.reservation.payload().running_on
    }

    /// Stores what the loader answered, unless that has been superseded, and gives it to every waiter.
    #[inline]
    pub(crate) fn finish<E: Send + Sync + 'static>(
        self,
        to_key: impl FnOnce() -> K,
        loaded: Result<WithOptions<Option<V>>, E>,
    ) -> Answer<V, E>
    where
        V: Clone,
    {
        match loaded {
            Ok(WithOptions(Some(value), options)) => {
                Ok(Some(self.succeed(to_key(), value, options).0))
            }
            Ok(WithOptions(None, options)) => {
                self.finish_absent(to_key, options);
                Ok(None)
            }
            Err(error) => Err(self.fail(Arc::new(error))),
        }
    }

    /// Stores the loaded value, unless a write or removal has superseded the load, and gives it to every waiter.
    pub(crate) fn succeed(mut self, key: K, value: V, options: Options) -> (V, Inserted)
    where
        V: Clone,
    {
        let _awaited = callback::enter_awaited();
        let shared = value.clone();
        let mut meta = self.engine.meta_for(&key, &value, options);
        meta.begun_with(self.trust);
        // The clock has just been read for the value's deadlines, unless it has none.
        self.count(Counter::Loads, Some(meta.now).filter(|now| *now != Moment::START));
        let outcome = || Outcome::Value(Arc::new(shared.clone()));
        let inserted = self.store_value(Pair { key, value }, meta, outcome);
        (shared, inserted)
    }

    #[inline]
    fn store_value(
        &mut self,
        pair: Pair<K, V>,
        meta: EntryMeta,
        outcome: impl Fn() -> Outcome<V>,
    ) -> Inserted {
        let _awaited = callback::enter_awaited();
        let engine = &*self.engine;
        let flight = self.reservation.payload();
        let mut inserted = Inserted::Superseded;
        if flight.try_close(engine, &outcome) {
            if self.overlaps_update() {
                remove_placeholder(engine, self.reservation.node());
            } else {
                inserted = replace_placeholder(engine, self.reservation.node(), pair, meta);
            }
            flight.end(engine, outcome);
        }
        self.has_ended = true;
        inserted
    }

    /// Ends a load that found that the source has no value, and caches that if the cache or `options` say to.
    pub(crate) fn finish_absent(mut self, to_key: impl FnOnce() -> K, options: Options) {
        let _awaited = callback::enter_awaited();
        let engine = &*self.engine;
        let placeholder = self.reservation.node();
        let ttl = options.ttl.map_or(engine.loads().absence_ttl, |ttl| Span::new(Some(ttl)));
        let weight = options.weight.unwrap_or(self.absence_weight);
        let absence = Absence { ttl, weight, trust: self.trust };
        let key = (ttl != Span::ZERO && !self.overlaps_update()).then(to_key);
        with_stale_entry(engine, placeholder, |view, pending, stale| {
            engine.remove_found(view, pending, stale, RemovalCause::Expired);
        });
        self.count(Counter::Absences, None);
        let flight = self.reservation.payload();
        if flight.try_close(engine, || Outcome::Absent) {
            if let Some(key) = key {
                engine.put_absence(placeholder.hash(), key, absence, |view| {
                    find_occupant(view, placeholder)
                });
            }
            remove_placeholder(engine, placeholder);
            flight.end(engine, || Outcome::Absent);
        }
        self.has_ended = true;
    }

    /// Ends the load with an error, which goes to the waiters and is not stored.
    pub(crate) fn fail<E: Send + Sync + 'static>(mut self, error: Arc<E>) -> Arc<E> {
        self.end_in_failure(Outcome::Failed(error.clone()));
        error
    }

    /// Gives up a load whose loader has not started. This is not counted as a failure.
    pub(crate) fn cancel_unstarted(mut self) {
        self.give_up(Outcome::Abandoned);
    }

    #[cold]
    fn end_in_failure(&mut self, outcome: Outcome<V>) {
        note_failure(&self.engine, self.reservation.node());
        self.count(Counter::LoadFailures, None);
        self.give_up(outcome);
    }

    fn give_up(&mut self, outcome: Outcome<V>) {
        let _awaited = callback::enter_awaited();
        self.has_ended = true;
        let engine = &*self.engine;
        let flight = self.reservation.payload();
        if flight.try_close(engine, || outcome.clone()) {
            remove_placeholder(engine, self.reservation.node());
            flight.end(engine, || outcome);
        }
    }

    fn count(&self, counter: Counter, now: Option<Moment>) {
        if self.engine.records_stats() {
            count_load(&self.engine, counter, self.started, now);
        }
    }
}

impl<R: Deref<Target = Engine<K, V>>, K, V> Drop for Leader<R, K, V> {
    #[inline]
    fn drop(&mut self) {
        if !self.has_ended {
            self.end_in_failure(Outcome::Abandoned);
        }
    }
}

/// Runs `work` on the stale entry to which `placeholder` is attached, if there is one.
fn with_stale_entry<'s>(
    engine: &'s RawEngine,
    placeholder: NodeRef<'_>,
    work: impl FnOnce(&View<'s>, &mut PendingWork<'s>, Found<'_>),
) {
    if engine.loads().has_stale_window() {
        let mut pending = PendingWork::new(engine);
        let view = engine.view(Scope::Metadata);
        if let Some(stale) =
            find_occupant(&view, placeholder).filter(|found| found.node() != placeholder)
        {
            work(&view, &mut pending, stale);
        }
    }
}

/// Starts the pause in which `fetch` answers from the stale entry without asking the source.
fn note_failure(engine: &RawEngine, placeholder: NodeRef<'_>) {
    with_stale_entry(engine, placeholder, |_, _, stale| {
        if let Some((state, now)) =
            stale.node().stale_state().zip(engine.catch_panic(|| engine.time().now()))
        {
            state.note_failure(now, engine.loads().backoff);
        }
    });
}

fn count_load(engine: &RawEngine, counter: Counter, started: Option<Moment>, now: Option<Moment>) {
    let now = || now.or_else(|| engine.catch_panic(|| engine.time().now()));
    let took = started.and_then(|started| Some(now()?.since(started)));
    let view = engine.view(Scope::Metadata);
    engine.count(&view, counter, 1);
    engine.count(&view, Counter::LoadMicroseconds, took.map_or(0, |took| took.0.div_ceil(1_000)));
}
