//! Single-flight loading. The first caller to miss a key puts a *placeholder* node in the index and becomes the
//! *leader*, which runs the loader. Later callers find the placeholder and wait on its flight.
//!
//! A flight ends only after its placeholder has been removed or given up, so a caller that finds an ended flight
//! searches the index again.

mod end;
pub(super) mod role;
mod unasked;

use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;

use super::reservation::find_occupant;
use super::waiters::{Outcome, Waiter};
use crate::engine::index::{Found, View};
use crate::engine::node::{NodeRef, Pair, Placeholder, Trust};
use crate::engine::pending::PendingWork;
use crate::engine::reclaim::Scope;
use crate::engine::update::TurnQueue;
use crate::engine::{Engine, RawEngine};
use crate::options::{Options, Temperature};
use crate::sys::callback;
use crate::sys::hash::KeyHash;
use crate::sys::runtime::RunningOn;
use crate::sys::sync::fence_after_exchange;
use crate::sys::time::Moment;
use crate::sys::trace::{Trace, Work};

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
