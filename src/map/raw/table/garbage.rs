//! The nodes and buckets that a segment has unlinked, which searches may still be reading.
//!
//! A search reads nothing of a node but its lock until it holds that. So an unlinked node can be used for a new
//! entry of the same map at once, and only freeing it has to wait.

use std::alloc::Layout;
use std::mem;

use super::buckets::Allocation;
use super::hazard::Searches;
use super::lease::Leases;
use crate::map::raw::node::NodePtr;
use crate::sys::sync::sized;

/// A segment keeps this many spare nodes, and one more for every four that it has linked.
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
    waiting: Option<Box<Batch>>,
    buckets: Vec<Allocation>,
}

/// Garbage that is freed once the searches which could reach it have ended.
struct Batch {
    nodes: Vec<NodePtr>,
    buckets: Vec<Allocation>,
    searches: Searches,
}

// SAFETY: it owns memory that holds no key or value.
unsafe impl Send for Garbage {}

impl Garbage {
    pub(super) fn retire(&mut self, buckets: Allocation) {
        self.bucket_count = self.bucket_count.saturating_add(buckets.len as u32);
        self.buckets.push(buckets);
    }

    #[inline]
    pub(super) fn is_worth_freeing(&self, linked_nodes: usize) -> bool {
        self.spare_nodes.len() > SPARE_NODES + linked_nodes / 4
            || self.bucket_count as usize > SPARE_BUCKETS
            || self.waiting.is_some()
    }

    /// Counts a change to the segment, and says whether enough have gone by since the last attempt failed.
    pub(super) fn may_retry(&mut self) -> bool {
        self.delay = self.delay.saturating_sub(1);
        self.delay == 0
    }

    /// Frees what no search or walk can reach. Returns false if a search is in the way.
    ///
    /// # Safety
    ///
    /// `scan` finds every search that can reach this garbage, `leases` are its table's, and its nodes have this layout.
    pub(super) unsafe fn collect(
        &mut self,
        scan: impl FnOnce() -> Searches,
        leases: &Leases,
        layout: Layout,
    ) -> bool {
        self.delay = RETRY_DELAY;
        if let Some(batch) = self.waiting.take_if(|batch| batch.searches.have_ended()) {
            // SAFETY: those searches have ended, and no later search or walk could reach it.
            unsafe { free(batch.nodes, batch.buckets, leases, layout) };
        } else if self.waiting.is_some() {
            return false;
        }
        let mut searches = scan();
        let nodes = mem::take(&mut self.spare_nodes);
        let buckets = mem::take(&mut self.buckets);
        self.bucket_count = 0;
        if !searches.have_ended() {
            self.waiting = Some(Box::new(Batch { nodes, buckets, searches }));
            return false;
        }
        // SAFETY: as above.
        unsafe { free(nodes, buckets, leases, layout) };
        self.delay = 0;
        true
    }

    /// # Safety
    ///
    /// No thread can reach any of it, and its nodes have this layout.
    pub(super) unsafe fn free_all(self, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe {
            let no_walks = Leases::default();
            free(self.spare_nodes, self.buckets, &no_walks, layout);
            if let Some(batch) = self.waiting {
                free(batch.nodes, batch.buckets, &no_walks, layout);
            }
        }
    }
}

/// # Safety
///
/// No search can reach these. The nodes have this layout, and only the walks of `leases` can reach them.
unsafe fn free(nodes: Vec<NodePtr>, buckets: Vec<Allocation>, leases: &Leases, layout: Layout) {
    // SAFETY: the caller's promise. A walk keeps pointers after its search, but only to nodes.
    unsafe {
        leases.free_or_keep(nodes, layout);
        buckets.into_iter().for_each(|buckets| buckets.free());
    }
}
