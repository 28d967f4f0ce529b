//! Removing entries.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::handle::Cache;
use crate::engine::Purpose;
use crate::outcome::RemovalCause;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Removes the key's value and returns a clone of it, since readers may still hold the original.
    /// The original is dropped as by [`invalidate`](Self::invalidate).
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.remove_if(key, |_, _| true)
    }

    /// Removes the key's value, and returns whether it had a live one. On a bus, the peers drop their copies too.
    ///
    /// The value is dropped before this returns, after the listener has been told, unless a reader of
    /// the key, a [`Ref`](crate::Ref), a [`Pinned`](crate::Pinned) or a scan holds it. So the caller
    /// must not hold a lock that the value's `Drop` takes.
    ///
    /// Use this when the source has changed, and [`remove`](Self::remove) to consume an entry, such as a one-time token.
    /// The eviction policy tries to keep the keys that `remove` asks for, but keeps these only in room that no read needs.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let (cache, connection) = (secondhand::Cache::new(100), Arc::new("connection"));
    /// cache.insert(1, Arc::clone(&connection));
    /// assert!(cache.invalidate(&1));
    /// assert_eq!(Arc::strong_count(&connection), 1);
    /// ```
    pub fn invalidate<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.remove_with(key, Purpose::Invalidation, |_, _| Some(())).is_some()
    }

    /// Removes the key's value if `take` makes something of it, and publishes the key unless `take` kept it.
    #[inline]
    fn remove_with<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        purpose: Purpose,
        mut take: impl FnMut(&K, &V) -> Option<R>,
    ) -> Option<R> {
        let Some(publisher) = self.publisher() else {
            return self.remove_here(key, RemovalCause::Explicit, purpose, take);
        };
        let hash = self.hash(key);
        let _change = publisher.begin_change(hash);
        // A key that is held here is published as it is held, which needs no borrowed form to be rebuilt.
        let mut of_held_key = None;
        let mut is_kept = false;
        let taken = self.remove_here(key, RemovalCause::Explicit, purpose, |held, value| {
            let taken = take(held, value);
            is_kept = taken.is_none();
            of_held_key = (!is_kept).then(|| publisher.prepare(hash, held));
            taken
        });
        match of_held_key {
            Some(publish) => publish(),
            None if is_kept => {}
            None => publisher.publish_borrowed(key),
        }
        taken
    }

    pub(crate) fn remove_here<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        cause: RemovalCause,
        purpose: Purpose,
        take: impl FnMut(&K, &V) -> Option<R>,
    ) -> Option<R> {
        let is_key = |stored: &K| key.equivalent(stored);
        self.engine.remove(self.hash(key), cause, purpose, is_key, take)
    }

    fn publish_clear(&self) {
        if let Some(publisher) = self.publisher() {
            publisher.publish_clear();
        }
    }

    /// As [`remove`](Self::remove), if `condition` holds for the very value that is removed. It
    /// runs again whenever the entry changes under it. A key with no live value is invalidated without asking.
    ///
    /// For values that are not `Clone`, use [`compute`](Self::compute).
    ///
    /// ```
    /// let cache = secondhand::Cache::new(100);
    /// cache.insert("key", 1);
    /// assert_eq!(cache.remove_if("key", |_, value| *value == 2), None);
    /// assert_eq!(cache.remove_if("key", |_, value| *value == 1), Some(1));
    /// ```
    pub fn remove_if<Q>(&self, key: &Q, mut condition: impl FnMut(&K, &V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        self.remove_with(key, Purpose::Lookup, |key, value| {
            condition(key, value).then(|| value.clone())
        })
    }

    /// Removes each entry for which `keep` returns false, pinned or not.
    ///
    /// This is atomic for each key, but not across keys. It misses no entry that is there
    /// throughout, and asks again about one that changes under it.
    ///
    /// `keep` cannot be asked about a key with no live value, so every load in flight is superseded, and every stale
    /// value and cached absence goes. [`invalidate_keys`](Self::invalidate_keys) spares those of other keys.
    ///
    /// On a bus the peers clear, since they may hold keys that this cache does not. To tidy only this cache, call it on
    /// [`local`](Self::local).
    ///
    /// ```
    /// let cache: secondhand::Cache<u32, u32> = (0..10).map(|key| (key, key)).collect();
    /// cache.retain(|key, _| key % 2 == 0);
    /// assert_eq!(cache.len(), 5);
    /// ```
    pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        self.publish_clear();
        self.engine.retain(keep);
    }

    /// Invalidates each key that `matches`: its value, stale value or cached absence goes, and a load of it
    /// that is in flight is not stored. Other keys and their loads are left alone.
    ///
    /// This looks at every entry. It is atomic for each key, but not across keys. On a bus the peers clear, as for
    /// [`retain`](Self::retain).
    ///
    /// ```
    /// let cache: secondhand::Cache<&str, u32> = [("user/1", 1), ("order/1", 2)].into_iter().collect();
    /// cache.invalidate_keys(|key| key.starts_with("user/"));
    /// assert_eq!(Vec::from_iter(cache.keys()), ["order/1"]);
    /// ```
    pub fn invalidate_keys(&self, matches: impl FnMut(&K) -> bool) {
        self.publish_clear();
        self.engine.remove_keys(matches);
    }

    /// Removes every entry, pinned or not, and gives back the memory that they needed.
    ///
    /// This is atomic for each key, but not across keys: entries written meanwhile may stay. On a bus, the peers
    /// clear too.
    pub fn clear(&self) {
        self.publish_clear();
        self.engine.clear(RemovalCause::Explicit);
    }

    /// Evicts up to `count` entries that are not pinned, [coldest](Self::coldest) first, and
    /// returns how many went.
    pub fn evict(&self, count: usize) -> usize {
        self.engine.evict(count)
    }

    /// Removes the entries that have expired, and returns how many. Those that the sweeper gets to
    /// first are not counted, and stale values stay until their window ends.
    pub fn remove_expired(&self) -> usize {
        self.engine.remove_expired()
    }
}
