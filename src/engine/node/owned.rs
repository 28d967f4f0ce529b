//! Who owns a node at each stage of its life.
//!
//! ```text
//! NodeMemory --fill--> OwnedNode --link--> the index --unlink--> Unlinked --drop contents--> EmptyNode
//! ```
//!
//! Only an [`OwnedNode`] has a destructor. The others leak when they are dropped, since readers may still
//! be using them. They are `Send` because an engine crosses threads only if its keys and values can.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use super::borrowed::NodeRef;
use super::header::Shape;
use super::layout::{Block, NodeType, Pair};
use super::meta::{EntryMeta, NodeInit, Overrides, Terms};
use crate::engine::wheel::TimerId;
use crate::sys::memory;
use crate::sys::time::Deadline;

/// Memory for a node of one shape, that nobody else is using.
#[must_use]
pub(crate) struct NodeMemory(pub(super) Block);

impl NodeMemory {
    #[inline]
    pub(crate) fn allocate(ty: &NodeType, shape: Shape) -> Self {
        Self(Block::allocate(ty, shape))
    }

    /// # Safety
    ///
    /// The memory is of the type of `K` and `V`, and has the shape of `init`.
    #[inline(always)]
    pub(crate) unsafe fn fill<K, V>(
        self,
        init: NodeInit,
        terms: Terms,
        meta: Option<&EntryMeta>,
        pair: Pair<K, V>,
    ) -> OwnedNode {
        // SAFETY: the caller's promise, and the block is ours alone.
        unsafe {
            self.0.fill(init, terms, meta);
            self.0.body().write(pair);
        }
        OwnedNode { block: self.0, ty: NodeType::of::<K, V>() }
    }

    /// Makes the cached absence of `key`.
    ///
    /// # Safety
    ///
    /// The memory is of the type of `K` and `V`, and has the shape of an absence.
    pub(crate) unsafe fn fill_absence<K, V>(
        self,
        init: NodeInit,
        meta: &EntryMeta,
        key: K,
    ) -> OwnedNode {
        // SAFETY: the body of that shape is a key, and the block is ours alone.
        unsafe {
            self.0.fill(NodeInit { shape: Shape::Absence, ..init }, meta.terms(), Some(meta));
            self.0.body().write(key);
        }
        OwnedNode { block: self.0, ty: NodeType::of::<K, V>() }
    }
}

/// A node that no reader can reach. Dropping it runs the user's destructors, and catches their panics.
pub(crate) struct OwnedNode {
    pub(super) block: Block,
    pub(super) ty: &'static NodeType,
}

impl OwnedNode {
    #[inline]
    pub(crate) fn node(&self) -> NodeRef<'_> {
        // SAFETY: we own the node.
        unsafe { NodeRef::at(self.block.0.cast()) }
    }

    /// # Safety
    ///
    /// The node was filled with a `K` and a `V`, and was never shared.
    pub(crate) unsafe fn into_pair<K, V>(self) -> Pair<K, V> {
        let Self { block, ty } = *ManuallyDrop::new(self);
        // SAFETY: the caller's promise, and freeing a block drops no pair.
        unsafe {
            let pair = block.body().read();
            block.free(ty);
            pair
        }
    }

    /// Offers `link` the address of a new indirect node with a deadline, which points to the plain node
    /// `target`. Returns whether it took it.
    ///
    /// # Safety
    ///
    /// `target` is of type `ty`. If `link` returns true, it has passed the ownership of `target` to the new
    /// node, and has taken that of the new node. Otherwise it has not shared the address.
    pub(crate) unsafe fn link_indirect(
        ty: &NodeType,
        target: NodeRef<'_>,
        (expires_at, timer): (Deadline, TimerId),
        link: impl FnOnce(NonNull<()>) -> bool,
    ) -> bool {
        assert!(target.shape() == Shape::Plain, "only a plain node needs an indirect one");
        let init = NodeInit {
            shape: Shape::Indirect,
            hash: target.hash(),
            stamp: target.stamp(),
            uses: target.uses(),
            timer,
        };
        let block = Block::allocate(ty, Shape::Indirect);
        // SAFETY: the block has this shape, and is ours alone unless it is linked.
        unsafe {
            let overrides = Overrides { weight: false, ttl: true };
            block.fill(init, Terms { expires_at, overrides, ..Terms::PLAIN }, None);
            block.body().write(target.block);
            let is_linked = link(block.0.cast());
            if !is_linked {
                block.deallocate(ty);
            }
            is_linked
        }
    }
}

impl Drop for OwnedNode {
    fn drop(&mut self) {
        // SAFETY: we own the node, no guard can reach it, and only a placeholder has references.
        unsafe { Unlinked(self.block).destroy(self.ty) }
    }
}

/// A node that has left the index, and that readers may still be using. Its holder may read all of it.
#[must_use]
pub(crate) struct Unlinked(Block);

// SAFETY: see the top of this file.
unsafe impl Send for Unlinked {}

impl Unlinked {
    /// # Safety
    ///
    /// The caller has just taken that node out of the index, and so owns it.
    #[inline]
    pub(crate) unsafe fn at(address: NonNull<()>) -> Self {
        Self(Block(address.cast()))
    }

    #[inline]
    pub(crate) fn node(&self) -> NodeRef<'_> {
        // SAFETY: we own the node.
        unsafe { NodeRef::at(self.0.0.cast()) }
    }

    /// Drops the key and value, or leaves that to their last reference.
    ///
    /// # Safety
    ///
    /// `ty` is the type of the node's cache. No guard reads them again, and neither does the caller.
    #[inline]
    pub(crate) unsafe fn drop_contents(&self, ty: &NodeType) {
        // SAFETY: the caller's promise.
        unsafe { self.0.release_contents(ty) }
    }

    /// Leaves the key and value as they are, dropped or not.
    #[inline]
    pub(crate) fn into_empty(self) -> EmptyNode {
        EmptyNode(self.0)
    }

    /// # Safety
    ///
    /// As for [`Unlinked::drop_contents`] and [`EmptyNode::destroy`].
    pub(crate) unsafe fn destroy(self, ty: &NodeType) {
        // SAFETY: the caller's promise.
        unsafe {
            self.drop_contents(ty);
            self.into_empty().destroy(ty);
        }
    }
}

/// The cache's share of a node's memory, once it has finished with the key and value.
#[must_use]
pub(crate) struct EmptyNode(Block);

// SAFETY: see the top of this file.
unsafe impl Send for EmptyNode {}

impl EmptyNode {
    /// Whether the key and value were left to a reference that has not dropped them yet.
    #[inline]
    pub(crate) fn is_referenced(&self) -> bool {
        // SAFETY: we have a share of the memory.
        unsafe { self.0.is_handed_over() }
    }

    #[inline]
    pub(crate) fn shape(&self) -> Shape {
        // SAFETY: we have a share of the memory.
        unsafe { self.0.header() }.shape()
    }

    #[inline]
    pub(crate) fn prefetch(&self) {
        memory::prefetch_for_write(self.0.0.as_ptr());
    }

    /// The memory, if it has this shape and no references.
    ///
    /// # Safety
    ///
    /// No guard reads the node again.
    #[inline]
    pub(crate) unsafe fn try_reuse(self, shape: Shape) -> Result<NodeMemory, Self> {
        // SAFETY: we have a share of the memory.
        let header = unsafe { self.0.header() };
        if header.shape() != shape || !header.refs.is_unique() {
            return Err(self);
        }
        header.memory_canary.kill();
        Ok(NodeMemory(self.0))
    }

    /// Frees the memory, or leaves that to its last reference.
    ///
    /// # Safety
    ///
    /// `ty` is the type of the node's cache, and no guard reads the node again.
    #[inline]
    pub(crate) unsafe fn free(self, ty: &NodeType) {
        // SAFETY: the caller's promise.
        unsafe { self.0.release_memory(ty) }
    }

    /// As [`EmptyNode::free`], and also drops a key and value that were left to references. A
    /// placeholder's key stays with its loader.
    ///
    /// # Safety
    ///
    /// As for `free`, and no `EntryHandle` to the node is read through again.
    pub(crate) unsafe fn destroy(self, ty: &NodeType) {
        // SAFETY: the caller's promise.
        unsafe {
            if self.is_referenced() && self.0.header().shape() != Shape::Placeholder {
                self.0.revoke_handover(ty);
            }
            self.free(ty);
        }
    }
}
