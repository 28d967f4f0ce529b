//! Helpers that are built on whichever primitives this build has.

use std::sync::atomic::Ordering;
use std::sync::{PoisonError, TryLockError};

use super::{AtomicU64, Mutex, MutexGuard, Relaxed, SeqCst, advisory, fence};

/// Whether this build is for loom or for the step scheduler.
pub(crate) const IS_CHECKED: bool = cfg!(any(loom, secondhand_steps));

/// `normal`, or under a checker a size small enough that three operations reach the edge cases.
pub(crate) const fn sized(normal: usize, modelled: usize) -> usize {
    if IS_CHECKED { modelled } else { normal }
}

/// A compare-and-swap and, if that succeeds, a `SeqCst` fence.
#[inline]
pub(crate) fn exchange_then_fence(word: &AtomicU64, old: u64, new: u64) -> bool {
    if cfg!(all(target_arch = "x86_64", not(loom), not(miri))) {
        // A locked instruction is a full barrier here, so one does both.
        let is_exchanged = word.compare_exchange(old, new, SeqCst, Relaxed).is_ok();
        std::sync::atomic::compiler_fence(SeqCst);
        is_exchanged
    } else {
        word.compare_exchange(old, new, Relaxed, Relaxed).inspect(|_| fence(SeqCst)).is_ok()
    }
}

/// A `SeqCst` fence, for a thread whose last write to shared memory was a read-modify-write.
#[inline]
pub(crate) fn fence_after_exchange() {
    if cfg!(all(target_arch = "x86_64", not(loom), not(miri))) {
        // That locked instruction was a full barrier.
        std::sync::atomic::compiler_fence(SeqCst);
    } else {
        fence(SeqCst);
    }
}

/// A plain store to a word that another thread may be exchanging. Loom cannot order those two, so there it is a swap.
#[inline(always)]
pub(crate) fn store_over_exchanges(word: &AtomicU64, value: u64, order: Ordering) {
    if cfg!(loom) {
        word.swap(value, order);
    } else {
        word.store(value, order);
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
    // A `OnceLock` could be inherited half set by a forked child, which would then wait for ever.
    static CORES: advisory::AtomicUsize = advisory::AtomicUsize::new(0);
    if CORES.load(Relaxed) == 0 {
        CORES.store(sized(std::thread::available_parallelism().map_or(1, usize::from), 1), Relaxed);
    }
    CORES.load(Relaxed)
}
