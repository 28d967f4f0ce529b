//! Clocks that depend on a tokio runtime.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::runtime::Handle;
use tokio::time::Instant;

use super::clock::{Clock, ClockWaker};
use crate::sys::runtime::RuntimeContext;

/// A clock for tests, which follows the time of a tokio runtime when that is paused. Needs the feature `tokio`.
///
/// A cache with this clock is swept by a task on that runtime, in place of a thread. So while a test sleeps, expiry,
/// refreshes and time-outs all happen at their own times and in order. Use an async loader with it, since tokio does not
/// wait for threads before it moves its time on.
///
/// ```
/// use std::time::Duration;
/// use secondhand::{Cache, TokioClock};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// // In a `#[tokio::test(start_paused = true)]`:
/// let hour = Duration::from_secs(3_600);
/// let cache = Cache::builder().clock(TokioClock::new()).time_to_live(hour).build();
/// cache.insert("key", 1);
/// tokio::time::sleep(hour).await;
/// assert_eq!(cache.get("key"), None);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct TokioClock {
    runtime: Handle,
    start: Instant,
    wall_start: SystemTime,
}

impl TokioClock {
    /// Makes a clock for the current runtime, which must have its timers enabled.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    #[must_use]
    #[track_caller]
    #[allow(clippy::new_without_default, reason = "it needs a runtime")]
    pub fn new() -> Self {
        Self { runtime: Handle::current(), start: Instant::now(), wall_start: SystemTime::now() }
    }
}

impl Clock for TokioClock {
    fn now(&self) -> Duration {
        let _entered = self.runtime.enter();
        self.start.elapsed()
    }

    fn wall_time(&self) -> SystemTime {
        self.wall_start + self.now()
    }

    fn tokio_runtime(&self) -> Option<&Handle> {
        Some(&self.runtime)
    }
}

/// Reads a user's clock inside the cache's runtime, on any thread. Outside one, `tokio::time::Instant` is real time.
pub(super) struct InRuntime(pub(super) Arc<dyn Clock>, pub(super) RuntimeContext);

impl Clock for InRuntime {
    fn now(&self) -> Duration {
        self.1.run(|| self.0.now())
    }

    fn subscribe(&self, waker: ClockWaker) {
        self.0.subscribe(waker);
    }

    fn real_time_for(&self, span: Duration) -> Option<Duration> {
        self.0.real_time_for(span)
    }

    fn wall_time(&self) -> SystemTime {
        self.1.run(|| self.0.wall_time())
    }

    fn tokio_runtime(&self) -> Option<&Handle> {
        self.0.tokio_runtime()
    }
}
