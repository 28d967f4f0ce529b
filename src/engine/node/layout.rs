//! Where each part of a node is, and how a node of any type is dropped and freed.

use std::alloc::Layout;
use std::mem::needs_drop;
use std::ptr::NonNull;

use super::deadlines::{Deadlines, Extra, Timing};
use super::flight::Flight;
use super::header::{Header, Shape};
use super::meta::{EntryMeta, NodeInit, Terms};
use super::refresh_state::RefreshState;
use super::stale_state::StaleState;
use crate::sys::callback::catch_panic;
use crate::sys::memory;

/// The key comes first, next to the header, however large the value is.
#[repr(C)]
pub(crate) struct Pair<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
}

/// How far in front of the header each part starts. No part is aligned to more than the header is.
const TIMING: usize = size_of::<Timing>().next_multiple_of(align_of::<Header>());
const EXTRA: usize = TIMING + size_of::<Extra>().next_multiple_of(align_of::<Header>());
const REFRESH: usize = EXTRA + size_of::<RefreshState>().next_multiple_of(align_of::<Header>());
const STALE: usize = REFRESH + size_of::<StaleState>().next_multiple_of(align_of::<Header>());
const FLIGHT: usize = TIMING + size_of::<Flight>().next_multiple_of(align_of::<Header>());

type Destructor = Option<unsafe fn(NonNull<u8>)>;

/// What code that is not generic needs to know about the pair in a node.
pub(crate) struct NodeType {
    pair: Layout,
    key: Layout,
    drop_key: Destructor,
    drop_value: Destructor,
}

impl NodeType {
    #[inline(always)]
    pub(crate) fn of<K, V>() -> &'static Self {
        &const {
            // SAFETY: whoever calls these has a pair of these types, and owns that half of it.
            let drop_key: Destructor = Some(|pair| unsafe { pair.cast::<K>().drop_in_place() });
            // SAFETY: as above.
            let drop_value: Destructor = Some(|pair| unsafe {
                (&raw mut (*pair.cast::<Pair<K, V>>().as_ptr()).value).drop_in_place();
            });
            Self {
                pair: Layout::new::<Pair<K, V>>(),
                key: Layout::new::<K>(),
                drop_key: if needs_drop::<K>() { drop_key } else { None },
                drop_value: if needs_drop::<V>() { drop_value } else { None },
            }
        }
    }

    /// The size of a plain node.
    pub(crate) fn size(&self) -> usize {
        size_of::<Header>() + self.pair.size()
    }

    #[cfg(feature = "memory")]
    pub(crate) fn size_as(&self, shape: Shape) -> usize {
        self.allocation(shape).0.size()
    }

    /// How many of the key and the value have a destructor.
    pub(crate) fn destructors(&self) -> usize {
        usize::from(self.drop_key.is_some()) + usize::from(self.drop_value.is_some())
    }

    #[inline]
    pub(crate) fn key_has_destructor(&self) -> bool {
        self.drop_key.is_some()
    }

    /// The allocation of a shape, and how far into it the header is.
    #[inline]
    fn allocation(&self, shape: Shape) -> (Layout, usize) {
        let (prefix, body) = match shape {
            Shape::Plain => (0, self.pair),
            Shape::Timed => (TIMING, self.pair),
            Shape::Full => (EXTRA, self.pair),
            Shape::Refreshed => (REFRESH, self.pair),
            Shape::Retained => (STALE, self.pair),
            Shape::Absence => (TIMING, self.key),
            Shape::Indirect => (TIMING, Layout::new::<Block>()),
            Shape::Placeholder => (FLIGHT, self.key),
        };
        let front = Layout::from_size_align(prefix + size_of::<Header>(), align_of::<Header>());
        let layout = front.and_then(|front| front.extend(body));
        let (layout, body) = layout.expect("a node is smaller than the address space");
        (layout, body - size_of::<Header>())
    }
}

/// The address of a node's header, from which its whole allocation may be reached.
///
/// Unless a method says otherwise, it is sound to call on a block that has been filled and not freed, and
/// `ty` must be the type that the block was allocated with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Block(pub(super) NonNull<Header>);

impl Block {
    /// Allocates a block, with nothing in it yet.
    #[inline(never)]
    pub(super) fn allocate(ty: &NodeType, shape: Shape) -> Self {
        let (layout, header) = ty.allocation(shape);
        // SAFETY: the header is inside the allocation.
        Self(unsafe { memory::allocate(layout).add(header) }.cast())
    }

    /// Writes everything but the body, and a placeholder's flight. `meta` has what `terms` cannot hold.
    ///
    /// # Safety
    ///
    /// The block was allocated with the shape of `init`, and nobody else is using it.
    #[inline(always)]
    pub(super) unsafe fn fill(self, init: NodeInit, terms: Terms, meta: Option<&EntryMeta>) {
        let NodeInit { shape, hash, stamp, uses, timer } = init;
        // SAFETY: each part that is written is one that the shape has.
        unsafe {
            self.0.write(Header::new(shape, hash, stamp, uses));
            if shape == Shape::Plain {
                return;
            }
            let is_doubted = meta.is_some_and(EntryMeta::is_doubted);
            self.prefix(TIMING).write(Timing::new(terms, is_doubted, timer));
            if matches!(shape, Shape::Full | Shape::Refreshed | Shape::Retained) {
                self.prefix(EXTRA).write(Extra::new(terms.idle_at, terms.weight));
            }
            if matches!(shape, Shape::Refreshed | Shape::Retained) {
                let meta = meta.expect("terms alone do not call for this shape");
                self.prefix(REFRESH).write(RefreshState::new(meta.refresh, timer));
                if shape == Shape::Retained {
                    self.prefix(STALE).write(StaleState::new(meta.expired_at(), meta.stale_window));
                }
            }
        }
    }

    /// # Safety
    ///
    /// The allocation starts at least `bytes` before the header.
    #[inline]
    unsafe fn prefix<T>(self, bytes: usize) -> NonNull<T> {
        // SAFETY: the caller's promise.
        unsafe { self.0.byte_sub(bytes) }.cast()
    }

    /// Where a placeholder keeps its flight.
    ///
    /// # Safety
    ///
    /// The block must have been allocated as a placeholder.
    #[inline]
    pub(super) unsafe fn flight(self) -> NonNull<Flight> {
        // SAFETY: the caller has a placeholder.
        unsafe { self.prefix(FLIGHT) }
    }

    /// What follows the header.
    #[inline]
    pub(super) unsafe fn body<T>(self) -> NonNull<T> {
        // SAFETY: the body is inside the allocation, or empty and at its end.
        unsafe { self.0.add(1) }.cast()
    }

    /// Borrows the header.
    ///
    /// # Safety
    ///
    /// The block must be neither freed nor filled again during `'p`.
    #[inline]
    pub(super) unsafe fn header<'p>(self) -> &'p Header {
        // SAFETY: the caller's promise.
        unsafe { self.0.as_ref() }
    }

    /// Borrows the parts in front of the header, unless the node is plain.
    ///
    /// # Safety
    ///
    /// As for [`Block::header`].
    #[inline(always)]
    pub(super) unsafe fn deadlines<'p>(self) -> Option<Deadlines<'p>> {
        // SAFETY: the shape says which parts come before the header.
        unsafe {
            let shape = self.header().shape();
            let has_refresh = matches!(shape, Shape::Refreshed | Shape::Retained);
            let has_extra = has_refresh || shape == Shape::Full;
            (shape != Shape::Plain).then(|| Deadlines {
                timing: self.prefix(TIMING).as_ref(),
                extra: has_extra.then(|| self.prefix(EXTRA).as_ref()),
                refresh: has_refresh.then(|| self.prefix(REFRESH).as_ref()),
                stale: (shape == Shape::Retained).then(|| self.prefix(STALE).as_ref()),
            })
        }
    }

    /// The plain node that this one owns, if it is indirect.
    #[inline]
    pub(super) unsafe fn target(self) -> Option<Self> {
        // SAFETY: the body of an indirect node is a block.
        unsafe { (self.header().shape() == Shape::Indirect).then(|| self.body().read()) }
    }
}

/// The end of a node's life. An indirect node treats its target as the cache would have done.
impl Block {
    /// Drops the key and value, or hands them over to the node's references.
    ///
    /// # Safety
    ///
    /// The caller must own them, and no guard may read them again.
    #[inline]
    pub(super) unsafe fn release_contents(self, ty: &NodeType) {
        // SAFETY: the caller's promise, and with no reference nobody else can read them.
        unsafe {
            if !self.header().refs.try_hand_over() {
                self.drop_contents(ty);
            }
        }
    }

    /// Drops the key and value, and contains their panics.
    ///
    /// # Safety
    ///
    /// The caller must own them, and nobody may read them again.
    pub(super) unsafe fn drop_contents(self, ty: &NodeType) {
        // SAFETY: the caller's promise. The halves are dropped apart, since a key and a value that both
        // panic in one drop would abort the process.
        unsafe {
            self.header().contents_canary.kill();
            if let Some(target) = self.target() {
                return target.release_contents(ty);
            }
            if let Some(drop) = ty.drop_key {
                catch_panic(|| drop(self.body()));
            }
            if let Some(drop) = ty.drop_value
                && self.header().shape() < Shape::Placeholder
            {
                catch_panic(|| drop(self.body()));
            }
        }
    }

    /// Whether the key and value were handed over, and have not been dropped yet.
    #[inline]
    pub(super) unsafe fn is_handed_over(self) -> bool {
        // SAFETY: an indirect node keeps its target's memory.
        unsafe {
            self.header().refs.is_handed_over()
                || self.target().is_some_and(|target| target.header().refs.is_handed_over())
        }
    }

    /// Drops a key and value that were handed over, without waiting for their references.
    ///
    /// # Safety
    ///
    /// The caller must have the cache's share of the memory, and no reference may be read through again.
    pub(super) unsafe fn revoke_handover(self, ty: &NodeType) {
        // SAFETY: the caller's promise, and taking the contents back makes them ours.
        unsafe {
            for block in [Some(self), self.target()].into_iter().flatten() {
                if block.header().refs.try_take_back() {
                    block.drop_contents(ty);
                }
            }
        }
    }

    /// Frees the block, or leaves that to its references.
    ///
    /// # Safety
    ///
    /// The caller must have the cache's share of the memory, and no guard may read the block again.
    #[inline]
    pub(super) unsafe fn release_memory(self, ty: &NodeType) {
        // SAFETY: the count says when the memory is ours alone.
        unsafe {
            if self.header().refs.release_memory() {
                self.free(ty);
            }
        }
    }

    /// Frees the block and what its memory owns, but drops no key or value.
    ///
    /// # Safety
    ///
    /// The block must be the caller's alone, and must not be used again.
    #[inline(never)]
    pub(super) unsafe fn free(self, ty: &NodeType) {
        // SAFETY: the caller's promise. An indirect node has the cache's share of its target.
        unsafe {
            if let Some(target) = self.target() {
                target.release_memory(ty);
            }
            self.deallocate(ty);
        }
    }

    /// Frees the block alone.
    ///
    /// # Safety
    ///
    /// As for [`Block::free`].
    #[inline]
    pub(super) unsafe fn deallocate(self, ty: &NodeType) {
        // SAFETY: `allocate` made the block with the layout of its shape.
        unsafe {
            self.header().memory_canary.kill();
            let (layout, header) = ty.allocation(self.header().shape());
            memory::release(self.prefix(header), layout);
        }
    }
}
