//! Telling the state of this process from state that it inherited through `fork`.
//!
//! A child has only the thread that forked. An inherited mutex may stay locked for ever, and joining
//! or detaching an inherited thread handle is an error. So the child must leave such state alone.

use std::mem;

use crossbeam_utils::CachePadded;

use super::OnceBox;
use crate::sync::{Relaxed, advisory};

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
        count_forks();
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

/// Installs the fork handler. A `Once` could be inherited half run, so threads that race here each
/// install it, which only makes the generation grow in larger steps.
#[cfg(all(unix, not(loom)))]
fn count_forks() {
    static IS_INSTALLED: advisory::AtomicU8 = advisory::AtomicU8::new(0);

    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Relaxed);
    }

    // The flag publishes no data of ours: the C library locks its own list of handlers.
    if IS_INSTALLED.load(Relaxed) == 0 {
        // SAFETY: the handler only updates a lock-free atomic, which is async-signal-safe.
        let error = unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        IS_INSTALLED.store(u8::from(error == 0), Relaxed);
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
