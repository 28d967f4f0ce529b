//! Threads and parking in a build under loom.

use std::sync::Arc;

pub(crate) use loom::thread::{Builder, JoinHandle, yield_now};

use super::{Condvar, Mutex, lock};

/// Loom's own `unpark` also wakes a thread that waits for a mutex, and then loses its token.
#[derive(Clone, Default)]
pub(crate) struct Thread(Arc<(Mutex<bool>, Condvar)>);

loom::thread_local!(static CURRENT: Thread = Thread::default());

impl Thread {
    pub(crate) fn unpark(&self) {
        *lock(&self.0.0) = true;
        self.0.1.notify_one();
    }
}

pub(crate) fn current() -> Thread {
    CURRENT.with(Thread::clone)
}

pub(crate) fn park() {
    let thread = current();
    let mut token = lock(&thread.0.0);
    while !std::mem::take(&mut *token) {
        token = thread.0.1.wait(token).expect("nothing panics under this mutex");
    }
}

/// Loom has no time: a timed wait lets the others run, and ends.
pub(crate) fn park_timeout(_: std::time::Duration) {
    yield_now();
}
