//! The lock-free hash index: the only owner of the nodes that are in the cache.
//!
//! A table is an array of one-line buckets, each a [`Control`] word of tags and seven slots. Keys
//! that do not fit go in the bucket's spill, an array that is copied on write. A slot is freed in
//! place, so churn leaves no tombstones. The index runs the caller's key comparison only while it
//! searches, never while it changes anything.
//!
//! # Invariants
//!
//! - A node is in the index from the exchange that puts it in a slot or spill until the exchange
//!   that takes it out. Those exchanges are the linearization points of all writes.
//! - A key stays in one slot for as long as it is present: overwrites replace it in place.
//! - A slot's tag is set before its node arrives and cleared after it leaves, by the thread that
//!   links or unlinks that node. So a reader that matches no tag has missed nothing.
//! - No two nodes in the index have equal keys (`insert.rs`).
//! - A bucket speaks for its keys until it is marked as moved, and then its successor in the next
//!   table does. Its words are frozen before they are copied (`resize.rs`).
//! - Nodes and tables are freed only a grace period after they become unreachable. Spills wait only
//!   for crossbeam-epoch, so a guard must pin that before it reads one (`Home::spill`).

#![allow(unsafe_code)]

mod control;
mod find;
mod insert;
mod look;
mod resize;
mod scan;
mod spill;
mod table;
mod tags;
mod update;
mod word;

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;

use control::Control;
pub(crate) use find::{Found, Probe, Vacancy};
pub(crate) use insert::Linked;
pub(crate) use look::Sight;
pub(crate) use scan::Cursor;
use table::{Home, Table};
pub(crate) use word::Mark;

use crate::hash::KeyHash;
use crate::reclaim::{Domain, Guard, OwnedSlot, Scope};
use crate::sync::{Acquire, AtomicPtr, Relaxed, advisory};

/// An owning pointer to a node, as `Box` is.
///
/// # Safety
///
/// `address` is a multiple of 8 and does not change, and neither does a node's hash.
pub(crate) unsafe trait Link: Sized {
    /// A shared view of a node that lives for `'p`.
    type Ref<'p>: Copy
    where
        Self: 'p;

    fn get(&self) -> Self::Ref<'_>;

    fn address(node: Self::Ref<'_>) -> NonNull<()>;

    /// # Safety
    ///
    /// `address` is that of a node whose owner has been forgotten.
    unsafe fn from_address(address: NonNull<()>) -> Self;

    /// # Safety
    ///
    /// `address` is that of a node that is not freed during `'p`.
    unsafe fn borrow<'p>(address: NonNull<()>) -> Self::Ref<'p>;

    fn hash(node: Self::Ref<'_>) -> KeyHash;
}

/// The most entries that room is set aside for. The table grows from there as it fills.
const MAX_RESERVED: usize = 1 << 22;

pub(crate) struct Index<N: Link> {
    /// The oldest table in use. Only it can have a successor.
    root: AtomicPtr<Table>,
    domain: Domain,
    /// The table does not shrink below the size for this many entries.
    reserved: advisory::AtomicUsize,
    /// Threads share the nodes and drop each other's, as with an `Arc`.
    owns: PhantomData<std::sync::Arc<N>>,
    /// Nodes go in through a shared reference, so `N` must not vary.
    invariant: PhantomData<fn(N) -> N>,
}

impl<N: Link> Index<N> {
    /// Makes an index with room for `reserved` entries.
    pub(crate) fn new(reserved: usize) -> Self {
        let reserved = reserved.min(MAX_RESERVED);
        Self {
            root: AtomicPtr::new(Table::allocate(resize::buckets_for(reserved)).as_ptr()),
            domain: Domain::default(),
            reserved: reserved.into(),
            owns: PhantomData,
            invariant: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn view(&self, scope: Scope) -> View<'_, N> {
        View { index: self, guard: self.domain.guard(scope) }
    }

    /// As [`Index::view`], if that takes no call.
    #[inline(always)]
    pub(crate) fn try_view(&self, scope: Scope) -> Option<View<'_, N>> {
        Some(View { index: self, guard: self.domain.try_guard(scope)? })
    }

    #[inline]
    pub(crate) fn lasting_view(&self) -> LastingView<'_, N> {
        // SAFETY: the guard stays in a `ManuallyDrop`, and is lent only while the slot is beside it.
        let (guard, slot) = unsafe { self.domain.split_guard(Scope::AllKeys) };
        let view = ManuallyDrop::new(View { index: self, guard: ManuallyDrop::into_inner(guard) });
        LastingView { view, _slot: slot }
    }

    pub(crate) fn domain(&self) -> &Domain {
        &self.domain
    }

    pub(crate) fn domain_mut(&mut self) -> &mut Domain {
        &mut self.domain
    }

    /// Grows the table for this many entries, and keeps it so.
    pub(crate) fn reserve(&self, entries: usize) {
        let (view, entries) = (self.view(Scope::Metadata), entries.min(MAX_RESERVED));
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

impl<N: Link> Drop for Index<N> {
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
                // SAFETY: with one table left, each node is in one word, which is not read again.
                drop(unsafe { N::from_address(address) });
            }
        }
        // SAFETY: nothing can reach the table now.
        unsafe { Table::free(root) }
    }
}

/// The index under a guard: whatever is found through it stays allocated for as long as it lives.
pub(crate) struct View<'i, N: Link> {
    index: &'i Index<N>,
    guard: Guard<'i>,
}

impl<'i, N: Link> View<'i, N> {
    #[inline(always)]
    pub(crate) fn guard(&self) -> &Guard<'i> {
        &self.guard
    }

    #[inline(always)]
    fn root(&self) -> &Table {
        // Acquire: pairs with the promotion in `resize.rs`, so the table's buckets are filled.
        // SAFETY: the root is never null, and a table reached under a guard outlives that guard.
        unsafe { &*self.index.root.load(Acquire) }
    }

    /// The bucket that speaks for `hash`, and its control word.
    #[inline(always)]
    fn home(&self, hash: KeyHash) -> (Home<'_>, Control) {
        let mut home = self.root().home(hash);
        loop {
            let control = home.control();
            if !control.is_moved() {
                return (home, control);
            }
            crate::memory::rarely();
            home = home.table.successor().home(hash);
        }
    }
}

/// A view of all keys for a user to hold. Its destructor does not borrow the index, so the compiler
/// lets it be dropped after the cache.
pub(crate) struct LastingView<'i, N: Link> {
    view: ManuallyDrop<View<'i, N>>,
    _slot: OwnedSlot,
}

impl<'i, N: Link> Deref for LastingView<'i, N> {
    type Target = View<'i, N>;

    #[inline(always)]
    fn deref(&self) -> &View<'i, N> {
        &self.view
    }
}

#[cfg(all(test, loom))]
mod models;
