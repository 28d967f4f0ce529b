//! Reading, changing and removing a map's entries.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use super::Map;
use super::entry::Entry;
use super::iter::{Iter, IterMut};
use super::raw::{Exclusive, OnContention, Shared, Walk, drop_in_turn};
use super::refs::{Ref, RefMut};
use super::try_result::TryResult;
use crate::engine::Access;
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;

impl<K: Eq + Hash, V, S: BuildHasher> Map<K, V, S> {
    /// Stores a value, and returns the one that the key had. A key that is there is not replaced.
    #[inline(always)]
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        self.raw.insert(KeyHash::of(&key, &self.hasher), key, value)
    }

    /// Locks the key's place, whether or not it has a value.
    #[inline(always)]
    pub fn entry(&self, key: K) -> Entry<'_, K, V> {
        self.occupy(key, OnContention::Wait).expect("it waits for as long as it takes")
    }

    /// As [`entry`](Self::entry), or `None` if someone holds this key's lock.
    pub fn try_entry(&self, key: K) -> Option<Entry<'_, K, V>> {
        self.occupy(key, OnContention::GiveUp)
    }

    #[inline(always)]
    fn occupy(&self, key: K, on_contention: OnContention) -> Option<Entry<'_, K, V>> {
        self.raw.occupy(KeyHash::of(&key, &self.hasher), key, on_contention).map(Entry::new)
    }

    #[inline(always)]
    fn read<Q>(
        &self,
        key: &Q,
        on_contention: OnContention,
        access: Access,
    ) -> TryResult<Shared<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.raw.read(KeyHash::of(key, &self.hasher), on_contention, access, |stored| {
            key == stored.borrow()
        })
    }

    #[inline(always)]
    fn write<Q>(&self, key: &Q, on_contention: OnContention) -> TryResult<Exclusive<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.raw
            .write(KeyHash::of(key, &self.hasher), on_contention, |stored| key == stored.borrow())
    }

    /// Locks the key's entry for reading, waiting for a mutable guard of it to end.
    #[inline(always)]
    pub fn get<Q>(&self, key: &Q) -> Option<Ref<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.read(key, OnContention::Wait, Access::Use).try_unwrap().map(Ref)
    }

    /// Locks the key's entry for writing, waiting for its other guards to end.
    #[inline(always)]
    pub fn get_mut<Q>(&self, key: &Q) -> Option<RefMut<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.write(key, OnContention::Wait).try_unwrap().map(RefMut)
    }

    /// As [`get`](Self::get), without waiting.
    pub fn try_get<Q>(&self, key: &Q) -> TryResult<Ref<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.read(key, OnContention::GiveUp, Access::Use).map(Ref)
    }

    /// As [`get_mut`](Self::get_mut), without waiting.
    pub fn try_get_mut<Q>(&self, key: &Q) -> TryResult<RefMut<'_, K, V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.write(key, OnContention::GiveUp).map(RefMut)
    }

    /// Whether the key has a value, once any mutable guard of it has ended.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.read(key, OnContention::Wait, Access::Peek).is_present()
    }

    /// Calls `look` on the key's entry under a read lock.
    pub fn view<Q, R>(&self, key: &Q, look: impl FnOnce(&K, &V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.get(key).map(|entry| look(entry.key(), entry.value()))
    }

    /// Passes the key's value through `change`. If that panics, the entry is removed.
    pub fn alter<Q>(&self, key: &Q, change: impl FnOnce(&K, V) -> V)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        if let TryResult::Present(guard) = self.write(key, OnContention::Wait) {
            guard.alter(change);
        }
    }

    /// Removes the key's entry and returns it, waiting for its guards to end.
    #[inline]
    pub fn remove<Q>(&self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.remove_if_mut(key, |_, _| true)
    }

    /// As [`remove`](Self::remove), if `condition` holds.
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnOnce(&K, &V) -> bool) -> Option<(K, V)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.remove_if_mut(key, |key, value| condition(key, value))
    }

    /// As [`remove_if`](Self::remove_if), with a condition that may change the value.
    #[inline]
    pub fn remove_if_mut<Q>(
        &self,
        key: &Q,
        condition: impl FnOnce(&K, &mut V) -> bool,
    ) -> Option<(K, V)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let mut guard = self
            .raw
            .write_to_remove(KeyHash::of(key, &self.hasher), |stored| key == stored.borrow())?;
        let (key, value) = guard.pair_mut();
        condition(key, value).then(|| guard.remove(RemovalCause::Explicit))
    }
}

impl<K, V, S> Map<K, V, S> {
    /// Locks each entry for reading in turn, in no particular order.
    ///
    /// Each key that is there throughout is yielded once. Only the guards that are yielded hold
    /// anything, so other keys may be inserted and removed meanwhile, even by this thread.
    pub fn iter(&self) -> Iter<'_, K, V, S> {
        Iter::new(&self.raw)
    }

    /// As [`iter`](Self::iter), locking for writing.
    pub fn iter_mut(&self) -> IterMut<'_, K, V, S> {
        IterMut::new(&self.raw)
    }

    /// Passes each value through `change`. If that panics, its entry is removed.
    pub fn alter_all(&self, mut change: impl FnMut(&K, V) -> V) {
        let mut walk = Walk::default();
        while let Some(guard) = self.raw.write_next(&mut walk) {
            guard.alter(&mut change);
        }
    }

    /// Removes each entry for which `keep` returns false.
    pub fn retain(&self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        let mut walk = Walk::default();
        let mut removed = 0;
        while let Some(mut guard) = self.raw.write_next(&mut walk) {
            let (key, value) = guard.pair_mut();
            if !keep(key, value) {
                drop_in_turn(guard.remove(RemovalCause::Explicit));
                removed += 1;
            }
        }
        if removed > self.len() / 4 {
            self.raw.release_memory();
        }
    }

    /// Removes every entry, waiting for the guards of each.
    pub fn clear(&self) {
        self.retain(|_, _| false);
    }
}
