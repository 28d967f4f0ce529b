//! A map with no values.

pub(crate) mod iter;
pub(crate) mod refs;

use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash, RandomState};

use iter::{Iter, OwningIter};
use refs::Ref;

use super::Map;

/// A concurrent set with DashSet's interface. It locks each key, as [`Map`] does.
///
/// ```
/// let seen = secondhand::Set::new();
/// assert!(seen.insert("a"));
/// assert!(!seen.insert("a"));
/// assert_eq!(seen.remove("a"), Some("a"));
/// ```
#[derive(Clone)]
pub struct Set<K, S = RandomState>(pub(super) Map<K, (), S>);

impl<K> Set<K> {
    /// Makes an empty set.
    #[must_use]
    pub fn new() -> Self {
        Self(Map::new())
    }

    /// Makes a set with room for `capacity` keys.
    #[must_use]
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Map::with_capacity(capacity))
    }
}

impl<K, S> Set<K, S> {
    /// Makes a set that hashes keys with `hasher`.
    pub fn with_hasher(hasher: S) -> Self {
        Self(Map::with_hasher(hasher))
    }

    /// As [`with_hasher`](Self::with_hasher), with room for `capacity` keys.
    pub fn with_capacity_and_hasher(capacity: usize, hasher: S) -> Self {
        Self(Map::with_capacity_and_hasher(capacity, hasher))
    }

    /// Locks each key in turn, as [`Map::iter`] does.
    pub fn iter(&self) -> Iter<'_, K, S, Map<K, (), S>> {
        Iter(self.0.iter())
    }

    /// Gives back the memory that the keys do not need.
    pub fn shrink_to_fit(&self) {
        self.0.shrink_to_fit();
    }

    /// Removes each key for which `keep` returns false.
    pub fn retain(&self, mut keep: impl FnMut(&K) -> bool) {
        self.0.retain(|key, ()| keep(key));
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Removes every key.
    pub fn clear(&self) {
        self.0.clear();
    }

    /// The number of keys, or the room that has been asked for if that is more.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }
}

impl<K: Eq + Hash, S: BuildHasher> Set<K, S> {
    /// Hashes `item` with the set's hasher.
    pub fn hash_usize<T: Hash>(&self, item: &T) -> usize {
        self.0.hash_usize(item)
    }

    /// Adds a key, and returns whether it was new.
    pub fn insert(&self, key: K) -> bool {
        self.0.insert(key, ()).is_none()
    }

    /// Removes a key, and returns the one that was stored.
    pub fn remove<Q>(&self, key: &Q) -> Option<K>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.remove_if(key, |_| true)
    }

    /// As [`remove`](Self::remove), if `condition` holds.
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnOnce(&K) -> bool) -> Option<K>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.0.remove_if(key, |key, ()| condition(key)).map(|(key, ())| key)
    }

    /// Locks the stored key for reading.
    pub fn get<Q>(&self, key: &Q) -> Option<Ref<'_, K>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.0.get(key).map(Ref)
    }

    /// Whether the key is in the set.
    pub fn contains<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.0.contains_key(key)
    }
}

/// It prints as a map to `()`, as DashSet does.
impl<K: Debug, S> Debug for Set<K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<K, S: Default> Default for Set<K, S> {
    fn default() -> Self {
        Self(Map::default())
    }
}

impl<K, S> IntoIterator for Set<K, S> {
    type Item = K;
    type IntoIter = OwningIter<K, S>;

    fn into_iter(self) -> Self::IntoIter {
        OwningIter(self.0.into_iter())
    }
}

impl<'a, K, S> IntoIterator for &'a Set<K, S> {
    type Item = <Self::IntoIter as Iterator>::Item;
    type IntoIter = Iter<'a, K, S, Map<K, (), S>>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K: Eq + Hash, S: BuildHasher> Extend<K> for Set<K, S> {
    fn extend<I: IntoIterator<Item = K>>(&mut self, keys: I) {
        self.0.extend(keys.into_iter().map(|key| (key, ())));
    }
}

impl<K: Eq + Hash, S: BuildHasher + Default> FromIterator<K> for Set<K, S> {
    fn from_iter<I: IntoIterator<Item = K>>(keys: I) -> Self {
        Self(keys.into_iter().map(|key| (key, ())).collect())
    }
}
