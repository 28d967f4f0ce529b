//! What a cache needs of the bus that it is on.

use std::hash::Hasher;

use crate::options::Op;

/// A key that has been encoded. Calling this publishes it.
pub(crate) type Publication<'p> = Box<dyn FnOnce() + 'p>;

pub(crate) trait Publisher<K>: Send + Sync {
    fn prepare(&self, key: &K) -> Publication<'_>;

    /// As `prepare`, for a key that can only be hashed and compared.
    fn prepare_borrowed(
        &self,
        hash: &dyn Fn(&mut dyn Hasher),
        is_key: &dyn Fn(&K) -> bool,
    ) -> Publication<'_>;

    /// Publishes that the cache has been cleared, if clears are published.
    fn note_clear(&self);

    fn publishes_writes(&self) -> bool;
}

impl<K> dyn Publisher<K> + '_ {
    pub(crate) fn publishes<V>(&self, op: &Op<V>) -> bool {
        match op {
            Op::Keep => false,
            Op::Insert(_) => self.publishes_writes(),
            Op::Remove => true,
        }
    }
}
