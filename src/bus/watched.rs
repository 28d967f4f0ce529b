//! State under a mutex, for whose changes both threads and tasks can wait.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::mem;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use crate::sys::runtime::{delay, until};
use crate::sys::sync::lock;

#[derive(Default)]
pub(super) struct Watched<T> {
    state: Mutex<T>,
    changed: Condvar,
    tasks: Mutex<Tasks>,
}

#[derive(Default)]
struct Tasks {
    last_number: u64,
    wakers: BTreeMap<u64, Waker>,
}

/// A task's number. Dropping it forgets that task's waker.
struct Waiting<'a>(&'a Mutex<Tasks>, u64);

impl<'a> Waiting<'a> {
    fn new(tasks: &'a Mutex<Tasks>) -> Self {
        let mut locked = lock(tasks);
        locked.last_number += 1;
        Self(tasks, locked.last_number)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let _dropped_after_the_lock = lock(self.0).wakers.remove(&self.1);
    }
}

impl<T> Watched<T> {
    /// For reading, and for changes that nobody waits for.
    pub(super) fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.state)
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.lock());
        self.changed.notify_all();
        let wakers = mem::take(&mut lock(&self.tasks).wakers);
        wakers.into_values().for_each(Waker::wake);
    }

    /// Returns whether `holds` did before the time-out.
    pub(super) fn wait_until(&self, timeout: Duration, holds: impl Fn(&T) -> bool) -> bool {
        let waited = self.changed.wait_timeout_while(self.lock(), timeout, |state| !holds(state));
        holds(&waited.unwrap_or_else(PoisonError::into_inner).0)
    }

    pub(super) async fn wait_until_async(
        &self,
        timeout: Duration,
        holds: impl Fn(&T) -> bool,
    ) -> bool {
        if holds(&self.lock()) {
            return true;
        }
        let waiting = Waiting::new(&self.tasks);
        let held = poll_fn(|context| {
            // Before the state is read, so that a change in between still wakes the task.
            let _replaced = lock(&self.tasks).wakers.insert(waiting.1, context.waker().clone());
            if holds(&self.lock()) { Poll::Ready(()) } else { Poll::Pending }
        });
        until(delay(timeout), held).await.is_some()
    }
}
