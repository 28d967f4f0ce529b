//! What a load answers.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::outcome::Fetched;
use crate::sys::time::{Deadline, Span, TimeSource};

/// What a [`LoadingCache`](crate::LoadingCache) says of one key: its value or that it has none, and how fresh that is.
#[derive(Clone, Copy)]
pub struct Answer<V>(State<V>);

/// It has one tag, so that a hit writes as little as it can.
#[derive(Clone, Copy)]
enum State<V> {
    /// Deadlines are on the cache's clock, which is the system's by the time that a user has them. So a hit need not read it.
    ValueUntil(V, Deadline),
    AbsentUntil(Deadline),
    ValueFor(V, Span),
    AbsentFor(Span),
    Stale(V),
}

impl<V> Answer<V> {
    #[inline(always)]
    pub(crate) fn fresh(value: Option<V>, deadline: Deadline) -> Self {
        Self(value.map_or(State::AbsentUntil(deadline), |value| State::ValueUntil(value, deadline)))
    }

    pub(crate) fn stale(value: V) -> Self {
        Self(State::Stale(value))
    }

    /// Makes it independent of the cache's clock.
    pub(crate) fn detached_from(self, time: &TimeSource) -> Self {
        let left = |deadline: Deadline| Span::new(deadline.left_at(time.now()));
        Self(match self.0 {
            state if time.is_system() => state,
            State::ValueUntil(value, deadline) => State::ValueFor(value, left(deadline)),
            State::AbsentUntil(deadline) => State::AbsentFor(left(deadline)),
            state => state,
        })
    }

    #[inline]
    pub(crate) fn into_fetched(self) -> Fetched<V> {
        let with_value = if self.is_stale() { Fetched::Stale } else { Fetched::Fresh };
        self.into_value().map_or(Fetched::Absent, with_value)
    }

    /// The value, whether fresh or stale. It is `None` if the source has none.
    #[inline]
    pub fn value(&self) -> Option<&V> {
        match &self.0 {
            State::ValueUntil(value, _) | State::ValueFor(value, _) | State::Stale(value) => {
                Some(value)
            }
            State::AbsentUntil(_) | State::AbsentFor(_) => None,
        }
    }

    /// As [`value`](Self::value), but owned.
    #[inline]
    pub fn into_value(self) -> Option<V> {
        match self.0 {
            State::ValueUntil(value, _) | State::ValueFor(value, _) | State::Stale(value) => {
                Some(value)
            }
            State::AbsentUntil(_) | State::AbsentFor(_) => None,
        }
    }

    /// Whether the value has expired, and is given because the source is failing or slow.
    pub fn is_stale(&self) -> bool {
        matches!(self.0, State::Stale(_))
    }

    /// How long the value, or its absence, stays fresh. It is `None` if that is for ever, and zero if the value is stale or
    /// the absence is not cached. With a [`Clock`](crate::Clock) of your own, it is what was left when the cache answered.
    pub fn time_left(&self) -> Option<Duration> {
        match self.0 {
            State::ValueUntil(_, deadline) | State::AbsentUntil(deadline) => {
                deadline.left_at(TimeSource::System.now())
            }
            State::ValueFor(_, left) | State::AbsentFor(left) => left.limit(),
            State::Stale(_) => Some(Duration::ZERO),
        }
    }
}

impl<V: fmt::Debug> fmt::Debug for Answer<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Answer")
            .field("value", &self.value())
            .field("is_stale", &self.is_stale())
            .field("time_left", &self.time_left())
            .finish()
    }
}

/// Why a [`LoadingCache`](crate::LoadingCache) has no answer for a key. It is never cached.
///
/// It is an [`Error`](std::error::Error) even if `E` is not, so `?` works whatever the loader returns, and the loader's own
/// error can still be reached:
///
/// ```
/// use std::num::ParseIntError;
/// use anyhow::Context;
/// use secondhand::{Cache, LoadError};
///
/// let numbers = Cache::<String, u32>::builder().loader(|text| text.parse::<u32>().context("not a number")).build();
/// let number = |text| -> anyhow::Result<_> { Ok(numbers.get(text)?.into_value()) };
///
/// let error = number("x").unwrap_err();
/// assert_eq!(error.to_string(), "not a number: invalid digit found in string");
/// let Some(LoadError::<anyhow::Error>::Failed(cause)) = error.downcast_ref() else { unreachable!() };
/// assert!(cause.downcast_ref::<ParseIntError>().is_some());
/// ```
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The loader returned this error, which all who were waiting share.
    Failed(Arc<E>),
    /// The loader panicked. The panic hook has reported that.
    Panicked,
    /// The loader ran for longer than the [`load_timeout`](crate::LoadingBuilder::load_timeout), and was cancelled.
    TimedOut,
    /// The load's task was dropped unfinished, again and again. Its runtime may have shut down.
    Cancelled,
}

impl<E> Clone for LoadError<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Failed(error) => Self::Failed(Arc::clone(error)),
            Self::Panicked => Self::Panicked,
            Self::TimedOut => Self::TimedOut,
            Self::Cancelled => Self::Cancelled,
        }
    }
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            // In this form, anyhow's errors and their like include their causes.
            Self::Failed(error) => write!(f, "{error:#}"),
            Self::Panicked => f.write_str("the cache's loader panicked"),
            Self::TimedOut => f.write_str("the cache's loader ran for longer than its `load_timeout`"),
            Self::Cancelled => f.write_str("the cache's load was dropped unfinished: its spawner failed, or its runtime has shut down"),
        }
    }
}

impl<E: fmt::Debug + fmt::Display> std::error::Error for LoadError<E> {}
