//! A map that can no longer change.

use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash, RandomState};
use std::panic::UnwindSafe;

use super::Map;
use super::raw::{Frozen, Walk};
use crate::engine::Access;
use crate::sys::hash::KeyHash;

/// A map that is read with no locks or guards, from [`Map::into_read_only`].
///
/// The entries of a map from [`Map::builder`] still expire here, and [`get`](Self::get) still puts off a time to idle.
/// An expired entry is absent. Its value may be borrowed, so it is dropped only with the view, or is reported and
/// dropped after [`into_inner`](Self::into_inner).
///
/// ```
/// use std::time::Duration;
/// use secondhand::{ManualClock, Map};
///
/// let clock = ManualClock::new();
/// let minute = Duration::from_secs(60);
/// let map = Map::builder().max_capacity(10).time_to_live(minute).clock(clock.clone()).build();
/// map.insert("token", 1);
///
/// let view = map.into_read_only();
/// assert_eq!(view.get("token"), Some(&1));
/// clock.advance(minute);
/// assert_eq!(view.get("token"), None);
/// assert_eq!(view.into_inner().max_capacity(), Some(10));
/// ```
#[derive(Clone)]
pub struct ReadOnlyView<K, V, S = RandomState> {
    pub(super) frozen: Frozen<K, V>,
    hasher: S,
    capacity: usize,
}

impl<K, V, S> Map<K, V, S> {
    /// Makes the map unchangeable, so that it can be read with no guards.
    pub fn into_read_only(self) -> ReadOnlyView<K, V, S> {
        ReadOnlyView::new(self)
    }
}

impl<K, V, S> ReadOnlyView<K, V, S> {
    fn new(map: Map<K, V, S>) -> Self {
        Self { capacity: map.capacity(), frozen: Frozen::new(map.raw), hasher: map.hasher }
    }

    /// Makes the map changeable again, with the limits, deadlines and listener that it had.
    pub fn into_inner(self) -> Map<K, V, S> {
        Map::from_parts(self.frozen.thaw(), self.hasher, self.capacity)
    }

    /// The number of entries. If they can expire, this checks the deadline of each.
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
        let frozen = &self.frozen;
        let mut walk = Walk::default();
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
        self.find(key, Access::Peek).is_some()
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
        self.find(key, Access::Use)
    }

    fn find<Q>(&self, key: &Q, access: Access) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.frozen.get(KeyHash::of(key, &self.hasher), access, |stored| key == stored.borrow())
    }
}

impl<K: UnwindSafe, V: UnwindSafe, S: UnwindSafe> UnwindSafe for ReadOnlyView<K, V, S> {}

impl<K: Debug, V: Debug, S> Debug for ReadOnlyView<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
