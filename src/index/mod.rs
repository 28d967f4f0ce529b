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
//!   for the epoch, so a pin must enter that before it reads one (`Home::spill`).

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
use std::ptr::NonNull;

use control::Control;
pub(crate) use find::{Found, Probe, Vacancy};
pub(crate) use insert::Linked;
pub(crate) use look::Sight;
pub(crate) use scan::Cursor;
use table::{Home, Table};
pub(crate) use word::Mark;

use crate::hash::KeyHash;
use crate::reclaim::{Domain, Pin};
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
            domain: Domain::new(),
            reserved: reserved.into(),
            owns: PhantomData,
            invariant: PhantomData,
        }
    }

    #[inline(always)]
    pub(crate) fn view(&self) -> View<'_, N> {
        View { index: self, pin: self.domain.pin() }
    }

    /// As [`Index::view`], by a glance only: `None` if this thread has no perch, or is using it.
    #[inline(always)]
    pub(crate) fn try_view(&self) -> Option<View<'_, N>> {
        Some(View { index: self, pin: self.domain.try_glance()? })
    }

    /// A view that may be held for long, without slowing this thread's other calls.
    pub(crate) fn lasting_view(&self) -> View<'_, N> {
        View { index: self, pin: self.domain.pin_epoch() }
    }

    pub(crate) fn domain(&self) -> &Domain {
        &self.domain
    }

    pub(crate) fn domain_mut(&mut self) -> &mut Domain {
        &mut self.domain
    }

    /// Grows the table for this many entries, and keeps it so.
    pub(crate) fn reserve(&self, entries: usize) {
        let (view, entries) = (self.view(), entries.min(MAX_RESERVED));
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
        let view = self.view();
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

/// The index, pinned: whatever is found through it stays readable for as long as it lives.
pub(crate) struct View<'i, N: Link> {
    index: &'i Index<N>,
    pin: Pin<'i>,
}

impl<'i, N: Link> View<'i, N> {
    pub(crate) fn pin(&self) -> &Pin<'i> {
        &self.pin
    }

    /// Keeps this view's pin for as long as the node that `find` finds through it is held.
    #[inline]
    pub(crate) fn hold(
        self,
        find: impl for<'p> FnOnce(&'p Self) -> Option<N::Ref<'p>>,
    ) -> Option<Held<'i, N>> {
        let address = N::address(find(&self)?);
        Some(Held { address, _view: self })
    }

    #[inline(always)]
    fn root(&self) -> &Table {
        // Acquire: pairs with the promotion in `resize.rs`, so the table's buckets are filled.
        // SAFETY: the root is never null, and a table reached under a pin outlives that pin.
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

/// One node, and the pin that keeps it readable.
pub(crate) struct Held<'i, N: Link> {
    address: NonNull<()>,
    _view: View<'i, N>,
}

impl<N: Link> Held<'_, N> {
    #[inline]
    pub(crate) fn node(&self) -> N::Ref<'_> {
        // SAFETY: the node was found under the pin that we still hold.
        unsafe { N::borrow(self.address) }
    }
}

#[cfg(all(test, loom))]
mod models;
