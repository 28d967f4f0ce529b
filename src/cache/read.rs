//! Reading one entry.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::guard::{Pinned, Ref};
use super::handle::Cache;
use crate::hash::KeyHash;
use crate::node::EntryRef;
use crate::reclaim::Scope;
use crate::store::Store;
use crate::store::read::Access;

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
        self.read(key, Access::Use, |_, value| value.clone())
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
        let (store, mut keys) = (&*self.store, keys.into_iter().fuse());
        let mut values = Vec::with_capacity(keys.size_hint().0);
        let mut batch = [(None, KeyHash::default()); KEYS_PER_GUARD];
        loop {
            let places = batch.iter_mut().zip(&mut keys);
            let len = places.map(|(place, key)| *place = (Some(key), self.hash(key))).count();
            if len == 0 {
                return values;
            }
            let (batch, view) = (&batch[..len], store.view(Scope::AllKeys));
            batch.iter().for_each(|(_, hash)| view.prefetch_bucket(*hash));
            batch.iter().for_each(|(_, hash)| view.prefetch_node(*hash));
            values.extend(batch.iter().map(|&(key, hash)| {
                let key = key?;
                store.read(&view, hash, |stored| key.equivalent(stored)).cloned()
            }));
        }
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
        self.read(key, Access::Use, |entry, _| Ref {
            handle: store.handle(entry),
            store,
            peers: &self.peers,
        })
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
        Pinned {
            hasher: &self.handle.hasher,
            store: &self.store,
            view: self.store.index().long_lived_view(),
        }
    }

    /// As [`get`](Self::get), but a cached absence is a hit too, and gives `Some(None)`.
    #[inline(always)]
    pub(crate) fn get_or_absence<Q>(&self, key: &Q) -> Option<Option<V>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.read_or(
            key,
            Access::Use,
            |_, value| Some(value.clone()),
            |store, hash, copy| {
                let is_absent = read_absence(store, key, hash);
                if is_absent { Some(None) } else { read_slow(store, key, hash, Access::Use, copy) }
            },
        )
    }

    /// Looks up one key, and returns what `copy` makes of its live entry. `copy` runs while a guard protects the entry.
    #[inline(always)]
    fn read<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        access: Access,
        copy: impl FnOnce(EntryRef<'_, K, V>, &V) -> R,
    ) -> Option<R> {
        self.read_or(key, access, copy, |store, hash, copy| {
            read_slow(store, key, hash, access, copy)
        })
    }

    /// Tries the fast path of a read, and calls `slow` if that cannot decide.
    ///
    /// `slow` takes a guard of its own. The fast path's guard is therefore never passed to a call, and the compiler can
    /// keep it in registers.
    #[inline(always)]
    fn read_or<Q: Hash + Equivalent<K> + ?Sized, R, C: FnOnce(EntryRef<'_, K, V>, &V) -> R>(
        &self,
        key: &Q,
        access: Access,
        copy: C,
        slow: impl FnOnce(&Store<K, V>, KeyHash, C) -> Option<R>,
    ) -> Option<R> {
        let (hash, store) = (self.hash(key), &*self.store);
        let estimate = store.estimate_time();
        if let Some(view) = store.index().try_view(Scope::Key(hash))
            && let Some(lookup) =
                store.try_read(&view, hash, access, estimate, |stored| key.equivalent(stored))
        {
            let Some((entry, value)) = lookup else {
                store.end_read(view, hash, false, access);
                return None;
            };
            let copied = copy(entry, value);
            store.end_read(view, hash, true, access);
            return Some(copied);
        }
        slow(store, hash, copy)
    }
}

/// Whether the cache has recorded that the source has no value for this key.
#[inline(never)]
fn read_absence<K, V, Q: Equivalent<K> + ?Sized>(
    store: &Store<K, V>,
    key: &Q,
    hash: KeyHash,
) -> bool {
    store.read_absence(&store.view(Scope::Key(hash)), hash, |stored| key.equivalent(stored))
}

/// Takes a new guard and does the full search. This handles every case that [`Store::try_read`] does not.
#[cold]
#[inline(never)]
fn read_slow<K, V, Q: Equivalent<K> + ?Sized, R>(
    store: &Store<K, V>,
    key: &Q,
    hash: KeyHash,
    access: Access,
    copy: impl FnOnce(EntryRef<'_, K, V>, &V) -> R,
) -> Option<R> {
    let view = store.view(Scope::Key(hash));
    let lookup = store.read_slow(&view, hash, access, |stored| key.equivalent(stored));
    lookup.map(|(entry, value)| copy(entry, value))
}
