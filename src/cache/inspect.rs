//! Looking over the whole cache.

use super::handle::Cache;
use super::iter::{Iter, Keys, Values};
use crate::engine::End;
use crate::stats::{ShardStats, Stats};

impl<K, V, S> Cache<K, V, S> {
    /// The number of entries, which may count expired ones until they are swept. Stale values and
    /// cached absences count too. It is exact while no thread is writing.
    #[must_use]
    pub fn len(&self) -> usize {
        self.engine.len()
    }

    /// Whether [`len`](Self::len) is zero.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The sum of the weights of the entries that [`len`](Self::len) counts, or `u64::MAX` if it is
    /// more than that.
    #[must_use]
    pub fn weight(&self) -> u64 {
        self.engine.weight()
    }

    /// The limit on [`weight`](Self::weight), if there is one.
    #[must_use]
    pub fn capacity(&self) -> Option<u64> {
        self.engine.capacity()
    }

    /// The name that was given to [`Builder::name`](crate::Builder::name).
    #[must_use]
    pub fn name(&self) -> Option<&str> {
        self.engine.name()
    }

    /// Counts of hits, misses and removals.
    ///
    /// ```
    /// let cache = secondhand::Cache::builder().record_stats().build();
    /// cache.insert(1, "one");
    /// cache.get(&1);
    /// cache.get(&2);
    /// assert_eq!(cache.stats().hit_ratio(), 0.5);
    /// ```
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// The number of shards that writers spread over.
    #[must_use]
    pub fn shard_count(&self) -> usize {
        self.engine.shard_count()
    }

    /// What each of the [`shard_count`](Self::shard_count) shards holds.
    #[must_use]
    pub fn shard_stats(&self) -> Vec<ShardStats> {
        self.engine.shard_stats()
    }
}

impl<K: Eq, V, S> Cache<K, V, S> {
    /// Clones of the live entries, in no particular order. This is not counted as a use.
    ///
    /// Each key that is there throughout is yielded once, and no key twice. The iterator holds
    /// nothing up between steps, so it may be kept for any length of time.
    pub fn iter(&self) -> Iter<'_, K, V>
    where
        K: Clone,
        V: Clone,
    {
        Iter::new(&self.engine)
    }

    /// As [`iter`](Self::iter), for the keys alone.
    pub fn keys(&self) -> Keys<'_, K, V>
    where
        K: Clone,
    {
        Keys::new(&self.engine)
    }

    /// As [`iter`](Self::iter), for the values alone.
    pub fn values(&self) -> Values<'_, K, V>
    where
        V: Clone,
    {
        Values::new(&self.engine)
    }
}

impl<K: Eq + Clone, V: Clone, S> Cache<K, V, S> {
    /// Up to `count` live entries that the policy would keep longest, pinned ones first.
    ///
    /// It is not counted as a use. It takes time in proportion to the cache's length, and memory in proportion to `count`.
    /// It may wait for a write that is under way. If a writer stalls for about a second, the call goes on, and ranks the
    /// entries that this writer hides by their use counts alone.
    #[must_use]
    pub fn hottest(&self, count: usize) -> Vec<(K, V)> {
        self.engine.ranked(End::Hottest, count)
    }

    /// Up to `count` live entries in the order that [`evict`](Self::evict) would take them, which
    /// is the reverse of [`hottest`](Self::hottest). With several writers the order is approximate.
    /// It may wait for a writer, as `hottest` does.
    ///
    /// ```
    /// let cache = secondhand::Cache::new(100);
    /// for key in ["a", "b", "c"] {
    ///     cache.insert(key, ());
    /// }
    /// cache.get("a");
    /// assert_eq!(cache.coldest(2), [("b", ()), ("c", ())]);
    /// ```
    #[must_use]
    pub fn coldest(&self, count: usize) -> Vec<(K, V)> {
        self.engine.ranked(End::Coldest, count)
    }
}

impl<'c, K: Eq + Clone, V: Clone, S> IntoIterator for &'c Cache<K, V, S> {
    type Item = (K, V);
    type IntoIter = Iter<'c, K, V>;

    fn into_iter(self) -> Iter<'c, K, V> {
        self.iter()
    }
}
