//! Time: points on a cache's clock, the clocks themselves, and the wheel that finds what is due.

mod clock;
mod system;
mod wheel;

use std::sync::Arc;
use std::time::Duration;

pub use clock::{Clock, ClockWaker, ManualClock};
pub(crate) use wheel::{Timer, TimerId, Wheel};

/// Nanoseconds on a cache's clock. It stops just short of [`Deadline::NEVER`], after 584 years.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    /// No later than any reading of a clock.
    pub(crate) const START: Self = Self(0);

    #[inline]
    fn new(since_start: Duration) -> Self {
        Self(nanos(since_start).min(u64::MAX - 1))
    }

    #[inline]
    pub(crate) fn plus(self, span: Span) -> Deadline {
        Deadline(self.0.saturating_add(span.0))
    }

    pub(crate) fn since(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

/// The first moment at which an entry has expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Deadline(pub(crate) u64);

impl Deadline {
    /// Has passed at every moment.
    pub(crate) const PASSED: Self = Self(0);
    /// Has passed at none.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    #[inline(always)]
    pub(crate) fn has_passed(self, now: Moment) -> bool {
        self.0 <= now.0
    }

    /// The time that is left, or `None` if it never comes.
    pub(crate) fn left_at(self, now: Moment) -> Option<Duration> {
        (self != Self::NEVER).then(|| Duration::from_nanos(self.0.saturating_sub(now.0)))
    }
}

/// A time limit in nanoseconds. Any that is too long to count is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span(pub(crate) u64);

impl Span {
    pub(crate) const FOREVER: Self = Self(u64::MAX);

    #[inline]
    pub(crate) fn new(limit: Option<Duration>) -> Self {
        limit.map_or(Self::FOREVER, |limit| Self(nanos(limit)))
    }

    pub(crate) fn limit(self) -> Option<Duration> {
        (self != Self::FOREVER).then(|| Duration::from_nanos(self.0))
    }
}

#[inline]
fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// Where a cache reads the time.
#[derive(Clone, Default)]
pub(crate) enum TimeSource {
    #[default]
    System,
    /// User code: never read under a claim.
    Custom(Arc<dyn Clock>),
}

impl TimeSource {
    #[inline]
    pub(crate) fn now(&self) -> Moment {
        match self {
            Self::System => system::precise(),
            Self::Custom(clock) => Moment::new(clock.now()),
        }
    }

    /// A time that may be a little behind, but is on the right side of `deadline`.
    #[inline(always)]
    pub(crate) fn now_against(&self, deadline: Deadline) -> Moment {
        self.coarse_time_before(deadline).unwrap_or_else(|| self.now())
    }

    /// Whether `deadline` is still to come.
    #[inline(always)]
    pub(crate) fn is_before(&self, deadline: Deadline) -> bool {
        deadline == Deadline::NEVER
            || self.coarse_time_before(deadline).is_some()
            || !deadline.has_passed(self.now_seldom())
    }

    #[cold]
    #[inline(never)]
    fn now_seldom(&self) -> Moment {
        self.now()
    }

    /// The coarse time, if there is one and `deadline` is too far off for its lag to matter.
    #[inline(always)]
    fn coarse_time_before(&self, deadline: Deadline) -> Option<Moment> {
        let Self::System = self else { return None };
        // The time since the machine started is far from overflowing.
        system::coarse().filter(|coarse| coarse.0 + system::COARSE_LAG.0 < deadline.0)
    }

    #[cfg(any(feature = "http", feature = "serde"))]
    pub(crate) fn wall_time(&self) -> std::time::SystemTime {
        match self {
            Self::System => std::time::SystemTime::now(),
            Self::Custom(clock) => clock.wall_time(),
        }
    }

    /// How long to sleep until `deadline`, or `None` if there is no need to wake for it.
    pub(crate) fn sleep_until(&self, deadline: Deadline) -> Option<Duration> {
        if deadline == Deadline::NEVER {
            return None;
        }
        let left = deadline.left_at(self.now())?;
        match self {
            Self::Custom(clock) if !left.is_zero() => clock.real_time_for(left),
            _ => Some(left),
        }
    }
}
