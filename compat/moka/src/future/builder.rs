//! Making a cache.

use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;

use super::cache::Cache;
use crate::common::{build_methods, cache_builder};
use crate::engine::{Config, Listener};
use crate::notification::{ListenerFuture, RemovalCause};

cache_builder!();
build_methods!(Cache);

impl<K, V, C> CacheBuilder<K, V, C> {
    /// As [`eviction_listener`](Self::eviction_listener), which it replaces, with a listener that returns a future.
    ///
    /// The call that delivers a notice awaits that future. If the call is cancelled, a later one finishes it.
    pub fn async_eviction_listener<F>(mut self, listener: F) -> Self
    where
        F: Fn(Arc<K>, V, RemovalCause) -> ListenerFuture + Send + Sync + 'static,
    {
        self.config.listener = Some(Listener::Async(Box::new(listener)));
        self
    }
}
