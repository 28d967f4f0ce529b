//! The primitives of a build under loom.

pub(crate) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::atomic::{
    AtomicBool, AtomicI64, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence,
};
pub(crate) use loom::sync::{Condvar, Mutex, MutexGuard};

pub(crate) mod thread {
    use std::sync::Arc;

    pub(crate) use loom::thread::{Builder, JoinHandle, yield_now};

    use super::{Condvar, Mutex};
    use crate::sync::lock;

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
}

macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
        loom::thread_local!(static $name: $type = $value);
    };
}

macro_rules! per_process {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
        loom::lazy_static!(static ref $name: $type = $value;);
    };
}

macro_rules! array_of {
    ($value:expr; $len:expr) => {
        std::array::from_fn(|_| $value)
    };
}

pub(crate) use loom::hint::spin_loop;
pub(crate) use {array_of, per_process, per_thread};

pub(crate) fn between_seq_cst() {
    fence(super::SeqCst);
}

/// Explores a model of one module, for an ordering that the rest of the cache happens to cover.
#[cfg(test)]
pub(crate) fn model(preemptions: usize, body: impl Fn() + Clone + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 100_000;
    builder.check(move || spawn(body.clone()).join().unwrap());
}

/// Starts a thread whose stack has room for crossbeam's bags.
#[cfg(test)]
pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> thread::JoinHandle<()> {
    thread::Builder::new().stack_size(1 << 15).spawn(work).unwrap()
}

/// Fails the model when an allocation is read before its contents are published, or is freed
/// without every read happening first. Its memory is kept, since a real free would crash loom.
pub(crate) struct Canary {
    alive: UnsafeCell<bool>,
}

#[allow(unsafe_code)]
// SAFETY: loom panics before any access to the cell that races.
unsafe impl Sync for Canary {}

#[allow(unsafe_code)]
impl Canary {
    pub(crate) fn new() -> Self {
        Self { alive: UnsafeCell::new(true) }
    }

    pub(crate) fn check(&self) {
        // SAFETY: loom runs one thread at a time, and panics before an access that races.
        assert!(self.alive.with(|alive| unsafe { *alive }), "read after free");
    }

    pub(crate) fn kill(&self) {
        // SAFETY: as in `check`.
        assert!(self.alive.with_mut(|alive| unsafe { alive.replace(false) }), "freed twice");
    }
}
