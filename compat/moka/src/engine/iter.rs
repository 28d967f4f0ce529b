//! Going over a cache's entries.

use std::sync::Arc;

use super::expiry::Stored;
use super::key::Key;

/// The keys of a cache and clones of their values, in no particular order. Visiting one does not count as a read.
pub struct Iter<'i, K, V>(pub(super) secondhand::Iter<'i, Key<K>, Stored<V>>);

impl<K: Eq, V: Clone> Iterator for Iter<'_, K, V> {
    type Item = (Arc<K>, V);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|(key, stored)| (key.0, stored.value))
    }
}
