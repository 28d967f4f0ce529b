//! Keeping a table's nodes allocated for a walk, which holds pointers to them between its steps.
//!
//! A lease is made before the walk's first scan, whose hazard pointer has a fence. A writer checks for leases after the
//! fence of its own scan. So either it sees the lease, or the walk never sees what it has unlinked.

use std::sync::Arc;

use crate::sys::memory::OnceBox;
use crate::sys::sync::{Acquire, AtomicUsize, Relaxed, Release};

#[derive(Default)]
pub(super) struct Leases(OnceBox<AtomicUsize>);

/// While this lives, nodes that are unlinked can be used again but are not freed. It does not borrow the table,
/// so an iterator may be dropped after its map.
pub(in crate::map::raw) struct Lease(Arc<AtomicUsize>);

impl Leases {
    pub(super) fn lease(&self) -> Lease {
        self.0.get_or_init(AtomicUsize::default).fetch_add(1, Relaxed);
        Lease(self.0.share().expect("the count has just been made"))
    }

    pub(super) fn is_leased(&self) -> bool {
        // Acquire: pairs with the drop of a lease, so its walk's reads come before any free.
        self.0.get().is_some_and(|count| count.load(Acquire) > 0)
    }

    #[inline]
    pub(super) fn includes(&self, lease: &Lease) -> bool {
        self.0.get().is_some_and(|count| std::ptr::eq(count, &*lease.0))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}
