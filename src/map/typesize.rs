//! Estimating the memory of a map or a set.

use typesize::TypeSize;

use super::{Map, Set};

/// What an entry takes beside its key and value: its lock, and its usual share of the table.
const ENTRY_OVERHEAD: usize = 32;

/// This reads each entry under its lock.
impl<K: TypeSize, V: TypeSize, S> TypeSize for Map<K, V, S> {
    fn extra_size(&self) -> usize {
        let entries = self
            .iter()
            .map(|entry| ENTRY_OVERHEAD + entry.key().get_size() + entry.value().get_size());
        entries.sum::<usize>()
    }
}

impl<K: TypeSize, S> TypeSize for Set<K, S> {
    fn extra_size(&self) -> usize {
        self.0.extra_size()
    }
}
