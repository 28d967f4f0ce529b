//! Settings, gathered in any order.

#[cfg(feature = "memory")]
pub(super) mod limit;
mod listeners;
mod loading;
#[cfg(feature = "serde")]
pub(super) mod snapshots;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::handle::{Cache, Handle};
use crate::engine::Policy;
#[cfg(feature = "bus")]
use crate::outcome::RemovalCause;
use crate::refresh::Refresh;
use crate::sys::callback::Incidents;
use crate::sys::hash::RandomState;
#[cfg(feature = "tokio")]
use crate::sys::runtime::AsyncListener;
use crate::sys::runtime::RuntimeContext;
use crate::sys::time::{Clock, Jitter, Span, TimeSource};

use crate::engine::Sweeper;
use crate::engine::{Engine, RawSettings, Settings};

const MAX_SHARDS: usize = 1 << 16;

/// Builds a [`Cache`]. Settings may come in any order, and every value of each is valid.
///
/// Name the key and value types at the start, and the closures need none.
///
/// ```
/// use std::time::Duration;
/// use secondhand::Cache;
///
/// let pages = Cache::<String, Vec<u8>>::builder()
///     .max_capacity(64 << 20)
///     .weigher(|_url, body| body.len() as u64)
///     .time_to_live(Duration::from_secs(60))
///     .on_removal(|url, _body, cause| println!("{url} left: {cause}"))
///     .build();
///
/// pages.insert("/".to_owned(), vec![0; 1_000]);
/// assert_eq!(pages.weight(), 1_000);
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct Builder<K, V, S = RandomState> {
    settings: Settings<K, V>,
    refresh: Option<Refresh<K, V>>,
    #[cfg(feature = "tokio")]
    async_listener: Option<AsyncListener<K, V>>,
    #[cfg(feature = "tokio")]
    max_queued_notices: u64,
    #[cfg(feature = "memory")]
    limit: Option<limit::PrepareLimit<K, V>>,
    sweeper: Sweeper,
    hasher: S,
}

impl<K, V> Cache<K, V> {
    /// Starts to build a cache with weights, expiry, a listener or other settings.
    pub fn builder() -> Builder<K, V> {
        Builder::default()
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Cache<K, V> {
    /// Makes a cache that holds up to `max_capacity` entries. Memory is taken as they arrive.
    #[must_use]
    pub fn new(max_capacity: u64) -> Self {
        Self::builder().max_capacity(max_capacity).build()
    }

    /// Makes a cache that evicts nothing.
    #[must_use]
    pub fn unbounded() -> Self {
        Self::builder().build()
    }
}

/// An unbounded cache.
impl<K: Send + Sync + 'static, V: Send + Sync + 'static, S: Default> Default for Cache<K, V, S> {
    fn default() -> Self {
        Builder::default().hasher(S::default()).build()
    }
}

impl<K, V> Default for Builder<K, V> {
    fn default() -> Self {
        let settings = RawSettings::default().into();
        Self {
            settings,
            refresh: None,
            #[cfg(feature = "tokio")]
            async_listener: None,
            #[cfg(feature = "tokio")]
            max_queued_notices: u64::MAX,
            #[cfg(feature = "memory")]
            limit: None,
            sweeper: Sweeper::default(),
            hasher: RandomState::new(),
        }
    }
}

impl<K, V, S> Builder<K, V, S> {
    /// For the features that have setters of their own.
    pub(crate) fn settings_mut(&mut self) -> &mut Settings<K, V> {
        &mut self.settings
    }

    /// Limits the sum of the entries' weights, which without a weigher is their number. By default
    /// there is no limit.
    ///
    /// While threads are writing, the cache may be over by up to 32 entries for each of them. Values
    /// that have left and wait to be dropped weigh at most a sixteenth of the capacity more.
    pub fn max_capacity(mut self, max_capacity: u64) -> Self {
        self.settings.raw.capacity = Some(max_capacity);
        self
    }

    /// Refuses a value that weighs more than this, as [`TooHeavy`](crate::Inserted::TooHeavy). By default
    /// any value that fits in the capacity is stored, however many entries it evicts.
    ///
    /// ```
    /// use secondhand::{Cache, Inserted};
    ///
    /// let weigher = |_: &u32, body: &Vec<u8>| body.len() as u64;
    /// let cache = Cache::builder().max_capacity(1_000).max_entry_weight(100).weigher(weigher).build();
    /// assert_eq!(cache.insert(1, vec![0; 100]), Inserted::New);
    /// assert_eq!(cache.insert(2, vec![0; 101]), Inserted::TooHeavy);
    /// ```
    pub fn max_entry_weight(mut self, max_entry_weight: u64) -> Self {
        self.settings.raw.max_entry_weight = Some(max_entry_weight);
        self
    }

    /// Weighs each value as it is written. A weight of 0 counts as 1.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.settings.weigher = Some(Arc::new(move |key, value, _| weigher(key, value)));
        self
    }

    /// Expires each value this long after it is written. Reads do not put that off.
    ///
    /// This is the default, which [`expire_after`](Self::expire_after) and
    /// [`Options::ttl`](crate::Options::ttl) override. With the system clock, a life of more than about four seconds
    /// may end up to one timer tick (1 to 10 ms) early. None ends late.
    pub fn time_to_live(mut self, time_to_live: Duration) -> Self {
        self.settings.raw.time_to_live = Span::new(Some(time_to_live));
        self
    }

    /// Expires each value once it has gone this long without being read or written, if its time
    /// to live does not end first.
    ///
    /// With the system clock and a limit above 250 ms, a read may be dated up to one timer tick
    /// (1 to 10 ms) early.
    pub fn time_to_idle(mut self, time_to_idle: Duration) -> Self {
        self.settings.raw.time_to_idle = Span::new(Some(time_to_idle));
        self
    }

    /// Works out a time to live from each value as it is written. `None` leaves it the default,
    /// and `Some(Duration::MAX)` gives it none at all.
    pub fn expire_after(
        mut self,
        expiry: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.settings.expiry = Some(Arc::new(expiry));
        self
    }

    /// Takes a random part, of up to this fraction, off the time to live of each value or absence that is
    /// written, so that entries which were filled together do not expire together.
    ///
    /// It never lengthens a life. The entry's refresh comes earlier by the same fraction. A fraction outside
    /// 0 to 1 counts as the nearer of the two, and NaN as 0. [`set_ttl`](Cache::set_ttl) is exact.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// // Each value lives for 54 to 60 seconds.
    /// let cache = secondhand::Cache::builder().time_to_live(Duration::from_secs(60)).ttl_jitter(0.1).build();
    /// cache.insert(1, 1);
    /// assert!(cache.get_with_ttl(&1).unwrap().1 <= Some(Duration::from_secs(60)));
    /// ```
    pub fn ttl_jitter(mut self, fraction: f64) -> Self {
        self.settings.raw.ttl_jitter = Jitter::new(fraction);
        self
    }

    /// Reads the time from `clock`, in place of the system's monotonic clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.raw.time = TimeSource::Custom(Arc::new(clock));
        self
    }

    /// Chooses how victims are picked. The default is [`Policy::Adaptive`].
    pub fn policy(mut self, policy: Policy) -> Self {
        self.settings.raw.policy = policy;
        self
    }

    /// Chooses who does the background work. The default is [`Sweeper::Shared`].
    pub fn sweeper(mut self, sweeper: Sweeper) -> Self {
        self.sweeper = sweeper;
        self
    }

    /// Hashes keys with `hasher`. The cache mixes its output, so an identity hasher will do.
    pub fn hasher<H>(self, hasher: H) -> Builder<K, V, H> {
        Builder {
            settings: self.settings,
            refresh: self.refresh,
            #[cfg(feature = "tokio")]
            async_listener: self.async_listener,
            #[cfg(feature = "tokio")]
            max_queued_notices: self.max_queued_notices,
            #[cfg(feature = "memory")]
            limit: self.limit,
            sweeper: self.sweeper,
            hasher,
        }
    }

    /// Sets how many shards writers spread over, from 1 to 65,536. The default is two for each core.
    ///
    /// Shards do not divide the capacity, and take no memory until they are used. A writer that
    /// finds them all busy opens an extra one rather than wait.
    pub fn shards(mut self, shards: usize) -> Self {
        self.settings.raw.shards = shards.clamp(1, MAX_SHARDS);
        self
    }

    /// Sizes the index for this many entries from the start, up to the capacity or 4,194,304.
    /// It keeps that room until [`clear`](Cache::clear), or until the capacity is lowered.
    pub fn initial_capacity(mut self, entries: usize) -> Self {
        self.settings.raw.initial_entries = entries;
        self
    }

    /// Names the cache, for [`Cache::name`], `Debug` and metrics. Its peers on a bus and its snapshots know it by this.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.raw.name = Some(name.into());
        self
    }

    /// Counts hits, misses, removals, loads and refreshes for [`Cache::stats`].
    ///
    /// With the `metrics` feature, a cache that also has a [name](Self::name) reports them to the
    /// installed recorder, within about 15 ms. Each metric has the label `cache`, and caches that share a name add up.
    ///
    /// | Metric, after `secondhand_` | What it counts |
    /// |---|---|
    /// | `hits_total`, `misses_total` | reads |
    /// | `removals_total` | values that left, with the label `cause`: `explicit`, `replaced`, `expired`, `evicted` or `remote` |
    /// | `refusals_total` | values that were too heavy or found no room |
    /// | `loads_total`, `load_failures_total` | loads that gave a value, and those that failed, panicked or were cancelled |
    /// | `absences_total` | loads in which the source had no value |
    /// | `load_microseconds_total` | the time that all loads took |
    /// | `stale_answers_total` | calls that were answered with a stale value |
    /// | `refreshes_total`, `refresh_failures_total` | refreshes that gave an answer, and those that failed, panicked, timed out or were cancelled |
    /// | `panics_total` | panics in your code that the cache caught |
    /// | `dropped_notices_total` | removals that an async listener never heard of |
    /// | `entries`, `weight` | the cache's size, as gauges |
    /// | `awaiting_reclamation` | values that have left and are not dropped yet, as a gauge |
    pub fn record_stats(mut self) -> Self {
        self.settings.raw.record_stats = true;
        self
    }

    /// Records keys in the spans of loads and refreshes, in the field `keys`. A batch records its first 16. By default no
    /// key is recorded, and a value never is. Needs the feature `tracing`.
    #[cfg(feature = "tracing")]
    pub fn trace_keys(mut self) -> Self
    where
        K: fmt::Debug,
    {
        self.settings.describe_key = Some(|key| format!("{key:?}"));
        self
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static, S> Builder<K, V, S> {
    /// Makes the cache.
    ///
    /// # Panics
    ///
    /// If it has no tokio runtime, but has an async listener or refreshes with `tokio::spawn`. If it has `max_memory`
    /// together with a capacity or a weigher.
    #[must_use]
    pub fn build(mut self) -> Cache<K, V, S> {
        #[cfg(feature = "memory")]
        let join = self
            .limit
            .take()
            .and_then(|prepare| prepare(&mut self.settings, self.refresh.is_some()));
        let (incidents, runtime) = self.surroundings();
        #[cfg(feature = "tokio")]
        let notices = self.async_listener.map(|listener| {
            let runtime = runtime.handle.as_ref().expect(
                "a cache with an async listener must be built inside a tokio runtime, or be given one with `runtime`",
            );
            let (queue_notice, notices) = listener.start(runtime, self.max_queued_notices, Arc::clone(&incidents));
            self.settings.add_listener(queue_notice);
            notices
        });

        let (hook, attach) =
            self.refresh.map(|Refresh(pool)| (pool.prepare)(pool, incidents, runtime)).unzip();
        self.settings.raw.refresh = hook;
        #[cfg(feature = "serde")]
        let snapshots = std::mem::take(&mut self.settings.raw.snapshots);
        let (engine, sweeper) = Engine::launch(self.settings, self.sweeper);
        let refresh = attach.map(|attach| attach(&engine));
        let handle = Handle {
            #[cfg(feature = "memory")]
            budget_place: join.map(|join| join(&engine)),
            _sweeper: sweeper,
            _refresh: refresh,
            hasher: self.hasher,
            #[cfg(feature = "tokio")]
            notices,
            #[cfg(feature = "serde")]
            snapshots,
        };
        Cache::from_parts(Arc::new(handle), engine)
    }

    /// What the cache's background work needs before there is a cache: where to count panics, and its runtime.
    pub(crate) fn surroundings(&mut self) -> (Arc<Incidents>, RuntimeContext) {
        self.settings.raw.runtime.fall_back_on_current();
        (Arc::clone(&self.settings.raw.incidents), self.settings.raw.runtime.clone())
    }

    #[cfg(feature = "bus")]
    pub(crate) fn subscribed_to(mut self, subscription: Arc<crate::engine::Subscription>) -> Self {
        self.settings.raw.subscription = Some(subscription);
        self
    }

    #[cfg(feature = "bus")]
    pub(crate) fn given_name(&self) -> Option<&str> {
        self.settings.raw.name.as_deref()
    }

    /// Adds a listener that runs before the user's.
    #[cfg(feature = "bus")]
    pub(crate) fn also_on_removal(
        mut self,
        first: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.settings.add_listener(Arc::new(first));
        self
    }
}

/// Each clone builds a cache of its own. They share the functions and the clock that were given.
impl<K, V, S: Clone> Clone for Builder<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            settings: self.settings.clone(),
            refresh: self.refresh.clone(),
            #[cfg(feature = "tokio")]
            async_listener: self.async_listener.clone(),
            #[cfg(feature = "tokio")]
            max_queued_notices: self.max_queued_notices,
            #[cfg(feature = "memory")]
            limit: self.limit.clone(),
            sweeper: self.sweeper,
            hasher: self.hasher.clone(),
        }
    }
}

impl<K, V, S> fmt::Debug for Builder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("name", &self.settings.raw.name)
            .field("max_capacity", &self.settings.raw.capacity)
            .field("time_to_live", &self.settings.raw.time_to_live.limit())
            .field("time_to_idle", &self.settings.raw.time_to_idle.limit())
            .field("policy", &self.settings.raw.policy)
            .field("sweeper", &self.sweeper)
            .finish_non_exhaustive()
    }
}
