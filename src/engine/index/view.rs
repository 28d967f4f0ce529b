//! The index, and the view through which a call reads and changes it.

use std::mem::ManuallyDrop;
use std::ops::Deref;

use super::control::Control;
use super::size::TableSizes;
use super::table::{BucketRef, Table};
use crate::engine::node::{NodeType, Unlinked};
use crate::engine::reclaim::{CallOutcome, Domain, Guard, OwnedSlot, Scope};
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Acquire, AtomicPtr, Relaxed, advisory};

/// The most entries that room is set aside for. The table grows from there as it fills.
const MAX_RESERVED: usize = 1 << 22;

pub(crate) struct Index {
    /// The oldest table in use. Only it can have a successor.
    pub(super) root: AtomicPtr<Table>,
    domain: Domain,
    pub(super) sizes: TableSizes,
    /// The table does not shrink below the size for this many entries.
    pub(super) reserved: advisory::AtomicUsize,
    /// The type of every node but the placeholders.
    pub(super) ty: &'static NodeType,
}

impl Index {
    /// Makes an index with room for `reserved` entries.
    pub(crate) fn new(ty: &'static NodeType, sizes: TableSizes, reserved: usize) -> Self {
        let reserved = reserved.min(MAX_RESERVED);
        Self {
            root: AtomicPtr::new(Table::allocate(sizes.buckets_for(reserved)).as_ptr()),
            sizes,
            domain: Domain::default(),
            reserved: reserved.into(),
            ty,
        }
    }

    #[inline]
    pub(crate) fn view(&self, scope: Scope) -> View<'_> {
        View { index: self, guard: self.domain.guard(scope) }
    }

    /// As [`Index::view`], but returns `None` unless this thread's usual guard slot is idle. It makes no function call.
    #[inline]
    pub(crate) fn try_view(&self, scope: Scope) -> Option<View<'_>> {
        Some(View { index: self, guard: self.domain.try_guard(scope)? })
    }

    #[inline]
    pub(crate) fn long_lived_view(&self) -> LongLivedView<'_> {
        // SAFETY: the guard stays in a `ManuallyDrop`, and is lent only while the slot is beside it.
        let (guard, slot) = unsafe { self.domain.split_guard(Scope::AllKeys) };
        let view = ManuallyDrop::new(View { index: self, guard: ManuallyDrop::into_inner(guard) });
        LongLivedView { view, _slot: slot }
    }

    #[inline]
    pub(crate) fn node_type(&self) -> &'static NodeType {
        self.ty
    }

    #[inline]
    pub(crate) fn domain(&self) -> &Domain {
        &self.domain
    }

    pub(crate) fn domain_mut(&mut self) -> &mut Domain {
        &mut self.domain
    }

    /// Grows the table for this many entries, and keeps it so.
    pub(crate) fn reserve(&self, entries: usize) {
        let view = self.view(Scope::Metadata);
        let entries = entries.min(MAX_RESERVED);
        self.reserved.fetch_max(entries, Relaxed);
        while {
            view.grow_for(entries);
            view.help_resize(usize::MAX)
        } {}
    }

    /// Lets the table shrink below its first size.
    pub(crate) fn forget_reservation(&self) {
        self.reserved.store(0, Relaxed);
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        let view = self.view(Scope::Metadata);
        while view.help_resize(usize::MAX) {}
        drop(view);
        let root = self.root.load(Relaxed);
        // SAFETY: the root is alive, and `&mut self` shows that no other view remains.
        let table = unsafe { &*root };
        for home in (0..table.len()).map(|number| table.home_at(number)) {
            // SAFETY: nobody is left to replace the array.
            let words = home.words_with(unsafe { home.spill_unguarded() });
            for address in words.filter_map(|(_, word)| word.node()) {
                // SAFETY: with one table left, each node is in one word, which is not read again. Handles
                // borrow the cache, so none is in use.
                unsafe { Unlinked::at(address).destroy(self.ty) };
            }
        }
        // SAFETY: nothing can reach the table now.
        unsafe { Table::free(root) }
    }
}

/// The index together with a reclamation guard. Whatever is found through a view stays allocated while the view lives.
pub(crate) struct View<'i> {
    pub(super) index: &'i Index,
    pub(super) guard: Guard<'i>,
}

impl<'i> View<'i> {
    #[inline]
    pub(crate) fn guard(&self) -> &Guard<'i> {
        &self.guard
    }

    #[inline]
    pub(crate) fn end(self, outcome: CallOutcome) {
        self.guard.end(outcome);
    }

    #[inline]
    pub(super) fn root(&self) -> &Table {
        // Acquire: pairs with the promotion in `resize.rs`, so the table's buckets are filled.
        // SAFETY: the root is never null, and a table reached under a guard outlives that guard.
        unsafe { &*self.index.root.load(Acquire) }
    }

    /// The *home* bucket of `hash`, which is the one that holds its keys now, and that bucket's control word.
    #[inline(always)]
    pub(super) fn home(&self, hash: KeyHash) -> (BucketRef<'_>, Control) {
        let mut home = self.root().home(hash);
        loop {
            let control = home.control();
            // A moved bucket has no fingerprints, but a stalled writer may still set bits of its filter.
            if !control.is_moved() {
                return (home, control);
            }
            crate::sys::memory::rarely();
            home = home.table.successor().home(hash);
        }
    }
}

/// A view of all keys for a user to hold. Its destructor does not borrow the index, so the compiler
/// lets it be dropped after the cache.
pub(crate) struct LongLivedView<'i> {
    view: ManuallyDrop<View<'i>>,
    _slot: OwnedSlot,
}

impl<'i> Deref for LongLivedView<'i> {
    type Target = View<'i>;

    #[inline]
    fn deref(&self) -> &View<'i> {
        &self.view
    }
}
