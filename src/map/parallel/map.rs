//! Parallel iterators over a map.

use std::hash::{BuildHasher, Hash};

use rayon::iter::plumbing::UnindexedConsumer;
use rayon::iter::{FromParallelIterator, IntoParallelIterator, ParallelExtend, ParallelIterator};

use super::in_parts;
use crate::map::Map;
use crate::map::iter::{self, opaque_debug};
use crate::map::raw::{Frozen, RawMap};
use crate::map::refs::{RefMulti, RefMutMulti};

/// A map's entries by value, in parallel.
pub struct OwningIter<K, V>(iter::OwningIter<K, V>);

/// Read guards of a map's entries, in parallel.
pub struct Iter<'a, K, V>(pub(super) Source<'a, K, V>);

pub(super) enum Source<'a, K, V> {
    Map(&'a RawMap<K, V>),
    ReadOnly(&'a Frozen<K, V>),
}

/// Write guards of a map's entries, in parallel.
pub struct IterMut<'a, K, V>(&'a RawMap<K, V>);

opaque_debug!(OwningIter<K, V>, Iter<'_, K, V>, IterMut<'_, K, V>);

impl<K: Send, V: Send> ParallelIterator for OwningIter<K, V> {
    type Item = (K, V);

    fn drive_unindexed<C: UnindexedConsumer<Self::Item>>(self, consumer: C) -> C::Result {
        // The entries are taken only now, so that none is served which expired while the iterator was unused.
        Vec::from_iter(self.0).into_par_iter().drive_unindexed(consumer)
    }
}

impl<'a, K: Send + Sync, V: Send + Sync> ParallelIterator for Iter<'a, K, V> {
    type Item = RefMulti<'a, K, V>;

    fn drive_unindexed<C: UnindexedConsumer<Self::Item>>(self, consumer: C) -> C::Result {
        let guards = in_parts(|walk| match self.0 {
            Source::Map(raw) => raw.read_next(walk),
            Source::ReadOnly(frozen) => frozen.read(walk),
        });
        guards.map(RefMulti).drive_unindexed(consumer)
    }
}

impl<'a, K: Send + Sync, V: Send + Sync> ParallelIterator for IterMut<'a, K, V> {
    type Item = RefMutMulti<'a, K, V>;

    fn drive_unindexed<C: UnindexedConsumer<Self::Item>>(self, consumer: C) -> C::Result {
        in_parts(|walk| self.0.write_next(walk)).map(RefMutMulti).drive_unindexed(consumer)
    }
}

impl<K: Send, V: Send, S> IntoParallelIterator for Map<K, V, S> {
    type Iter = OwningIter<K, V>;
    type Item = (K, V);

    fn into_par_iter(self) -> Self::Iter {
        OwningIter(iter::OwningIter::new(self.raw))
    }
}

impl<'a, K: Send + Sync, V: Send + Sync, S> IntoParallelIterator for &'a Map<K, V, S> {
    type Iter = Iter<'a, K, V>;
    type Item = RefMulti<'a, K, V>;

    fn into_par_iter(self) -> Self::Iter {
        Iter(Source::Map(&self.raw))
    }
}

impl<'a, K: Send + Sync, V: Send + Sync, S> IntoParallelIterator for &'a mut Map<K, V, S> {
    type Iter = IterMut<'a, K, V>;
    type Item = RefMutMulti<'a, K, V>;

    fn into_par_iter(self) -> Self::Iter {
        IterMut(&self.raw)
    }
}

impl<K: Send + Sync, V: Send + Sync, S> Map<K, V, S> {
    /// As [`iter_mut`](Self::iter_mut), in parallel.
    pub fn par_iter_mut(&self) -> IterMut<'_, K, V> {
        IterMut(&self.raw)
    }
}

impl<K: Send + Sync + Eq + Hash, V: Send + Sync, S: Sync + BuildHasher> ParallelExtend<(K, V)>
    for &Map<K, V, S>
{
    fn par_extend<I: IntoParallelIterator<Item = (K, V)>>(&mut self, entries: I) {
        entries.into_par_iter().for_each(|(key, value)| _ = self.insert(key, value));
    }
}

impl<K: Send + Sync + Eq + Hash, V: Send + Sync, S: Sync + BuildHasher> ParallelExtend<(K, V)>
    for Map<K, V, S>
{
    fn par_extend<I: IntoParallelIterator<Item = (K, V)>>(&mut self, entries: I) {
        (&*self).par_extend(entries);
    }
}

impl<K, V, S> FromParallelIterator<(K, V)> for Map<K, V, S>
where
    K: Send + Sync + Eq + Hash,
    V: Send + Sync,
    S: Sync + BuildHasher + Default,
{
    fn from_par_iter<I: IntoParallelIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        map.par_extend(entries);
        map
    }
}
