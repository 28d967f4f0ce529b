//! Giving a builder its loader, and the settings that need one.

use std::fmt;
use std::future::ready;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use super::call::Source;
use super::dispatch::{Dispatcher, Limits};
use super::handle::LoadingCache;
use super::loader::{Loader, LoaderOutput, LoaderRow};
use super::tier::Tier;
use crate::cache::{Builder, Cache};
use crate::engine::RefreshTime;
use crate::refresh::Refresh;
use crate::sys::hash::RandomState;
use crate::sys::runtime::{Group, Spawned, Task};

const MAX_THREADS: usize = 256;
const MAX_KEYS: usize = 256;
const MAX_REFRESHES: usize = 2_048;
const MAX_DELAY: Duration = Duration::from_millis(5);
const TIMEOUT: Duration = Duration::from_secs(300);

impl<K, V, S> Builder<K, V, S>
where
    K: Clone + Send + 'static,
    V: Send + 'static,
{
    /// Makes this the builder of a [`LoadingCache`], whose loader is a blocking function. Give the other settings first.
    ///
    /// The loader returns a value, or an `Option` if the source may have none; see [`LoaderOutput`]. It runs on the thread
    /// of a blocking caller where it can, and otherwise on a thread of its own. It may ask the cache for other keys, but
    /// two loads that each need the other wait for ever. If it cannot fail, return `Ok::<_, Infallible>(value)`.
    ///
    /// For an `async` function, use [`loader_async`](Self::loader_async).
    pub fn loader<T, E>(
        self,
        load: impl Fn(K) -> Result<T, E> + Send + Sync + 'static,
    ) -> LoadingBuilder<K, V, E, S>
    where
        T: LoaderOutput<V>,
        E: Send + 'static,
    {
        LoadingBuilder::new(
            self,
            Loader::of_one(move |key| ready(load(key).map(|it| (it.into_output()).into_pair()))),
        )
    }

    /// As [`loader`](Self::loader), for an async function. Each load is a task that `spawn` is given to run, so it outlives
    /// callers who time out. If a task is dropped unfinished, each caller tries twice more.
    ///
    /// `spawn` is also called from the cache's own threads. With the feature `tokio`, pass `tokio::spawn`. Otherwise pass a
    /// closure that works on any thread, such as `move |task| drop(handle.spawn(task))` or `|task| smol::spawn(task).detach()`.
    ///
    /// The future cannot borrow from the closure, so an `async |key|` closure cannot capture anything. Clone what the future
    /// needs instead:
    ///
    /// ```
    /// # #[derive(Clone)] struct Pool;
    /// # impl Pool { async fn name(&self, id: u64) -> std::io::Result<Option<String>> { Ok(Some(format!("user {id}"))) } }
    /// # #[tokio::main] async fn main() {
    /// # let pool = Pool;
    /// let runtime = tokio::runtime::Handle::current();
    /// let names = secondhand::Cache::<u64, String>::builder()
    ///     .loader_async(move |task| drop(runtime.spawn(task)), move |id| {
    ///         let pool = pool.clone();
    ///         async move { pool.name(id).await }
    ///     })
    ///     .build();
    /// assert_eq!(names.get_async(&7).await.unwrap().into_value().unwrap(), "user 7");
    /// # }
    /// ```
    pub fn loader_async<R: Spawned, F, T, E>(
        self,
        spawn: impl Fn(Task) -> R + Send + Sync + 'static,
        load: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> LoadingBuilder<K, V, E, S>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: LoaderOutput<V>,
        E: 'static,
    {
        LoadingBuilder::new(self, Loader::of_one(load).spawned_by(spawn))
    }

    /// As [`loader`](Self::loader), for a function that loads many keys at once. Concurrent misses and refreshes then share
    /// calls, as [`batch`](LoadingBuilder::batch) describes.
    ///
    /// It returns [rows](LoaderRow) in any order, and a key that it leaves out is absent. Rows for other keys are read-ahead.
    /// Each is stored if its key has no value, and cannot have been written or removed during the call. A write also keeps
    /// out about a thousandth of the other keys' rows, and a call that only refreshes stores none.
    ///
    /// It must not ask this cache to load other keys, and panics if it does. Those could be in a call that is waiting for it.
    ///
    /// ```
    /// use std::io;
    ///
    /// let squares = secondhand::Cache::<u64, u64>::builder()
    ///     .bulk_loader(|numbers| Ok::<_, io::Error>(numbers.into_iter().map(|number| (number, number * number))))
    ///     .build();
    /// assert!(squares.get_many(&[1, 2, 3]).iter().all(Result::is_ok));
    /// ```
    pub fn bulk_loader<I, E>(
        self,
        load: impl Fn(Vec<K>) -> Result<I, E> + Send + Sync + 'static,
    ) -> LoadingBuilder<K, V, E, S>
    where
        I: IntoIterator<Item: LoaderRow<K, V, E> + Send + 'static>,
        E: Send + 'static,
    {
        LoadingBuilder::new(
            self,
            Loader::of_many(move |keys| ready(load(keys).map(Vec::from_iter))),
        )
    }

    /// As [`bulk_loader`](Self::bulk_loader), for an async function. `spawn` is as for [`loader_async`](Self::loader_async).
    pub fn bulk_loader_async<R: Spawned, F, I, E>(
        self,
        spawn: impl Fn(Task) -> R + Send + Sync + 'static,
        load: impl Fn(Vec<K>) -> F + Send + Sync + 'static,
    ) -> LoadingBuilder<K, V, E, S>
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item: LoaderRow<K, V, E>>,
        E: 'static,
    {
        LoadingBuilder::new(self, Loader::of_many(load).spawned_by(spawn))
    }
}

/// Builds a [`LoadingCache`]. It comes from [`Builder::loader`] or one of its variants.
#[must_use = "a builder does nothing until `build` is called"]
pub struct LoadingBuilder<K, V, E, S = RandomState> {
    builder: Builder<K, V, S>,
    loader: Loader<K, V, E>,
    limits: Limits,
    timeout: Duration,
    refresh_share: Option<f64>,
}

impl<K, V, E, S> LoadingBuilder<K, V, E, S> {
    fn new(builder: Builder<K, V, S>, loader: Loader<K, V, E>) -> Self {
        let limits = Limits {
            max_calls: if loader.is_blocking { MAX_THREADS } else { usize::MAX },
            max_keys: if loader.is_bulk { MAX_KEYS } else { 1 },
            max_delay: MAX_DELAY,
        };
        Self { builder, loader, limits, timeout: TIMEOUT, refresh_share: None }
    }

    /// Sets the most keys in one call of a bulk loader, and how long a miss may wait for others to join it. The default is
    /// 256 keys and 5 ms, in real time. A loader of one key is not affected.
    ///
    /// A miss that finds no call under way does not wait at all. Otherwise its call begins as soon as it is full, or the
    /// calls before it have ended, or the delay is over.
    pub fn batch(mut self, max_keys: usize, max_delay: Duration) -> Self {
        if self.loader.is_bulk {
            self.limits.max_keys = max_keys.max(1);
            self.limits.max_delay = max_delay;
        }
        self
    }

    /// Limits how many calls of the loader run at once, to at least 1. Further misses wait their turn, ahead of refreshes.
    /// By default there is no limit for an async loader, and 256 for a blocking one.
    ///
    /// A key that a loader itself asks for is loaded at once, whatever the limit, since its caller holds a place meanwhile.
    /// With more than 65,536 loads waiting, the oldest are dropped if their callers have left.
    pub fn max_concurrent_loads(mut self, calls: usize) -> Self {
        self.limits.max_calls = calls.max(1);
        self
    }

    /// Cancels a call of an async loader that has run for this long on the cache's clock, so that a hung call does not keep
    /// its keys from loading. That counts as a failure. The default is five minutes.
    ///
    /// A blocking loader cannot be cancelled, so give it a time-out of its own.
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Reloads each entry in the background when this share of its own time to live is left. With 0.2, an entry that lives
    /// for 10 s is reloaded after 8, and one that lives for an hour after 48 minutes.
    ///
    /// Only entries that have been read since they were stored are reloaded. If the source no longer has the key, the entry
    /// is removed. The rest is as for a [`Refresh`], whose place this takes. A share above 0.99 counts as 0.99, and with 0
    /// or NaN nothing is refreshed.
    pub fn refresh_before_expiry(mut self, share: f64) -> Self {
        self.refresh_share = (share > 0.0).then(|| share.min(0.99));
        self
    }
}

impl<K, V, E, S> LoadingBuilder<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Makes the cache.
    ///
    /// # Panics
    ///
    /// As [`Builder::build`] does.
    #[must_use]
    pub fn build(self) -> LoadingCache<K, V, E, S> {
        self.build_with(None, Builder::build)
    }

    /// The cache's name, the share of its life that an entry has left when it is refreshed, and the time-out of a load.
    #[cfg(feature = "shared-tier")]
    pub(crate) fn settings_for_tier(&self) -> (Option<&str>, Option<f64>, Duration) {
        (self.builder.given_name(), self.refresh_share, self.timeout)
    }

    #[track_caller]
    pub(crate) fn build_with(
        self,
        tier: Option<Arc<dyn Tier<K, V>>>,
        build: impl FnOnce(Builder<K, V, S>) -> Cache<K, V, S>,
    ) -> LoadingCache<K, V, E, S> {
        let Self { mut builder, loader, limits, timeout, refresh_share } = self;
        // There are enough to fill the next call while one runs.
        let workers = limits
            .max_keys
            .saturating_mul(2)
            .min(MAX_REFRESHES)
            .max(Refresh::<K, V>::usual_workers(loader.is_blocking));
        builder.settings_mut().raw.reads_ahead = loader.is_bulk;
        builder.settings_mut().raw.times_loads = !loader.is_blocking;
        let (incidents, runtime) = builder.surroundings();
        let needs_runtime = loader.needs_runtime;
        let source = Source { loader, timeout, incidents, calling: Group::new() };
        let dispatcher = Dispatcher::new(source, limits, runtime, tier);
        if let Some(share) = refresh_share {
            let dispatcher = Arc::clone(&dispatcher);
            let submit = move |worker| {
                dispatcher.submit_refreshes([worker]);
                None
            };
            let mut refresh =
                Refresh::with(RefreshTime::ShareLeft(share), workers, Arc::new(submit));
            refresh.0.needs_runtime = needs_runtime;
            builder = builder.refresh(refresh.timeout(timeout));
        }
        LoadingCache::new(build(builder), dispatcher)
    }
}

/// Each clone builds a cache of its own. They share the loader.
impl<K, V, E, S: Clone> Clone for LoadingBuilder<K, V, E, S> {
    fn clone(&self) -> Self {
        Self { builder: self.builder.clone(), loader: self.loader.clone(), ..*self }
    }
}

impl<K, V, E, S> fmt::Debug for LoadingBuilder<K, V, E, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadingBuilder").field("builder", &self.builder).finish_non_exhaustive()
    }
}
