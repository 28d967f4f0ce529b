//! Loading a key by hand.

use std::convert::Infallible;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::time::{Duration, Instant};

use equivalent::Equivalent;

use super::single::{JoinOutcome, never_fails};
use crate::cache::Cache;
use crate::engine::{Engine, Leader};
use crate::options::Options;
use crate::outcome::Inserted;
use crate::sys::hash::RandomState;
use crate::sys::runtime::block_on_until;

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
/// it is dropped one of them takes over.
///
/// It is a handle to its cache, so it can move to another thread or task.
#[must_use = "dropping a permit stores nothing"]
pub struct Permit<K, V, S = RandomState>(Box<Reserved<K, V, S>>);

/// It is boxed so that a [`Lookup`] is small, which makes a hit cheaper.
struct Reserved<K, V, S> {
    key: K,
    leader: Leader<Owned<K, V, S>, K, V>,
}

/// Keeps the cache alive for a leader that outlives its caller.
pub(super) struct Owned<K, V, S>(pub(super) Cache<K, V, S>);

impl<K, V, S> Deref for Owned<K, V, S> {
    type Target = Engine<K, V>;

    fn deref(&self) -> &Engine<K, V> {
        &self.0.engine
    }
}

impl<K, V, S> Permit<K, V, S> {
    /// The key to load.
    pub fn key(&self) -> &K {
        &self.0.key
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
            None => self.reserve(key, None).expect("there is no deadline"),
        }
    }

    /// As [`get_or_reserve`](Self::get_or_reserve), but returns `None` rather than wait for another
    /// caller's load for longer than `timeout`, in real time.
    #[must_use]
    #[inline]
    pub fn get_or_reserve_timeout<Q>(&self, key: &Q, timeout: Duration) -> Option<Lookup<K, V, S>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        self.get(key)
            .map(Lookup::Hit)
            .or_else(|| self.reserve(key, Instant::now().checked_add(timeout)))
    }

    /// The async twin of [`get_or_reserve`](Self::get_or_reserve). For a time-out, use the runtime's.
    pub async fn get_or_reserve_async<Q>(&self, key: &Q) -> Lookup<K, V, S>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        if let Some(value) = self.get(key) {
            return Lookup::Hit(value);
        }
        Box::pin(async { lookup(self.join_or_lead(|| Owned(self.clone()), key).await, key) }).await
    }

    #[inline(never)]
    fn reserve<Q>(&self, key: &Q, deadline: Option<Instant>) -> Option<Lookup<K, V, S>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        Some(lookup(block_on_until(self.join_or_lead(|| Owned(self.clone()), key), deadline)?, key))
    }
}

fn lookup<K, V, S, Q>(
    outcome: JoinOutcome<Owned<K, V, S>, K, V, Infallible>,
    key: &Q,
) -> Lookup<K, V, S>
where
    Q: ToOwned<Owned: Into<K>> + ?Sized,
{
    match outcome {
        JoinOutcome::Finished(result) => Lookup::Hit(never_fails(result)),
        JoinOutcome::Leader(leader) => {
            Lookup::Miss(Permit(Box::new(Reserved { key: key.to_owned().into(), leader })))
        }
    }
}
