//! The future of the async methods that take a loader for one key.
//!
//! An `async fn` would hold a copy of the loader for each function that it passed through, and its one large
//! `poll` would not be inlined. This holds one copy, and boxes all that only a miss needs.

use std::pin::Pin;
use std::task::{Context, Poll};

struct HitOrLoad<Read, Start, Load> {
    read: Read,
    /// It is `None` once the load has started.
    start: Option<Start>,
    load: Option<Pin<Box<Load>>>,
}

/// At its first poll, gives what `read` finds, or else goes on with the future that `start` makes.
#[inline(always)]
pub(crate) fn hit_or_load<Load: Future>(
    read: impl Fn() -> Option<Load::Output>,
    start: impl FnOnce() -> Load,
) -> impl Future<Output = Load::Output> + Unpin {
    HitOrLoad { read, start: Some(start), load: None }
}

/// Only the boxed future is ever pinned.
impl<Read, Start, Load> Unpin for HitOrLoad<Read, Start, Load> {}

impl<Read, Start, Load> Future for HitOrLoad<Read, Start, Load>
where
    Read: Fn() -> Option<Load::Output>,
    Start: FnOnce() -> Load,
    Load: Future,
{
    type Output = Load::Output;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Load::Output> {
        if self.start.is_some() {
            if let Some(hit) = (self.read)() {
                return Poll::Ready(hit);
            }
            self.load = self.start.take().map(start_boxed);
        }
        poll_boxed(
            self.load.as_mut().expect("a load was polled after it had panicked").as_mut(),
            context,
        )
    }
}

#[inline(never)]
fn start_boxed<Load>(start: impl FnOnce() -> Load) -> Pin<Box<Load>> {
    Box::pin(start())
}

#[inline(never)]
fn poll_boxed<Load: Future>(load: Pin<&mut Load>, context: &mut Context<'_>) -> Poll<Load::Output> {
    load.poll(context)
}
