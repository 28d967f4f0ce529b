//! The crate's one error.

use std::fmt;

/// Why `invalidate_entries_if` refused.
#[derive(Debug)]
pub enum PredicateError {
    /// The cache was built without `support_invalidation_closures`.
    InvalidationClosuresDisabled,
}

impl fmt::Display for PredicateError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("`invalidate_entries_if` needs a cache that was built with `support_invalidation_closures`")
    }
}

impl std::error::Error for PredicateError {}
