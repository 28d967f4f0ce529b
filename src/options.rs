//! What callers say about one write, and what their functions ask for.

use std::time::Duration;

use crate::tags::{OwnTags, Tag};

/// Settings for one value, which override the cache's.
///
/// [`compute`](crate::Cache::compute) and [`update`](crate::Cache::update) change a value, and keep the deadline and
/// pin that it was given, and its weight unless there is a weigher. A later [`insert`](crate::Cache::insert) starts afresh.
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
    /// Whether `ttl` is what is left of a life that a cache's rules chose, as in a second tier.
    pub(crate) is_ttl_by_rules: bool,
    pub(crate) weight: Option<u64>,
    pub(crate) pinned: bool,
    pub(crate) temperature: Temperature,
    pub(crate) tags: OwnTags,
    /// `None` leaves the choice to the kind of write.
    pub(crate) keeps_deadline: Option<KeepDeadline>,
}

/// Whether the caller expects an entry not to be used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Temperature {
    #[default]
    Ordinary,
    Cold,
}

/// Whether a new value takes over the deadline of the live entry that it replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeepDeadline {
    Never,
    /// If that entry was given the deadline for itself, and not by the cache's rules.
    IfOwn,
    Always,
}

impl Options {
    /// The life that the caller has chosen for this entry.
    #[inline(always)]
    pub(crate) fn own_ttl(self) -> Option<Duration> {
        self.ttl.filter(|_| !self.is_ttl_by_rules)
    }

    /// Overrides nothing.
    pub const fn new() -> Self {
        Self {
            ttl: None,
            is_ttl_by_rules: false,
            weight: None,
            pinned: false,
            temperature: Temperature::Ordinary,
            tags: OwnTags::NONE,
            keeps_deadline: None,
        }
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
        self.keeps_deadline = Some(KeepDeadline::Always);
        self
    }

    /// Has [`compute`](crate::Cache::compute) or [`update`](crate::Cache::update) ask the cache's rules for a new time
    /// to live, as `insert` does, even if the entry has a deadline of its own. It is the opposite of
    /// [`keep_ttl`](Self::keep_ttl).
    pub const fn renew_ttl(mut self) -> Self {
        self.keeps_deadline = Some(KeepDeadline::Never);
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

    /// Says that the value is unlikely to be used again, so that many such values displace few other entries.
    ///
    /// A new entry stays for a short while, and is then the first to be evicted unless it has been used. A value that
    /// replaces another keeps that one's place, and does not count as a use. [`Cache::cold`](crate::Cache::cold) says the
    /// same of reads and loads, and has the details.
    pub const fn cold(mut self) -> Self {
        self.temperature = Temperature::Cold;
        self
    }

    /// Adds a tag, for [`invalidate_tag`](crate::Cache::invalidate_tag). An update or a refresh keeps the tags that its entry
    /// was given in this way, unless it gives others.
    ///
    /// The value is [refused](crate::Inserted::TagsRefused) if it is given more than four, or if the cache does not
    /// [allow tags](crate::Builder::allow_tags).
    ///
    /// ```
    /// use secondhand::{Cache, Options};
    ///
    /// let pages = Cache::builder().allow_tags().build();
    /// pages.insert_with("/cart", "page", Options::new().tag("tenant:acme").tag(7));
    /// assert_eq!(pages.invalidate_tag(7), 1);
    /// ```
    pub fn tag(mut self, tag: impl Into<Tag>) -> Self {
        self.tags = self.tags.with(tag.into());
        self
    }

    /// Makes the value cold if it is stored by a call of this temperature.
    #[inline(always)]
    pub(crate) fn for_call(self, temperature: Temperature) -> Self {
        if temperature == Temperature::Cold { self.cold() } else { self }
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

impl<T> WithOptions<T> {
    pub(crate) fn into_pair(self) -> (T, Options) {
        (self.0, self.1)
    }
}

/// What the loader of [`fetch`](crate::Cache::fetch) may return in its `Ok`: an `Option<V>`, or a pair of that and its
/// [`Options`].
#[diagnostic::on_unimplemented(
    message = "the loader returns `Ok({Self})`, where `fetch` needs `Ok(Option<{V}>)`",
    note = "wrap the value in `Some`, as with `.map(Some)`; `None` says that the source has no value"
)]
pub trait FetchOutput<V> {
    #[doc(hidden)]
    fn into_output(self) -> WithOptions<Option<V>>;
}

#[diagnostic::do_not_recommend]
impl<V, T: Into<WithOptions<Option<V>>>> FetchOutput<V> for T {
    fn into_output(self) -> WithOptions<Option<V>> {
        self.into()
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
    ///
    /// The cache's rules give it its time to live and weight. Where the cache has no such rule, it gets those of the
    /// old value.
    Value(V),
    /// As `Value`, with a time to live, a weight or a pin of its own.
    ValueWith(V, Options),
    /// Keep the old value, and start its time to live again: the source says that it still holds.
    Keep,
    /// Remove the entry. If the key is being [updated](crate::Cache::update), the update wins, and the refresh is tried
    /// again later.
    Remove,
    /// The source did not answer. The entry keeps its deadline, and is tried again after a
    /// [pause](crate::Builder::retry_backoff) for as long as it lives.
    Failed,
}
