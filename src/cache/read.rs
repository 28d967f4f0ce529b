//! Reading one entry.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::guard::{Pinned, Ref};
use super::handle::Cache;
use crate::answer::Answer;
use crate::engine::Access;
use crate::options::Temperature;

/// How many keys `get_many` prefetches together. A core can have about this many cache misses outstanding.
const KEYS_PER_GUARD: usize = 32;

impl<K, V, S: BuildHasher> Cache<K, V, S> {
    /// Returns a clone of the key's value, and counts that as a use.
    ///
    /// If values are costly to clone, store them in an `Arc` or use [`get_ref`](Self::get_ref).
    ///
    /// ```
    /// let cache = secondhand::Cache::new(100);
    /// cache.insert("one".to_owned(), 1);
    /// assert_eq!(cache.get("one"), Some(1));
    /// assert_eq!(cache.get("two"), None);
    /// ```
    #[inline(always)]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        // A test this early keeps the compiler from sharing any work between the two cases, which would cost hits.
        if self.temperature == Temperature::Cold {
            return self.get_cold(key);
        }
        self.engine.get(self.hash(key), key, Access::Use, V::clone)
    }

    #[cold]
    #[inline(never)]
    pub(super) fn get_cold<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.engine.get(self.hash(key), key, Access::Cold, V::clone)
    }

    /// As [`get`](Self::get) for each of `keys`, in order.
    ///
    /// This is faster than as many calls when the cache is larger than the processor's, since it fetches
    /// the entries from memory together. Each key is read at its own instant. While it reads a batch of
    /// up to 32 keys, it delays the drop of removed values as [`pin`](Self::pin) does.
    ///
    /// ```
    /// let cache = secondhand::Cache::new(100);
    /// cache.insert("one".to_owned(), 1);
    /// assert_eq!(cache.get_many(["one", "two", "one"]), [Some(1), None, Some(1)]);
    /// ```
    pub fn get_many<'k, Q>(&self, keys: impl IntoIterator<Item = &'k Q>) -> Vec<Option<V>>
    where
        Q: Hash + Equivalent<K> + ?Sized + 'k,
        V: Clone,
    {
        let mut keys = keys.into_iter().fuse();
        let mut values = Vec::with_capacity(keys.size_hint().0);
        let mut batch = [None; KEYS_PER_GUARD];
        loop {
            let mut len = 0;
            for (place, key) in batch.iter_mut().zip(&mut keys) {
                *place = Some((self.hash(key), key));
                len += 1;
            }
            if len == 0 {
                return values;
            }
            self.engine.get_batch(
                batch[..len].iter().flatten().copied(),
                self.access(),
                &mut values,
            );
        }
    }

    /// As [`get`](Self::get), with the time until the value expires, if it does.
    pub fn get_with_ttl<Q>(&self, key: &Q) -> Option<(V, Option<Duration>)>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.engine.get_with_ttl(self.hash(key), key, self.access())
    }

    /// As [`get`](Self::get), but not counted as a use: not for eviction, for the time to idle, or
    /// in the statistics.
    #[inline]
    #[must_use]
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.engine.get(self.hash(key), key, Access::Peek, V::clone)
    }

    /// Whether the key has a live value. This is not counted as a use.
    #[inline]
    #[must_use]
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.engine.get(self.hash(key), key, Access::Peek, |_| ()).is_some()
    }

    /// Borrows the key's value where it is, and counts that as a use.
    ///
    /// ```
    /// let cache = secondhand::Cache::new(100);
    /// cache.insert(1, vec![1, 2, 3]);
    ///
    /// let numbers = cache.get_ref(&1).unwrap();
    /// cache.invalidate(&1); // does not wait for `numbers`
    /// assert_eq!(numbers.len(), 3);
    /// ```
    #[inline]
    pub fn get_ref<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<Ref<'_, K, V>>
    where
        K: 'static,
        V: 'static,
    {
        let entry = self.engine.get_guard(self.hash(key), key, self.access())?;
        Some(Ref { entry, peers: &self.peers })
    }

    /// Returns a handle for a run of reads, which is cheaper than as many calls to `get`.
    ///
    /// ```
    /// let cache: secondhand::Cache<u32, u32> = (0..100).map(|key| (key, 2)).collect();
    /// let pinned = cache.pin();
    /// assert_eq!((0..100).filter_map(|key| pinned.get(&key)).sum::<u32>(), 200);
    /// ```
    #[inline]
    #[must_use]
    pub fn pin(&self) -> Pinned<'_, K, V, S> {
        Pinned { hasher: &self.handle.hasher, reader: self.engine.reader(self.access()) }
    }

    /// As [`get`](Self::get), but a cached absence is a hit too.
    #[inline(always)]
    pub(crate) fn get_answer<Q>(&self, key: &Q) -> Option<Answer<V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.engine.get_answer(self.hash(key), key, self.access())
    }
}
