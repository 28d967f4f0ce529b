//! The callers who wait for another caller's load, blocking or not.
//!
//! Most loads have none, so a flight only has a bit for them, and their lists are in a map beside the index.
//!
//! If a leader gives up, one waiter is woken, and the first to be polled becomes the *successor*. It looks the key up again,
//! and moves the whole list to the flight that it then leads or joins. If there is none, it wakes the others.
//!
//! No user code runs under any mutex here.

use std::any::Any;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{mem, ptr};

use crate::engine::node::Flight;
use crate::sys::callback::Incidents;
use crate::sys::sync::{Mutex, MutexGuard, lock, sized};
use crate::sys::time::Moment;

const STRIPES: usize = sized(31, 1);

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

/// The lists of each flight that has waiters, by its address.
type Stripe<V> = BTreeMap<usize, Vec<Arc<WaitList<V>>>>;

/// The wait lists of one cache.
pub(in crate::engine) struct WaitLists<V>([Mutex<Stripe<V>>; STRIPES]);

impl<V> Default for WaitLists<V> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

/// The waiters own their list, so its outcome does not outlive them.
struct WaitList<V> {
    state: Mutex<ListState<V>>,
    incidents: Arc<Incidents>,
}

struct ListState<V> {
    outcome: Option<Outcome<V>>,
    needs_successor: bool,
    wakers: BTreeMap<u64, Waker>,
    last_number: u64,
}

impl<V> WaitLists<V> {
    fn stripe(&self, flight: &Flight) -> (MutexGuard<'_, Stripe<V>>, usize) {
        let address = ptr::from_ref(flight).addr();
        (lock(&self.0[address % self.0.len()]), address)
    }

    /// Makes the caller a waiter, unless the flight has no leader.
    pub(super) fn join(&self, flight: &Flight, incidents: &Arc<Incidents>) -> Option<Waiter<V>> {
        let (mut stripe, address) = self.stripe(flight);
        if !flight.try_add_waiters() {
            return None;
        }
        let lists = stripe.entry(address).or_insert_with(|| {
            let wakers = BTreeMap::new();
            let state = ListState { outcome: None, needs_successor: false, wakers, last_number: 0 };
            vec![Arc::new(WaitList { state: Mutex::new(state), incidents: Arc::clone(incidents) })]
        });
        let list = Arc::clone(&lists[0]);
        let mut state = lock(&list.state);
        state.last_number += 1;
        let number = state.last_number;
        drop(state);
        Some(Waiter { list, number, is_successor: false, started: flight.started() })
    }

    /// If `waiter` is a successor, this moves the other waiters of its list to `flight`.
    pub(super) fn move_others(&self, waiter: &mut Waiter<V>, flight: &Flight) {
        let (mut stripe, address) = self.stripe(flight);
        if waiter.is_successor && flight.try_add_waiters() {
            stripe.entry(address).or_default().push(Arc::clone(&waiter.list));
            waiter.is_successor = false;
        }
    }

    /// Ends a load, and gives `outcome` to its waiters if there are any. Returns what [`Flight::end`] does.
    pub(super) fn end(&self, flight: &Flight, outcome: &dyn Fn() -> Outcome<V>) -> bool {
        let (mut stripe, address) = self.stripe(flight);
        let must_remove = flight.end();
        let lists = stripe.remove(&address);
        drop(stripe);
        for list in lists.into_iter().flatten() {
            match list.incidents.catch_panic(outcome) {
                None | Some(Outcome::Abandoned) => {
                    let mut state = lock(&list.state);
                    state.needs_successor = true;
                    list.wake_first(state);
                }
                Some(outcome) => list.wake_all(outcome),
            }
        }
        must_remove
    }
}

impl<V> WaitList<V> {
    fn wake_first(&self, mut state: MutexGuard<'_, ListState<V>>) {
        let first = state.wakers.pop_first();
        drop(state);
        if let Some((_, waker)) = first {
            self.incidents.catch_panic(|| waker.wake());
        }
    }

    fn wake_all(&self, outcome: Outcome<V>) {
        let mut state = lock(&self.state);
        debug_assert!(state.outcome.is_none(), "a list gets one outcome");
        state.outcome = Some(outcome);
        let wakers = mem::take(&mut state.wakers);
        drop(state);
        for waker in wakers.into_values() {
            self.incidents.catch_panic(|| waker.wake());
        }
    }
}

/// A future for the outcome of another caller's load. After [`Outcome::Abandoned`], it is to be passed to the next
/// attempt to load, or dropped.
pub(crate) struct Waiter<V> {
    list: Arc<WaitList<V>>,
    number: u64,
    /// Whether the other waiters of the list now depend on this one.
    is_successor: bool,
    /// When the load began, if the cache times its loads.
    pub(crate) started: Moment,
}

impl<V> Future for Waiter<V> {
    type Output = Outcome<V>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome<V>> {
        let this = self.get_mut();
        // Wakers are user code, so they are cloned before the lock and dropped after it.
        let _replaced;
        let waker = context.waker().clone();
        let mut state = lock(&this.list.state);
        if let Some(outcome) = &state.outcome {
            return Poll::Ready(outcome.clone());
        }
        if mem::take(&mut state.needs_successor) {
            this.is_successor = true;
            _replaced = state.wakers.remove(&this.number);
            return Poll::Ready(Outcome::Abandoned);
        }
        _replaced = state.wakers.insert(this.number, waker);
        Poll::Pending
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        if self.is_successor {
            return self.list.wake_all(Outcome::Abandoned);
        }
        let _own_waker;
        let mut state = lock(&self.list.state);
        _own_waker = state.wakers.remove(&self.number);
        // This may be the waiter that was woken to take over.
        if state.needs_successor {
            self.list.wake_first(state);
        }
    }
}
