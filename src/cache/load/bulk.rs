//! Loading many keys with one call of a loader.
//!
//! A batch goes in rounds. In each it becomes the leader of every key that nobody is loading, loads
//! those, and only then waits for the others. So no leader waits, and batches cannot deadlock.

use std::collections::{HashMap, HashSet};
use std::future::{poll_fn, ready};
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use equivalent::Equivalent;

use super::miss::{Accepts, Miss, Step};
use crate::answer::Answer;
use crate::cache::Cache;
use crate::engine::{BulkCall, Engine, Leader};
use crate::sys::callback;
use crate::sys::runtime::block_on;
use crate::sys::trace::Work;

/// How many keys the result has room for from the start, however many the caller says that there are.
const MOST_RESERVED: usize = 1_024;

struct Batch<'c, 'k, K, V, S, Q: ?Sized> {
    cache: &'c Cache<K, V, S>,
    found: HashMap<K, V>,
    missing: Vec<&'k Q>,
}

impl<'c, 'k, K, V, S, Q> Batch<'c, 'k, K, V, S, Q>
where
    K: Hash + Eq,
    V: Clone,
    S: BuildHasher,
    Q: Hash + Eq + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
{
    fn new(cache: &'c Cache<K, V, S>, keys: impl IntoIterator<Item = &'k Q>) -> Self {
        let keys = keys.into_iter();
        let mut found = HashMap::with_capacity(keys.size_hint().0.min(MOST_RESERVED));
        let mut missed = HashSet::new();
        let mut missing = Vec::new();
        for key in keys {
            match cache.get_answer(key).map(Answer::into_value) {
                Some(Some(value)) => _ = found.insert(key.to_owned().into(), value),
                Some(None) => {}
                None => {
                    if missed.insert(key) {
                        missing.push(key);
                    }
                }
            }
        }
        Self { cache, found, missing }
    }

    fn keep(&mut self, key: &Q, value: Option<V>) {
        self.found.extend(value.map(|value| (key.to_owned().into(), value)));
    }

    async fn complete<F, I, E>(
        mut self,
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, V)>,
        E: Send + Sync + 'static,
    {
        let cache = self.cache;
        while !self.missing.is_empty() {
            let (mut led, mut leaders, mut awaited) = (Vec::new(), Vec::new(), Vec::new());
            for key in std::mem::take(&mut self.missing) {
                let _awaited = callback::enter_awaited();
                let mut miss = Miss::new(cache, key, Accepts::Absences);
                match miss.begin(&*cache.engine) {
                    Step::Answered(answer) => self.keep(key, answer.into_value()),
                    Step::Wait => awaited.push((key, miss)),
                    Step::Lead(leader) => {
                        led.push(key);
                        leaders.push(leader);
                    }
                }
            }
            if !led.is_empty() {
                self.load(led, leaders, &mut load).await?;
            }
            for (key, mut miss) in awaited {
                match miss.wait().await.transpose()? {
                    Some(answer) => self.keep(key, answer.into_value()),
                    None => self.missing.push(key),
                }
            }
        }
        Ok(self.found)
    }

    /// Calls the loader for the keys that this batch leads.
    async fn load<F, I, E>(
        &mut self,
        keys: Vec<&'k Q>,
        mut leaders: Vec<Leader<&'c Engine<K, V>, K, V>>,
        load: impl FnOnce(Vec<K>) -> F,
    ) -> Result<(), Arc<E>>
    where
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, V)>,
        E: Send + Sync + 'static,
    {
        let engine = &*self.cache.engine;
        let owned = Vec::from_iter(keys.iter().map(|key| Q::to_owned(key).into()));
        let call = BulkCall::new(engine.start_trace(Work::Batch, &owned), &mut leaders);
        let mut loading = pin!(call.run(|| load(owned)));
        let loaded = poll_fn(|context| call.run(|| loading.as_mut().poll(context))).await;
        // An iterator may do the loader's work as it goes.
        let mut rows = match call.run(|| loaded.map(HashMap::<K, V>::from_iter)).map_err(Arc::new) {
            Ok(rows) => rows,
            Err(error) => {
                leaders.into_iter().for_each(|leader| _ = leader.fail(Arc::clone(&error)));
                return Err(error);
            }
        };
        for (key, leader) in keys.into_iter().zip(leaders) {
            let value = rows.remove(leader.key());
            self.keep(key, leader.finish::<E>(|| key.to_owned().into(), Ok(value.into()))?);
        }
        Ok(())
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Returns the values of `keys`, with one call of `load` for all that are missing and that
    /// nobody else is loading. It waits for the rest, and cannot deadlock with another batch.
    ///
    /// A key that `load` leaves out is absent, as if [`fetch`](Self::fetch) had been told `None`: it is left out
    /// of the result of every caller who waits for it, and that is cached for the
    /// [`absence_ttl`](crate::Builder::absence_ttl). A key that `load` was not asked for is ignored; to keep
    /// those as read-ahead, use a [`bulk_loader`](crate::Builder::bulk_loader).
    /// `load` is called again only to take over keys that another loader gave up.
    ///
    /// ```
    /// let cache = secondhand::Cache::new(100);
    /// cache.insert(1, 10);
    /// let found = cache.get_all_or_load(&[1, 2, 3], |missing| {
    ///     assert_eq!(missing, [2, 3]);
    ///     Ok::<_, std::io::Error>(missing.into_iter().map(|key| (key, key * 10)))
    /// });
    /// assert_eq!(found.unwrap(), [(1, 10), (2, 20), (3, 30)].into());
    /// ```
    pub fn get_all_or_load<'k, Q, I, E>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
        mut load: impl FnMut(Vec<K>) -> Result<I, E>,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        Q: Hash + Eq + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized + 'k,
        I: IntoIterator<Item = (K, V)>,
        E: Send + Sync + 'static,
    {
        block_on(Batch::new(self, keys).complete(|keys| ready(load(keys))))
    }

    /// The async twin of [`get_all_or_load`](Self::get_all_or_load).
    ///
    /// `load` may be called again, so let it borrow what it needs, without `move`.
    ///
    /// ```
    /// # async fn fetch(names: Vec<String>) -> std::io::Result<Vec<(String, usize)>> {
    /// #     Ok(names.into_iter().map(|name| (name.clone(), name.len())).collect())
    /// # }
    /// # pollster::block_on(async {
    /// let cache = secondhand::Cache::<String, usize>::new(100);
    /// let names: Vec<&str> = vec!["ada", "alan"];
    /// let found = cache.get_all_or_load_async(names.iter().copied(), async |missing| fetch(missing).await);
    /// assert_eq!(found.await.unwrap()["alan"], 4);
    /// # });
    /// ```
    pub async fn get_all_or_load_async<'k, Q, F, I, E>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
        load: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        Q: Hash + Eq + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized + 'k,
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, V)>,
        E: Send + Sync + 'static,
    {
        Batch::new(self, keys).complete(load).await
    }
}
