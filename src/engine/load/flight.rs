//! What a placeholder carries: the load in flight, and the callers who wait for it, blocking or not.
//!
//! An update of a key with no value *holds* the key's placeholder, so that a write or removal supersedes it
//! as it would a load. Loads do not wait for it: they lead the same flight. But one that ends during the hold
//! stores nothing, since it may have read the source before the update changed that.
//!
//! The mutexes here are shared only by callers of one key, and no user code runs under them.

use std::any::Any;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::engine::RawEngine;
use crate::sys::runtime::RunningOn;
use crate::sys::sync::{Mutex, MutexGuard, lock};
use crate::sys::time::Moment;

/// How a load ended.
pub(crate) enum Outcome<V> {
    Value(Arc<V>),
    /// The source has no value.
    Absent,
    Failed(Arc<dyn Any + Send + Sync>),
    /// The loader panicked, was cancelled or gave no answer, so a waiter must take over.
    Abandoned,
}

impl<V> Clone for Outcome<V> {
    fn clone(&self) -> Self {
        match self {
            Self::Value(value) => Self::Value(Arc::clone(value)),
            Self::Absent => Self::Absent,
            Self::Failed(error) => Self::Failed(Arc::clone(error)),
            Self::Abandoned => Self::Abandoned,
        }
    }
}

/// What a loader answered: a value, that there is none, or an error.
pub(crate) type Answer<V, E> = Result<Option<V>, Arc<E>>;

impl<V: Clone> Outcome<V> {
    /// The answer for a waiter whose errors are `E`, or `None` if it must load for itself.
    pub(crate) fn into_answer<E: Send + Sync + 'static>(self) -> Option<Answer<V, E>> {
        match self {
            Self::Value(value) => Some(Ok(Some(Arc::unwrap_or_clone(value)))),
            Self::Absent => Some(Ok(None)),
            Self::Failed(error) => error.downcast().ok().map(Err),
            Self::Abandoned => None,
        }
    }
}

pub(crate) struct Flight<V> {
    pub(crate) running_on: RunningOn,
    state: Mutex<State<V>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Only an update needs the placeholder.
    Idle,
    Loading,
    /// The leader has its answer, and is replacing or removing the placeholder.
    Closing,
    Ended,
}

struct State<V> {
    phase: Phase,
    holds: u32,
    /// When the load began, if the cache times its loads.
    started: Moment,
    /// The outcome goes to a list that the waiters own, so it does not outlive them.
    waiters: Option<Arc<Mutex<WaitList<V>>>>,
}

struct WaitList<V> {
    outcome: Option<Outcome<V>>,
    wakers: BTreeMap<u64, Waker>,
    waiters: u64,
}

/// What a caller who needs a value has become on finding a flight.
pub(crate) enum Joined<V> {
    Leader,
    Waiter(Waiter<V>),
}

impl<V> Flight<V> {
    /// A flight that the caller leads.
    pub(crate) fn loading(started: Moment) -> Self {
        Self::with(State { phase: Phase::Loading, holds: 0, started, waiters: None })
    }

    /// A flight that the caller holds.
    pub(crate) fn held() -> Self {
        Self::with(State { phase: Phase::Idle, holds: 1, started: Moment::START, waiters: None })
    }

    fn with(state: State<V>) -> Self {
        Self { running_on: RunningOn::default(), state: Mutex::new(state) }
    }

    /// Leads the flight from `now` or waits for its leader, unless it has ended.
    ///
    /// # Panics
    ///
    /// If this thread is inside the loader, which would then wait for itself.
    pub(crate) fn join(&self, now: Moment) -> Option<Joined<V>> {
        assert!(
            !self.running_on.is_this_thread(),
            "a loader asked the cache to load the key that it is itself loading, which would wait for ever"
        );
        let state = &mut *lock(&self.state);
        match state.phase {
            Phase::Idle => {
                (state.phase, state.started) = (Phase::Loading, now);
                Some(Joined::Leader)
            }
            Phase::Loading | Phase::Closing => {
                let new = || WaitList { outcome: None, wakers: BTreeMap::new(), waiters: 0 };
                let list = state.waiters.get_or_insert_with(|| Arc::new(Mutex::new(new())));
                let mut locked = lock(list);
                locked.waiters += 1;
                let list = Arc::clone(list);
                let number = locked.waiters;
                Some(Joined::Waiter(Waiter { list, number, started: state.started }))
            }
            Phase::Ended => None,
        }
    }

    /// Keeps the placeholder in its place for an update. Returns false if it is on its way out.
    pub(crate) fn try_hold(&self) -> bool {
        let mut state = lock(&self.state);
        let is_open = matches!(state.phase, Phase::Idle | Phase::Loading);
        state.holds += u32::from(is_open);
        is_open
    }

    /// Ends a hold. Returns whether the caller is to remove the placeholder.
    pub(crate) fn release_hold(&self) -> bool {
        let mut state = lock(&self.state);
        state.holds -= 1;
        let is_last = state.holds == 0 && state.phase == Phase::Idle;
        if is_last {
            state.phase = Phase::Ended;
        }
        is_last
    }

    /// Starts to end the load. If this returns true, the leader must replace or remove the placeholder and then call
    /// [`Flight::end`]. It returns false if an update holds the placeholder, in which case the waiters have been given
    /// `outcome` and the leader stores nothing.
    #[inline]
    pub(crate) fn try_close(
        &self,
        engine: &RawEngine,
        outcome: impl FnOnce() -> Outcome<V>,
    ) -> bool {
        let mut state = lock(&self.state);
        let is_closing = state.holds == 0;
        if is_closing {
            state.phase = Phase::Closing;
        } else {
            Self::deliver(state, Phase::Idle, engine, outcome);
        }
        is_closing
    }

    /// Ends a load whose placeholder has left.
    pub(crate) fn end(&self, engine: &RawEngine, outcome: impl FnOnce() -> Outcome<V>) {
        Self::deliver(lock(&self.state), Phase::Ended, engine, outcome);
    }

    /// Moves the flight to `phase` and wakes its waiters. `outcome` is called only if there are any.
    fn deliver(
        mut state: MutexGuard<'_, State<V>>,
        phase: Phase,
        engine: &RawEngine,
        outcome: impl FnOnce() -> Outcome<V>,
    ) {
        state.phase = phase;
        let Some(list) = state.waiters.take() else { return };
        drop(state);
        let outcome = engine.catch_panic(outcome).unwrap_or(Outcome::Abandoned);
        let wakers = {
            let mut list = lock(&list);
            list.outcome = Some(outcome);
            std::mem::take(&mut list.wakers)
        };
        wakers.into_values().for_each(|waker| _ = engine.catch_panic(|| waker.wake()));
    }
}

/// A future for the outcome of another caller's load. Dropping it unregisters its waker.
pub(crate) struct Waiter<V> {
    list: Arc<Mutex<WaitList<V>>>,
    number: u64,
    /// When the load began, if the cache times its loads.
    pub(crate) started: Moment,
}

impl<V> Future for Waiter<V> {
    type Output = Outcome<V>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome<V>> {
        // Wakers are user code, so they are cloned before the lock and dropped after it.
        let (waker, _replaced);
        waker = context.waker().clone();
        let mut list = lock(&self.list);
        if let Some(outcome) = &list.outcome {
            return Poll::Ready(outcome.clone());
        }
        _replaced = list.wakers.insert(self.number, waker);
        Poll::Pending
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        let _waker = lock(&self.list).wakers.remove(&self.number);
    }
}
