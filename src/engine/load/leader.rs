//! Single-flight loading. The first caller to miss a key puts a *placeholder* node in the index and becomes the
//! *leader*, which runs the loader. Later callers find the placeholder and wait on its flight.
//!
//! A flight ends only after its placeholder has been removed or given up, so a caller that finds an ended flight
//! searches the index again.

use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;

use super::reservation::{Request, ReserveOutcome, find_occupant, remove_placeholder, try_reserve};
use super::stale::Absence;
use super::waiters::{Outcome, Validity, Waiter};
use crate::answer::Answer;
use crate::engine::index::{Found, View};
use crate::engine::node::{NodeRef, Pair, Placeholder, PlaceholderIs, Reserver, Trust};
use crate::engine::pending::PendingWork;
use crate::engine::reclaim::Scope;
use crate::engine::stats::Counter;
use crate::engine::update::TurnQueue;
use crate::engine::{Engine, RawEngine, tagged};
use crate::options::{Options, Temperature, WithOptions};
use crate::outcome::{Inserted, RemovalCause};
use crate::sys::callback;
use crate::sys::hash::KeyHash;
use crate::sys::runtime::RunningOn;
use crate::sys::sync::{Relaxed, fence_after_exchange};
use crate::sys::time::{Deadline, Moment, Span};
use crate::sys::trace::{Trace, Work};
use crate::tags::{EntryTags, OwnTags};

/// What a caller who has missed a key is to do.
pub(crate) enum LoadRole<R: Deref<Target = Engine<K, V>>, K, V> {
    /// No load is needed. The key now has a value or a cached absence.
    Found(Answer<V>),
    /// Another caller is loading the key, and this one waits for the outcome.
    Wait(Waiter),
    /// This caller must run the loader.
    Leader(Leader<R, K, V>),
}

/// A loader that [`Engine::try_load`] has not run.
pub(crate) struct NotReserved<F>(pub(crate) F);

/// The one caller that loads a key. If it is dropped first, a waiter becomes the leader.
pub(crate) struct Leader<R: Deref<Target = Engine<K, V>>, K, V> {
    engine: R,
    placeholder: Placeholder<K>,
    /// When the load began, if it is timed.
    pub(crate) started: Option<Moment>,
    trust: Trust,
    /// The updates of the key that were under way when the load began. It stores nothing until they have ended.
    earlier_updates: Option<Arc<TurnQueue<K>>>,
    key_bytes: u64,
    temperature: Temperature,
    /// The span of a load that its caller runs.
    trace: Trace,
    /// Whether dropping it is how its owner reports a failure, and not a sign that a caller has hung up.
    pub(crate) fails_if_dropped: bool,
    has_ended: bool,
}

impl<R: Deref<Target = Engine<K, V>>, K, V: Clone> LoadRole<R, K, V> {
    /// Looks the key up again, and then reserves it or joins the load that is in flight. `last` is the caller's waiter
    /// from an earlier attempt.
    pub(crate) fn new(
        engine: R,
        request: &Request<impl Fn(&K) -> bool, impl Fn() -> K>,
        last: Option<Waiter>,
    ) -> Self {
        // Any other waiter is dropped first, since that may drop an error. Other callers wait for a successor.
        let successor = last.filter(|waiter| waiter.is_successor);
        let _awaited = successor.as_ref().map(|_| callback::enter_awaited());
        let started = engine.start_of_load();
        let now = started.unwrap_or(Moment::START);
        let reserver = Reserver::Load { started: now };
        let mut spare = None;
        let placeholder = loop {
            let mut pending = PendingWork::new(&engine);
            pending.drop_only_own_values();
            let view = engine.view(Scope::Key(request.hash));
            let existing =
                match try_reserve(&engine, (&view, &mut pending), request, &mut spare, reserver) {
                    ReserveOutcome::Live(entry) => {
                        return Self::Found(Answer::fresh(
                            Some(entry.value().clone()),
                            entry.deadline(),
                        ));
                    }
                    ReserveOutcome::Absent(deadline) => {
                        return Self::Found(Answer::fresh(None, deadline));
                    }
                    ReserveOutcome::Reserved(placeholder) => break placeholder,
                    ReserveOutcome::AlreadyReserved(existing) => existing,
                    ReserveOutcome::Retry => continue,
                };
            if callback::interrupts_awaited_work() {
                // This thread is in a callback that interrupted a load, so waiting could deadlock. It runs the loader
                // itself, with a placeholder that is never linked, and so stores nothing.
                drop(view);
                break engine.new_placeholder(request.hash, (request.to_key)(), reserver).0;
            }
            let flight = existing.flight();
            assert!(
                !flight.running_on.is_this_thread(),
                "a loader asked the cache to load the key that it is itself loading, which would wait for ever"
            );
            if flight.try_lead(now) {
                break existing.share();
            }
            if let Some(waiter) =
                engine.wait_lists().join(flight, engine.incidents(), engine.tag_mark())
            {
                engine.hand_over(successor, existing.node);
                return Self::Wait(waiter);
            }
            if flight.has_ended() {
                remove_placeholder(&engine, existing.node);
            }
        };
        let mut leader = Leader::new(engine, placeholder, request.temperature);
        leader.key_bytes = request.key_bytes;
        leader.begin(started, &request.is_key);
        leader.engine.hand_over(successor, leader.placeholder.node());
        Self::Leader(leader)
    }
}

impl<K, V: Clone> Engine<K, V> {
    /// The answer for a waiter whose errors are `E`, or `None` if it must load for itself.
    pub(crate) fn answer_of<E: Send + Sync + 'static>(
        &self,
        outcome: Outcome,
    ) -> Option<Result<Answer<V>, Arc<E>>> {
        match outcome {
            Outcome::Value(value, Validity { deadline, .. }) => Some(Ok(Answer::fresh(
                Some(Arc::unwrap_or_clone((self.erasure.restore)(value))),
                deadline,
            ))),
            Outcome::Absent(Validity { deadline, .. }) => Some(Ok(Answer::fresh(None, deadline))),
            Outcome::Failed(error) => error.downcast().ok().map(Err),
            Outcome::Abandoned => None,
        }
    }

    /// Has the waiters behind a successor wait for the load of `placeholder`. If the key has a stale value they are woken
    /// instead, since some of them may now be answered with that.
    fn hand_over(&self, successor: Option<Waiter>, placeholder: NodeRef<'_>) {
        let Some((successor, flight)) = successor.zip(placeholder.flight()) else { return };
        let mut is_stale = false;
        with_stale_entry(self, placeholder, |_, _, _| is_stale = true);
        if !is_stale {
            self.wait_lists().move_others(successor, flight);
        }
    }

    /// The fast path of a blocking load that is not cold, for a key that it can reserve at once. In any other case it hands `load` back, and the
    /// caller goes on to [`LoadRole::new`].
    #[inline(always)]
    pub(crate) fn try_load<E, F>(
        &self,
        request: Request<impl Fn(&K) -> bool, impl Fn() -> K>,
        load: F,
    ) -> Result<Result<V, Arc<E>>, NotReserved<F>>
    where
        E: Send + Sync + 'static,
        F: FnOnce() -> Result<(V, Options), E>,
    {
        debug_assert_eq!(request.temperature, Temperature::Ordinary);
        let started = self.start_of_load();
        let reserver = Reserver::Load { started: started.unwrap_or(Moment::START) };
        let reserved = match self.try_reserve_vacancy(request.hash, &request.to_key, reserver) {
            None => self.try_reserve_once(&request, reserver),
            reserved => reserved,
        };
        let Some(placeholder) = reserved else { return Err(NotReserved(load)) };
        let mut leader = Leader::new(self, placeholder, Temperature::Ordinary);
        leader.begin(started, request.is_key);
        leader.start_trace();
        Ok(leader.run(request.to_key, load))
    }
}

impl<'s, K: Eq, V> Leader<&'s Engine<K, V>, K, V> {
    /// Stores an entry that a loader has brought without being asked, if the key has no value or load and is `still_wanted`
    /// once it has been reserved. `trust` is from the start of that loader.
    pub(in crate::engine) fn store_unasked(
        engine: &'s Engine<K, V>,
        hash: KeyHash,
        (key, copy): (K, K),
        (value, options): (V, Options),
        trust: Trust,
        still_wanted: impl FnOnce() -> bool,
    ) {
        let Some(mut leader) = Self::of_vacancy(engine, hash, copy) else { return };
        leader.begin(None, |stored| *stored == key);
        if !still_wanted() {
            return leader.cancel_unstarted();
        }
        let mut meta = engine.meta_for(&key, &value, options);
        meta.begun_with(trust);
        leader.store_unshared(Pair { key, value }, meta);
    }

    /// Becomes the leader of a key that has nothing at all in the index.
    pub(in crate::engine) fn of_vacancy(
        engine: &'s Engine<K, V>,
        hash: KeyHash,
        key: K,
    ) -> Option<Self> {
        let reserver = Reserver::Load { started: Moment::START };
        let (placeholder, mut node) = engine.new_placeholder(hash, key, reserver);
        loop {
            let mut pending = PendingWork::new(engine);
            let view = engine.view(Scope::Key(hash));
            let state =
                engine.locate(&view, hash, crate::engine::lookup::Purpose::Place, |stored| {
                    stored == placeholder.key()
                });
            let crate::engine::read::EntryState::Vacant(vacancy) = state else { return None };
            match engine.link_uncharged(&view, &mut pending, &vacancy, node) {
                Ok(()) => return Some(Self::new(engine, placeholder, Temperature::Ordinary)),
                Err(handed_back) => node = handed_back,
            }
        }
    }

    /// Stores a value that cannot be cloned for the waiters, who look the key up again.
    pub(in crate::engine) fn store_unshared(
        mut self,
        pair: Pair<K, V>,
        meta: crate::engine::node::EntryMeta,
    ) -> Inserted {
        let _awaited = callback::enter_awaited();
        let mut inserted = Inserted::Superseded;
        if self.close() {
            inserted = self.engine.fulfil(self.placeholder.node(), pair, meta);
        }
        self.end(&|_| Outcome::Abandoned);
        inserted
    }
}

impl<R: Deref<Target = Engine<K, V>>, K, V> Leader<R, K, V> {
    /// Starts a load whose placeholder has just been linked, or whose flight has just been taken over. This runs user
    /// code, which is why the leader must exist first: it ends the flight after a panic.
    #[inline(always)]
    fn begin(&mut self, started: Option<Moment>, is_key: impl Fn(&K) -> bool) {
        self.started = started;
        self.trust = self.engine.trust();
        // Pairs with the fence of an update's guard: either that update finds our placeholder, or we find its turn.
        fence_after_exchange();
        if let Some(turns) = self.engine.turns_if_any() {
            self.earlier_updates = turns.find(self.placeholder.node().hash(), &is_key);
        }
    }

    /// Runs a blocking loader, and ends the load with its result.
    #[inline(always)]
    fn run<E: Send + Sync + 'static>(
        &mut self,
        to_key: impl FnOnce() -> K,
        load: impl FnOnce() -> Result<(V, Options), E>,
    ) -> Result<V, Arc<E>>
    where
        V: Clone,
    {
        // This lets a loader that asks for its own key panic instead of deadlocking.
        let _awaited = callback::enter_awaited();
        let running = (self.running_on().mark(), self.trace.enter());
        let loaded = load();
        drop(running);
        match loaded {
            Ok((value, options)) => Ok(self.store(Pair { key: to_key(), value }, options).0),
            Err(error) => {
                let error = Arc::new(error);
                self.end_in_failure(Outcome::Failed(error.clone()));
                Err(error)
            }
        }
    }

    #[inline(always)]
    fn new(engine: R, placeholder: Placeholder<K>, temperature: Temperature) -> Self {
        Self {
            engine,
            placeholder,
            started: None,
            trust: Trust::FULL,
            earlier_updates: None,
            key_bytes: 0,
            temperature,
            trace: Trace::default(),
            fails_if_dropped: false,
            has_ended: false,
        }
    }

    pub(crate) fn key(&self) -> &K {
        self.placeholder.key()
    }

    pub(crate) fn engine(&self) -> &R {
        &self.engine
    }

    pub(crate) fn hash(&self) -> KeyHash {
        self.placeholder.node().hash()
    }

    pub(crate) fn temperature(&self) -> Temperature {
        self.temperature
    }

    pub(super) fn running_on(&self) -> &RunningOn {
        &self.placeholder.flight().running_on
    }

    /// Notes that this thread is running the loader, until the result is dropped. A loader that asks for its own key then
    /// panics instead of waiting for ever.
    pub(crate) fn enter(&self) -> impl Sized + '_ {
        (self.running_on().enter(), self.trace.enter())
    }

    /// Runs an async loader, and notes that during each poll.
    pub(crate) fn run_async<F: Future>(
        &self,
        mut load: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        let (running_on, trace) = (self.running_on(), &self.trace);
        std::future::poll_fn(move |context| {
            let _entered = (running_on.enter(), trace.enter());
            load.as_mut().poll(context)
        })
    }

    /// Gives a span to a load that its caller runs.
    #[inline(always)]
    pub(crate) fn start_trace(&mut self) {
        self.trace = self.engine.start_trace(Work::Load, [self.key()]);
        self.link_waiters_to(&self.trace);
    }

    #[inline(always)]
    pub(super) fn link_waiters_to(&self, trace: &Trace) {
        if trace.is_enabled() {
            self.engine.wait_lists().link(
                self.placeholder.flight(),
                self.engine.incidents(),
                trace,
            );
        }
    }

    /// A waiter for this very load.
    pub(crate) fn waiter(&self) -> Waiter {
        self.engine
            .wait_lists()
            .join(self.placeholder.flight(), self.engine.incidents(), self.trust.tag_mark)
            .expect("the flight has a leader")
    }

    pub(crate) fn has_waiters(&self) -> bool {
        self.engine.wait_lists().has_waiters(self.placeholder.flight())
    }

    /// Stores what the loader answered, unless that has been superseded, and gives it to every waiter.
    #[inline]
    pub(crate) fn finish<E: Send + Sync + 'static>(
        mut self,
        to_key: impl FnOnce() -> K,
        loaded: Result<WithOptions<Option<V>>, Arc<E>>,
    ) -> Result<Option<V>, Arc<E>>
    where
        V: Clone,
    {
        self.end_with(to_key, loaded)
    }

    /// As [`Leader::finish`], but if the weigher or the like panics, the waiters get the error from `on_panic`.
    pub(crate) fn finish_or<E: Send + Sync + 'static>(
        mut self,
        key: K,
        loaded: Result<WithOptions<Option<V>>, Arc<E>>,
        on_panic: impl FnOnce() -> Arc<E>,
    ) where
        V: Clone,
    {
        let incidents = Arc::clone(self.engine.incidents());
        incidents.catch_panic(|| drop(self.end_with(|| key, loaded)));
        if !self.has_ended {
            self.fail(on_panic());
        }
    }

    #[inline]
    fn end_with<E: Send + Sync + 'static>(
        &mut self,
        to_key: impl FnOnce() -> K,
        loaded: Result<WithOptions<Option<V>>, Arc<E>>,
    ) -> Result<Option<V>, Arc<E>>
    where
        V: Clone,
    {
        let _awaited = callback::enter_awaited();
        let WithOptions(value, options) =
            loaded.inspect_err(|error| self.end_in_failure(Outcome::Failed(error.clone())))?;
        let Some(value) = value else {
            self.finish_absent(to_key, options);
            return Ok(None);
        };
        Ok(Some(self.store(Pair { key: to_key(), value }, options.for_call(self.temperature)).0))
    }

    /// Stores the loaded value, unless a write or removal has superseded the load, and gives it to every waiter.
    pub(crate) fn succeed(mut self, key: K, value: V, options: Options) -> (V, Inserted)
    where
        V: Clone,
    {
        let _awaited = callback::enter_awaited();
        self.store(Pair { key, value }, options.for_call(self.temperature))
    }

    #[inline(always)]
    fn store(&mut self, mut pair: Pair<K, V>, options: Options) -> (V, Inserted)
    where
        V: Clone,
    {
        let engine = &*self.engine;
        let shared = pair.value.clone();
        let now = self.started.map(|_| engine.time().now());
        let terms = engine.terms_for(&pair.key, &pair.value, options, now);
        let took = now.zip(self.started).map(|(now, started)| now.since(started));
        let count = move |view: &View<'_>| engine.count_load(view, Counter::Loads, took);
        let deadline = terms.deadline();
        let may_store = self.close();
        if may_store && engine.is_usual(options) {
            match engine.try_fulfil(self.placeholder.node(), pair, terms, count) {
                Ok(()) => {
                    self.end(&|leader| leader.outcome_of(&shared, deadline, OwnTags::NONE));
                    return (shared, Inserted::New);
                }
                Err(handed_back) => pair = handed_back,
            }
        }
        crate::sys::memory::rarely();
        count(&engine.view(Scope::Metadata));
        let mut inserted = Inserted::Superseded;
        if may_store {
            let mut meta = engine.meta_from(terms, options);
            meta.begun_with(self.trust);
            inserted = engine.fulfil(self.placeholder.node(), pair, meta);
        }
        // A closure that borrowed `options` would keep them in memory on the fast path too.
        let own_tags = options.tags;
        self.end(&|leader| leader.outcome_of(&shared, deadline, own_tags));
        (shared, inserted)
    }

    /// What the waiters are given for a loaded value.
    #[cold]
    fn outcome_of(&self, value: &V, deadline: Deadline, own_tags: OwnTags) -> Outcome
    where
        V: Clone,
    {
        let engine = &*self.engine;
        let tags = || EntryTags::new(own_tags, &engine.tags_by_function(self.key(), value));
        let validity = Validity {
            deadline: deadline.min(self.trust.doubted_at),
            last_mark: engine.last_mark_for(self.trust, tags),
        };
        Outcome::Value((engine.erasure.erase)(value.clone()), validity)
    }

    /// Whether an update of the key is running, so that the load would store nothing if it ended now.
    pub(crate) fn overlaps_update(&self) -> bool {
        self.placeholder.flight().is_held() || self.has_earlier_update()
    }

    #[inline(always)]
    fn has_earlier_update(&self) -> bool {
        self.earlier_updates.as_ref().is_some_and(|queue| queue.is_open())
    }

    /// Starts to end the load. If this returns true, the caller must replace or remove the placeholder. Otherwise an update
    /// has overlapped the load, which so stores nothing.
    #[inline(always)]
    fn close(&self) -> bool {
        if !self.placeholder.flight().try_close() {
            return false;
        }
        if self.has_earlier_update() {
            remove_placeholder(&self.engine, self.placeholder.node());
            return false;
        }
        true
    }

    /// Ends the load after [`Leader::close`], and gives `outcome` to its waiters.
    #[inline(always)]
    fn end(&mut self, outcome: &dyn Fn(&Self) -> Outcome) {
        debug_assert!(!self.has_ended, "a load ends once");
        self.has_ended = true;
        let flight = self.placeholder.flight();
        if !flight.try_end_alone()
            && self.engine.wait_lists().end(flight, &|| outcome(self), &self.engine.signal)
                == PlaceholderIs::Unneeded
        {
            remove_placeholder(&self.engine, self.placeholder.node());
        }
    }

    /// Ends a load that found that the source has no value, and caches that if the cache or `options` say to.
    fn finish_absent(&mut self, to_key: impl FnOnce() -> K, options: Options) {
        let engine = &*self.engine;
        let placeholder = self.placeholder.node();
        let ttl = options.ttl.map_or(engine.loads().absence_ttl, |ttl| Span::new(Some(ttl)));
        let weight =
            options.weight.unwrap_or_else(|| engine.absence_weight(self.key_bytes, options));
        let temperature = options.for_call(self.temperature).temperature;
        let absence =
            Absence { ttl, weight, trust: self.trust, own_tags: options.tags, temperature };
        let key = (ttl != Span::ZERO).then(to_key);
        with_stale_entry(engine, placeholder, |view, pending, stale| {
            engine.remove_found(view, pending, stale, RemovalCause::Expired);
        });
        self.count(Counter::Absences);
        let mut deadline = Deadline::PASSED;
        if self.close() {
            if let Some(key) = key {
                deadline = engine.put_absence(placeholder, key, absence);
            }
            remove_placeholder(engine, placeholder);
        }
        let tags = || EntryTags::new(options.tags, tagged::of_absence(options.tags));
        self.end(&|leader| {
            Outcome::Absent(Validity {
                deadline,
                last_mark: leader.engine.last_mark_for(leader.trust, tags),
            })
        });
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
    fn end_in_failure(&mut self, outcome: Outcome) {
        let is_cancelled = matches!(outcome, Outcome::Abandoned)
            && !self.fails_if_dropped
            && !std::thread::panicking();
        note_failure(&self.engine, self.placeholder.node(), is_cancelled);
        self.count(Counter::LoadFailures);
        self.give_up(outcome);
    }

    fn give_up(&mut self, outcome: Outcome) {
        let _awaited = callback::enter_awaited();
        if self.close() {
            remove_placeholder(&self.engine, self.placeholder.node());
        }
        self.end(&|_| outcome.clone());
    }

    /// Counts a load that has ended with no value.
    fn count(&self, counter: Counter) {
        let engine = &*self.engine;
        let took = |started| Some(engine.catch_panic(|| engine.time().now())?.since(started));
        let took = self.started.and_then(took);
        engine.count_load(&engine.view(Scope::Metadata), counter, took);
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

impl RawEngine {
    #[inline(always)]
    fn count_load(&self, view: &View<'_>, counter: Counter, took: Option<Span>) {
        self.count(view, counter, 1);
        if let Some(took) = took {
            self.count(view, Counter::LoadMicroseconds, took.0.div_ceil(1_000));
        }
    }

    /// The time, if this cache times its loads.
    #[inline]
    fn start_of_load(&self) -> Option<Moment> {
        (self.records_stats() || self.loads().slow_after != Span::FOREVER)
            .then(|| self.time().now())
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
        pending.drop_only_own_values();
        let view = engine.view(Scope::Metadata);
        if let Some(stale) =
            find_occupant(&view, placeholder).filter(|found| found.node() != placeholder)
        {
            work(&view, &mut pending, stale);
        }
    }
}

/// Starts the pause in which callers are answered from the stale entry without asking the source. One cancellation says
/// nothing about the source, since any caller may hang up.
fn note_failure(engine: &RawEngine, placeholder: NodeRef<'_>, is_cancelled: bool) {
    with_stale_entry(engine, placeholder, |_, _, stale| {
        if let Some(state) = stale.node().stale_state()
            && (!is_cancelled || state.has_cancelled_load.swap(true, Relaxed))
            && let Some(now) = engine.catch_panic(|| engine.time().now())
        {
            state.note_failure(now, engine.loads().backoff);
        }
    });
}
