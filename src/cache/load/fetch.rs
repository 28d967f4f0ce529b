//! Loading from a source that may have no value, fail or be slow.

use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use equivalent::Equivalent;

use super::hit_or_load::hit_or_load;
use crate::cache::Cache;
use crate::engine::{Answer, Engine, IfAbsent, Leader, LoadRole, StaleIf};
use crate::options::WithOptions;
use crate::outcome::Fetched;
use crate::sys::runtime::block_on;
use crate::sys::time::{Deadline, Moment};

/// Where a loader runs, which decides whether it is cancelled when its caller leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Runs {
    InCaller,
    Detached,
}

impl<K, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Returns the key's value, or loads it from a source that may have none, or may be failing.
    ///
    /// Callers share one load, as for [`get_or_insert_with`](Self::get_or_insert_with). `load` returns an
    /// `Option<V>`, or a pair of that and its [`Options`](crate::Options).
    ///
    /// - `None` says that the source has no value. Every waiter gets [`Fetched::Absent`], and so do later
    ///   callers for the [`absence_ttl`](crate::Builder::absence_ttl), or for the time to live in the options.
    /// - Within a [stale window](crate::Builder::stale_on_error), an error is answered with
    ///   [`Fetched::Stale`], and so are later callers until it is time to try the source again.
    ///
    /// # Errors
    ///
    /// The loader's error, if there is no stale value. It is shared as for
    /// [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, Fetched};
    ///
    /// # fn find_user(id: u32) -> std::io::Result<Option<String>> { Ok((id == 1).then(|| "Ada".to_owned())) }
    /// let users = Cache::<u32, String>::builder().absence_ttl(Duration::from_secs(5)).build();
    /// assert_eq!(users.fetch(&1, || find_user(1))?, Fetched::Fresh("Ada".to_owned()));
    /// assert_eq!(users.fetch(&2, || find_user(2))?, Fetched::Absent);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn fetch<Q, T, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<T, E>,
    ) -> Result<Fetched<V>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        T: Into<WithOptions<Option<V>>>,
        E: Send + Sync + 'static,
    {
        match self.get_or_absence(key) {
            Some(cached) => Ok(fresh(cached)),
            None => block_on(self.fetch_here(key, async { load() })),
        }
    }

    /// The async twin of [`fetch`](Self::fetch).
    ///
    /// If this caller runs `load` and is answered with a stale value because that is
    /// [slow](crate::Builder::stale_on_slow_load), the load is cancelled and counts as failed, as after any
    /// time-out. The caller that next tries the source then waits for it, however slow it is, while the others get
    /// the stale value. With [`fetch_detached`](Self::fetch_detached) no caller has to wait.
    #[inline(always)]
    pub fn fetch_async<Q, T, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<Fetched<V>, Arc<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        T: Into<WithOptions<Option<V>>>,
        E: Send + Sync + 'static,
    {
        hit_or_load(
            #[inline(always)]
            || self.get_or_absence(key).map(|cached| Ok(fresh(cached))),
            move || self.fetch_here(key, load),
        )
    }

    /// A fetch that has missed, and whose caller runs the loader. That is boxed, since each async function
    /// that it passes through would hold another copy of it.
    fn fetch_here<Q, T, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<Fetched<V>, Arc<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        T: Into<WithOptions<Option<V>>>,
        E: Send + Sync + 'static,
    {
        let load = Box::pin(load);
        self.fetch_by(
            key,
            || &*self.engine,
            Runs::InCaller,
            move |leader| lead(leader, move || key.to_owned().into(), load),
        )
    }

    /// A fetch that has missed. If this caller is to load the key, `start` makes the future that does so.
    pub(super) async fn fetch_by<Q, R, F, E>(
        &self,
        key: &Q,
        engine: impl Fn() -> R,
        runs: Runs,
        start: impl FnOnce(Leader<R, K, V>) -> F,
    ) -> Result<Fetched<V>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        R: Deref<Target = Engine<K, V>>,
        F: Future<Output = Answer<V, E>>,
        E: Send + Sync + 'static,
    {
        let hash = self.hash(key);
        let stale = |condition| self.engine.stale_value(hash, key, condition, self.temperature);
        let mut last = None;
        let leader = loop {
            if let Some(value) = stale(StaleIf::BackingOff) {
                return Ok(Fetched::Stale(value));
            }
            let waiter = match self.begin_load(engine(), key, IfAbsent::Accept, last.take()) {
                LoadRole::Found(cached) => return Ok(fresh(cached)),
                LoadRole::Leader(leader) => break leader,
                LoadRole::Wait(waiter) => last.insert(waiter),
            };
            // One caller is enough to find out whether a failing source has recovered.
            if let Some(value) = stale(StaleIf::Failing) {
                return Ok(Fetched::Stale(value));
            }
            match self
                .unless_slow(key, Some(waiter.started), waiter)
                .await
                .map(|outcome| self.engine.answer_of(outcome))
            {
                Ok(Some(answer)) => return self.or_stale(key, answer),
                Ok(None) => {}
                Err(value) => return Ok(Fetched::Stale(value)),
            }
        };
        // Another load may have failed between the look at the back-off and the reservation.
        if let Some(value) = stale(StaleIf::BackingOff) {
            leader.cancel_unstarted();
            return Ok(Fetched::Stale(value));
        }
        // If every slow load were cancelled, a source that is always slow would never replace the stale value.
        let must_finish = runs == Runs::InCaller && self.engine.has_cancelled_slow_load(hash, key);
        let timed_from = leader.started.filter(|_| !must_finish);
        // The load is dropped only at the end, so the next leader sees what is noted here.
        let load = pin!(start(leader));
        match self.unless_slow(key, timed_from, load).await {
            Ok(answer) => self.or_stale(key, answer),
            Err(value) => {
                if runs == Runs::InCaller {
                    self.engine.note_cancelled_slow_load(hash, key);
                }
                Ok(Fetched::Stale(value))
            }
        }
    }

    /// Waits for a load that began at `started`, or returns the stale value once that load is slow.
    async fn unless_slow<Q: Hash + Equivalent<K> + ?Sized, T>(
        &self,
        key: &Q,
        started: Option<Moment>,
        load: impl Future<Output = T>,
    ) -> Result<T, V> {
        let slow_at = started.map_or(Deadline::NEVER, |at| at.plus(self.engine.loads().slow_after));
        let mut load = pin!(load);
        let mut alarm = self.engine.alarm(slow_at);
        poll_fn(|context| {
            if let Poll::Ready(output) = load.as_mut().poll(context) {
                return Poll::Ready(Ok(output));
            }
            let rung = alarm.take_if(|alarm| Pin::new(alarm).poll(context).is_ready());
            let stale = rung.and_then(|_| {
                self.engine.stale_value(self.hash(key), key, StaleIf::Present, self.temperature)
            });
            stale.map_or(Poll::Pending, |value| Poll::Ready(Err(value)))
        })
        .await
    }

    fn or_stale<Q: Hash + Equivalent<K> + ?Sized, E>(
        &self,
        key: &Q,
        answer: Answer<V, E>,
    ) -> Result<Fetched<V>, Arc<E>> {
        answer.map(fresh).or_else(|error| {
            self.engine
                .stale_value(self.hash(key), key, StaleIf::Present, self.temperature)
                .map(Fetched::Stale)
                .ok_or(error)
        })
    }
}

/// Runs a loader, and stores and shares what it answers.
pub(super) async fn lead<R, K, V, T, E>(
    leader: Leader<R, K, V>,
    to_key: impl FnOnce() -> K,
    mut load: Pin<Box<impl Future<Output = Result<T, E>>>>,
) -> Answer<V, E>
where
    R: Deref<Target = Engine<K, V>>,
    V: Clone,
    T: Into<WithOptions<Option<V>>>,
    E: Send + Sync + 'static,
{
    let loaded = leader.running_on().run(load.as_mut()).await;
    leader.finish(to_key, loaded.map(T::into))
}

#[inline]
pub(super) fn fresh<V>(value: Option<V>) -> Fetched<V> {
    value.map_or(Fetched::Absent, Fetched::Fresh)
}
