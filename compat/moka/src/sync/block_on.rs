//! Running the engine's futures on the calling thread.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

/// Nearly all are ready at once, and need no waker.
#[inline(never)]
pub(super) fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => pollster::block_on(future),
    }
}
