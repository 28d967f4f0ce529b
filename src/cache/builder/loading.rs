//! The settings for absent rows, outages and refresh.

use std::time::Duration;

use super::Builder;
use crate::refresh::Refresh;
use crate::sys::time::{Backoff, Span};

impl<K, V, S> Builder<K, V, S> {
    /// Remembers for this long that the source has no value for a key, when a [`LoadingCache`](crate::LoadingCache),
    /// [`fetch`](crate::Cache::fetch) or [`get_all_or_load`](crate::Cache::get_all_or_load) finds that. By default only the callers who share a
    /// load are told.
    ///
    /// A cached absence is evicted like any entry, and weighs 1 unless its loader gives it a weight. With a
    /// [weigher](Self::weigher), it weighs about as many bytes as it takes, which is the sum of 128, the size of the key
    /// and the bytes that the key's `Hash` writes. That is capped at a 64th of the capacity, for weighers that do not count
    /// bytes. With `max_memory`, the cache's own measure of an absence takes the place of the 128.
    ///
    /// The listener never hears of it. To every other method the key is simply missing, and any write or invalidation ends the absence.
    pub fn absence_ttl(mut self, ttl: Duration) -> Self {
        self.settings.raw.loads.absence_ttl = Span::new(Some(ttl));
        self
    }

    /// Keeps each value for this long after it expires, so that a [`LoadingCache`](crate::LoadingCache) or
    /// [`fetch`](crate::Cache::fetch) can answer with it when the source fails. No other method sees a stale value.
    ///
    /// After a load has failed or panicked, or two have been cancelled, callers get the stale value at once, and one of them
    /// tries the source again after each [pause](Self::retry_backoff).
    ///
    /// A stale value counts against the capacity, and can be evicted. It is reported as
    /// [`Expired`](crate::RemovalCause::Expired) when it leaves. Any write or removal of its key ends the window,
    /// also when it comes over a bus. `clear` does too, and `retain` and `remove_if` discard stale values without calling
    /// your predicate on them.
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, Fetched, ManualClock};
    ///
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let prices = Cache::builder().time_to_live(minute).stale_on_error(10 * minute).clock(clock.clone()).build();
    /// prices.insert(7, 499);
    /// clock.advance(2 * minute);
    /// assert_eq!(prices.get(&7), None);
    /// assert_eq!(prices.fetch(&7, || Err::<Option<u32>, _>("down")), Ok(Fetched::Stale(499)));
    /// ```
    pub fn stale_on_error(mut self, window: Duration) -> Self {
        self.settings.raw.loads.stale_window = Span::new(Some(window));
        self
    }

    /// Answers with a stale value also once a load has run for this long. It needs
    /// [`stale_on_error`](Self::stale_on_error), which sets the window. By default callers wait for the load.
    ///
    /// The time is on the cache's clock, and the sweeper ends the wait, within about 15 ms unless a slow listener
    /// holds it up. A caller of [`fetch`](crate::Cache::fetch) that is running the loader itself cannot leave it.
    /// One of [`fetch_async`](crate::Cache::fetch_async) cancels it once, and one of
    /// [`fetch_detached`](crate::Cache::fetch_detached) or of a [`LoadingCache`](crate::LoadingCache) leaves it running.
    pub fn stale_on_slow_load(mut self, after: Duration) -> Self {
        self.settings.raw.loads.slow_after = Span::new(Some(after));
        self
    }

    /// Sets the pause before a failed refresh, or the failed load of a stale value, is tried again. It doubles from
    /// `first` with each failure of that key, up to `longest`, and is shortened at random by up to half. The
    /// default is from 100 ms to 30 s.
    pub fn retry_backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.settings.raw.loads.backoff =
            Backoff { first: Span::new(Some(first)), longest: Span::new(Some(longest)) };
        self
    }

    /// Refreshes entries in the background as they come due, while readers get the old value.
    pub fn refresh(mut self, refresh: Refresh<K, V>) -> Self {
        self.refresh = Some(refresh);
        self
    }
}
