//! The user's refresh function, and running it on threads or as tasks.

use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::slice;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::pool::{PoolSettings, RefreshPool, Start};
use super::worker::Worker;
use crate::engine::RefreshTime;
use crate::options::Refreshed;
use crate::sys::callback;
use crate::sys::runtime::{Spawned, Task, catch_unwind, yield_to_other_tasks};
use crate::sys::time::Span;
use crate::sys::trace::Trace;

const THREADS: usize = 4;
const TASKS: usize = 64;
const LEAST_DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);

/// When and how entries are refreshed, for [`Builder::refresh`](crate::Builder::refresh).
///
/// Only entries that are being read are refreshed, unless you set [`min_hits`](Self::min_hits) to 0.
/// Readers get the old value meanwhile, but never past its time to live. When more entries are due than
/// there are workers, those that are being read go first.
///
/// If the function fails, panics or [times out](Self::timeout), the entry is tried again after a
/// [pause](crate::Builder::retry_backoff), for as long as it lives.
///
/// A value has one refresh at a time. If the key is written or removed meanwhile, or expires, or the refresh
/// times out, the refresh is *abandoned*: its result is dropped, and another worker takes its place. An async
/// refresh is cancelled. A thread cannot be, so with those that are left to finish there may be up to eight times
/// as many threads as [`workers`](Self::workers). While four are stuck on one key, its refreshes fail without being
/// called.
///
/// A refresh does not count as a use. The entry keeps its pin, its place in the order of eviction
/// and its time to idle. [`Refreshed`] says what time to live and weight it gets.
///
/// ```
/// use std::time::Duration;
/// use secondhand::{Cache, Refresh, Refreshed};
///
/// # fn fetch_price(_: &str) -> Result<u32, ()> { Ok(1) }
/// let refresh = Refresh::after(Duration::from_secs(45), |item: &String, _old: &u32| {
///     fetch_price(item).map_or(Refreshed::Failed, Refreshed::Value)
/// });
/// let prices = Cache::builder().time_to_live(Duration::from_secs(60)).refresh(refresh.min_hits(2)).build();
/// prices.insert("tea".to_owned(), 3);
/// assert_eq!(prices.get("tea"), Some(3));
/// ```
#[must_use]
pub struct Refresh<K, V>(pub(crate) PoolSettings<K, V>);

impl<K, V> Refresh<K, V>
where
    K: Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Calls `refresh` on a worker thread for each entry, `age` after it was written or last
    /// refreshed. There are up to 4 such threads, which exist only while entries are due.
    ///
    /// Give the closure's key its type, as in `|key: &String, old|`. The builder's types do not
    /// reach it, and a call that takes `&str` would otherwise make the key `str`.
    pub fn after(
        age: Duration,
        refresh: impl Fn(&K, &V) -> Refreshed<V> + Send + Sync + 'static,
    ) -> Self {
        let refresh = Arc::new(refresh);
        let start = move |mut worker: Worker<K, V>| {
            let refresh = Arc::clone(&refresh);
            let work = move || {
                callback::enter_background();
                while let Some((key, value)) = worker.next() {
                    let refresh = &refresh;
                    let trace = worker.start_trace(slice::from_ref(&key));
                    let _entered = trace.enter();
                    let result = worker.incidents().catch_panic(move || {
                        let refreshed = refresh(&key, &value);
                        (key, refreshed)
                    });
                    worker.finish(result);
                }
            };
            std::thread::Builder::new().name("secondhand-refresh".into()).spawn(work).ok()
        };
        Self::at_age(age, THREADS, Arc::new(start))
    }

    /// As [`after`](Self::after), for an async function. `spawn` is given up to 64 tasks at a time
    /// to run. It is called from the sweeper's thread, and must not block. With the feature `tokio` it may be
    /// `tokio::spawn`, if the cache has a [runtime](crate::Builder). If it drops its
    /// tasks, as a runtime that has shut down does, it is tried again every 250 ms.
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, Refresh, Refreshed};
    ///
    /// # #[tokio::main] async fn main() {
    /// let runtime = tokio::runtime::Handle::current();
    /// let refresh = Refresh::after_async(
    ///     Duration::from_secs(45),
    ///     move |task| drop(runtime.spawn(task)),
    ///     |_key: u32, old: u32| async move { Refreshed::Value(old + 1) },
    /// );
    /// let cache = Cache::builder().refresh(refresh).build();
    /// cache.insert(1, 1);
    /// assert_eq!(cache.get(&1), Some(1));
    /// # }
    /// ```
    pub fn after_async<F, R: Spawned>(
        age: Duration,
        spawn: impl Fn(Task) -> R + Send + Sync + 'static,
        refresh: impl Fn(K, V) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Refreshed<V>> + Send + 'static,
    {
        let refresh = Arc::new(refresh);
        let start = move |mut worker: Worker<K, V>| {
            let refresh = Arc::clone(&refresh);
            spawn(Box::pin(async move {
                while let Some((key, value)) = worker.next() {
                    let trace = worker.start_trace(slice::from_ref(&key));
                    let refreshed =
                        attempt(&worker, trace, async { refresh(key.clone(), value).await }).await;
                    worker.finish(refreshed.map(|refreshed| (key, refreshed)));
                    yield_to_other_tasks().await;
                }
            }));
            None
        };
        let Self(settings) = Self::at_age(age, TASKS, Arc::new(start));
        Self(PoolSettings { needs_runtime: R::NEEDS_RUNTIME, ..settings })
    }

    fn at_age(age: Duration, workers: usize, start: Start<K, V>) -> Self {
        Self::with(RefreshTime::Age(Span::new(Some(age))), workers, start)
            .timeout(age.max(LEAST_DEFAULT_TIMEOUT))
    }

    pub(crate) fn with(time: RefreshTime, workers: usize, start: Start<K, V>) -> Self {
        Self(PoolSettings {
            time,
            min_hits: 1,
            needs_runtime: false,
            workers,
            timeout: LEAST_DEFAULT_TIMEOUT,
            start,
            prepare: RefreshPool::prepare,
        })
    }

    pub(crate) fn usual_workers(is_blocking: bool) -> usize {
        if is_blocking { THREADS } else { TASKS }
    }
}

/// Runs one refresh. Returns `None` if it panics, or if the worker is abandoned.
async fn attempt<K, V, T>(
    worker: &Worker<K, V>,
    trace: Trace,
    refresh: impl Future<Output = T>,
) -> Option<T> {
    let refresh = pin!(refresh);
    let mut refresh = pin!(catch_unwind(refresh));
    poll_fn(|context| {
        let _entered = trace.enter();
        match refresh.as_mut().poll(context) {
            Poll::Ready(result) => {
                Poll::Ready(result.inspect_err(|_| worker.incidents().count_panic()).ok())
            }
            Poll::Pending => worker.poll_abandoned(context).map(|()| None),
        }
    })
    .await
}

impl<K, V> Refresh<K, V> {
    /// Refreshes only entries that have been read this often since they were written or last
    /// refreshed. One that gets there after its time is refreshed then.
    ///
    /// The default is 1, so entries that nobody reads are left to expire. With 0, every entry is refreshed for as long
    /// as it is in the cache.
    pub fn min_hits(mut self, reads: u64) -> Self {
        self.0.min_hits = reads;
        self
    }

    /// Sets how many refreshes may run at once, at least 1. Entries beyond that wait their turn.
    pub fn workers(mut self, workers: usize) -> Self {
        self.0.workers = workers.max(1);
        self
    }

    /// Abandons a refresh that has run for this long on the cache's clock, and counts it as failed. The default
    /// is five minutes, or the age at which entries are refreshed if that is longer.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.timeout = timeout;
        self
    }
}

impl<K, V> Clone for Refresh<K, V> {
    fn clone(&self) -> Self {
        Self(PoolSettings { start: Arc::clone(&self.0.start), ..self.0 })
    }
}

impl<K, V> fmt::Debug for Refresh<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh")
            .field("time", &self.0.time)
            .field("min_hits", &self.0.min_hits)
            .field("workers", &self.0.workers)
            .field("timeout", &self.0.timeout)
            .finish_non_exhaustive()
    }
}
