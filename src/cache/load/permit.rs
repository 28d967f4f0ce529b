//! Loading a key by hand.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::{Duration, Instant};

use equivalent::Equivalent;

use super::miss::{Accepts, Miss, Owned, Resolution};
use super::single::{never_fails, value_of};
use crate::cache::Cache;
use crate::engine::Leader;
use crate::options::Options;
use crate::outcome::Inserted;
use crate::sys::hash::RandomState;
use crate::sys::runtime::{block_on, block_on_until};

/// What [`Cache::get_or_reserve`] found.
#[derive(Debug)]
#[must_use]
pub enum Lookup<K, V, S = RandomState> {
    /// The key's value, from the cache or from the load that this caller waited for.
    Hit(V),
    /// This caller is to load the key.
    Miss(Permit<K, V, S>),
}

/// The sole right to load one key. Other loads of the key wait until it is used or dropped, and if
/// it is dropped, that counts as a failed load and one of them takes over.
///
/// It is a handle to its cache, so it can move to another thread or task.
#[must_use = "dropping a permit stores nothing"]
pub struct Permit<K, V, S = RandomState>(Box<Reserved<K, V, S>>);

/// It is boxed so that a [`Lookup`] is small, which makes a hit cheaper.
struct Reserved<K, V, S> {
    key: K,
    leader: Leader<Owned<K, V, S>, K, V>,
}

impl<K, V, S> Permit<K, V, S> {
    /// The key to load.
    pub fn key(&self) -> &K {
        &self.0.key
    }

    /// Gives `error` to the callers who are waiting, and returns it. Those who cannot take an `E` load the key for themselves.
    /// It reaches [`try_get_or_reserve`](Cache::try_get_or_reserve) and the other methods whose errors are shared.
    pub fn fail<E: Send + Sync + 'static>(self, error: E) -> Arc<E> {
        self.0.leader.fail(Arc::new(error))
    }
}

impl<K, V: Clone, S> Permit<K, V, S> {
    /// Gives `value` to the callers who are waiting, and stores it unless the key has been written
    /// or removed since the permit was given.
    pub fn insert(self, value: V) -> Inserted {
        self.insert_with(value, Options::new())
    }

    /// As [`insert`](Self::insert), with a time to live, a weight or a pin of its own.
    pub fn insert_with(self, value: V, options: Options) -> Inserted {
        self.0.leader.succeed(self.0.key, value, options).1
    }
}

impl<K: fmt::Debug, V, S> fmt::Debug for Permit<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("key", &self.0.key).finish_non_exhaustive()
    }
}

impl<K, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Returns the key's value, or a [`Permit`] to load it, after waiting for any load in flight.
    ///
    /// This is for callers who want to own their errors, or to store nothing. Do not load a key on
    /// the thread that holds its permit: that waits for ever.
    ///
    /// ```
    /// use secondhand::{Cache, Lookup};
    ///
    /// fn number(cache: &Cache<String, u32>, text: &str) -> Result<u32, std::num::ParseIntError> {
    ///     match cache.get_or_reserve(text) {
    ///         Lookup::Hit(number) => Ok(number),
    ///         Lookup::Miss(permit) => text.parse().inspect(|number| _ = permit.insert(*number)),
    ///     }
    /// }
    ///
    /// let cache = Cache::new(100);
    /// assert_eq!(number(&cache, "12"), Ok(12));
    /// assert!(number(&cache, "x").is_err());
    /// assert_eq!(cache.len(), 1);
    /// ```
    #[inline]
    pub fn get_or_reserve<Q>(&self, key: &Q) -> Lookup<K, V, S>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        match self.get(key) {
            Some(value) => Lookup::Hit(value),
            None => never_fails(block_on(self.reserve(key))),
        }
    }

    /// As [`get_or_reserve`](Self::get_or_reserve), but returns `None` rather than wait for another
    /// caller's load for longer than `timeout`, in real time. With `Duration::ZERO` it never waits, which suits a
    /// read-ahead or an async caller.
    #[must_use]
    #[inline]
    pub fn get_or_reserve_timeout<Q>(&self, key: &Q, timeout: Duration) -> Option<Lookup<K, V, S>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let reserve = || {
            block_on_until(self.reserve(key), Instant::now().checked_add(timeout)).map(never_fails)
        };
        self.get(key).map(Lookup::Hit).or_else(reserve)
    }

    /// The async twin of [`get_or_reserve`](Self::get_or_reserve). For a time-out, use the runtime's.
    pub async fn get_or_reserve_async<Q>(&self, key: &Q) -> Lookup<K, V, S>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        never_fails(self.try_get_or_reserve_async(key).await)
    }

    /// As [`get_or_reserve`](Self::get_or_reserve), for callers who share a failure instead of each trying in turn.
    ///
    /// # Errors
    ///
    /// The error of the load that this caller waited for, if that is an `E`, as from [`Permit::fail`].
    ///
    /// ```
    /// use std::{io, sync::Arc};
    /// use secondhand::{Cache, Lookup};
    ///
    /// fn read(cache: &Cache<String, String>, path: &str) -> Result<String, Arc<io::Error>> {
    ///     let permit = match cache.try_get_or_reserve(path)? {
    ///         Lookup::Hit(text) => return Ok(text),
    ///         Lookup::Miss(permit) => permit,
    ///     };
    ///     match std::fs::read_to_string(path) {
    ///         Ok(text) => {
    ///             permit.insert(text.clone());
    ///             Ok(text)
    ///         }
    ///         Err(error) => Err(permit.fail(error)),
    ///     }
    /// }
    ///
    /// assert!(read(&Cache::new(100), "no such file").is_err());
    /// ```
    pub fn try_get_or_reserve<E, Q>(&self, key: &Q) -> Result<Lookup<K, V, S>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        self.get(key).map_or_else(|| block_on(self.reserve(key)), |value| Ok(Lookup::Hit(value)))
    }

    /// The async twin of [`try_get_or_reserve`](Self::try_get_or_reserve).
    pub async fn try_get_or_reserve_async<E, Q>(&self, key: &Q) -> Result<Lookup<K, V, S>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        if let Some(value) = self.get(key) {
            return Ok(Lookup::Hit(value));
        }
        Box::pin(self.reserve(key)).await
    }

    async fn reserve<E, Q>(&self, key: &Q) -> Result<Lookup<K, V, S>, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        match Miss::new(self, key, Accepts::Values).resolve(|| Owned(self.clone())).await {
            Resolution::Finished(result) => result.map(value_of).map(Lookup::Hit),
            Resolution::Lead(mut leader) => {
                leader.fails_if_dropped = true;
                Ok(Lookup::Miss(Permit(Box::new(Reserved { key: key.to_owned().into(), leader }))))
            }
        }
    }
}
