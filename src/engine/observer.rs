//! What a memory budget is told by a cache, in order to work out what more room would be worth to it.

use crate::sys::hash::KeyHash;

/// It is never told of a hit. It may be called at any stage of a write, so it must not wait, panic or run user code.
pub(crate) trait Observer: Send + Sync {
    /// A lookup has missed.
    fn missed(&self, hash: KeyHash);

    /// An entry has been evicted, or refused for lack of room.
    fn lost(&self, hash: KeyHash, weight: u64);
}
