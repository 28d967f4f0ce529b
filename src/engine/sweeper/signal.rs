//! How a writer requests a sweep, without waiting and nearly always without writing.
//!
//! A sweep clears the signal, visits every shard, and then records the next deadline that it found.
//! A writer that leaves work in a shard reads the signal while it has that shard. Either the sweep's
//! visit comes later and finds the work, or it came earlier and the writer sees the cleared signal.
//! So no request is lost.
//!
//! A `Ref` cannot reach its cache when it is dropped. So a cache whose removed values are held by `Ref`s puts its signal
//! on a list of the process, and whoever drops such a value requests a sweep of every cache on that list.

use std::sync::{Arc, Weak};

use super::task::Task;
use super::thread::{NoThread, SweeperThread};
use crate::sys::memory::{ForkGeneration, Stack};
use crate::sys::sync::{
    Acquire, AtomicU64, AtomicUsize, Relaxed, Release, SeqCst, fence, per_process,
};
use crate::sys::time::Deadline;

/// The bit of the state which says that a sweep is to start shortly.
const REQUESTED: usize = 1;
/// The state of a signal with no thread. It reads as requested in every generation.
const MANUAL: usize = usize::MAX;
const NOT_LISTED: usize = usize::MAX;

/// The state with no request in this process. An inherited state is always less.
#[inline]
fn idle() -> usize {
    ForkGeneration::current().0 << 1
}

per_process! {
    /// Each signal, with the [`idle`] state of the process that listed it.
    static AWAITING_REFS: Stack<(Weak<SweepSignal>, usize)> = Stack::new();
}

/// Requests the sweeps that can free the memory of a value which the caller has just dropped through its last `Ref`.
#[cold]
pub(crate) fn note_last_ref() {
    // Pairs with the fence in `start_awaiting_refs`: either we find the signal, or the sweep after that finds the value dropped.
    fence(SeqCst);
    // A forked child leaves the caches that it has inherited alone.
    let ours = AWAITING_REFS.take_all().filter(|(_, listed_in)| *listed_in == idle());
    for signal in ours.filter_map(|(signal, _)| signal.upgrade()) {
        signal.listed_in.store(NOT_LISTED, Relaxed);
        let _ = signal.request();
    }
}

pub(crate) struct SweepSignal {
    /// The fork generation that last wrote it, above the `REQUESTED` bit. Requests and timers of
    /// another generation count for nothing, since the thread that had them is not in this process.
    state: AtomicUsize,
    /// A sweep is to start by this time.
    scheduled: AtomicU64,
    /// The [`idle`] state of the process on whose list of [`note_last_ref`] it is.
    listed_in: AtomicUsize,
    target: Option<Target>,
}

/// Who serves requests.
enum Target {
    Thread(Arc<SweeperThread>, Weak<Task>),
    #[cfg(feature = "tokio")]
    TokioTask(Arc<tokio::sync::Notify>),
}

impl SweepSignal {
    pub(super) fn new(thread: Arc<SweeperThread>, task: Weak<Task>) -> Self {
        Self {
            state: AtomicUsize::new(idle()),
            target: Some(Target::Thread(thread, task)),
            ..Self::manual()
        }
    }

    #[cfg(feature = "tokio")]
    pub(super) fn for_task(requests: Arc<tokio::sync::Notify>) -> Self {
        Self {
            state: AtomicUsize::new(idle()),
            target: Some(Target::TokioTask(requests)),
            ..Self::manual()
        }
    }

    /// Makes the signal of a cache that has no sweeper. It ignores requests.
    pub(crate) fn manual() -> Self {
        let scheduled = AtomicU64::new(Deadline::NEVER.0);
        Self {
            state: AtomicUsize::new(MANUAL),
            scheduled,
            listed_in: AtomicUsize::new(NOT_LISTED),
            target: None,
        }
    }

    /// Whether requests go to a thread, which may not have started yet.
    #[inline]
    pub(crate) fn has_thread(&self) -> bool {
        self.target.is_some()
    }

    /// Whether a sweep will start by `due`, or shortly, without another request. After a fork it is
    /// false even for [`Deadline::NEVER`], until the child has made a request.
    #[inline]
    pub(crate) fn is_scheduled_by(&self, due: Deadline) -> bool {
        let state = self.state.load(Relaxed);
        let idle = idle();
        state > idle || (state == idle && self.scheduled.load(Relaxed) <= due.0)
    }

    /// Whether a sweep will start shortly.
    #[inline]
    pub(crate) fn is_requested(&self) -> bool {
        self.state.load(Relaxed) > idle()
    }

    /// Requests a sweep, which sees all that the caller has done. After an error the caller should
    /// sweep instead.
    pub(crate) fn request(&self) -> Result<(), NoThread> {
        let Some(target) = &self.target else { return Ok(()) };
        let requested = idle() | REQUESTED;
        // Release: pairs with the Acquire in `begin_sweep`.
        if self.state.swap(requested, Release) == requested {
            return Ok(());
        }
        match target {
            Target::Thread(thread, task) => thread.submit(Weak::clone(task)),
            #[cfg(feature = "tokio")]
            Target::TokioTask(requests) => {
                requests.notify_one();
                Ok(())
            }
        }
    }

    /// Clears the request and the deadline, so that a writer who leaves work asks again.
    pub(crate) fn begin_sweep(&self) {
        if self.target.is_some() {
            self.schedule(Deadline::NEVER);
            // Acquire: pairs with the Release in `request`.
            self.state.swap(idle(), Acquire);
        }
    }

    /// Makes sure that the drop of a last `Ref` requests a sweep. Returns whether that is new, in which case such a drop
    /// may just have been missed, and the caller must sweep once more.
    pub(crate) fn start_awaiting_refs(self: &Arc<Self>) -> bool {
        if self.listed_in.swap(idle(), Relaxed) == idle() {
            return false;
        }
        AWAITING_REFS.push((Arc::downgrade(self), idle()));
        // Pairs with the fence in `note_last_ref`.
        fence(SeqCst);
        true
    }

    /// Ends a sweep that left nothing to do before `next_due`.
    pub(crate) fn schedule(&self, next_due: Deadline) {
        self.scheduled.store(next_due.0, Relaxed);
    }
}
