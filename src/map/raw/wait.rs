//! Sleeping until an entry's lock is released.
//!
//! A waiter sleeps in a process-wide table, by the lock's address, and searches again when it wakes. So the node may be
//! freed meanwhile. Whoever releases the lock likewise touches only its address afterwards.
//!
//! In a plain map a guard is released by a plain store, which can miss a waiter that comes at that very moment. So waiters
//! there also wake by a timer. A map with expiry releases by an exchange, since it must not miss a removal.

use std::sync::PoisonError;
use std::time::Duration;

use crate::sys::memory::ProcessLocal;
use crate::sys::sync::{Condvar, Mutex, MutexGuard, lock, per_process, sized, spin_loop};

/// A power of two.
const QUEUE_COUNT: usize = sized(64, 1);
const FIRST_SLEEP: Duration = Duration::from_micros(100);
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

per_process! {
    /// A forked child has its own, since one of its parent's may have been locked at the fork.
    static QUEUES: ProcessLocal<[(Mutex<()>, Condvar); QUEUE_COUNT]> = ProcessLocal::new();
}

/// The queue in which a lock's waiters sleep.
#[derive(Clone, Copy)]
pub(super) struct WaitQueue(usize);

impl WaitQueue {
    #[inline]
    pub(super) fn of<T>(lock: &T) -> Self {
        Self(std::ptr::from_ref(lock).addr())
    }

    fn parts(self) -> &'static (Mutex<()>, Condvar) {
        let queues = QUEUES.get_or_init(|| std::array::from_fn(|_| Default::default()));
        &queues[(self.0 / 16) & (QUEUE_COUNT - 1)]
    }

    /// Gets ready to sleep, if `ask_to_be_woken` returns true. That runs under the queue's mutex, which whoever sees the
    /// request takes before waking us.
    pub(super) fn prepare(self, ask_to_be_woken: impl FnOnce() -> bool) -> PreparedWait {
        let (mutex, condvar) = self.parts();
        let guard = lock(mutex);
        PreparedWait { queue: ask_to_be_woken().then_some((guard, condvar)) }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn wake(self) {
        let (mutex, condvar) = self.parts();
        drop(lock(mutex));
        condvar.notify_all();
    }
}

/// How long a waiter sleeps at most, if its wake-up may never come.
///
/// A release by a plain store misses a waiter that comes at the same moment. So the first sleep is short, and one that
/// runs out doubles the next.
pub(super) struct Backstop(Duration);

impl Backstop {
    pub(super) const FIRST: Self = Self(FIRST_SLEEP);
}

/// A wait that no longer refers to its lock.
#[must_use]
pub(super) struct PreparedWait {
    /// It is `None` if there is nothing left to wait for.
    queue: Option<(MutexGuard<'static, ()>, &'static Condvar)>,
}

impl PreparedWait {
    /// Returns when it is worth trying again. With no backstop, only a wake-up ends it.
    pub(super) fn wait(self, backstop: Option<&mut Backstop>) {
        match (self.queue, backstop) {
            (Some((guard, condvar)), None) => {
                drop(condvar.wait(guard).unwrap_or_else(PoisonError::into_inner));
            }
            // Loom has no time, so there a timed sleep only lets the others run.
            (Some((guard, condvar)), Some(Backstop(sleep))) if !cfg!(loom) => {
                let (_guard, result) =
                    condvar.wait_timeout(guard, *sleep).unwrap_or_else(PoisonError::into_inner);
                *sleep =
                    if result.timed_out() { LONGEST_SLEEP.min(2 * *sleep) } else { FIRST_SLEEP };
            }
            (queue, _) => {
                drop(queue);
                spin_loop();
            }
        }
    }
}
