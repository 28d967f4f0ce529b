//! Choosing a cache's sweeper thread, and keeping that thread for as long as the cache needs it.

use std::sync::{Arc, Weak};

use super::signal::SweepSignal;
use super::task::{Sweep, Task, TaskId};
use super::thread::SweeperThread;
use crate::sys::memory::ProcessLocal;
use crate::sys::sync::{Mutex, lock, per_process};

/// Who removes expired entries, and drops values that have left, while nobody calls the cache.
///
/// No choice here affects what reads return, or the capacity: writers make their own room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Sweeper {
    /// One thread serves all such caches in the process. It starts when it is first needed, sleeps
    /// while nothing is due, and ends when the last of them is dropped.
    #[default]
    Shared,
    /// A thread for this cache alone. Choose it if the cache's listener or destructors are slow, or
    /// if other caches' are.
    Dedicated,
    /// No thread. Writers do the work in batches, and
    /// [`run_pending_tasks`](crate::Cache::run_pending_tasks) does what they have left.
    Manual,
}

per_process! {
    static SHARED: ProcessLocal<Mutex<Weak<ThreadOwner>>> = ProcessLocal::new();
}

impl Sweeper {
    /// Builds a cache around a new signal, and registers it with this sweeper. `build` must not
    /// request a sweep, since there is no cache to sweep yet.
    pub(crate) fn register<S: Sweep + 'static>(
        self,
        build: impl FnOnce(Arc<SweepSignal>) -> S,
    ) -> (Arc<S>, Registration) {
        register_with(self.thread_owner(), build)
    }

    /// As [`Sweeper::register`], with a task on `runtime` in place of a thread.
    #[cfg(feature = "tokio")]
    pub(crate) fn register_on_tokio<S: Sweep + 'static>(
        runtime: &tokio::runtime::Handle,
        build: impl FnOnce(Arc<SweepSignal>) -> S,
    ) -> (Arc<S>, Registration) {
        let mut registration = Registration::default();
        let cache = Arc::new_cyclic(|cache| {
            let (task, signal) =
                super::on_tokio::SweeperTask::spawn(runtime, Weak::<S>::clone(cache));
            registration.on_tokio = Some(task);
            build(Arc::new(signal))
        });
        (cache, registration)
    }

    fn thread_owner(self) -> Option<Arc<ThreadOwner>> {
        match self {
            Self::Manual => None,
            Self::Dedicated => Some(ThreadOwner::new()),
            Self::Shared => Some(ThreadOwner::shared()),
        }
    }
}

/// As [`Sweeper::register`], for a given thread or for none.
pub(super) fn register_with<S: Sweep + 'static>(
    owner: Option<Arc<ThreadOwner>>,
    build: impl FnOnce(Arc<SweepSignal>) -> S,
) -> (Arc<S>, Registration) {
    let mut registration = Registration::default();
    let cache = Arc::new_cyclic(|cache| build(registration.begin(owner, Weak::<S>::clone(cache))));
    (cache, registration)
}

/// Stops a thread when it is dropped. The registrations of the thread's caches share it.
pub(super) struct ThreadOwner(pub(super) Arc<SweeperThread>);

impl ThreadOwner {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Arc::default()))
    }

    fn shared() -> Arc<Self> {
        let mut shared = lock(SHARED.get_or_init(Mutex::default));
        let owner = shared.upgrade().unwrap_or_else(Self::new);
        *shared = Arc::downgrade(&owner);
        owner
    }
}

impl Drop for ThreadOwner {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// Keeps a cache swept. Dropping it waits for a sweep of that cache to end, and for the thread to
/// end if it has no other cache. In a callback it waits for neither.
#[derive(Default)]
pub(crate) struct Registration {
    on_thread: Option<(Arc<Task>, Arc<ThreadOwner>)>,
    #[cfg(feature = "tokio")]
    on_tokio: Option<super::on_tokio::SweeperTask>,
}

impl Registration {
    /// Registers a cache with the owner's thread, and returns its signal. This part is compiled once for all caches.
    fn begin(
        &mut self,
        owner: Option<Arc<ThreadOwner>>,
        cache: Weak<dyn Sweep>,
    ) -> Arc<SweepSignal> {
        let Some(owner) = owner else { return Arc::new(SweepSignal::manual()) };
        let mut made = None;
        let task = Arc::new_cyclic(|task| {
            let signal = Arc::new(SweepSignal::new(Arc::clone(&owner.0), Weak::clone(task)));
            made = Some(Arc::clone(&signal));
            Task {
                id: TaskId::unique(),
                cache,
                cancel_request: Box::new(move || signal.begin_sweep()),
            }
        });
        self.on_thread = Some((task, owner));
        made.expect("the closure has run")
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Some((task, owner)) = self.on_thread.take() {
            owner.0.remove(task);
        }
    }
}
