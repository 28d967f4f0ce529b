//! The `LoadingCache` type itself.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use equivalent::Equivalent;

use super::dispatch::{Caller, Dispatcher};
use super::job::LoadJob;
use crate::answer::{Answer, LoadError};
use crate::cache::{Accepts, Cache, Miss, Owned, Step, hit_or_load};
use crate::engine::QuickRead;
use crate::sys::callback;
use crate::sys::hash::RandomState;
use crate::sys::runtime::block_on;
use crate::sys::time::Span;

/// How many times a caller starts a load again, when its task has been dropped unfinished.
const MAX_RESTARTS: usize = 2;

type AnswerResult<V, E> = Result<Answer<V>, LoadError<E>>;

/// A cache that loads what it lacks, with the one loader that it was built with. `E` is that loader's error.
///
/// However many callers miss a key, it is loaded once. The load goes on if they leave, and keeps the cache alive meanwhile.
/// If the key is written or invalidated during the load, its callers get the loaded value, but that is not stored. Every
/// setting of the [`Builder`](crate::Builder) applies, including those for absences, stale values and slow loads.
///
/// It is a cheap handle: clones share one cache. To write, remove or inspect entries, use [`cache`](Self::cache).
///
/// ```
/// use std::io;
/// use secondhand::{Cache, LoadingCache};
///
/// let squares: LoadingCache<u64, u64, io::Error> =
///     Cache::builder().max_capacity(1_000).loader(|number| Ok(number * number)).build();
/// assert_eq!(squares.get(&7)?.into_value(), Some(49));
/// assert!(squares.cache().invalidate(&7));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct LoadingCache<K, V, E, S = RandomState> {
    cache: Cache<K, V, S>,
    dispatcher: Arc<Dispatcher<K, V, E, S>>,
    /// Whether a hit can be given as the engine finds it. That is not so for a cold handle, or with the user's clock.
    reads_simply: bool,
}

impl<K, V, E, S> LoadingCache<K, V, E, S> {
    pub(super) fn new(cache: Cache<K, V, S>, dispatcher: Arc<Dispatcher<K, V, E, S>>) -> Self {
        Self { reads_simply: cache.engine.time().is_system(), cache, dispatcher }
    }

    /// The entries, as a [`Cache`] with all its methods. Its `get` never loads.
    pub fn cache(&self) -> &Cache<K, V, S> {
        &self.cache
    }

    /// Returns a handle to the same cache for a scan, whose reads and loads are as for [`Cache::cold`].
    #[must_use]
    pub fn cold(&self) -> Self {
        Self {
            cache: self.cache.cold(),
            dispatcher: Arc::clone(&self.dispatcher),
            reads_simply: false,
        }
    }
}

impl<K, V, E, S> LoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Answers from the cache, or blocks until the key has been loaded. In async code, use [`get_async`](Self::get_async).
    ///
    /// # Errors
    ///
    /// If the load fails and there is no [stale value](crate::Builder::stale_on_error).
    #[inline(always)]
    pub fn get<Q>(&self, key: &Q) -> Result<Answer<V>, LoadError<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        match self.read_quickly(key) {
            QuickRead::Hit(value, deadline) => Ok(Answer::fresh(Some(value), deadline)),
            QuickRead::Miss => self.load_blocking(key),
            QuickRead::Undecided => self.get_slow(key),
        }
    }

    /// As [`get`](Self::get), without blocking the thread. It works on any runtime, and with any kind of loader.
    #[inline(always)]
    pub fn get_async<Q>(&self, key: &Q) -> impl Future<Output = Result<Answer<V>, LoadError<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        hit_or_load(
            #[inline(always)]
            || self.read(key).map(Ok),
            || self.load_one(key, Caller::Waits),
        )
    }

    /// As [`get`](Self::get) for each of `keys`, in order. Their loads run together, and one that fails spoils no other.
    ///
    /// ```
    /// let numbers = secondhand::Cache::<String, u32>::builder().loader(|text| text.parse::<u32>()).build();
    /// let answers = numbers.get_many(["12", "x"]);
    /// assert_eq!(answers[0].as_ref().unwrap().value(), Some(&12));
    /// assert!(answers[1].is_err());
    /// ```
    pub fn get_many<'k, Q>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
    ) -> Vec<Result<Answer<V>, LoadError<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized + 'k,
    {
        block_on(self.answer_all(Vec::from_iter(keys), self.blocking_caller()))
    }

    /// The async twin of [`get_many`](Self::get_many).
    pub fn get_many_async<'a, 'k: 'a, Q, I>(
        &'a self,
        keys: I,
    ) -> impl Future<Output = Vec<Result<Answer<V>, LoadError<E>>>> + use<'a, 'k, K, V, E, S, Q, I>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized + 'k,
        I: IntoIterator<Item = &'k Q>,
    {
        self.answer_all(Vec::from_iter(keys), Caller::Waits)
    }

    #[inline(always)]
    fn read_quickly<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> QuickRead<V> {
        if !self.reads_simply {
            return QuickRead::Undecided;
        }
        self.cache.engine.try_get_answer(self.cache.hash(key), key)
    }

    #[inline(always)]
    fn read<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Answer<V>> {
        match self.read_quickly(key) {
            QuickRead::Hit(value, deadline) => Some(Answer::fresh(Some(value), deadline)),
            QuickRead::Miss => None,
            QuickRead::Undecided => self.read_by_rules(key),
        }
    }

    #[cold]
    #[inline(never)]
    fn get_slow<Q>(&self, key: &Q) -> AnswerResult<V, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        self.read_by_rules(key).map_or_else(|| self.load_blocking(key), Ok)
    }

    #[cold]
    #[inline(never)]
    fn read_by_rules<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Answer<V>> {
        Some(self.cache.get_answer(key)?.detached_from(self.cache.engine.time()))
    }

    /// A blocking caller runs a blocking loader itself, unless it may have to leave with a stale value.
    fn blocking_caller(&self) -> Caller {
        let may_leave = self.cache.engine.loads().slow_after != Span::FOREVER;
        match self.dispatcher.source.loader.is_blocking {
            true if !may_leave => Caller::RunsLoader,
            false if callback::is_running() => Caller::BlocksExecutor,
            _ => Caller::Waits,
        }
    }

    #[cold]
    #[inline(never)]
    fn load_blocking<Q>(&self, key: &Q) -> AnswerResult<V, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        block_on(self.load_one(key, self.blocking_caller()))
    }

    async fn load_one<Q>(&self, key: &Q, caller: Caller) -> AnswerResult<V, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let _urged = self.dispatcher.urge_if_nested(self.cache.hash(key), caller);
        self.finish(Miss::new(&self.cache, key, Accepts::StaleValues), caller).await
    }

    /// Begins the loads of all the keys that miss, and only then waits.
    async fn answer_all<Q>(&self, keys: Vec<&Q>, caller: Caller) -> Vec<AnswerResult<V, E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let mut urged = Vec::new();
        let mut jobs = Vec::new();
        let mut begun = Vec::with_capacity(keys.len());
        for key in keys {
            // A listener that runs now must not wait for the jobs that have yet to be submitted.
            let _awaited = callback::enter_awaited();
            begun.push(self.read(key).map(Ok).unwrap_or_else(|| {
                urged.extend(self.dispatcher.urge_if_nested(self.cache.hash(key), caller));
                let mut miss = Miss::new(&self.cache, key, Accepts::StaleValues);
                self.begin(&mut miss, &mut jobs).ok_or(miss)
            }));
        }
        self.dispatcher.submit_loads(jobs, caller);
        let mut answers = Vec::with_capacity(begun.len());
        for answer in begun {
            answers.push(match answer {
                Ok(answer) => Ok(answer),
                Err(miss) => self.finish(miss, caller).await,
            });
        }
        answers
    }

    /// Returns the answer if there is one now. Otherwise `miss` is ready to wait, and `jobs` has its load if that is new.
    fn begin<Q>(
        &self,
        miss: &mut Miss<'_, K, V, S, Q>,
        jobs: &mut Vec<LoadJob<K, V, S>>,
    ) -> Option<Answer<V>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        match miss.begin(Owned(self.cache.clone())) {
            Step::Answered(answer) => return Some(answer.detached_from(self.cache.engine.time())),
            Step::Lead(leader) => {
                miss.follow(&leader);
                jobs.push(LoadJob { leader, share: None });
            }
            Step::Wait => {}
        }
        None
    }

    /// Takes a miss to its end, whether or not it has begun.
    async fn finish<Q>(&self, mut miss: Miss<'_, K, V, S, Q>, caller: Caller) -> AnswerResult<V, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let mut starts = 0;
        let result = loop {
            if let Some(result) = miss.wait().await {
                break result.map_err(Arc::unwrap_or_clone);
            }
            if starts > MAX_RESTARTS {
                break miss.or_stale(Err(LoadError::Cancelled));
            }
            let mut jobs = Vec::new();
            if let Some(answer) = self.begin(&mut miss, &mut jobs) {
                return Ok(answer);
            }
            starts += jobs.len();
            self.dispatcher.submit_loads(jobs, caller);
        };
        result.map(|answer| answer.detached_from(self.cache.engine.time()))
    }
}

impl<K, V, E, S> Clone for LoadingCache<K, V, E, S> {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), dispatcher: Arc::clone(&self.dispatcher), ..*self }
    }
}

/// A panic in the user's code leaves the cache whole and usable.
impl<K, V, E, S> UnwindSafe for LoadingCache<K, V, E, S> {}
impl<K, V, E, S> RefUnwindSafe for LoadingCache<K, V, E, S> {}

/// Shows the name, size and capacity, and no keys or values.
impl<K, V, E, S> fmt::Debug for LoadingCache<K, V, E, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LoadingCache").field(&self.cache).finish()
    }
}
