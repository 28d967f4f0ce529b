//! The standard traits and DashMap's operators, for `Map`.

use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash};
use std::ops::{BitAnd, BitOr, Shl, Shr, Sub};
use std::panic::UnwindSafe;

use super::Map;
use super::iter::{Iter, OwningIter};
use super::refs::{Ref, RefMulti, RefMut};

/// A copy of each entry. One from [`Map::builder`] has the same limits, clock and listener, and each value
/// keeps the deadlines that it has in the original.
impl<K: Clone, V: Clone, S: Clone> Clone for Map<K, V, S> {
    fn clone(&self) -> Self {
        Self::from_parts(self.raw.clone(), self.hasher.clone(), self.capacity())
    }
}

impl<K, V, S: Default> Default for Map<K, V, S> {
    fn default() -> Self {
        Self::with_hasher(S::default())
    }
}

impl<K: UnwindSafe, V: UnwindSafe, S: UnwindSafe> UnwindSafe for Map<K, V, S> {}

impl<K: Debug, V: Debug, S> Debug for Map<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        self.iter().for_each(|entry| _ = map.entry(entry.key(), entry.value()));
        map.finish()
    }
}

impl<K, V, S> IntoIterator for Map<K, V, S> {
    type Item = (K, V);
    type IntoIter = OwningIter<K, V, S>;

    fn into_iter(self) -> Self::IntoIter {
        OwningIter::new(self.raw)
    }
}

impl<'a, K, V, S> IntoIterator for &'a Map<K, V, S> {
    type Item = RefMulti<'a, K, V>;
    type IntoIter = Iter<'a, K, V, S>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K: Eq + Hash, V, S: BuildHasher> Extend<(K, V)> for Map<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl<K: Eq + Hash, V, S: BuildHasher + Default> FromIterator<(K, V)> for Map<K, V, S> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        map.extend(entries);
        map
    }
}

/// `&map << (key, value)` is [`Map::insert`].
impl<K: Eq + Hash, V, S: BuildHasher> Shl<(K, V)> for &Map<K, V, S> {
    type Output = Option<V>;

    fn shl(self, (key, value): (K, V)) -> Option<V> {
        self.insert(key, value)
    }
}

macro_rules! key_operators {
    ($($(#[$doc:meta])* $operator:ident::$method:ident -> $output:ty = $apply:expr;)*) => {$(
        $(#[$doc])*
        impl<'a, K, V, S, Q> $operator<&Q> for &'a Map<K, V, S>
        where
            K: Eq + Hash + Borrow<Q>,
            S: BuildHasher,
            Q: Hash + Eq + ?Sized,
        {
            type Output = $output;

            fn $method(self, key: &Q) -> $output {
                let apply: fn(&'a Map<K, V, S>, &Q) -> $output = $apply;
                apply(self, key)
            }
        }
    )*};
}

key_operators! {
    /// `&map >> &key` is [`Map::get`], and panics if the key is absent.
    Shr::shr -> Ref<'a, K, V> = |map, key| map.get(key).expect("the key is not in the map");
    /// `&map | &key` is [`Map::get_mut`], and panics if the key is absent.
    BitOr::bitor -> RefMut<'a, K, V> = |map, key| map.get_mut(key).expect("the key is not in the map");
    /// `&map - &key` is [`Map::remove`].
    Sub::sub -> Option<(K, V)> = Map::remove;
    /// `&map & &key` is [`Map::contains_key`].
    BitAnd::bitand -> bool = Map::contains_key;
}
