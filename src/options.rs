//! What callers say about one write, and what their functions ask for.

use std::time::Duration;

/// Settings for one value, which override the cache's. A later write to the key does not keep them.
///
/// ```
/// use std::time::Duration;
/// use secondhand::{Cache, Options};
///
/// let cache = Cache::new(100);
/// cache.insert_with("token", 7, Options::new().ttl(Duration::from_secs(30)).weight(10).pinned());
/// assert_eq!(cache.weight(), 10);
/// assert_eq!(cache.evict(1), 0);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(crate) ttl: Option<Duration>,
    pub(crate) weight: Option<u64>,
    pub(crate) pinned: bool,
    pub(crate) keeps_ttl: bool,
}

impl Options {
    /// Overrides nothing.
    pub const fn new() -> Self {
        Self { ttl: None, weight: None, pinned: false, keeps_ttl: false }
    }

    /// Sets the time to live. `Duration::MAX` gives the value none, whatever the default is.
    pub const fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// Has the value expire when the live one that it replaces would have. If there is none, it gets
    /// its time to live as usual. The time to idle starts again either way.
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, ManualClock, Options};
    ///
    /// let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
    /// let cache = Cache::builder().time_to_live(60 * second).clock(clock.clone()).build();
    /// cache.insert("requests", 1);
    /// clock.advance(45 * second);
    /// cache.insert_with("requests", 2, Options::new().keep_ttl());
    /// assert_eq!(cache.get_with_ttl("requests"), Some((2, Some(15 * second))));
    /// ```
    pub const fn keep_ttl(mut self) -> Self {
        self.keeps_ttl = true;
        self
    }

    /// Sets the weight, so that the weigher is not asked. A weight of 0 counts as 1.
    pub const fn weight(mut self, weight: u64) -> Self {
        self.weight = Some(weight);
        self
    }

    /// Keeps the entry from being evicted. It still counts against the capacity, and still expires.
    pub const fn pinned(mut self) -> Self {
        self.pinned = true;
        self
    }
}

/// What a function returns to [`fetch`](crate::Cache::fetch) or [`update`](crate::Cache::update): its answer,
/// or a pair of its answer and the [`Options`] to store that with. Both convert to this, so you need not name it.
#[derive(Clone, Copy, Debug)]
pub struct WithOptions<T>(pub(crate) T, pub(crate) Options);

impl<T> From<T> for WithOptions<T> {
    fn from(answer: T) -> Self {
        Self(answer, Options::new())
    }
}

impl<T> From<(T, Options)> for WithOptions<T> {
    fn from((answer, options): (T, Options)) -> Self {
        Self(answer, options)
    }
}

/// What the function given to [`compute`](crate::Cache::compute) or [`update`](crate::Cache::update) wants done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op<V> {
    /// Leave the key as it is.
    Keep,
    /// Store this value.
    Insert(V),
    /// Remove the key's value, if it has one.
    Remove,
}

/// What a [`Refresh`](crate::Refresh) function wants done with its entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refreshed<V> {
    /// Store this value in place of the old one, with a fresh life.
    Value(V),
    /// Keep the old value, with a fresh life: the source says that it still holds.
    Keep,
    /// Remove the entry.
    Remove,
    /// The source did not answer. The entry keeps its deadline, and is tried again after a
    /// [pause](crate::Builder::retry_backoff) for as long as it lives.
    Failed,
}
