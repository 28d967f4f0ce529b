//! Reading one entry.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::{Cache, Pinned, Ref};
use crate::hash::KeyHash;
use crate::node::EntryRef;
use crate::reclaim::Scope;
use crate::store::{Access, Store};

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
        self.read(key, Access::Use, |_, value| value.clone())
    }

    /// As [`get`](Self::get), with the time until the value expires, if it does.
    pub fn get_with_ttl<Q>(&self, key: &Q) -> Option<(V, Option<Duration>)>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.read(key, Access::Use, |node, value| (value.clone(), self.store.time_left(*node)))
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
        self.read(key, Access::Peek, |_, value| value.clone())
    }

    /// Whether the key has a live value. This is not counted as a use.
    #[inline]
    #[must_use]
    pub fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.read(key, Access::Peek, |_, _| ()).is_some()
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
        let store = &*self.store;
        self.read(key, Access::Use, |entry, _| Ref { handle: store.handle(entry), store })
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
        Pinned { hasher: &self.handle.hasher, store: &self.store, view: self.store.lasting_view() }
    }

    /// Nearly all reads of a bare cache end in this function. It makes one call at most, and that last,
    /// so it has no registers to save.
    #[inline(always)]
    fn read<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        access: Access,
        copy: impl FnOnce(EntryRef<'_, K, V>, &V) -> R,
    ) -> Option<R> {
        let (hash, store) = (self.hash(key), &*self.store);
        if !store.is_bare() {
            return match access {
                Access::Use => read_attended::<true, _, _, _, _>(store, key, hash, copy),
                Access::Peek => read_attended::<false, _, _, _, _>(store, key, hash, copy),
            };
        }
        if let Some(view) = store.try_view(Scope::Key(hash))
            && let Some(reading) =
                Store::read_bare(&view, hash, access, |stored| key.equivalent(stored))
        {
            return reading.map(|(node, value)| copy(node, value));
        }
        search(store, key, hash, access, copy)
    }
}

/// As [`Cache::read`], for a cache with a clock to read or statistics to keep.
#[inline(never)]
fn read_attended<const IS_USE: bool, K, V, Q: Equivalent<K> + ?Sized, R>(
    store: &Store<K, V>,
    key: &Q,
    hash: KeyHash,
    copy: impl FnOnce(EntryRef<'_, K, V>, &V) -> R,
) -> Option<R> {
    let access = if IS_USE { Access::Use } else { Access::Peek };
    if let Some(view) = store.try_view(Scope::Key(hash))
        && let Some(reading) =
            store.read_first(&view, hash, access, |stored| key.equivalent(stored))
    {
        return reading.map(|(node, value)| copy(node, value));
    }
    search(store, key, hash, access, copy)
}

#[cold]
#[inline(never)]
fn search<K, V, Q: Equivalent<K> + ?Sized, R>(
    store: &Store<K, V>,
    key: &Q,
    hash: KeyHash,
    access: Access,
    copy: impl FnOnce(EntryRef<'_, K, V>, &V) -> R,
) -> Option<R> {
    let view = store.view(Scope::Key(hash));
    let reading = store.search(&view, hash, access, |stored| key.equivalent(stored));
    reading.map(|(node, value)| copy(node, value))
}
