//! Noticing a loader or an update function that is about to wait for itself.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;

use crate::sys::callback;
use crate::sys::sync::{Relaxed, advisory, per_thread, thread_number};

/// The thread that is running a key's function at this moment, or the [`Group`] that has its function, or 0.
#[derive(Default)]
pub(crate) struct RunningOn(advisory::AtomicUsize);

impl RunningOn {
    /// Notes that this thread is running the function, and that others may wait for it, until the result is dropped.
    #[inline]
    pub(crate) fn enter(&self) -> impl Sized + '_ {
        (self.mark(), callback::enter_awaited())
    }

    /// The first half of [`RunningOn::enter`].
    #[inline]
    pub(crate) fn mark(&self) -> impl Sized + '_ {
        struct Running<'f>(&'f RunningOn);

        impl Drop for Running<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.0.store(0, Relaxed);
            }
        }

        self.0.store(thread_number(), Relaxed);
        Running(self)
    }

    /// Runs an async function, and notes that during each poll.
    pub(crate) fn run<F: Future>(
        &self,
        mut function: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        poll_fn(move |context| {
            let _running = self.enter();
            function.as_mut().poll(context)
        })
    }

    /// Notes that the function runs wherever `group` is entered.
    pub(crate) fn join(&self, group: &Group) {
        self.0.store(group.0, Relaxed);
    }

    pub(crate) fn is_this_thread(&self) -> bool {
        let runner = self.0.load(Relaxed);
        runner == thread_number() || Group(runner).is_entered()
    }
}

per_thread! {
    static ENTERED_GROUPS: RefCell<Vec<usize>> = RefCell::new(Vec::new());
}

/// Work that a thread can be inside of, such as one call of a loader for many keys. Entering it costs the same for any
/// number of keys.
pub(crate) struct Group(usize);

impl Group {
    /// Its number has the top bit set, unlike a thread's.
    pub(crate) fn new() -> Self {
        static NEXT: advisory::AtomicUsize = advisory::AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, Relaxed) | 1 << (usize::BITS - 1))
    }

    /// Notes that this thread is inside the group, until the result is dropped.
    pub(crate) fn enter(&self) -> impl Sized + use<> {
        struct Entered;

        impl Drop for Entered {
            fn drop(&mut self) {
                let _ = ENTERED_GROUPS.try_with(|groups| groups.borrow_mut().pop());
            }
        }

        let _ = ENTERED_GROUPS.try_with(|groups| groups.borrow_mut().push(self.0));
        Entered
    }

    pub(crate) fn is_entered(&self) -> bool {
        ENTERED_GROUPS.try_with(|groups| groups.borrow().contains(&self.0)).unwrap_or(false)
    }
}
