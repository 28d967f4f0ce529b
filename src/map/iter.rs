//! Iterators over a map.

use std::hash::RandomState;
use std::marker::PhantomData;

use super::Map;
use super::raw::{RawMap, Walk};
use super::refs::{RefMulti, RefMutMulti};

/// A map's entries by value.
pub struct OwningIter<K, V, S = RandomState> {
    raw: RawMap<K, V>,
    walk: Walk,
    hasher: PhantomData<fn() -> S>,
}

/// Read guards of a map's entries, from [`Map::iter`]. `M` is there only to match DashMap's type.
pub struct Iter<'a, K, V, S = RandomState, M = Map<K, V, S>> {
    raw: &'a RawMap<K, V>,
    walk: Walk,
    map: PhantomData<fn(S) -> M>,
}

/// Write guards of a map's entries, from [`Map::iter_mut`].
pub struct IterMut<'a, K, V, S = RandomState, M = Map<K, V, S>>(Iter<'a, K, V, S, M>);

impl<K, V, S> OwningIter<K, V, S> {
    pub(super) fn new(mut raw: RawMap<K, V>) -> Self {
        raw.stop_sweeper();
        Self { raw, walk: Walk::default(), hasher: PhantomData }
    }
}

impl<'a, K, V, S, M> Iter<'a, K, V, S, M> {
    pub(super) fn new(raw: &'a RawMap<K, V>) -> Self {
        Self { raw, walk: Walk::default(), map: PhantomData }
    }
}

impl<'a, K, V, S, M> IterMut<'a, K, V, S, M> {
    pub(super) fn new(raw: &'a RawMap<K, V>) -> Self {
        Self(Iter::new(raw))
    }
}

impl<K, V, S> Iterator for OwningIter<K, V, S> {
    type Item = (K, V);

    #[inline]
    fn next(&mut self) -> Option<(K, V)> {
        self.raw.take_next(&mut self.walk).map(|entry| (entry.key, entry.value))
    }
}

impl<'a, K, V, S, M> Iterator for Iter<'a, K, V, S, M> {
    type Item = RefMulti<'a, K, V>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.raw.read_next(&mut self.walk).map(RefMulti)
    }
}

impl<'a, K, V, S, M> Iterator for IterMut<'a, K, V, S, M> {
    type Item = RefMutMulti<'a, K, V>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.raw.write_next(&mut self.0.walk).map(RefMutMulti)
    }
}

/// The clone starts again from the beginning, as DashMap's does.
impl<K, V, S> Clone for Iter<'_, K, V, S> {
    fn clone(&self) -> Self {
        Self::new(self.raw)
    }
}

/// Implements `Debug` as the type's name alone.
macro_rules! opaque_debug {
    ($($name:ident<$($lifetime:lifetime,)? $($parameter:ident),+>),+) => {$(
        impl<$($parameter),+> std::fmt::Debug for $name<$($lifetime,)? $($parameter),+> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )+};
}

pub(super) use opaque_debug;

opaque_debug!(OwningIter<K, V, S>, Iter<'_, K, V, S, M>, IterMut<'_, K, V, S, M>);
