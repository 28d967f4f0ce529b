//! The node that stands for a key with no live value, while it is being loaded or updated.
//!
//! A placeholder weighs nothing and always counts as expired. Reads therefore see the key as absent. A write or removal
//! displaces it as it would an expired entry, which is how a later write wins over a load.
//!
//! A loaded value gets a new node. If the placeholder became the entry in place, a writer's exchange of the slot would not
//! conflict with that change.

use std::marker::PhantomData;
use std::sync::Arc;

use super::borrowed::NodeRef;
use super::flight::{Flight, Reserver};
use super::handle::Counted;
use super::header::Shape;
use super::layout::NodeType;
use super::meta::{NodeInit, Terms};
use super::owned::{NodeMemory, OwnedNode};
use super::ref_count;
use crate::sys::hash::KeyHash;
use crate::sys::time::Deadline;

/// A counted reference to a placeholder, which keeps its key and its flight alive.
pub(crate) struct Placeholder<K>(Counted, PhantomData<Arc<K>>);

impl<K> Placeholder<K> {
    /// # Safety
    ///
    /// The memory has the shape of a placeholder, and is of the type of `K` and `V`.
    #[inline(always)]
    pub(crate) unsafe fn new<V>(
        NodeMemory(block): NodeMemory,
        hash: KeyHash,
        key: K,
        reserver: Reserver,
    ) -> (Self, OwnedNode) {
        let ty = NodeType::of::<K, V>();
        let init = NodeInit { shape: Shape::Placeholder, ..NodeInit::plain(hash) };
        let terms = Terms { weight: 0, expires_at: Deadline::PASSED, ..Terms::PLAIN };
        // SAFETY: the caller's promise, and the block is ours alone.
        unsafe {
            block.fill(init, terms, None);
            block.flight().write(Flight::new(reserver));
            block.body().write(key);
        }
        (Self(Counted { block, ty }, PhantomData), OwnedNode { block, ty })
    }

    /// Takes another reference to a placeholder.
    ///
    /// # Safety
    ///
    /// The node is a placeholder of a cache from `K` to `V`, and the caller's guard protects its key.
    pub(crate) unsafe fn share<V>(node: NodeRef<'_>) -> Self {
        // SAFETY: the caller's promise.
        let counted = Counted::try_new(unsafe { node.entry::<K, V>() }, ref_count::MAX);
        Self(
            counted.expect("only a key's one load and one update hold its placeholder for long"),
            PhantomData,
        )
    }

    #[inline]
    pub(crate) fn node(&self) -> NodeRef<'_> {
        self.0.node()
    }

    pub(crate) fn key(&self) -> &K {
        // SAFETY: the body is a key, which the reference keeps alive. A placeholder's handover is never revoked.
        unsafe { self.0.block.body().as_ref() }
    }

    #[inline]
    pub(crate) fn flight(&self) -> &Flight {
        // SAFETY: the node is a placeholder, whose memory the reference keeps.
        unsafe { self.0.block.flight().as_ref() }
    }
}
