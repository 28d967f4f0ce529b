//! Loading one key, once, however many callers miss it.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use equivalent::Equivalent;

use super::hit_or_load::hit_or_load;
use super::miss::{Accepts, Miss, Resolution};
use crate::answer::Answer;
use crate::cache::Cache;
use crate::engine::{Access, IfAbsent, NotReserved, Request};
use crate::options::{Options, Temperature};
use crate::sys::hash::{KeyHash, hashed_bytes};
use crate::sys::runtime::block_on;

/// The value in an answer to a caller that accepts nothing else.
pub(super) fn value_of<V>(answer: Answer<V>) -> V {
    answer.into_value().expect("no absence was accepted")
}

pub(super) fn never_fails<V>(result: Result<V, Arc<Infallible>>) -> V {
    result.unwrap_or_else(|never| match *never {})
}

impl<K, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Returns the key's value, or loads, stores and returns it.
    ///
    /// However many callers miss the key, one `load` runs and the others wait for its value. If it
    /// panics, one of them takes over. No other key is held up. If the key is written or removed
    /// meanwhile, the callers still get the loaded value, but it is not stored.
    ///
    /// `load` may use the cache, and load other keys. But two loaders that each ask for the other's
    /// key on different threads wait for ever, as two locks taken in opposite orders do.
    ///
    /// A listener may load too. If it is called during a load, it never joins another load, because the two could deadlock.
    /// It runs its own loader, and the result is not stored.
    ///
    /// This method needs a value, so it runs `load` even if the key is known to be absent.
    ///
    /// # Panics
    ///
    /// If `load` asks the cache to load the key that it is loading. So does every other loading method.
    ///
    /// # Examples
    ///
    /// ```
    /// let lengths = secondhand::Cache::<String, usize>::new(100);
    /// assert_eq!(lengths.get_or_insert_with("word", || 4), 4);
    /// assert_eq!(lengths.get_or_insert_with("word", || unreachable!()), 4);
    /// ```
    #[inline]
    pub fn get_or_insert_with<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> V
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        never_fails(self.get_or_load(key, || Ok((load(), Options::new()))))
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's error is not stored. It goes to every waiter with the same error type, and any
    /// other waiter loads for itself. To own the error, use [`get_or_reserve`](Self::get_or_reserve).
    ///
    /// If `E` implements [`Error`](std::error::Error), so does `Arc<E>`, and `?` converts it. `anyhow::Error` and
    /// `Box<dyn Error>` do not implement it, so wrap the shared one in a [`LoadError`](crate::LoadError), from which it can
    /// be reached again:
    ///
    /// ```
    /// use anyhow::Context;
    ///
    /// fn number(cache: &secondhand::Cache<String, u32>, text: &str) -> anyhow::Result<u32> {
    ///     let loaded = cache.try_get_or_insert_with(text, || text.parse().context("not a number"));
    ///     let number = loaded.map_err(secondhand::LoadError::Failed)?;
    ///     Ok(number)
    /// }
    ///
    /// let error = number(&secondhand::Cache::new(100), "x").unwrap_err();
    /// assert_eq!(error.to_string(), "not a number: invalid digit found in string");
    /// ```
    ///
    /// # Examples
    ///
    /// ```
    /// let numbers = secondhand::Cache::<String, u32>::new(100);
    /// assert_eq!(numbers.try_get_or_insert_with("12", || "12".parse()), Ok(12));
    /// assert!(numbers.try_get_or_insert_with("x", || "x".parse()).is_err());
    /// assert_eq!(numbers.len(), 1);
    /// ```
    #[inline]
    pub fn try_get_or_insert_with<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        self.get_or_load(key, || Ok((load()?, Options::new())))
    }

    /// As [`try_get_or_insert_with`](Self::try_get_or_insert_with), for a loader that also sets its
    /// value's time to live, weight or pin.
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, Options};
    ///
    /// # fn fetch_token() -> std::io::Result<(String, Duration)> { Ok(("t".into(), Duration::from_secs(60))) }
    /// let tokens = Cache::<u32, String>::new(100);
    /// let token = tokens.get_or_load(&7, || {
    ///     let (token, valid_for) = fetch_token()?;
    ///     Ok::<_, std::io::Error>((token, Options::new().ttl(valid_for)))
    /// });
    /// assert_eq!(token.unwrap(), "t");
    /// ```
    #[inline]
    pub fn get_or_load<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<(V, Options), E>,
    ) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        if self.temperature == Temperature::Cold {
            return self.get_cold(key).map_or_else(|| self.load_slow(key, load), Ok);
        }
        let hash = self.hash(key);
        match self.engine.get(hash, key, Access::Use, V::clone) {
            Some(value) => Ok(value),
            None => self.load(hash, key, load),
        }
    }

    /// The miss path of the blocking methods. It waits for another caller's load, or else runs `load` as the leader.
    #[inline(never)]
    fn load<Q, E>(
        &self,
        hash: KeyHash,
        key: &Q,
        load: impl FnOnce() -> Result<(V, Options), E>,
    ) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        match self.engine.try_load(self.request(hash, key, IfAbsent::Displace), load) {
            Ok(result) => result,
            Err(NotReserved(load)) => self.load_slow(key, load),
        }
    }

    #[cold]
    #[inline(never)]
    fn load_slow<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<(V, Options), E>,
    ) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        block_on(self.load_async(key, async { load() }, |result| result))
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), without blocking the thread.
    ///
    /// It works on any runtime, and shares loads with blocking callers. `load` is not polled unless
    /// this caller is the one to load. If this future is dropped, a waiter takes over.
    ///
    /// One waiter is woken for that, and the others wait for it. If it is not polled promptly, all are woken, and with
    /// [`Sweeper::Manual`](crate::Sweeper::Manual) they always are.
    ///
    /// ```
    /// # pollster::block_on(async {
    /// let lengths = secondhand::Cache::<String, usize>::new(100);
    /// assert_eq!(lengths.get_or_insert_with_async("word", async { 4 }).await, 4);
    /// # });
    /// ```
    #[inline(always)]
    pub fn get_or_insert_with_async<Q>(
        &self,
        key: &Q,
        load: impl Future<Output = V>,
    ) -> impl Future<Output = V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        hit_or_load(
            #[inline(always)]
            || self.get(key),
            move || async move {
                never_fails(self.load_async(key, load, |value| Ok((value, Options::new()))).await)
            },
        )
    }

    /// The async twin of [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    #[inline(always)]
    pub fn try_get_or_insert_with_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        hit_or_load(
            #[inline(always)]
            || self.get(key).map(Ok),
            move || self.load_async(key, load, |result| Ok((result?, Options::new()))),
        )
    }

    /// The async twin of [`get_or_load`](Self::get_or_load).
    #[inline(always)]
    pub fn get_or_load_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<(V, Options), E>>,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        hit_or_load(
            #[inline(always)]
            || self.get(key).map(Ok),
            move || self.load_async(key, load, |result| result),
        )
    }

    async fn load_async<Q, E, F: Future>(
        &self,
        key: &Q,
        load: F,
        complete: impl FnOnce(F::Output) -> Result<(V, Options), E>,
    ) -> Result<V, Arc<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        E: Send + Sync + 'static,
    {
        let leader = match Miss::new(self, key, Accepts::Values).resolve(|| &*self.engine).await {
            Resolution::Finished(result) => return result.map(value_of),
            Resolution::Lead(leader) => leader,
        };
        match complete(leader.run_async(pin!(load)).await) {
            Ok((value, options)) => Ok(leader.succeed(key.to_owned().into(), value, options).0),
            Err(error) => Err(leader.fail(Arc::new(error))),
        }
    }

    /// Wraps a borrowed key with the means to compare it and to make an owned copy.
    #[inline]
    pub(in crate::cache) fn request<'k, Q>(
        &self,
        hash: KeyHash,
        key: &'k Q,
        if_absent: IfAbsent,
    ) -> Request<impl Fn(&K) -> bool + use<'k, K, V, S, Q>, impl Fn() -> K + use<'k, K, V, S, Q>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let is_key = move |stored: &K| key.equivalent(stored);
        let to_key = move || key.to_owned().into();
        let may_be_weighed = matches!(if_absent, IfAbsent::Accept) && self.engine.has_weigher();
        let key_bytes = if may_be_weighed { hashed_bytes(key) } else { 0 };
        Request { hash, is_key, to_key, if_absent, temperature: self.temperature, key_bytes }
    }
}
