//! The result of the entry methods.

use std::sync::Arc;

/// A copy of a key and its value, with a note of how the value came to be there.
#[derive(Debug)]
pub struct Entry<K, V> {
    key: Arc<K>,
    value: V,
    is_fresh: bool,
    is_old_value_replaced: bool,
}

impl<K, V> Entry<K, V> {
    pub(crate) fn existing(key: Arc<K>, value: V) -> Self {
        Self { key, value, is_fresh: false, is_old_value_replaced: false }
    }

    pub(crate) fn fresh(key: Arc<K>, value: V) -> Self {
        Self { is_fresh: true, ..Self::existing(key, value) }
    }

    pub(crate) fn replacement(key: Arc<K>, value: V) -> Self {
        Self { is_old_value_replaced: true, ..Self::fresh(key, value) }
    }

    /// The key.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// This entry's own clone of the value.
    pub fn value(&self) -> &V {
        &self.value
    }

    /// Takes this entry's clone of the value.
    pub fn into_value(self) -> V {
        self.value
    }

    /// Whether this call made the value, and did not find it in the cache or get it from another call.
    pub fn is_fresh(&self) -> bool {
        self.is_fresh
    }

    /// Whether a compute or an upsert put this value in the place of another.
    pub fn is_old_value_replaced(&self) -> bool {
        self.is_old_value_replaced
    }
}
