//! The choice between the system's clocks and a user's.

use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::system;
use super::time::{Deadline, Moment};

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
