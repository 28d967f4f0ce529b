//! The types that eviction listeners use.

use std::pin::Pin;

/// What an async listener returns. `future::FutureExt::boxed` makes one from an `async` block.
pub type ListenerFuture = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RemovalCause {
    /// Its time ran out.
    Expired,
    /// It was invalidated or removed.
    Explicit,
    /// Another value was written for its key.
    Replaced,
    /// The cache had no room for it.
    Size,
}

impl RemovalCause {
    /// Whether the cache removed the value of its own accord, for its age or for room.
    pub fn was_evicted(&self) -> bool {
        matches!(self, Self::Expired | Self::Size)
    }
}
