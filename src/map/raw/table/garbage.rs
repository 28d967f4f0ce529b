//! The nodes and buckets that a shard has unlinked, which searches may still be reading.
//!
//! A search reads nothing of a node but its lock until it holds that. So an unlinked node can be used for a new
//! entry of the same map at once, and only freeing it has to wait.

use std::alloc::Layout;
use std::mem;

use super::buckets::Allocation;
use crate::map::raw::node::NodePtr;
use crate::memory;
use crate::sync::sized;

/// A shard keeps this many spare nodes, and one more for every four that it has linked.
const SPARE_NODES: usize = sized(16, 0);
/// Fewer buckets than this are not worth a scan of the hazard pointers.
const SPARE_BUCKETS: usize = sized(8, 0);
/// How many changes go by before another scan, after one that could not free everything.
const RETRY_DELAY: u32 = sized(16, 0) as u32;

#[derive(Default)]
#[repr(C)]
pub(super) struct Garbage {
    /// Each is closed and empty.
    pub(super) spare_nodes: Vec<NodePtr>,
    bucket_count: u32,
    delay: u32,
    buckets: Vec<Allocation>,
}

// SAFETY: it owns memory that holds no key or value.
unsafe impl Send for Garbage {}

impl Garbage {
    pub(super) fn retire(&mut self, buckets: Allocation) {
        self.bucket_count = self.bucket_count.saturating_add(buckets.len as u32);
        self.buckets.push(buckets);
    }

    /// Whether it is time to try to free it. The shard asks after each change.
    #[inline]
    pub(super) fn is_due(&mut self, linked_nodes: usize) -> bool {
        if self.spare_nodes.len() <= SPARE_NODES + linked_nodes / 4
            && self.bucket_count as usize <= SPARE_BUCKETS
        {
            return false;
        }
        let is_due = self.delay == 0;
        self.delay = if is_due { RETRY_DELAY } else { self.delay - 1 };
        is_due
    }

    /// # Safety
    ///
    /// No thread can reach the buckets.
    pub(super) unsafe fn free_buckets(&mut self) {
        self.bucket_count = 0;
        // SAFETY: the caller's promise.
        mem::take(&mut self.buckets).into_iter().for_each(|buckets| unsafe { buckets.free() });
    }

    /// # Safety
    ///
    /// No thread can reach the nodes, which have this layout.
    pub(super) unsafe fn free_nodes(&mut self, layout: Layout) {
        self.delay = 0;
        // SAFETY: the caller's promise.
        mem::take(&mut self.spare_nodes)
            .into_iter()
            .for_each(|node| unsafe { free_node(node, layout) });
    }
}

/// # Safety
///
/// No thread can reach the node, which has this layout.
pub(super) unsafe fn free_node(node: NodePtr, layout: Layout) {
    // SAFETY: the caller's promise.
    unsafe {
        node.as_ref().canary.kill();
        memory::release(node.cast(), layout);
    }
}
