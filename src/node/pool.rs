//! The memory of nodes that have been dropped, kept for the next inserts.

use std::mem::ManuallyDrop;

use super::layout::{Block, Shape};
use crate::memory;

/// Owns a node's memory. Its header is intact, and its key and value are gone.
pub(crate) struct Spare<K, V>(Block<K, V>);

// SAFETY: it holds no key or value, only memory.
unsafe impl<K, V> Send for Spare<K, V> {}

impl<K, V> Spare<K, V> {
    /// # Safety
    ///
    /// `block` has been filled and is ours alone. The caller disposes of its pair.
    #[inline]
    pub(super) unsafe fn new(block: Block<K, V>) -> Self {
        // SAFETY: the caller's promise.
        unsafe { block.header() }.canary.kill();
        Self(block)
    }
}

impl<K, V> Drop for Spare<K, V> {
    fn drop(&mut self) {
        // SAFETY: we own the block, and this is its last use.
        unsafe { self.0.free() }
    }
}

pub(crate) struct Pool<K, V> {
    spares: Vec<Spare<K, V>>,
}

impl<K, V> Default for Pool<K, V> {
    fn default() -> Self {
        Self { spares: Vec::new() }
    }
}

impl<K, V> Pool<K, V> {
    /// The most spares worth keeping, whatever the caller allows. A sanitizer sees only real frees.
    const LIMIT: usize =
        if cfg!(secondhand_sanitize) { 0 } else { (256 << 10) / (size_of::<(K, V)>() + 8) };

    /// Takes a block of this shape. A spare of another shape that is in the way is freed.
    #[inline(always)]
    pub(super) fn take(&mut self, shape: Shape) -> Option<Block<K, V>> {
        let spare = self.spares.pop()?;
        if let Some(soon) = self.spares.get(self.spares.len().wrapping_sub(2)) {
            memory::prefetch_for_write(soon.0.address().as_ptr());
        }
        // SAFETY: a spare's header is intact.
        (unsafe { spare.0.header() }.shape == shape).then(|| ManuallyDrop::new(spare).0)
    }

    /// Keeps spares from `offered` until the pool has `limit`, and leaves the rest there.
    pub(crate) fn restock(&mut self, offered: &mut Vec<Spare<K, V>>, limit: usize) {
        let room = limit.min(Self::LIMIT).saturating_sub(self.spares.len());
        self.spares.extend(offered.drain(offered.len().saturating_sub(room)..));
    }

    /// Frees all but `limit` spares.
    pub(crate) fn trim(&mut self, limit: usize) {
        self.spares.truncate(limit);
        self.spares.shrink_to(limit);
    }
}
