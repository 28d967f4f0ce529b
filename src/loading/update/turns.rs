//! An async mutex for each key that is being updated, which is handed on in the order of arrival.
//!
//! A key's queue exists while someone is in it. No user code runs under a queue's mutex or the map's locks.

use std::any::Any;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use foldhash::fast::FixedState;

use crate::callback::{self, catch_panic};
use crate::hash::KeyHash;
use crate::loading::reentry::RunningOn;
use crate::map::Map;
use crate::sync::{Mutex, lock};

/// The queues of one cache. Their keys' type is erased, so that this is compiled once. The hashes are
/// seeded already.
#[derive(Default)]
pub(crate) struct Turns(Map<KeyHash, Vec<Arc<Queue>>, FixedState>);

type AnyKey = dyn Any + Send + Sync;

struct Queue {
    key: Box<AnyKey>,
    running_on: RunningOn,
    state: Mutex<QueueState>,
}

struct QueueState {
    /// The first has the turn. Once this is empty the queue is closed, and is on its way out of the map.
    members: BTreeMap<u64, Option<Waker>>,
    last_number: u64,
}

/// A place in a key's queue. Dropping it passes the turn on, if it had that.
pub(super) struct Turn<'t> {
    turns: &'t Turns,
    hash: KeyHash,
    queue: Arc<Queue>,
    number: u64,
}

impl Turns {
    /// Joins the key's queue. Returns `None` if there is one already, and this is a callback that has interrupted
    /// a load or an update, for which those in the queue may be waiting.
    ///
    /// # Panics
    ///
    /// If this thread is inside the function of an update of the key, and not in a callback.
    pub(super) fn join(
        &self,
        hash: KeyHash,
        is_key: &dyn Fn(&AnyKey) -> bool,
        to_key: &dyn Fn() -> Box<AnyKey>,
    ) -> Option<Turn<'_>> {
        loop {
            let seen = self.0.get(&hash).map(|queues| queues.clone()).unwrap_or_default();
            let Some(queue) = seen.iter().find(|queue| is_key(&*queue.key)) else {
                let queue = Arc::new(Queue::with_one_member(to_key()));
                let mut queues = self.0.entry(hash).or_default();
                if queues.iter().all(|queue| seen.iter().any(|other| Arc::ptr_eq(queue, other))) {
                    queues.push(Arc::clone(&queue));
                    return Some(Turn { turns: self, hash, queue, number: 0 });
                }
                continue;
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

    fn remove(&self, hash: KeyHash, queue: &Arc<Queue>) {
        self.0.remove_if_mut(&hash, |_, queues| {
            queues.retain(|other| !Arc::ptr_eq(other, queue));
            queues.is_empty()
        });
    }
}

impl Queue {
    fn with_one_member(key: Box<AnyKey>) -> Self {
        let state = QueueState { members: BTreeMap::from([(0, None)]), last_number: 0 };
        Self { key, running_on: RunningOn::default(), state: Mutex::new(state) }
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

impl Turn<'_> {
    /// Waits until all who came earlier have left.
    pub(super) fn wait(&self) -> impl Future<Output = ()> {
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

    pub(super) fn running_on(&self) -> &RunningOn {
        &self.queue.running_on
    }
}

impl Drop for Turn<'_> {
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
