//! A handle that does not keep its cache alive.

use std::sync::{Arc, Weak};

use super::handle::{Cache, Handle};
use crate::store::Store;

pub(crate) struct WeakCache<K, V, S> {
    handle: Weak<Handle<K, V, S>>,
    store: Weak<Store<K, V>>,
}

impl<K, V, S> Cache<K, V, S> {
    pub(crate) fn downgrade(&self) -> WeakCache<K, V, S> {
        WeakCache { handle: Arc::downgrade(&self.handle), store: Arc::downgrade(&self.store) }
    }
}

impl<K, V, S> WeakCache<K, V, S> {
    /// The result publishes nothing, and does not keep the cache on its bus.
    pub(crate) fn upgrade(&self) -> Option<Cache<K, V, S>> {
        // The handle first: whoever holds that holds the store too.
        Some(Cache::from_parts(self.handle.upgrade()?, self.store.upgrade()?))
    }
}
