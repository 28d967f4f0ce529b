//! One range of a table's hashes: its buckets, and the mutex under which they change.

use std::ops::ControlFlow;
use std::{mem, ptr};

use super::buckets::{Bucket, Buckets, MOVED, Position};
use super::garbage::Garbage;
use super::hazard::{Searches, TableId};
use super::lease::Leases;
use crate::map::raw::node::{NodePtr, NodeType, free_node};
use crate::sys::hash::KeyHash;
use crate::sys::memory;
use crate::sys::sync::{
    Acquire, AtomicPtr, Mutex, MutexGuard, Relaxed, Release, advisory, lock, sized, try_lock,
};

/// A table is split into segments when it has more nodes than this.
pub(super) const MAX_UNSPLIT_NODES: usize = sized(256, 4);
/// It is also split when its writers have had to wait for each other more often than this.
const MAX_UNSPLIT_WAITS: u32 = sized(8, 4) as u32;

/// What all the segments of a table have in common.
pub(super) struct Common {
    /// The segment that the table began with.
    pub(super) root: Segment,
    pub(super) ty: &'static NodeType,
    pub(super) leases: Leases,
}

impl Common {
    #[inline(always)]
    pub(super) fn id(&self) -> TableId {
        TableId::of(self)
    }
}

/// The fields that each insert and removal writes come first, so that searches read another cache line.
#[repr(C)]
pub(super) struct Segment {
    /// How many nodes are not vacant. It changes only under the mutex.
    len: advisory::AtomicUsize,
    state: Mutex<State>,
    /// A packed array, or null if there is no node, or [`MOVED`].
    buckets: AtomicPtr<Bucket>,
    /// How many of the top bits of a hash choose the segment.
    pub(super) prefix_bits: u32,
}

#[derive(Default)]
#[repr(C)]
struct State {
    linked_nodes: usize,
    /// The array does not shrink below room for this many nodes.
    reserved: u32,
    waits: u32,
    garbage: Garbage,
}

/// The segment's nodes have gone to the segments into which it was split.
pub(super) struct Moved;

impl Segment {
    pub(super) fn new(prefix_bits: u32) -> Self {
        let (buckets, len, state) = Default::default();
        Self { buckets, prefix_bits, len, state }
    }

    #[inline(always)]
    pub(super) fn position(&self, hash: KeyHash) -> Position {
        Position(hash.0 << self.prefix_bits)
    }

    #[inline]
    pub(super) fn prefetch_for_change(&self, hash: KeyHash) {
        memory::prefetch_for_write(self);
        memory::prefetch_for_write(Buckets::address_of(
            self.buckets.load(Relaxed),
            self.position(hash),
        ));
    }

    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// # Safety
    ///
    /// While it uses the result, the caller holds the mutex, has announced a search of its table, or knows that nothing changes it.
    #[inline(always)]
    pub(super) unsafe fn buckets(&self) -> Result<Option<Buckets<'_>>, Moved> {
        // Acquire: pairs with the store in `replace_buckets`.
        let packed = self.buckets.load(Acquire);
        // SAFETY: the caller's promise keeps the array and its nodes from being freed.
        match unsafe { Buckets::unpack(packed) } {
            None if packed == MOVED => Err(Moved),
            buckets => Ok(buckets),
        }
    }

    /// The first open node with this hash that is wanted.
    ///
    /// # Safety
    ///
    /// The caller holds the mutex, or knows that nothing changes the segment.
    #[inline]
    pub(super) unsafe fn find(
        &self,
        hash: KeyHash,
        is_wanted: impl Fn(NodePtr) -> bool,
    ) -> Option<NodePtr> {
        // SAFETY: the caller's promise.
        unsafe { self.buckets() }.ok()??.search(self.position(hash), hash, |node| {
            // SAFETY: the node is linked.
            let is_match = unsafe { node.as_ref() }.hash_if_open() == Some(hash);
            if is_match && is_wanted(node) {
                ControlFlow::Break(node)
            } else {
                ControlFlow::Continue(())
            }
        })
    }

    #[inline]
    pub(super) fn lock<'t>(&'t self, common: &'t Common) -> LockedSegment<'t> {
        let state = try_lock(&self.state).unwrap_or_else(|| {
            let mut state = lock(&self.state);
            state.waits = state.waits.saturating_add(1);
            state
        });
        LockedSegment { segment: self, common, state }
    }

    /// Drops and frees all that the segment holds.
    ///
    /// # Safety
    ///
    /// The nodes are of this type, and the segment is never used again.
    pub(super) unsafe fn destroy(&self, ty: &NodeType) {
        // SAFETY: the caller's promise.
        unsafe {
            if let Ok(Some(buckets)) = self.buckets() {
                buckets.for_each(|node| {
                    if let Some(drop_contents) = ty.drop_contents {
                        drop_contents(node);
                    }
                    free_node(node, ty.layout);
                });
                buckets.allocations(|allocation| allocation.free());
            }
            mem::take(&mut lock(&self.state).garbage).free_all(ty.layout);
        }
    }
}

/// A segment whose mutex is held. Its nodes stay linked, and their keys stay as they are.
pub(in crate::map::raw) struct LockedSegment<'t> {
    segment: &'t Segment,
    common: &'t Common,
    state: MutexGuard<'t, State>,
}

impl<'t> LockedSegment<'t> {
    /// The array, which lasts until it is replaced.
    #[inline]
    fn buckets(&self) -> Option<Buckets<'t>> {
        // SAFETY: we hold the mutex.
        unsafe { self.segment.buckets() }.ok().flatten()
    }

    #[inline]
    pub(super) fn has_moved(&self) -> bool {
        self.segment.buckets.load(Relaxed) == MOVED
    }

    /// The first open node with this hash that is wanted.
    #[inline]
    pub(in crate::map::raw) fn find(
        &self,
        hash: KeyHash,
        is_wanted: impl Fn(NodePtr) -> bool,
    ) -> Option<NodePtr> {
        // SAFETY: we hold the mutex.
        unsafe { self.segment.find(hash, is_wanted) }
    }

    pub(super) fn for_each(&self, visit: impl FnMut(NodePtr)) {
        if let Some(buckets) = self.buckets() {
            buckets.for_each(visit);
        }
    }

    /// A node that is closed and empty, if there is one to use again.
    #[inline]
    pub(in crate::map::raw) fn take_spare_node(&mut self) -> Option<NodePtr> {
        self.state.garbage.spare_nodes.pop().or_else(|| self.common.leases.take_kept_node())
    }

    /// Puts a node in the array.
    ///
    /// # Safety
    ///
    /// The node is of the table's type, has a key with this hash, and is the segment's from now on.
    #[inline]
    pub(super) unsafe fn link(&mut self, hash: KeyHash, node: NodePtr, is_vacant: bool) {
        self.state.linked_nodes += 1;
        if self.buckets().is_none_or(|buckets| self.state.linked_nodes > buckets.capacity()) {
            self.resize(Buckets::len_for(self.state.linked_nodes));
        }
        let buckets = self.buckets().expect("the segment has just been given an array");
        buckets.insert(self.segment.position(hash), hash, node);
        self.add_to_len(isize::from(!is_vacant));
        self.collect_if_due();
    }

    /// Closes a node and takes it out. `empty` moves out what it holds.
    ///
    /// # Safety
    ///
    /// The node is in this segment, and no guard of it is used again.
    #[inline]
    pub(in crate::map::raw) unsafe fn unlink<R>(
        mut self,
        node: NodePtr,
        empty: impl FnOnce() -> R,
    ) -> R {
        let contents = empty();
        // SAFETY: the caller's promise.
        unsafe { self.unlink_empty(node) };
        contents
    }

    /// # Safety
    ///
    /// As for [`LockedSegment::unlink`].
    unsafe fn unlink_empty(&mut self, node: NodePtr) {
        // SAFETY: the node is linked.
        let lock = unsafe { node.as_ref() };
        let hash = lock.hash();
        let buckets = self.buckets().expect("the node is linked");
        self.add_to_len(-isize::from(!lock.is_vacant()));
        lock.close();
        if let Some(overflow) = buckets.remove(self.segment.position(hash), hash, node) {
            self.state.garbage.retire(overflow);
        }
        self.state.garbage.spare_nodes.push(node);
        self.state.linked_nodes -= 1;
        if self.state.linked_nodes < buckets.len() / 4 {
            self.resize(Buckets::len_for(self.wanted_room()));
        }
        self.collect_if_due();
    }

    /// Counts a vacant node that has been given a value.
    ///
    /// # Safety
    ///
    /// The node is in this segment, and the caller holds its write lock.
    pub(in crate::map::raw) unsafe fn count_filled(&mut self, node: NodePtr) {
        // SAFETY: the caller's promise.
        unsafe { node.as_ref() }.clear_vacant();
        self.add_to_len(1);
    }

    #[inline]
    fn add_to_len(&mut self, change: isize) {
        self.segment.len.store(self.segment.len().wrapping_add_signed(change), Relaxed);
    }

    fn wanted_room(&self) -> usize {
        self.state.linked_nodes.max(self.state.reserved as usize)
    }

    /// Makes room for this many nodes, and keeps it.
    pub(super) fn reserve(&mut self, nodes: u32) {
        self.state.reserved = self.state.reserved.max(nodes);
        if self.buckets().map_or(0, Buckets::capacity) < self.wanted_room() {
            self.resize(Buckets::len_for(self.wanted_room()));
        }
    }

    /// Forgets the room that was reserved, and keeps only what the nodes need.
    pub(super) fn shrink_to_fit(&mut self) {
        self.state.reserved = 0;
        match self.state.linked_nodes {
            _ if self.has_moved() => {}
            0 => self.replace_buckets(ptr::null_mut()),
            nodes => self.resize(Buckets::len_for(nodes)),
        }
    }

    /// Moves the nodes to an array of this length. Searches go on in the old one, which no longer changes.
    #[inline(never)]
    fn resize(&mut self, len: usize) {
        if self.buckets().is_some_and(|buckets| buckets.len() == len) {
            return;
        }
        let resized = Buckets::allocate(len);
        self.for_each(|node| {
            // SAFETY: the node is linked.
            let hash = unsafe { node.as_ref() }.hash();
            resized.insert(self.segment.position(hash), hash, node);
        });
        self.replace_buckets(resized.pack());
    }

    fn replace_buckets(&mut self, packed: *mut Bucket) {
        let old = self.buckets();
        // Release: pairs with the load in `Segment::buckets`.
        self.segment.buckets.store(packed, Release);
        if let Some(old) = old {
            old.allocations(|allocation| self.state.garbage.retire(allocation));
        }
    }

    /// Whether this is the only segment of a table that should have more.
    #[inline]
    pub(super) fn should_split(&self) -> bool {
        self.segment.prefix_bits == 0
            && (self.state.linked_nodes > MAX_UNSPLIT_NODES || self.state.waits > MAX_UNSPLIT_WAITS)
    }

    /// Gives up the nodes, which other segments have linked, and turns searches away.
    pub(super) fn mark_moved(&mut self) {
        self.replace_buckets(MOVED);
    }

    #[inline]
    fn collect_if_due(&mut self) {
        if self.has_much_garbage() && self.state.garbage.may_retry() {
            self.collect();
        }
    }

    #[inline]
    pub(super) fn has_much_garbage(&self) -> bool {
        self.state.garbage.is_worth_freeing(self.state.linked_nodes)
    }

    /// Frees the garbage that no search or walk can reach. Returns false if a search is in the way.
    #[inline(never)]
    pub(super) fn collect(&mut self) -> bool {
        let Common { ty, leases, .. } = self.common;
        // SAFETY: every search of this segment announces its table.
        unsafe {
            self.state.garbage.collect(|| Searches::scan(self.common.id()), leases, ty.layout)
        }
    }
}
