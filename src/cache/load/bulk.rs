//! Loading many keys with one call of a loader.
//!
//! A batch goes in rounds. In each it becomes the leader of every key that nobody is loading, loads
//! those, and only then waits for the others. So no leader waits, and batches cannot deadlock.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use equivalent::Equivalent;

use crate::cache::Cache;
use crate::engine::{Engine, IfAbsent, Leader, LoadRole, Outcome, Waiter};
use crate::options::Options;
use crate::sys::callback;
use crate::sys::runtime::block_on;

/// How many keys the result has room for from the start, however many the caller says that there are.
const MOST_RESERVED: usize = 1_024;

type BorrowedLeader<'c, K, V> = Leader<&'c Engine<K, V>, K, V>;

struct Batch<'c, 'k, K, V, S, Q: ?Sized> {
    cache: &'c Cache<K, V, S>,
    found: HashMap<K, V>,
    missing: Vec<&'k Q>,
    leaders: Vec<(&'k Q, BorrowedLeader<'c, K, V>)>,
    waiters: Vec<(&'k Q, Waiter)>,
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
            match cache.get_or_absence(key) {
                Some(Some(value)) => _ = found.insert(key.to_owned().into(), value),
                Some(None) => {}
                None => {
                    if missed.insert(key) {
                        missing.push(key);
                    }
                }
            }
        }
        Self { cache, found, missing, leaders: Vec::new(), waiters: Vec::new() }
    }

    /// Starts a round, and returns the keys to load in it if there are any.
    fn start_round(&mut self) -> Option<Vec<K>> {
        let _awaited = callback::enter_awaited();
        for key in std::mem::take(&mut self.missing) {
            match self.cache.begin_load(&*self.cache.engine, key, IfAbsent::Accept, None) {
                LoadRole::Found(value) => self.keep(key, value),
                LoadRole::Wait(waiter) => self.waiters.push((key, waiter)),
                LoadRole::Leader(mut leader) => {
                    // The keys share one call of the loader, whose time is counted once.
                    leader.started = leader.started.filter(|_| self.leaders.is_empty());
                    self.leaders.push((key, leader));
                }
            }
        }
        let keys = self.leaders.iter().map(|(key, _)| Q::to_owned(key).into());
        Some(keys.collect()).filter(|_| !self.leaders.is_empty())
    }

    fn keep(&mut self, key: &Q, value: Option<V>) {
        self.found.extend(value.map(|value| (key.to_owned().into(), value)));
    }

    fn run_here<R>(&self, load: impl FnOnce() -> R) -> R {
        // Each guard restores what it found, so the first must end last.
        let _awaited = callback::enter_awaited();
        let _running =
            Vec::from_iter(self.leaders.iter().map(|(_, leader)| leader.running_on().enter()));
        load()
    }

    fn take_loaded<E: Send + Sync + 'static>(
        &mut self,
        loaded: Result<impl IntoIterator<Item = (K, V)>, E>,
    ) -> Result<(), Arc<E>> {
        // An iterator may do the loader's work as it goes.
        let loaded = self.run_here(|| loaded.map(HashMap::<K, V>::from_iter)).map_err(Arc::new);
        let mut loaded = loaded.inspect_err(|error| {
            self.leaders.drain(..).for_each(|(_, leader)| _ = leader.fail(Arc::clone(error)))
        })?;
        for (key, leader) in std::mem::take(&mut self.leaders) {
            match loaded.remove_entry(leader.key()) {
                Some((owned, value)) => {
                    self.keep(key, Some(leader.succeed(owned, value, Options::new()).0))
                }
                None => leader.finish_absent(|| key.to_owned().into(), Options::new()),
            }
        }
        Ok(())
    }

    fn take_shared<E: Send + Sync + 'static>(
        &mut self,
        key: &'k Q,
        outcome: Outcome,
    ) -> Result<(), Arc<E>> {
        match self.cache.engine.answer_of(outcome).transpose()? {
            Some(value) => self.keep(key, value),
            None => self.missing.push(key),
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
    /// [`absence_ttl`](crate::Builder::absence_ttl). A key that `load` was not asked for is ignored.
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
        let mut batch = Batch::new(self, keys);
        while !batch.missing.is_empty() {
            if let Some(keys) = batch.start_round() {
                batch.take_loaded(batch.run_here(|| load(keys)))?;
            }
            while let Some((key, waiter)) = batch.waiters.pop() {
                batch.take_shared(key, block_on(waiter))?;
            }
        }
        Ok(batch.found)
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
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, Arc<E>>
    where
        Q: Hash + Eq + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized + 'k,
        F: Future<Output = Result<I, E>>,
        I: IntoIterator<Item = (K, V)>,
        E: Send + Sync + 'static,
    {
        let mut batch = Batch::new(self, keys);
        while !batch.missing.is_empty() {
            if let Some(keys) = batch.start_round() {
                let mut loading = pin!(batch.run_here(|| load(keys)));
                let loaded =
                    poll_fn(|context| batch.run_here(|| loading.as_mut().poll(context))).await;
                batch.take_loaded(loaded)?;
            }
            while let Some((key, waiter)) = batch.waiters.pop() {
                batch.take_shared(key, waiter.await)?;
            }
        }
        Ok(batch.found)
    }
}
