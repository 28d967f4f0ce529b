//! A handle that does not keep its cache alive.

use std::sync::{Arc, Weak};

use super::handle::{Cache, Handle};
use crate::engine::Engine;

pub(crate) struct WeakCache<K, V, S> {
    handle: Weak<Handle<S>>,
    engine: Weak<Engine<K, V>>,
}

impl<K, V, S> Cache<K, V, S> {
    pub(crate) fn downgrade(&self) -> WeakCache<K, V, S> {
        WeakCache { handle: Arc::downgrade(&self.handle), engine: Arc::downgrade(&self.engine) }
    }
}

impl<K, V, S> WeakCache<K, V, S> {
    /// The result publishes nothing, and does not keep the cache on its bus.
    pub(crate) fn upgrade(&self) -> Option<Cache<K, V, S>> {
        // The handle first: whoever holds that holds the engine too.
        Some(Cache::from_parts(self.handle.upgrade()?, self.engine.upgrade()?))
    }
}
