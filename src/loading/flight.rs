//! One load in flight, and the callers who wait for it, blocking or not.
//!
//! Its mutexes are shared only by those callers, and no user code runs under them.

use std::any::Any;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use crate::callback::contain;
use crate::sync::thread_number;
use crate::sync::{Mutex, Relaxed, advisory, lock, thread};

/// How a load ended.
pub(super) enum Outcome<V> {
    Value(Arc<V>),
    Failed(Arc<dyn Any + Send + Sync>),
    /// The loader panicked, was cancelled or stored nothing, so a waiter must take over.
    Abandoned,
}

impl<V> Clone for Outcome<V> {
    fn clone(&self) -> Self {
        match self {
            Self::Value(value) => Self::Value(Arc::clone(value)),
            Self::Failed(error) => Self::Failed(Arc::clone(error)),
            Self::Abandoned => Self::Abandoned,
        }
    }
}

impl<V: Clone> Outcome<V> {
    /// The result for a waiter whose errors are `E`, or `None` if it must load for itself.
    pub(super) fn into_result<E: Send + Sync + 'static>(self) -> Option<Result<V, Arc<E>>> {
        match self {
            Self::Value(value) => Some(Ok(Arc::unwrap_or_clone(value))),
            Self::Failed(error) => error.downcast().ok().map(Err),
            Self::Abandoned => None,
        }
    }
}

pub(super) struct Flight<V> {
    /// The thread that is running the loader at this moment, or 0.
    running_on: advisory::AtomicUsize,
    state: Mutex<State<V>>,
}

enum State<V> {
    NoWaiters,
    /// The outcome goes to a list that the waiters own, so it does not outlive them.
    HasWaiters(Arc<Mutex<WaitList<V>>>),
    Ended,
}

struct WaitList<V> {
    outcome: Option<Outcome<V>>,
    wakers: BTreeMap<u64, Waker>,
    waiters: u64,
}

impl<V> Default for Flight<V> {
    fn default() -> Self {
        Self { running_on: 0.into(), state: Mutex::new(State::NoWaiters) }
    }
}

impl<V> Flight<V> {
    /// Notes that this thread is running the loader, until the result is dropped.
    pub(super) fn run_here(&self) -> impl Drop + '_ {
        struct Running<'f>(&'f advisory::AtomicUsize);

        impl Drop for Running<'_> {
            fn drop(&mut self) {
                self.0.store(0, Relaxed);
            }
        }

        self.running_on.store(thread_number(), Relaxed);
        Running(&self.running_on)
    }

    /// Joins the waiters, unless the flight has ended.
    ///
    /// # Panics
    ///
    /// If this thread is inside the loader, which would then wait for itself.
    pub(super) fn join(&self) -> Option<Waiter<V>> {
        assert!(
            self.running_on.load(Relaxed) != thread_number(),
            "a loader asked the cache to load the key that it is itself loading, which would wait for ever"
        );
        let mut state = lock(&self.state);
        if let State::NoWaiters = *state {
            let list = WaitList { outcome: None, wakers: BTreeMap::new(), waiters: 0 };
            *state = State::HasWaiters(Arc::new(Mutex::new(list)));
        }
        let State::HasWaiters(list) = &*state else { return None };
        let mut locked = lock(list);
        locked.waiters += 1;
        Some(Waiter { list: Arc::clone(list), number: locked.waiters })
    }

    /// Ends the flight. `outcome` is asked only if someone is waiting.
    pub(super) fn end(&self, outcome: impl FnOnce() -> Outcome<V>) {
        let state = std::mem::replace(&mut *lock(&self.state), State::Ended);
        if let State::HasWaiters(list) = state {
            let outcome = contain(outcome).unwrap_or(Outcome::Abandoned);
            let wakers = {
                let mut list = lock(&list);
                list.outcome = Some(outcome);
                std::mem::take(&mut list.wakers)
            };
            wakers.into_values().for_each(|waker| _ = contain(|| waker.wake()));
        }
    }
}

/// A place among a flight's waiters. Dropping it gives that up.
pub(super) struct Waiter<V> {
    list: Arc<Mutex<WaitList<V>>>,
    number: u64,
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

impl<V> Waiter<V> {
    /// Blocks until the flight ends, or returns `None` at `deadline`.
    pub(super) fn wait(mut self, deadline: Option<Instant>) -> Option<Outcome<V>> {
        struct Unpark(thread::Thread);

        impl Wake for Unpark {
            fn wake(self: Arc<Self>) {
                self.0.unpark();
            }
        }

        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            if let Poll::Ready(outcome) = Pin::new(&mut self).poll(&mut Context::from_waker(&waker))
            {
                return Some(outcome);
            }
            match deadline {
                Some(deadline) => {
                    thread::park_timeout(deadline.checked_duration_since(Instant::now())?)
                }
                None => thread::park(),
            }
        }
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        let _waker = lock(&self.list).wakers.remove(&self.number);
    }
}
