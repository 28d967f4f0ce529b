//! The callers who wait for another caller's load, blocking or not.
//!
//! Most loads have none, so a flight only has a bit for them, and their lists are in a map beside the index.
//!
//! If a leader gives up, one waiter is woken, and the first to be polled becomes the *successor*. It looks the key up again,
//! and moves the whole list to the flight that it then leads or joins. If there is none, it wakes the others. The waiter
//! that was woken may be a future that its task has set aside, so the next sweep wakes every waiter of a list that still
//! has no successor.
//!
//! No user code runs under any mutex here. Wakers are user code, so those that are dropped are declared before the lock.

use std::any::Any;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::{mem, ptr};

use crate::engine::node::{Flight, PlaceholderIs};
use crate::engine::sweeper::SweepSignal;
use crate::sys::callback::{self, Incidents};
use crate::sys::sync::{Mutex, MutexGuard, lock, sized};
use crate::sys::time::{Deadline, Moment};
use crate::sys::trace::Trace;
use crate::tags::LogMark;

const STRIPES: usize = sized(31, 1);

/// A value or an error. Its type is erased, so that the wait lists are compiled once and not for each type of value.
type Erased = Arc<dyn Any + Send + Sync>;

/// How an engine erases the type of a value, and gets it back. Only its constructor has the bounds that this takes.
pub(in crate::engine) struct Erasure<V> {
    pub(super) erase: fn(V) -> Erased,
    pub(super) restore: fn(Erased) -> Arc<V>,
}

impl<V: Send + Sync + 'static> Default for Erasure<V> {
    fn default() -> Self {
        Self {
            erase: |value| Arc::new(value),
            restore: |value| value.downcast().expect("an engine's loads have one type of value"),
        }
    }
}

/// How long a loaded value or absence holds, and for whom.
#[derive(Clone, Copy)]
pub(crate) struct Validity {
    pub(super) deadline: Deadline,
    /// A waiter who came after this knows that one of its tags has been invalidated, and must load for itself.
    pub(super) last_mark: LogMark,
}

/// How a load ended.
#[derive(Clone)]
pub(crate) enum Outcome {
    Value(Erased, Validity),
    /// The source has no value.
    Absent(Validity),
    Failed(Erased),
    /// The loader panicked, was cancelled or gave no answer, so a waiter must take over.
    Abandoned,
}

/// The lists of each flight that has waiters, by its address. Callers join the first, and successors bring further ones.
type Stripe = BTreeMap<usize, Vec<Arc<WaitList>>>;

/// The wait lists of one cache.
#[derive(Default)]
pub(in crate::engine) struct WaitLists {
    stripes: [Mutex<Stripe>; STRIPES],
    /// Those whose leaders have given up since the last sweep.
    abandoned: Mutex<Vec<Weak<WaitList>>>,
}

/// The waiters own their list, so its outcome does not outlive them.
struct WaitList {
    state: Mutex<ListState>,
    incidents: Arc<Incidents>,
}

#[derive(Default)]
struct ListState {
    outcome: Option<Outcome>,
    needs_successor: bool,
    /// Whether a waiter is inside a callback, and so may be holding up the sweeper.
    may_block_sweeps: bool,
    wakers: BTreeMap<u64, Waker>,
    last_number: u64,
    /// The span of the load, once it has one.
    load: Trace,
    /// The spans of the waiters that have one. Each waiter has another clone.
    callers: BTreeMap<u64, Trace>,
}

impl WaitLists {
    fn stripe(&self, flight: &Flight) -> (MutexGuard<'_, Stripe>, usize) {
        let address = ptr::from_ref(flight).addr();
        (lock(&self.stripes[address % self.stripes.len()]), address)
    }

    /// The lists of a flight, of which there is at least one, unless it has no leader.
    fn with_lists<R>(
        &self,
        flight: &Flight,
        incidents: &Arc<Incidents>,
        work: impl FnOnce(&[Arc<WaitList>]) -> R,
    ) -> Option<R> {
        let (mut stripe, address) = self.stripe(flight);
        let new_list = || {
            vec![Arc::new(WaitList { state: Mutex::default(), incidents: Arc::clone(incidents) })]
        };
        flight.try_add_waiters().then(|| work(stripe.entry(address).or_insert_with(new_list)))
    }

    /// Makes the caller a waiter, unless the flight has no leader.
    pub(super) fn join(
        &self,
        flight: &Flight,
        incidents: &Arc<Incidents>,
        tag_mark: Option<LogMark>,
    ) -> Option<Waiter> {
        let caller = Trace::current();
        let (list, number, load) = self.with_lists(flight, incidents, |lists| {
            let mut state = lock(&lists[0].state);
            state.may_block_sweeps |= callback::is_running();
            state.last_number += 1;
            let number = state.last_number;
            if caller.is_enabled() {
                state.callers.insert(number, caller.clone());
            }
            (Arc::clone(&lists[0]), number, state.load.clone())
        })?;
        let waiter = Waiter {
            list,
            number,
            is_successor: false,
            started: flight.started(),
            caller,
            tag_mark,
        };
        load.follows_from(&waiter.caller);
        Some(waiter)
    }

    /// Links the span of a flight's load to those of its waiters, and of any that join it later.
    pub(super) fn link(&self, flight: &Flight, incidents: &Arc<Incidents>, load: &Trace) {
        let mut callers = Vec::new();
        let _replaced = self.with_lists(flight, incidents, |lists| {
            for list in lists {
                callers.extend(lock(&list.state).callers.values().cloned());
            }
            mem::replace(&mut lock(&lists[0].state).load, load.clone())
        });
        callers.iter().for_each(|caller| load.follows_from(caller));
    }

    pub(super) fn has_waiters(&self, flight: &Flight) -> bool {
        let (stripe, address) = self.stripe(flight);
        stripe
            .get(&address)
            .is_some_and(|lists| lists.iter().any(|list| Arc::strong_count(list) > 1))
    }

    /// Moves the other waiters of a successor's list to `flight`. If that has no leader any more, they are woken instead.
    pub(super) fn move_others(&self, mut successor: Waiter, flight: &Flight) {
        debug_assert!(successor.is_successor);
        let (mut stripe, address) = self.stripe(flight);
        if flight.try_add_waiters() {
            stripe.entry(address).or_default().push(Arc::clone(&successor.list));
            successor.is_successor = false;
        }
    }

    /// Ends a load, and gives `outcome` to its waiters if there are any.
    pub(super) fn end(
        &self,
        flight: &Flight,
        outcome: &dyn Fn() -> Outcome,
        signal: &SweepSignal,
    ) -> PlaceholderIs {
        let (mut stripe, address) = self.stripe(flight);
        let placeholder = flight.end();
        let Some(lists) = stripe.remove(&address) else { return placeholder };
        drop(stripe);
        let incidents = Arc::clone(&lists[0].incidents);
        let outcome = incidents.catch_panic(outcome).unwrap_or(Outcome::Abandoned);
        for list in &lists {
            match outcome {
                Outcome::Abandoned => self.seek_successor(list, signal),
                _ => list.finish(outcome.clone()),
            }
        }
        // This may be the last owner of the value or the error.
        incidents.catch_panic(|| drop((lists, outcome)));
        placeholder
    }

    fn seek_successor(&self, list: &Arc<WaitList>, signal: &SweepSignal) {
        lock(&list.state).needs_successor = true;
        let mut is_sweep_coming = signal.has_thread();
        if is_sweep_coming {
            lock(&self.abandoned).push(Arc::downgrade(list));
            is_sweep_coming = signal.request().is_ok();
        }
        let state = lock(&list.state);
        if is_sweep_coming && !state.may_block_sweeps {
            list.wake_first(state);
        } else {
            list.wake_all(state);
        }
    }

    /// Wakes all the waiters whose leader has given up, and of whom none has taken over yet.
    pub(in crate::engine) fn wake_abandoned(&self) {
        let abandoned = mem::take(&mut *lock(&self.abandoned));
        for list in abandoned.iter().filter_map(Weak::upgrade) {
            let state = lock(&list.state);
            if state.needs_successor {
                list.wake_all(state);
            }
        }
    }
}

impl WaitList {
    fn finish(&self, outcome: Outcome) {
        let mut state = lock(&self.state);
        debug_assert!(state.outcome.is_none(), "a list gets one outcome");
        state.outcome = Some(outcome);
        self.wake_all(state);
    }

    fn wake_first(&self, mut state: MutexGuard<'_, ListState>) {
        let first = state.wakers.pop_first();
        drop(state);
        if let Some((_, waker)) = first {
            self.incidents.catch_panic(|| waker.wake());
        }
    }

    fn wake_all(&self, mut state: MutexGuard<'_, ListState>) {
        let wakers = mem::take(&mut state.wakers);
        drop(state);
        for waker in wakers.into_values() {
            self.incidents.catch_panic(|| waker.wake());
        }
    }
}

/// A future for the outcome of another caller's load. After [`Outcome::Abandoned`], it is to be passed to the next
/// attempt to load, or dropped.
pub(crate) struct Waiter {
    list: Arc<WaitList>,
    number: u64,
    /// Whether the other waiters of the list now depend on this one.
    pub(super) is_successor: bool,
    /// When the load began, if the cache times its loads.
    pub(crate) started: Moment,
    caller: Trace,
    tag_mark: Option<LogMark>,
}

impl Future for Waiter {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let this = self.get_mut();
        let _replaced;
        let waker = context.waker().clone();
        let mut state = lock(&this.list.state);
        match &state.outcome {
            Some(Outcome::Value(_, validity) | Outcome::Absent(validity))
                if this.tag_mark > Some(validity.last_mark) =>
            {
                return Poll::Ready(Outcome::Abandoned);
            }
            Some(outcome) => return Poll::Ready(outcome.clone()),
            None => {}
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

impl Drop for Waiter {
    fn drop(&mut self) {
        if self.caller.is_enabled() {
            lock(&self.list.state).callers.remove(&self.number);
        }
        if self.is_successor {
            return self.list.finish(Outcome::Abandoned);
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
