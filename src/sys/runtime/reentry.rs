//! Noticing a loader or an update function that is about to wait for itself.

use std::future::poll_fn;
use std::pin::Pin;

use crate::sys::callback;
use crate::sys::sync::{Relaxed, advisory, thread_number};

/// The thread that is running a key's function at this moment, or 0.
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

    pub(crate) fn is_this_thread(&self) -> bool {
        self.0.load(Relaxed) == thread_number()
    }
}
