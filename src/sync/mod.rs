//! The only module that names std's or loom's atomics.
//!
//! The core takes those from here, with the cells, locks and threads of every protocol that is
//! modelled, so the checkers run the code that users run.

#[cfg(loom)]
mod modelled;
#[cfg(not(loom))]
mod native;
#[cfg(secondhand_steps)]
pub(crate) mod stepped;
mod striped;

#[cfg(loom)]
pub(crate) use modelled::*;
#[cfg(not(loom))]
pub(crate) use native::*;
pub(crate) use striped::{Striped, thread_number};

pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

/// Atomics on which the checkers spend no schedules: they only steer policy or feed reports, or a
/// lock orders their writes.
pub(crate) mod advisory {
    pub(crate) use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU16, AtomicU64, AtomicUsize};
}

/// Whether this build is for loom or for the step scheduler.
pub(crate) const IS_CHECKED: bool = cfg!(any(loom, secondhand_steps));

use std::sync::{OnceLock, PoisonError, TryLockError};

/// `normal`, or under a checker a size small enough that three operations reach the edge cases.
pub(crate) const fn sized(normal: usize, modelled: usize) -> usize {
    if IS_CHECKED { modelled } else { normal }
}

/// A Release store, and then a `SeqCst` fence.
#[inline(always)]
pub(crate) fn store_then_fence(word: &AtomicU64, value: u64) {
    if cfg!(all(target_arch = "x86_64", not(loom), not(miri))) {
        // An exchange is a full barrier here, and does both in one instruction.
        word.swap(value, SeqCst);
        std::sync::atomic::compiler_fence(SeqCst);
    } else {
        word.store(value, Release);
        fence(SeqCst);
    }
}

/// Locks a mutex whose contents stay valid when a holder panics.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// As [`lock`], unless the mutex is taken.
pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

/// How many threads can run at once. Asking the system reads files, so it is asked once.
pub(crate) fn parallelism() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| sized(std::thread::available_parallelism().map_or(1, usize::from), 1))
}
