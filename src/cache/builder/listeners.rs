//! The settings for listeners, blocking and async.

use std::sync::Arc;

use super::Builder;
use crate::outcome::RemovalCause;
#[cfg(feature = "tokio")]
use crate::sys::runtime::AsyncListener;

impl<K, V, S> Builder<K, V, S> {
    /// Calls `listener` exactly once for each value that leaves, except when the cache is dropped.
    ///
    /// It runs on the thread that took the value out, which may be the sweeper, and on several at
    /// once. It may block, and may use the cache: the notices that it causes are delivered after
    /// it returns. If it panics, the panic hook reports that and the cache carries on.
    ///
    /// A listener that owns a handle to its cache keeps that cache alive for ever. Give it a weak one:
    ///
    /// ```
    /// use std::sync::{Arc, Weak};
    /// use secondhand::Cache;
    ///
    /// let cache = Arc::new_cyclic(|weak: &Weak<Cache<u32, u32>>| {
    ///     let weak = weak.clone();
    ///     let remove_next = move |key: &u32, _: &u32, _| _ = weak.upgrade().map(|cache| cache.remove(&(key + 1)));
    ///     Cache::builder().on_removal(remove_next).build()
    /// });
    /// (1..=3).for_each(|key| _ = cache.insert(key, key));
    /// cache.remove(&1);
    /// assert!(cache.is_empty());
    /// ```
    pub fn on_removal(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self
    where
        K: 'static,
        V: 'static,
    {
        self.settings.listener = Some(Arc::new(listener));
        self
    }

    /// Calls an async `listener` with a clone of each key and value that leaves. Needs the feature `tokio`.
    ///
    /// Notices wait in a queue, and one task on the cache's [runtime](Self::runtime) awaits the listener for each in
    /// turn. They keep the order in which they were queued, so the removals that one thread makes are heard in order.
    /// No write waits for the listener and no notice is lost, so the queue grows while the listener is behind.
    /// [`Stats::queued_notices`](crate::Stats::queued_notices) is its length, and
    /// [`max_queued_notices`](Self::max_queued_notices) bounds it.
    ///
    /// Notices that are queued when the cache is dropped are still delivered, if the runtime lasts. To wait for them,
    /// call [`flush_notices`](crate::Cache::flush_notices) first. A panic is caught and counted.
    /// A listener from [`on_removal`](Self::on_removal) runs as well.
    ///
    /// ```
    /// # #[tokio::main] async fn main() {
    /// let (closed, mut log) = tokio::sync::mpsc::channel(1);
    /// let sessions = secondhand::Cache::<u32, String>::builder()
    ///     .on_removal_async(move |_id, user, _cause| {
    ///         let closed = closed.clone();
    ///         async move { closed.send(user).await.unwrap() }
    ///     })
    ///     .build();
    /// sessions.insert(1, "Ada".to_owned());
    /// sessions.invalidate(&1);
    /// assert_eq!(log.recv().await.unwrap(), "Ada");
    /// # }
    /// ```
    #[cfg(feature = "tokio")]
    pub fn on_removal_async<F>(
        mut self,
        listener: impl Fn(K, V, RemovalCause) -> F + Send + Sync + 'static,
    ) -> Self
    where
        K: Clone + Send + 'static,
        V: Clone + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        self.async_listener = Some(AsyncListener::new(listener));
        self
    }

    /// Bounds the queue of an [async listener](Self::on_removal_async). Needs the feature `tokio`.
    ///
    /// A notice that finds the queue full is lost, and is counted in
    /// [`Stats::dropped_notices`](crate::Stats::dropped_notices). By default there is no bound.
    #[cfg(feature = "tokio")]
    pub fn max_queued_notices(mut self, notices: usize) -> Self {
        self.max_queued_notices = notices as u64;
        self
    }

    /// Chooses the tokio runtime for listeners, spawners and clocks. The default is the one inside which the cache is built, if any.
    /// Needs the feature `tokio`.
    ///
    /// An async listener runs on it. Any other listener, or a spawner, can call `tokio::spawn`, which uses this runtime
    /// on a thread that has none, such as the sweeper's or the bus's. A [`Clock`](crate::Clock) is read inside this
    /// runtime, so one that is built on tokio's `Instant` sees paused time.
    #[cfg(feature = "tokio")]
    pub fn runtime(mut self, runtime: tokio::runtime::Handle) -> Self {
        self.settings.raw.runtime.handle = Some(runtime);
        self
    }
}
