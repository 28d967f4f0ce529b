//! One cache's refresh workers: how many there are, what they have in hand, and their end.
//!
//! Only the sweeper and the workers take its mutex, and no user code runs under it.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::Worker;
use crate::callback::{self, contain};
use crate::expiry::Span;
use crate::hash::KeyHash;
use crate::memory::{OnceBox, ProcessLocal};
use crate::store::Store;
use crate::sync::{Condvar, Mutex, lock};

/// How long dropping the cache waits for refresh functions to return. One that takes longer is left
/// to finish by itself, holding nothing but its copies of one key and value.
const LAST_WAIT: Duration = Duration::from_secs(1);

/// Starts a worker, and returns its thread if it has one.
type Start<K, V> = Box<dyn Fn(Worker<K, V>) -> Option<JoinHandle<()>> + Send + Sync>;

/// When entries come due, and how to get workers for them.
pub(crate) struct Plan<K, V> {
    pub(crate) after: Duration,
    pub(crate) min_hits: u64,
    pub(crate) workers: usize,
    pub(crate) start: Start<K, V>,
}

pub(crate) struct Crew<K, V> {
    pub(crate) after: Span,
    pub(crate) min_hits: u64,
    most_workers: usize,
    start: Start<K, V>,
    store: OnceBox<Weak<Store<K, V>>>,
    /// A forked child starts with no workers, and never waits for its parent's or joins them.
    state: ProcessLocal<Arc<PoolState<K, V>>>,
}

/// What the workers of one process share.
pub(super) struct PoolState<K, V> {
    pub(super) books: Mutex<Books<K, V>>,
    pub(super) changed: Condvar,
}

pub(super) struct Books<K, V> {
    /// Dangles once the cache has been dropped.
    pub(super) store: Weak<Store<K, V>>,
    /// The workers that hold a strong reference to the store at this moment.
    pub(super) inside: usize,
    pub(super) workers: usize,
    /// Whether the sweeper has found entries waiting since a worker last looked for some.
    pub(super) is_called: bool,
    /// The hashes that workers have, and whether each has come up again meanwhile.
    pub(super) in_hand: BTreeMap<KeyHash, bool>,
    threads: Vec<JoinHandle<()>>,
}

impl<K, V> Crew<K, V> {
    pub(crate) fn new(plan: Plan<K, V>) -> Arc<Self> {
        Arc::new(Self {
            after: Span::new(Some(plan.after)),
            min_hits: plan.min_hits,
            most_workers: plan.workers,
            start: plan.start,
            store: OnceBox::default(),
            state: ProcessLocal::default(),
        })
    }

    /// Gives the workers their store. It must come before the first sweep.
    pub(crate) fn attach(self: Arc<Self>, store: &Arc<Store<K, V>>) -> RefreshGuard<K, V> {
        self.store.get_or_init(|| Arc::downgrade(store));
        RefreshGuard(self)
    }

    fn state(&self) -> &Arc<PoolState<K, V>> {
        self.state.get_or_init(|| {
            let books = Books {
                store: self.store.get().cloned().unwrap_or_default(),
                inside: 0,
                workers: 0,
                is_called: false,
                in_hand: BTreeMap::new(),
                threads: Vec::new(),
            };
            Arc::new(PoolState { books: Mutex::new(books), changed: Condvar::new() })
        })
    }

    /// Sees that workers come to `waiting` entries. It never waits for a refresh.
    pub(crate) fn call(&self, waiting: usize) {
        let state = self.state();
        let mut books = lock(&state.books);
        books.is_called |= waiting > 0;
        let hired = waiting.min(self.most_workers - books.workers);
        books.workers += hired;
        drop(books);
        for number in 0..hired {
            if let Some(Some(thread)) =
                contain(|| (self.start)(Worker::new(Arc::clone(state), number)))
            {
                let threads = &mut lock(&state.books).threads;
                threads.retain(|thread| !thread.is_finished());
                threads.push(thread);
            }
        }
    }
}

/// Held by the cache's handles. Dropping it makes the workers let go of the store, and end.
pub(crate) struct RefreshGuard<K, V>(Arc<Crew<K, V>>);

impl<K, V> Drop for RefreshGuard<K, V> {
    fn drop(&mut self) {
        let PoolState { books, changed } = &**self.0.state();
        let mut books = lock(books);
        books.store = Weak::new();
        if !callback::may_wait() {
            return;
        }
        while books.inside > 0 {
            books = changed.wait(books).unwrap_or_else(PoisonError::into_inner);
        }
        // Tasks are not waited for, since they may need this very thread to run on.
        let threads = std::mem::take(&mut books.threads);
        let Some(deadline) = threads.first().map(|_| Instant::now() + LAST_WAIT) else { return };
        while books.workers > 0 {
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return };
            books = changed.wait_timeout(books, left).unwrap_or_else(PoisonError::into_inner).0;
        }
        drop(books);
        // Their panics were contained, and they have nothing to return.
        threads.into_iter().for_each(|thread| _ = thread.join());
    }
}
