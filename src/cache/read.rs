//! Reading one entry.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::{Cache, Pinned, Ref};
use crate::node::NodeRef;
use crate::store::Access;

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
        self.read(key, Access::Use, |node| node.value().clone())
    }

    /// As [`get`](Self::get), with the time until the value expires, if it does.
    pub fn get_with_ttl<Q>(&self, key: &Q) -> Option<(V, Option<Duration>)>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.read(key, Access::Use, |node| (node.value().clone(), self.store.time_left(node)))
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
        self.read(key, Access::Peek, |node| node.value().clone())
    }

    /// Whether the key has a live value. This is not counted as a use.
    #[inline]
    #[must_use]
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.read(key, Access::Peek, |_| ()).is_some()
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
        let (hash, store) = (self.hash(key), &*self.store);
        let held = store
            .view()
            .hold(|view| store.read(view, hash, Access::Use, |stored| key.equivalent(stored)));
        held.map(|held| Ref { held, store })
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
        Pinned { hasher: &self.handle.hasher, store: &self.store, view: self.store.view() }
    }

    #[inline(always)]
    fn read<Q, R>(
        &self,
        key: &Q,
        access: Access,
        copy: impl FnOnce(NodeRef<'_, K, V>) -> R,
    ) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (hash, store) = (self.hash(key), &*self.store);
        let view = store.view();
        store.read(&view, hash, access, |stored| key.equivalent(stored)).map(copy)
    }
}
