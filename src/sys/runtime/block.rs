//! Waiting for a future on the calling thread, so that blocking and async callers share their code.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use crate::sys::sync::{Acquire, AtomicBool, Release, thread};

struct Signal {
    /// The thread's own token is not enough, since a future that blocks may use that up.
    is_woken: AtomicBool,
    thread: thread::Thread,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        // Release: pairs with the Acquire in `block_on_until`, so the next poll sees what the waker saw.
        self.is_woken.swap(true, Release);
        self.thread.unpark();
    }
}

pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    block_on_until(future, None).expect("there is no deadline")
}

/// Returns `None`, and drops the future, at `deadline`.
#[inline(never)]
pub(crate) fn block_on_until<F: Future>(future: F, deadline: Option<Instant>) -> Option<F::Output> {
    let mut future = pin!(future);
    // Most have nothing to wait for, and need no waker.
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return Some(output);
    }
    let signal = Arc::new(Signal { is_woken: AtomicBool::new(false), thread: thread::current() });
    let waker = Waker::from(Arc::clone(&signal));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        while !signal.is_woken.swap(false, Acquire) {
            match deadline {
                Some(deadline) => {
                    thread::park_timeout(deadline.checked_duration_since(Instant::now())?)
                }
                None => thread::park(),
            }
        }
    }
}
