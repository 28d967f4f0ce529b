//! Loads that run as tasks of their own, and so outlive the caller that began them.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use equivalent::Equivalent;

use super::fetch::{Runs, lead};
use super::hit_or_load::hit_or_load;
use super::miss::Owned;
use crate::cache::Cache;
use crate::engine::Leader;
use crate::options::FetchOutput;
use crate::outcome::Fetched;
use crate::sys::runtime::{Task, block_on, block_on_until, detach};

impl<K, V, S> Cache<K, V, S>
where
    K: Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// As [`fetch`](Self::fetch), but the load runs as a task of its own. It goes on, and fills the cache, when
    /// its callers time out or are answered with a stale value.
    ///
    /// Await the result, or [`wait`](DetachedFetch::wait) for it. If the key is missing and this
    /// caller is the one to load it, `load` makes the future and `spawn` is given it to run. `load` may borrow,
    /// so a hit clones nothing. `spawn` can be `tokio::spawn`, [`spawn_thread`](crate::spawn_thread) or the like.
    /// What it returns is dropped, so detach a task handle that would cancel on that, such as smol's.
    ///
    /// Nothing cancels the load, and it keeps the cache alive, so give it a time-out of its own. If the task is
    /// dropped unfinished, the caller runs the rest of it, which may fail or panic if it needs a runtime that has shut
    /// down. If the load panics, so does the caller, if it is still waiting.
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, Fetched};
    ///
    /// # #[derive(Clone)] struct Database;
    /// # impl Database { async fn price(&self, _: u32) -> std::io::Result<Option<u64>> { Ok(Some(499)) } }
    /// # #[tokio::main] async fn main() {
    /// # let database = Database;
    /// let prices = Cache::<u32, u64>::new(10_000);
    /// let price = prices.fetch_detached(&7, tokio::spawn, || {
    ///     let database = database.clone();
    ///     async move { database.price(7).await }
    /// });
    /// if let Ok(answer) = tokio::time::timeout(Duration::from_millis(30), price).await {
    ///     assert_eq!(answer.unwrap(), Fetched::Fresh(499));
    /// }
    /// # }
    /// ```
    #[inline(always)]
    pub fn fetch_detached<Q, F, T, E, R>(
        &self,
        key: &Q,
        spawn: impl FnOnce(Task) -> R,
        load: impl FnOnce() -> F,
    ) -> DetachedFetch<impl Future<Output = Result<Fetched<V>, Arc<E>>> + Unpin>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: FetchOutput<V> + 'static,
        E: Send + Sync + 'static,
    {
        let start = move |leader: Leader<_, K, V>| {
            let (key, running): (K, _) = (key.to_owned().into(), leader.enter());
            let load = Box::pin(load());
            drop(running);
            let load = lead(leader, || key, load);
            detach(Box::pin(load), Arc::clone(self.engine.incidents()), |task| drop(spawn(task)))
        };
        DetachedFetch(hit_or_load(
            #[inline(always)]
            || self.get_answer(key).map(|cached| Ok(cached.into_fetched())),
            move || self.fetch_by(key, || Owned(self.clone()), Runs::Detached, start),
        ))
    }
}

/// The future of [`Cache::fetch_detached`]. Await it, or block for it with [`wait`](Self::wait).
#[must_use = "nothing happens until this is awaited or waited for"]
pub struct DetachedFetch<F>(F);

impl<F: Future + Unpin> DetachedFetch<F> {
    /// Blocks the thread until there is an answer.
    #[inline(always)]
    pub fn wait(mut self) -> F::Output {
        self.poll_once().unwrap_or_else(|| block_on(self))
    }

    /// As [`wait`](Self::wait), but returns `None` after `timeout`, in real time. The load goes on.
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, spawn_thread};
    ///
    /// let files = Cache::<String, String>::new(100);
    /// let text = files.fetch_detached("Cargo.toml", spawn_thread, || async {
    ///     std::fs::read_to_string("Cargo.toml").map(Some)
    /// });
    /// if let Some(answer) = text.wait_timeout(Duration::from_millis(30)) {
    ///     assert!(answer.unwrap().into_value().is_some());
    /// }
    /// ```
    #[inline(always)]
    pub fn wait_timeout(mut self, timeout: Duration) -> Option<F::Output> {
        self.poll_once().or_else(|| block_on_until(self, Instant::now().checked_add(timeout)))
    }

    /// This is all that a hit needs.
    #[inline(always)]
    fn poll_once(&mut self) -> Option<F::Output> {
        let poll = Pin::new(self).poll(&mut Context::from_waker(Waker::noop()));
        if let Poll::Ready(answer) = poll { Some(answer) } else { None }
    }
}

impl<F: Future + Unpin> Future for DetachedFetch<F> {
    type Output = F::Output;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        Pin::new(&mut self.0).poll(context)
    }
}

impl<F> fmt::Debug for DetachedFetch<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DetachedFetch").finish_non_exhaustive()
    }
}
