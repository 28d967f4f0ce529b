//! Timing how long one request waits for another.
//!
//! A wait ends when either real time or the layer's clock says so. A test can therefore skip a wait with a manual clock,
//! and a clock that stands still holds nobody up for ever.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::ClockWaker;
use crate::sys::runtime::{delay, until};
use crate::sys::sync::lock;
use crate::sys::time::{Moment, TimeSource};

#[derive(Clone)]
pub(super) struct Timer {
    time: TimeSource,
    /// Present if the clock is the user's, and so may jump.
    jumps: Option<Arc<Jumps>>,
}

struct Jumps {
    notify: Arc<Notify>,
    /// The clock holds this weakly.
    _waker: Arc<dyn Fn() + Send + Sync>,
}

/// One instant, in real time and on the layer's clock.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    real: Instant,
    pub(super) moment: Moment,
}

impl Reading {
    pub(super) fn since(self, earlier: Self) -> Duration {
        let on_the_clock = Duration::from_nanos(self.moment.since(earlier.moment).0);
        on_the_clock.max(self.real.saturating_duration_since(earlier.real))
    }
}

impl Timer {
    pub(super) fn new(time: TimeSource) -> Self {
        let TimeSource::Custom(clock) = &time else { return Self { time, jumps: None } };
        let notify = Arc::new(Notify::new());
        let for_clock = Arc::clone(&notify);
        let waker: Arc<dyn Fn() + Send + Sync> = Arc::new(move || for_clock.notify_waiters());
        clock.subscribe(ClockWaker::new(&waker));
        Self { time, jumps: Some(Arc::new(Jumps { notify, _waker: waker })) }
    }

    pub(super) fn now(&self) -> Reading {
        Reading { real: Instant::now(), moment: self.time.now() }
    }

    /// Ends when `span` has passed since this call.
    pub(super) fn sleep(&self, span: Duration) -> impl Future<Output = ()> + Send + use<> {
        self.sleep_from(Progress::new(self.now()), span)
    }

    /// Ends when `progress` has stood still for `span`.
    pub(super) fn sleep_from(
        &self,
        progress: Progress,
        span: Duration,
    ) -> impl Future<Output = ()> + Send + use<> {
        let timer = self.clone();
        async move {
            loop {
                // This comes before the reading, so that no jump is missed.
                let jump = pin!(timer.jumps.as_ref().map(|jumps| jumps.notify.notified()));
                let left = span.saturating_sub(progress.idle_at(timer.now()));
                match jump.as_pin_mut() {
                    _ if left.is_zero() => return,
                    #[cfg(feature = "tokio")]
                    _ if timer.time.tokio_runtime().is_some() => tokio::time::sleep(left).await,
                    Some(jump) => _ = until(delay(left), jump).await,
                    None => delay(left).await,
                }
            }
        }
    }
}

/// When a call last got further: when it began, or when its head or a frame of its body arrived. Its clones share it.
#[derive(Clone)]
pub(super) struct Progress(Arc<Mutex<Reading>>);

impl Progress {
    pub(super) fn new(now: Reading) -> Self {
        Self(Arc::new(Mutex::new(now)))
    }

    pub(super) fn note(&self, now: Reading) {
        *lock(&self.0) = now;
    }

    pub(super) fn idle_at(&self, now: Reading) -> Duration {
        now.since(*lock(&self.0))
    }
}
