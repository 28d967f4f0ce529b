//! Caches for blocking callers. Needs the feature `sync`.
//!
//! ```
//! let lengths = secondhand_moka::sync::Cache::new(100);
//! assert_eq!(lengths.get_with_by_ref("four", || 4), 4);
//! let entry = lengths.entry("four".to_owned()).and_upsert_with(|old| old.map_or(0, |old| old.value() + 1));
//! assert_eq!(entry.into_value(), 5);
//! ```

mod block_on;
mod builder;
mod cache;
mod selector;

pub use builder::CacheBuilder;
pub use cache::{Cache, PredicateId, SegmentedCache};
pub use selector::{OwnedKeyEntrySelector, RefKeyEntrySelector};

pub use crate::engine::Iter;

/// As in moka 0.12, nothing implements this. Use `run_pending_tasks`.
pub trait ConcurrentCacheExt<K, V> {
    /// Does the work that has been put off.
    fn sync(&self);
}
