//! An async mutex for each key that is being updated, which is handed on in the order of arrival.
//!
//! A key's queue exists while someone is in it. No user code runs under any mutex here.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use crate::sys::callback::{self, catch_panic};
use crate::sys::hash::KeyHash;
use crate::sys::runtime::RunningOn;
use crate::sys::sync::{Mutex, lock, sized};

const STRIPES: usize = sized(32, 1);

/// The queues of the keys that have one hash.
type Queues<K> = Vec<Arc<TurnQueue<K>>>;

/// The queues of one cache, spread by hash over several mutexes.
pub(crate) struct Turns<K>([Mutex<BTreeMap<KeyHash, Queues<K>>>; STRIPES]);

impl<K> Default for Turns<K> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

pub(crate) struct TurnQueue<K> {
    key: K,
    running_on: RunningOn,
    state: Mutex<QueueState>,
}

struct QueueState {
    /// The first has the turn. Once this is empty the queue is closed, and is on its way out of the map.
    members: BTreeMap<u64, Option<Waker>>,
    last_number: u64,
}

/// A place in a key's queue. Dropping it passes the turn on, if it had that.
pub(crate) struct Turn<'t, K> {
    turns: &'t Turns<K>,
    hash: KeyHash,
    queue: Arc<TurnQueue<K>>,
    number: u64,
}

impl<K> Turns<K> {
    fn stripe(&self, hash: KeyHash) -> &Mutex<BTreeMap<KeyHash, Queues<K>>> {
        &self.0[hash.0 as usize % self.0.len()]
    }

    /// A copy of the list, so that keys can be compared with no lock held.
    fn queues(&self, hash: KeyHash) -> Queues<K> {
        lock(self.stripe(hash)).get(&hash).cloned().unwrap_or_default()
    }

    /// The key's queue, if it is being updated.
    #[inline(never)]
    pub(crate) fn find(
        &self,
        hash: KeyHash,
        is_key: &dyn Fn(&K) -> bool,
    ) -> Option<Arc<TurnQueue<K>>> {
        self.queues(hash).into_iter().find(|queue| is_key(&queue.key) && queue.is_open())
    }

    /// Opens a queue with the caller's turn in it, unless this hash has one that is not among those `seen`.
    fn try_open(&self, hash: KeyHash, key: K, seen: &[Arc<TurnQueue<K>>]) -> Option<Turn<'_, K>> {
        let queue = Arc::new(TurnQueue::with_one_member(key));
        let mut stripe = lock(self.stripe(hash));
        let queues = stripe.entry(hash).or_default();
        if !queues.iter().all(|queue| seen.iter().any(|other| Arc::ptr_eq(queue, other))) {
            return None;
        }
        queues.push(Arc::clone(&queue));
        Some(Turn { turns: self, hash, queue, number: 0 })
    }

    /// Takes the key's turn, unless a key with its hash is being updated.
    pub(crate) fn try_take(&self, hash: KeyHash, key: K) -> Option<Turn<'_, K>> {
        self.try_open(hash, key, &[])
    }

    /// Joins the key's queue. Returns `None` if there is one already, and this is a callback that has interrupted
    /// a load or an update, for which those in the queue may be waiting.
    ///
    /// # Panics
    ///
    /// If this thread is inside the function of an update of the key, and not in a callback.
    pub(crate) fn join(
        &self,
        hash: KeyHash,
        is_key: &dyn Fn(&K) -> bool,
        to_key: &dyn Fn() -> K,
    ) -> Option<Turn<'_, K>> {
        loop {
            let seen = self.queues(hash);
            let Some(queue) = seen.iter().find(|queue| is_key(&queue.key)) else {
                match self.try_open(hash, to_key(), &seen) {
                    Some(turn) => return Some(turn),
                    None => continue,
                }
            };
            if callback::interrupts_awaited_work() {
                return None;
            }
            assert!(
                !queue.running_on.is_this_thread(),
                "an update asked the cache to update the key that it is itself updating, which would wait for ever"
            );
            match queue.try_join() {
                Some(number) => {
                    return Some(Turn { turns: self, hash, queue: Arc::clone(queue), number });
                }
                None => self.remove(hash, queue),
            }
        }
    }

    fn remove(&self, hash: KeyHash, queue: &Arc<TurnQueue<K>>) {
        let mut stripe = lock(self.stripe(hash));
        let Some(queues) = stripe.get_mut(&hash) else { return };
        queues.retain(|other| !Arc::ptr_eq(other, queue));
        if queues.is_empty() {
            stripe.remove(&hash);
        }
    }
}

impl<K> TurnQueue<K> {
    fn with_one_member(key: K) -> Self {
        let state = QueueState { members: BTreeMap::from([(0, None)]), last_number: 0 };
        Self { key, running_on: RunningOn::default(), state: Mutex::new(state) }
    }

    /// Whether an update is running or waiting. Once this is false, it stays so.
    pub(crate) fn is_open(&self) -> bool {
        !lock(&self.state).members.is_empty()
    }

    fn try_join(&self) -> Option<u64> {
        let state = &mut *lock(&self.state);
        (!state.members.is_empty()).then(|| {
            state.last_number += 1;
            state.members.insert(state.last_number, None);
            state.last_number
        })
    }
}

impl<K> Turn<'_, K> {
    /// Waits until all who came earlier have left.
    pub(crate) fn wait(&self) -> impl Future<Output = ()> {
        poll_fn(|context| {
            // Wakers are user code, so they are cloned before the lock and dropped after it.
            let (waker, _replaced);
            waker = context.waker().clone();
            let members = &mut lock(&self.queue.state).members;
            if members.first_key_value().is_some_and(|(first, _)| *first == self.number) {
                return Poll::Ready(());
            }
            _replaced = members.insert(self.number, Some(waker));
            Poll::Pending
        })
    }

    pub(crate) fn running_on(&self) -> &RunningOn {
        &self.queue.running_on
    }
}

impl<K> Drop for Turn<'_, K> {
    fn drop(&mut self) {
        let mut state = lock(&self.queue.state);
        let _own_waker = state.members.remove(&self.number);
        // The first has a waker only if it has not been told that it is first, or has acted on that already.
        let first = state.members.first_entry().map(|mut first| first.get_mut().take());
        drop(state);
        match first {
            Some(waker) => _ = waker.map(|waker| catch_panic(|| waker.wake())),
            None => self.turns.remove(self.hash, &self.queue),
        }
    }
}
