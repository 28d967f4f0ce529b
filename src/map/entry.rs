//! A key's place in a map, locked whether or not it has a value.
//!
//! A method that returns a guard first drops what it has not used. Rust leaks a return value if a destructor panics
//! after that has been made, and the entry would then stay locked.

use std::fmt::{self, Debug};

use super::raw::{Exclusive, Occupancy, drop_in_turn};
use super::refs::RefMut;
use crate::outcome::RemovalCause;

/// A key's place, from [`Map::entry`](crate::Map::entry). Nobody else can use the key meanwhile.
#[derive(Debug)]
pub enum Entry<'a, K, V> {
    /// The key has a value.
    Occupied(OccupiedEntry<'a, K, V>),
    /// It has none.
    Vacant(VacantEntry<'a, K, V>),
}

/// The locked place of a key that has a value.
pub struct OccupiedEntry<'a, K, V> {
    guard: Exclusive<'a, K, V>,
    /// The key that the entry was asked for by.
    key: K,
}

/// The locked place of a key that has no value.
pub struct VacantEntry<'a, K, V>(Exclusive<'a, K, V>);

impl<'a, K, V> Entry<'a, K, V> {
    #[inline(always)]
    pub(super) fn new(occupancy: Occupancy<'a, K, V>) -> Self {
        match occupancy {
            Occupancy::Old(guard, key) => Self::Occupied(OccupiedEntry { guard, key }),
            Occupancy::New(guard) => Self::Vacant(VacantEntry(guard)),
        }
    }

    /// Calls `change` on the value, if there is one.
    #[inline(always)]
    pub fn and_modify(mut self, change: impl FnOnce(&mut V)) -> Self {
        match &mut self {
            Self::Occupied(entry) => change(entry.get_mut()),
            Self::Vacant(_) => drop(change),
        }
        self
    }

    /// The key.
    pub fn key(&self) -> &K {
        match self {
            Self::Occupied(entry) => entry.key(),
            Self::Vacant(entry) => entry.key(),
        }
    }

    /// Lets go, and hands back the key that the entry was asked for by.
    pub fn into_key(self) -> K {
        match self {
            Self::Occupied(entry) => entry.into_key(),
            Self::Vacant(entry) => entry.into_key(),
        }
    }

    /// The value, which is the default if there was none.
    #[inline(always)]
    pub fn or_default(self) -> RefMut<'a, K, V>
    where
        V: Default,
    {
        self.or_insert_with(V::default)
    }

    /// The value, which is `value` if there was none.
    #[inline(always)]
    pub fn or_insert(self, value: V) -> RefMut<'a, K, V> {
        self.or_insert_with(|| value)
    }

    /// The value, which `make` makes if there was none.
    #[inline(always)]
    pub fn or_insert_with(self, make: impl FnOnce() -> V) -> RefMut<'a, K, V> {
        let Ok(guard) = self.or_try_insert_with(|| Ok::<_, std::convert::Infallible>(make()));
        guard
    }

    /// As [`or_insert_with`](Self::or_insert_with). If `make` fails, the key stays absent.
    #[inline(always)]
    pub fn or_try_insert_with<E>(
        self,
        make: impl FnOnce() -> Result<V, E>,
    ) -> Result<RefMut<'a, K, V>, E> {
        match self {
            Self::Occupied(entry) => {
                drop_in_turn((make, entry.key));
                Ok(RefMut(entry.guard))
            }
            Self::Vacant(entry) => Ok(entry.insert(make()?)),
        }
    }

    /// Sets the value, whether or not there was one.
    pub fn insert(self, value: V) -> RefMut<'a, K, V> {
        match self {
            Self::Occupied(mut entry) => {
                drop_in_turn((entry.insert(value), entry.key));
                RefMut(entry.guard)
            }
            Self::Vacant(entry) => entry.insert(value),
        }
    }

    /// As [`insert`](Self::insert), and returns the occupied entry.
    pub fn insert_entry(self, value: V) -> OccupiedEntry<'a, K, V>
    where
        K: Clone,
    {
        match self {
            Self::Occupied(entry) => entry.holding(value),
            Self::Vacant(entry) => entry.insert_entry(value),
        }
    }
}

impl<'a, K, V> VacantEntry<'a, K, V> {
    /// Gives the key a value.
    pub fn insert(mut self, value: V) -> RefMut<'a, K, V> {
        self.0.fill(value);
        RefMut(self.0)
    }

    /// As [`insert`](Self::insert), and returns the occupied entry.
    pub fn insert_entry(self, value: V) -> OccupiedEntry<'a, K, V>
    where
        K: Clone,
    {
        OccupiedEntry { key: self.key().clone(), guard: self.insert(value).0 }
    }

    /// Lets go, and hands back the key.
    pub fn into_key(self) -> K {
        self.0.into_parts().0
    }

    /// The key.
    pub fn key(&self) -> &K {
        self.0.key()
    }
}

impl<'a, K, V> OccupiedEntry<'a, K, V> {
    /// The value.
    pub fn get(&self) -> &V {
        self.guard.pair().1
    }

    /// The value, mutably.
    pub fn get_mut(&mut self) -> &mut V {
        self.guard.pair_mut().1
    }

    /// Sets the value, and returns the old one.
    pub fn insert(&mut self, value: V) -> V {
        let old = self.guard.replace(value);
        self.guard.map().notify(self.key(), &old, RemovalCause::Replaced);
        old
    }

    fn holding(mut self, value: V) -> Self {
        self.insert(value);
        self
    }

    /// Keeps the lock as a plain guard.
    #[inline(always)]
    pub fn into_ref(self) -> RefMut<'a, K, V> {
        drop(self.key);
        RefMut(self.guard)
    }

    /// Lets go, and hands back the key that the entry was asked for by.
    pub fn into_key(self) -> K {
        self.key
    }

    /// The key that is in the map.
    pub fn key(&self) -> &K {
        self.guard.key()
    }

    /// Removes the entry, and returns its value.
    pub fn remove(self) -> V {
        self.remove_entry().1
    }

    /// Removes the entry, and returns its key and value.
    pub fn remove_entry(self) -> (K, V) {
        self.guard.remove(RemovalCause::Explicit)
    }

    /// Stores `value`, with the key that the entry was asked for by, and returns the old pair.
    pub fn replace_entry(self, value: V) -> (K, V) {
        let Self { mut guard, key } = self;
        let map = guard.map();
        let key = guard.replace_key(key);
        let value = guard.replace(value);
        drop(guard);
        map.notify(&key, &value, RemovalCause::Replaced);
        (key, value)
    }
}

impl<K: Debug, V: Debug> Debug for OccupiedEntry<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OccupiedEntry").field("key", self.key()).field("value", self.get()).finish()
    }
}

impl<K: Debug, V> Debug for VacantEntry<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("VacantEntry").field(self.key()).finish()
    }
}
