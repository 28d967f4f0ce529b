//! Keeping a table's nodes allocated for a walk, which holds pointers to them between its steps.
//!
//! A lease is made before the walk's first scan, whose hazard pointer has a fence. A writer checks for leases after the
//! fence of its own scan. So either it sees the lease, or the walk never sees what it has unlinked.
//!
//! A lease cannot reach its table, which may have been dropped. So the nodes that would have been freed are kept beside the
//! count of leases, and the last one to end frees them.

use std::alloc::Layout;
use std::mem;
use std::sync::Arc;

use crate::map::raw::node::{NodePtr, free_node};
use crate::sys::memory::OnceBox;
use crate::sys::sync::{Acquire, AtomicUsize, Mutex, Relaxed, Release, advisory, lock};

#[derive(Default)]
pub(super) struct Leases(OnceBox<Shared>);

struct Shared {
    count: AtomicUsize,
    /// Each is closed and empty, and no search can reach it.
    kept_nodes: Mutex<Vec<NodePtr>>,
    /// It changes only under that mutex.
    has_kept_nodes: advisory::AtomicBool,
    layout: Layout,
}

// SAFETY: it owns memory that holds no key or value, behind a mutex.
unsafe impl Send for Shared {}
// SAFETY: as above.
unsafe impl Sync for Shared {}

impl Shared {
    /// Adds to the kept nodes, and frees them all if there is no lease.
    fn keep_while_leased(&self, nodes: Vec<NodePtr>) {
        let mut kept = lock(&self.kept_nodes);
        kept.extend(nodes);
        // Acquire: pairs with the drop of a lease, so its walk's reads come before any free. The mutex orders this load
        // after the one that each kept node's own writer made, so it sees every lease that could have seen the node.
        let unleased = (self.count.load(Acquire) == 0).then(|| mem::take(&mut *kept));
        self.has_kept_nodes.store(!kept.is_empty(), Relaxed);
        drop(kept);
        for node in unleased.unwrap_or_default() {
            // SAFETY: no search or walk can reach it.
            unsafe { free_node(node, self.layout) };
        }
    }
}

/// While this lives, nodes that are unlinked can be used again but are not freed. It does not borrow the table,
/// so an iterator may be dropped after its map.
pub(in crate::map::raw) struct Lease(Arc<Shared>);

impl Leases {
    /// The table's nodes have this layout.
    pub(super) fn lease(&self, layout: Layout) -> Lease {
        let (count, kept_nodes, has_kept_nodes) = Default::default();
        let shared = self.0.get_or_init(|| Shared { count, kept_nodes, has_kept_nodes, layout });
        shared.count.fetch_add(1, Relaxed);
        Lease(self.0.share().expect("it has just been made"))
    }

    #[inline]
    pub(super) fn includes(&self, lease: &Lease) -> bool {
        self.0.get().is_some_and(|shared| std::ptr::eq(shared, &*lease.0))
    }

    /// Frees nodes, or keeps them until the leases have ended.
    ///
    /// # Safety
    ///
    /// They are the table's, have this layout, are closed and empty, and no search can reach them.
    pub(super) unsafe fn free_or_keep(&self, nodes: Vec<NodePtr>, layout: Layout) {
        // Acquire: as in `keep_while_leased`.
        match self.0.get().filter(|shared| shared.count.load(Acquire) > 0) {
            Some(shared) => shared.keep_while_leased(nodes),
            // SAFETY: the caller's promise, and no walk has seen them.
            None => nodes.into_iter().for_each(|node| unsafe { free_node(node, layout) }),
        }
    }

    /// A node to use again, so that memory does not grow with the removals during a long walk.
    #[inline]
    pub(super) fn take_kept_node(&self) -> Option<NodePtr> {
        let shared = self.0.get().filter(|shared| shared.has_kept_nodes.load(Relaxed))?;
        let mut kept = lock(&shared.kept_nodes);
        shared.has_kept_nodes.store(kept.len() > 1, Relaxed);
        kept.pop()
    }
}

impl Drop for Leases {
    /// A walk reads nodes only while it borrows the table, so a lease that was leaked keeps none beyond this.
    fn drop(&mut self) {
        let Some(shared) = self.0.get() else { return };
        for node in mem::take(&mut *lock(&shared.kept_nodes)) {
            // SAFETY: no search or walk can reach it.
            unsafe { free_node(node, shared.layout) };
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.0.count.fetch_sub(1, Release) == 1 {
            self.0.keep_while_leased(Vec::new());
        }
    }
}
