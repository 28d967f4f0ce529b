//! A map that can no longer change.

use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash, RandomState};
use std::panic::UnwindSafe;

use super::Map;
use super::raw::{Frozen, Walk};
use crate::hash::KeyHash;

/// A map that is read with no locks or guards, from [`Map::into_read_only`].
#[derive(Clone)]
pub struct ReadOnlyView<K, V, S = RandomState> {
    pub(super) frozen: Frozen<K, V>,
    hasher: S,
    capacity: usize,
}

impl<K, V, S> Map<K, V, S> {
    /// Makes the map unchangeable, so that it can be read with no guards. A map from
    /// [`Map::builder`] loses its limits and its listener.
    pub fn into_read_only(self) -> ReadOnlyView<K, V, S> {
        ReadOnlyView::new(self)
    }
}

impl<K, V, S> ReadOnlyView<K, V, S> {
    fn new(map: Map<K, V, S>) -> Self {
        Self { capacity: map.capacity(), frozen: Frozen::new(map.raw), hasher: map.hasher }
    }

    /// Makes the map changeable again.
    pub fn into_inner(self) -> Map<K, V, S> {
        Map::from_parts(self.frozen.thaw(), self.hasher, self.capacity)
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.frozen.len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What [`Map::capacity`] was.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The entries, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        let (frozen, mut walk) = (&self.frozen, Walk::default());
        std::iter::from_fn(move || frozen.next(&mut walk))
    }

    /// The keys, in no particular order.
    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    /// The values, in no particular order.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }
}

impl<K, V, S: BuildHasher> ReadOnlyView<K, V, S> {
    /// Whether the key has a value.
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.get(key).is_some()
    }

    /// The key's value.
    pub fn get<Q>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.get_key_value(key).map(|(_, value)| value)
    }

    /// The stored key, and its value.
    pub fn get_key_value<Q>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.frozen.get(KeyHash::of(key, &self.hasher), |stored| key == stored.borrow())
    }
}

impl<K: UnwindSafe, V: UnwindSafe, S: UnwindSafe> UnwindSafe for ReadOnlyView<K, V, S> {}

impl<K: Debug, V: Debug, S> Debug for ReadOnlyView<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
