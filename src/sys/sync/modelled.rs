//! The primitives of a build under loom.

pub(crate) use loom::cell::UnsafeCell;
pub(crate) use loom::sync::atomic::{
    AtomicBool, AtomicI64, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence,
};
pub(crate) use loom::sync::{Condvar, Mutex, MutexGuard};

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
pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> loom::thread::JoinHandle<()> {
    loom::thread::Builder::new().stack_size(1 << 15).spawn(work).unwrap()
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
