//! Loading from a source that may have no value, fail or be slow.

use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::pin::{Pin, pin};
use std::sync::Arc;

use equivalent::Equivalent;

use super::hit_or_load::hit_or_load;
use super::miss::{Accepts, Miss, Resolution};
use crate::answer::Answer;
use crate::cache::Cache;
use crate::engine::{Engine, Leader};
use crate::options::FetchOutput;
use crate::outcome::Fetched;
use crate::sys::runtime::block_on;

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
        T: FetchOutput<V>,
        E: Send + Sync + 'static,
    {
        match self.get_answer(key) {
            Some(cached) => Ok(cached.into_fetched()),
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
        T: FetchOutput<V>,
        E: Send + Sync + 'static,
    {
        hit_or_load(
            #[inline(always)]
            || self.get_answer(key).map(|cached| Ok(cached.into_fetched())),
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
        T: FetchOutput<V>,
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
        F: Future<Output = Result<Option<V>, Arc<E>>>,
        E: Send + Sync + 'static,
    {
        let mut miss = Miss::new(self, key, Accepts::StaleValues);
        let leader = match miss.resolve(engine).await {
            Resolution::Finished(result) => return result.map(Answer::into_fetched),
            Resolution::Lead(leader) => leader,
        };
        let hash = self.hash(key);
        // If every slow load were cancelled, a source that is always slow would never replace the stale value.
        let must_finish = runs == Runs::InCaller && self.engine.has_cancelled_slow_load(hash, key);
        let timed_from = leader.started.filter(|_| !must_finish);
        // The load is dropped only at the end, so the next leader sees what is noted here.
        let load = pin!(start(leader));
        match miss.unless_slow(timed_from, load).await {
            Ok(Ok(value)) => Ok(value.map_or(Fetched::Absent, Fetched::Fresh)),
            Ok(Err(error)) => miss.or_stale(Err(error)).map(Answer::into_fetched),
            Err(stale) => {
                if runs == Runs::InCaller {
                    self.engine.note_cancelled_slow_load(hash, key);
                }
                Ok(stale.into_fetched())
            }
        }
    }
}

/// Runs a loader, and stores and shares what it answers.
pub(super) async fn lead<R, K, V, T, E>(
    leader: Leader<R, K, V>,
    to_key: impl FnOnce() -> K,
    mut load: Pin<Box<impl Future<Output = Result<T, E>>>>,
) -> Result<Option<V>, Arc<E>>
where
    R: Deref<Target = Engine<K, V>>,
    V: Clone,
    T: FetchOutput<V>,
    E: Send + Sync + 'static,
{
    let loaded = leader.run_async(load.as_mut()).await;
    leader.finish(to_key, loaded.map(T::into_output).map_err(Arc::new))
}
