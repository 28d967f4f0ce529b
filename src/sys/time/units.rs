//! Points and lengths of time on a cache's clock.

use std::time::Duration;

/// Nanoseconds on a cache's clock. It stops just short of [`Deadline::NEVER`], after 584 years.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(crate) u64);

impl Moment {
    /// No later than any reading of a clock.
    pub(crate) const START: Self = Self(0);

    #[inline]
    pub(super) fn new(since_start: Duration) -> Self {
        Self(nanos(since_start).min(u64::MAX - 1))
    }

    /// A span of zero has passed even for a reader that read the clock before this moment.
    #[inline]
    pub(crate) fn plus(self, span: Span) -> Deadline {
        if span.0 == 0 { Deadline::PASSED } else { Deadline(self.0.saturating_add(span.0)) }
    }

    /// A deadline that has passed at this moment, and had not before.
    pub(crate) fn as_deadline(self) -> Deadline {
        Deadline(self.0)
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

    #[inline]
    pub(crate) fn has_passed(self, now: Moment) -> bool {
        self.0 <= now.0
    }

    #[inline]
    pub(crate) fn plus(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }

    /// The time `span` earlier, unless this never comes.
    #[inline]
    pub(crate) fn minus(self, span: Span) -> Self {
        if self == Self::NEVER { self } else { Self(self.0.saturating_sub(span.0)) }
    }

    /// The time that is left, or `None` if it never comes.
    pub(crate) fn left_at(self, now: Moment) -> Option<Duration> {
        (self != Self::NEVER).then(|| Duration::from_nanos(self.0.saturating_sub(now.0)))
    }
}

/// A time limit in nanoseconds. Any that is too long to count is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span(pub(crate) u64);

impl Span {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const FOREVER: Self = Self(u64::MAX);

    #[inline]
    pub(crate) fn new(limit: Option<Duration>) -> Self {
        limit.map_or(Self::FOREVER, |limit| Self(nanos(limit)))
    }

    /// What is left after `used`. What is left of [`Span::FOREVER`] is centuries, and still shows how much was used.
    #[cfg(feature = "serde")]
    pub(crate) fn minus(self, used: Self) -> Self {
        Self(self.0.saturating_sub(used.0))
    }

    pub(crate) fn limit(self) -> Option<Duration> {
        (self != Self::FOREVER).then(|| Duration::from_nanos(self.0))
    }
}

#[inline]
pub(super) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}
