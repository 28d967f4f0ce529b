//! Parallel iterators over a set.

use std::hash::{BuildHasher, Hash};

use rayon::iter::plumbing::UnindexedConsumer;
use rayon::iter::{FromParallelIterator, IntoParallelIterator, ParallelExtend, ParallelIterator};

use super::map;
use crate::map::Set;
use crate::map::iter::opaque_debug;
use crate::map::set::refs::RefMulti;

/// A set's keys by value, in parallel.
pub struct OwningIter<K>(map::OwningIter<K, ()>);

/// Guards of a set's keys, in parallel.
pub struct Iter<'a, K>(map::Iter<'a, K, ()>);

opaque_debug!(OwningIter<K>, Iter<'_, K>);

impl<K: Send> ParallelIterator for OwningIter<K> {
    type Item = K;

    fn drive_unindexed<C: UnindexedConsumer<K>>(self, consumer: C) -> C::Result {
        self.0.map(|(key, ())| key).drive_unindexed(consumer)
    }
}

impl<'a, K: Send + Sync> ParallelIterator for Iter<'a, K> {
    type Item = RefMulti<'a, K>;

    fn drive_unindexed<C: UnindexedConsumer<Self::Item>>(self, consumer: C) -> C::Result {
        self.0.map(RefMulti).drive_unindexed(consumer)
    }
}

impl<K: Send, S> IntoParallelIterator for Set<K, S> {
    type Iter = OwningIter<K>;
    type Item = K;

    fn into_par_iter(self) -> Self::Iter {
        OwningIter(self.0.into_par_iter())
    }
}

impl<'a, K: Send + Sync, S> IntoParallelIterator for &'a Set<K, S> {
    type Iter = Iter<'a, K>;
    type Item = RefMulti<'a, K>;

    fn into_par_iter(self) -> Self::Iter {
        Iter((&self.0).into_par_iter())
    }
}

impl<K: Send + Sync + Eq + Hash, S: Sync + BuildHasher> ParallelExtend<K> for &Set<K, S> {
    fn par_extend<I: IntoParallelIterator<Item = K>>(&mut self, keys: I) {
        (&self.0).par_extend(keys.into_par_iter().map(|key| (key, ())));
    }
}

impl<K: Send + Sync + Eq + Hash, S: Sync + BuildHasher> ParallelExtend<K> for Set<K, S> {
    fn par_extend<I: IntoParallelIterator<Item = K>>(&mut self, keys: I) {
        (&*self).par_extend(keys);
    }
}

impl<K: Send + Sync + Eq + Hash, S: Sync + BuildHasher + Default> FromParallelIterator<K>
    for Set<K, S>
{
    fn from_par_iter<I: IntoParallelIterator<Item = K>>(keys: I) -> Self {
        Self(keys.into_par_iter().map(|key| (key, ())).collect())
    }
}
