//! Waiting for a limited time, on any runtime.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use futures_timer::Delay;

/// A wait too long for an `Instant` is as good as a year.
pub(crate) fn delay(wait: Duration) -> Delay {
    Delay::new(wait.min(Duration::from_secs(365 * 86_400)))
}

/// The result of `work`, or `None` if `stop` ends first.
pub(crate) async fn until<T>(
    stop: impl Future<Output = ()>,
    work: impl Future<Output = T>,
) -> Option<T> {
    let mut stop = pin!(stop);
    let mut work = pin!(work);
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Pending => Pin::new(&mut stop).poll(context).map(|()| None),
        done => done.map(Some),
    })
    .await
}
