//! The choice between the system's clocks and a user's.

use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::system;
use super::units::{Deadline, Moment, Span};

/// A span of about four seconds or more is counted from the coarse clock. Its deadline is then up to a tick early.
const LEAST_COARSE_SPAN: u64 = 1 << 32;

impl Deadline {
    /// Whether this is still to come, even if `now` is from the coarse clock.
    #[inline]
    pub(crate) fn is_well_after(self, now: Moment) -> bool {
        self.0 > now.0 && self.0 - now.0 > system::COARSE_LAG.0
    }
}

/// A reading of the coarse clock, as an upper bound on the time.
#[derive(Clone, Copy)]
pub(crate) struct TimeEstimate {
    at_most: u64,
}

impl TimeEstimate {
    /// It is before no deadline but [`Deadline::NEVER`].
    pub(crate) const UNKNOWN: Self = Self { at_most: u64::MAX - 1 };

    #[inline(always)]
    pub(crate) fn of_system_clock() -> Self {
        // The time since the machine started is far from overflowing.
        system::coarse()
            .map_or(Self::UNKNOWN, |coarse| Self { at_most: coarse.0 + system::COARSE_LAG.0 })
    }

    /// Whether `deadline` had certainly not passed at the reading. If not, only the precise time can tell.
    #[inline]
    pub(crate) fn is_before(self, deadline: Deadline) -> bool {
        self.at_most < deadline.0
    }

    /// The deadline that is `span` after the reading, which must be before some deadline.
    #[inline]
    pub(crate) fn plus(self, span: Span) -> Deadline {
        Deadline(self.at_most - system::COARSE_LAG.0).plus(span)
    }

    /// The reading itself, if `deadline` had certainly not passed then and will pass some day.
    #[inline]
    pub(crate) fn before(self, deadline: Deadline) -> Option<Moment> {
        (self.is_before(deadline) && deadline != Deadline::NEVER)
            .then(|| Moment(self.at_most - system::COARSE_LAG.0))
    }
}

/// Where a cache reads the time.
#[derive(Clone, Default)]
pub(crate) enum TimeSource {
    #[default]
    System,
    /// User code: never read under a claim.
    Custom(Arc<dyn Clock>),
}

#[cfg(feature = "tokio")]
impl TimeSource {
    /// Has a user's clock read inside this runtime.
    pub(crate) fn enter(&mut self, runtime: &crate::sys::runtime::RuntimeContext) {
        if let (Self::Custom(clock), Some(_)) = (&mut *self, &runtime.handle) {
            *clock = Arc::new(super::tokio_clock::InRuntime(Arc::clone(clock), runtime.clone()));
        }
    }

    pub(crate) fn tokio_runtime(&self) -> Option<&tokio::runtime::Handle> {
        if let Self::Custom(clock) = self { clock.tokio_runtime() } else { None }
    }
}

impl TimeSource {
    #[inline]
    pub(crate) fn now(&self) -> Moment {
        match self {
            Self::System => system::precise(),
            Self::Custom(clock) => Moment::new(clock.now()),
        }
    }

    /// The time from which to count `span`. It is from the coarse clock if the span is long.
    #[inline(always)]
    pub(crate) fn start_of(&self, span: Span) -> Moment {
        let coarse = match self {
            Self::System if span.0 >= LEAST_COARSE_SPAN => system::coarse(),
            _ => None,
        };
        coarse.unwrap_or_else(|| self.now_outlined())
    }

    #[cold]
    #[inline(never)]
    fn now_outlined(&self) -> Moment {
        self.now()
    }

    /// The precise time, in place of a reading that may be coarse. This runs no user code.
    pub(crate) fn refine(&self, now: Moment) -> Moment {
        if let Self::System = self { system::precise() } else { now }
    }

    /// A cheap reading of the time, if this clock has one.
    #[inline(always)]
    pub(crate) fn estimate(&self) -> TimeEstimate {
        if self.is_system() { TimeEstimate::of_system_clock() } else { TimeEstimate::UNKNOWN }
    }

    #[inline(always)]
    pub(crate) fn is_system(&self) -> bool {
        matches!(self, Self::System)
    }

    /// A time that may be a little behind, but is on the right side of `deadline`.
    #[inline]
    pub(crate) fn now_against(&self, deadline: Deadline, estimate: TimeEstimate) -> Moment {
        estimate.before(deadline).unwrap_or_else(|| self.now())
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
