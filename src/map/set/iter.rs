//! Iterators over a set.

use super::refs::RefMulti;
use crate::map::iter::{self as map, opaque_debug};

/// A set's keys by value.
pub struct OwningIter<K, S>(pub(super) map::OwningIter<K, (), S>);

/// Guards of a set's keys, from [`Set::iter`](crate::Set::iter).
pub struct Iter<'a, K, S, M>(pub(super) map::Iter<'a, K, (), S, M>);

impl<K, S> Iterator for OwningIter<K, S> {
    type Item = K;

    fn next(&mut self) -> Option<K> {
        self.0.next().map(|(key, ())| key)
    }
}

impl<'a, K, S, M> Iterator for Iter<'a, K, S, M> {
    type Item = RefMulti<'a, K>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(RefMulti)
    }
}

opaque_debug!(OwningIter<K, S>, Iter<'_, K, S, M>);
