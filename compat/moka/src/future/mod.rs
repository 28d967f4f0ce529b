//! A cache for async callers, on any runtime. Needs the feature `future`.

mod builder;
mod cache;
mod selector;

use std::pin::Pin;

pub use builder::CacheBuilder;
pub use cache::{Cache, PredicateId};
pub use selector::{OwnedKeyEntrySelector, RefKeyEntrySelector};

pub use crate::engine::Iter;

/// Boxes a future, as an async listener must.
pub trait FutureExt: Future {
    /// Moves the future to the heap, and forgets its type.
    fn boxed<'a, T>(self) -> Pin<Box<dyn Future<Output = T> + Send + 'a>>
    where
        Self: Future<Output = T> + Sized + Send + 'a,
    {
        Box::pin(self)
    }
}

impl<T: Future + ?Sized> FutureExt for T {}
