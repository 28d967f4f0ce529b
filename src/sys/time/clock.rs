//! Clocks that users give to a cache.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use crate::sys::sync::{AcqRel, Acquire, AtomicU64, Mutex, lock};

/// A source of time for expiry, in place of the system's monotonic clock.
///
/// The system's clock ignores changes to the date. On Linux, Android, macOS and Windows it counts the time that the
/// machine spends suspended.
///
/// With the feature `tokio`, a clock is always read inside a runtime, if its cache has [one](crate::Builder). So one that is
/// built on `tokio::time::Instant` sees paused time on every thread.
///
/// A clock that steps back does no harm: what has been seen to expire stays expired.
///
/// ```
/// use std::time::{Duration, SystemTime};
/// use secondhand::{Cache, Clock};
///
/// /// Unlike the default, this follows changes to the date.
/// struct WallClock;
///
/// impl Clock for WallClock {
///     fn now(&self) -> Duration {
///         SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
///     }
/// }
///
/// let cache = Cache::builder().clock(WallClock).time_to_live(Duration::from_secs(60)).build();
/// cache.insert("key", 1);
/// assert_eq!(cache.get("key"), Some(1));
/// ```
pub trait Clock: Send + Sync + 'static {
    /// The time since some fixed start. A cache counts nanoseconds, up to 584 years.
    fn now(&self) -> Duration;

    /// Called once by each cache that is built with this clock. A clock that can jump forward
    /// keeps the waker and calls it after each jump, so that what has expired is reported promptly.
    fn subscribe(&self, waker: ClockWaker) {
        let _ = waker;
    }

    /// The real time that this clock takes to advance by `span`, which is how long the sweeper
    /// sleeps. `None` says that it moves only by jumps.
    fn real_time_for(&self, span: Duration) -> Option<Duration> {
        Some(span)
    }

    /// The date and time, by which a snapshot's time on disk is measured.
    fn wall_time(&self) -> SystemTime {
        SystemTime::now()
    }

    /// The runtime whose timers this clock keeps step with, as [`TokioClock`](crate::TokioClock) does. A cache is then swept
    /// by a task on that runtime. Needs the feature `tokio`.
    #[cfg(feature = "tokio")]
    fn tokio_runtime(&self) -> Option<&tokio::runtime::Handle> {
        None
    }
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    fn now(&self) -> Duration {
        C::now(self)
    }

    fn subscribe(&self, waker: ClockWaker) {
        C::subscribe(self, waker);
    }

    fn real_time_for(&self, span: Duration) -> Option<Duration> {
        C::real_time_for(self, span)
    }

    fn wall_time(&self) -> SystemTime {
        C::wall_time(self)
    }

    #[cfg(feature = "tokio")]
    fn tokio_runtime(&self) -> Option<&tokio::runtime::Handle> {
        C::tokio_runtime(self)
    }
}

/// Lets a [`Clock`] tell one cache's sweeper that time has jumped. It does not keep the cache alive.
#[derive(Clone)]
pub struct ClockWaker(Weak<dyn Fn() + Send + Sync>);

impl ClockWaker {
    pub(crate) fn new(wake: &Arc<dyn Fn() + Send + Sync>) -> Self {
        Self(Arc::downgrade(wake))
    }

    /// Has the sweeper look at the clock again. It does not wait, and runs no callback.
    pub fn wake(&self) {
        if let Some(wake) = self.0.upgrade() {
            wake();
        }
    }

    /// Whether the cache has been dropped, so that the clock can forget this waker.
    #[must_use]
    pub fn is_closed(&self) -> bool {
        self.0.strong_count() == 0
    }
}

impl fmt::Debug for ClockWaker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClockWaker").field("is_closed", &self.is_closed()).finish()
    }
}

/// A clock for tests, which moves only when it is told to. Its clones share one time.
///
/// ```
/// use std::time::Duration;
/// use secondhand::{Cache, ManualClock};
///
/// let clock = ManualClock::new();
/// let cache = Cache::builder().clock(clock.clone()).time_to_live(Duration::from_secs(60)).build();
/// cache.insert("key", 1);
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get("key"), None);
/// ```
#[derive(Clone, Default)]
pub struct ManualClock(Arc<ManualClockState>);

#[derive(Default)]
struct ManualClockState {
    nanos: AtomicU64,
    wakers: Mutex<Vec<ClockWaker>>,
}

impl ManualClock {
    /// Makes a clock that stands at zero.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock forward, and wakes the sweepers of the caches that use it.
    pub fn advance(&self, by: Duration) {
        let later = |nanos: u64| Some(nanos.saturating_add(super::units::nanos(by)));
        // AcqRel: pairs with the Acquire in `now`, so a test can order its threads by the time.
        let _ = self.0.nanos.fetch_update(AcqRel, Acquire, later);
        lock(&self.0.wakers).iter().for_each(ClockWaker::wake);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        // Acquire: pairs with the update in `advance`.
        Duration::from_nanos(self.0.nanos.load(Acquire))
    }

    fn subscribe(&self, waker: ClockWaker) {
        let mut wakers = lock(&self.0.wakers);
        wakers.retain(|waker| !waker.is_closed());
        wakers.push(waker);
    }

    fn real_time_for(&self, _: Duration) -> Option<Duration> {
        None
    }

    /// The system's, plus all that this clock has been advanced by.
    fn wall_time(&self) -> SystemTime {
        SystemTime::now() + self.now()
    }
}

impl fmt::Debug for ManualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ManualClock").field("now", &self.now()).finish()
    }
}
