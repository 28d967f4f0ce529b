//! Telling the state of this process from state that it inherited through `fork`.
//!
//! A child has only the thread that forked. An inherited mutex may stay locked for ever, and joining
//! or detaching an inherited thread handle is an error. So the child must leave such state alone.
//!
//! A `pthread_atfork` handler advances a *generation* in the child. The state of the sweeper and the refresh workers is built
//! anew in each generation, and the inherited state is leaked. A bus is not restarted, because its broker's connection
//! belongs to the parent.

use std::mem;

use crossbeam_utils::CachePadded;

use super::OnceBox;
use crate::sys::sync::{Relaxed, advisory};

/// Written only in a new child, while it has one thread, so every access can be relaxed.
static GENERATION: CachePadded<advisory::AtomicUsize> =
    CachePadded::new(advisory::AtomicUsize::new(0));

/// A number that is constant within a process, and greater in a child than in its parent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ForkGeneration(pub(crate) usize);

impl ForkGeneration {
    /// Returns the current generation, and makes sure that every later fork is counted.
    pub(crate) fn track() -> Self {
        #[cfg(all(unix, not(loom)))]
        handlers::install();
        Self::current()
    }

    /// Returns the current generation in one load. Forks count only from the first [`Self::track`].
    #[inline]
    pub(crate) fn current() -> Self {
        Self(GENERATION.load(Relaxed))
    }

    pub(crate) fn is_inherited(self) -> bool {
        self != Self::current()
    }
}

/// Makes forks wait until the result is dropped, for up to half a second. Background work holds this,
/// so that a cache which none of the user's threads is using is also idle in the child.
pub(crate) fn delay_forks() -> impl Sized {
    #[cfg(all(unix, not(loom)))]
    handlers::BACKGROUND_WORK.get_or_init(Default::default).read()
}

#[cfg(all(unix, not(loom)))]
mod handlers {
    use std::cell::Cell;
    use std::mem::ManuallyDrop;
    use std::sync::{RwLock, RwLockWriteGuard};
    use std::time::{Duration, Instant};

    use super::{GENERATION, ProcessLocal};
    use crate::sys::sync::{Relaxed, advisory};

    /// A listener may block for ever, or be the one that forks.
    const LONGEST_DELAY: Duration = Duration::from_millis(500);

    pub(super) static BACKGROUND_WORK: ProcessLocal<RwLock<()>> = ProcessLocal::new();

    type Paused = ManuallyDrop<RwLockWriteGuard<'static, ()>>;

    thread_local!(static PAUSED: Cell<Option<Paused>> = const { Cell::new(None) });

    extern "C" fn before_fork() {
        let start = Instant::now();
        let mut paused = PAUSED.take();
        while let (None, Some(work)) = (&paused, BACKGROUND_WORK.get())
            && start.elapsed() < LONGEST_DELAY
        {
            let pause = work.try_write().inspect_err(|_| std::thread::sleep(LONGEST_DELAY / 5_000));
            paused = pause.ok().map(ManuallyDrop::new);
        }
        PAUSED.set(paused);
    }

    extern "C" fn in_parent() {
        drop(PAUSED.take().map(ManuallyDrop::into_inner));
    }

    extern "C" fn in_child() {
        PAUSED.set(None);
        GENERATION.fetch_add(1, Relaxed);
    }

    /// A `Once` could be inherited half run, so threads that race here each install the handlers, which
    /// only makes the generation grow in larger steps.
    pub(super) fn install() {
        static IS_INSTALLED: advisory::AtomicBool = advisory::AtomicBool::new(false);
        // The flag publishes no data of ours: the C library locks its own list of handlers.
        if !IS_INSTALLED.load(Relaxed) {
            // SAFETY: the child's handler only writes an atomic and a plain thread-local value, which is
            // async-signal-safe. None of the three allocates or panics.
            let error =
                unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) };
            IS_INSTALLED.store(error == 0, Relaxed);
        }
    }
}

/// A lazily built value of which each process has its own. An inherited value is never used or
/// dropped. Nobody waits for the value: as with [`OnceBox`], racers each build one.
pub(crate) struct ProcessLocal<T>(OnceBox<Link<T>>);

/// The list has a link for each ancestor that built a value, oldest first.
struct Link<T> {
    generation: ForkGeneration,
    /// `None` only while the link is being dropped.
    value: Option<T>,
    next: OnceBox<Self>,
}

impl<T> Default for ProcessLocal<T> {
    fn default() -> Self {
        Self(OnceBox::default())
    }
}

impl<T> ProcessLocal<T> {
    #[cfg(not(loom))]
    pub(crate) const fn new() -> Self {
        Self(OnceBox::new())
    }

    #[cfg(loom)]
    pub(crate) fn new() -> Self {
        Self::default()
    }

    #[cfg(all(unix, not(loom)))]
    fn get(&self) -> Option<&T> {
        let mut links = std::iter::successors(self.0.get(), |link| link.next.get());
        links.find(|link| !link.generation.is_inherited())?.value.as_ref()
    }

    pub(crate) fn get_or_init(&self, build: impl Fn() -> T) -> &T {
        let mut next = &self.0;
        loop {
            let link = next.get_or_init(|| Link {
                generation: ForkGeneration::track(),
                value: Some(build()),
                next: OnceBox::default(),
            });
            match &link.value {
                Some(value) if !link.generation.is_inherited() => return value,
                _ => next = &link.next,
            }
        }
    }
}

impl<T> Drop for Link<T> {
    fn drop(&mut self) {
        if self.generation.is_inherited() {
            mem::forget(self.value.take());
        }
    }
}
