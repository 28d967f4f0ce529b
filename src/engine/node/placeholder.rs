//! The node that stands for a key with no live value, while it is being loaded or updated.
//!
//! A placeholder weighs nothing and always counts as expired. Reads therefore see the key as absent. A write or removal
//! displaces it as it would an expired entry, which is how a later write wins over a load.

use std::marker::PhantomData;
use std::sync::Arc;

use super::borrowed::NodeRef;
use super::handle::Counted;
use super::header::Shape;
use super::layout::{Block, NodeType, Pair};
use super::meta::{EntryMeta, NodeInit};
use super::owned::OwnedNode;
use super::ref_count;
use crate::sys::hash::KeyHash;
use crate::sys::time::Deadline;

/// A counted reference to a placeholder, which carries a payload `P` beside the key.
///
/// The payload lasts as long as the node's memory. Dropping it must run no user code.
pub(crate) struct Placeholder<K, P>(Counted, PhantomData<Arc<(K, P)>>);

impl<K, P> Placeholder<K, P> {
    pub(crate) fn new(hash: KeyHash, key: K, payload: P) -> (Self, OwnedNode) {
        let ty = NodeType::of::<K, P>();
        let meta = EntryMeta { weight: 0, expires_at: Deadline::PASSED, ..EntryMeta::PLAIN };
        let block = Block::allocate(ty, Shape::Placeholder);
        // SAFETY: the block has this shape and type, and is ours alone.
        unsafe {
            block.fill(Shape::Placeholder, NodeInit { hash, ..NodeInit::default() }, &meta);
            block.own_type().write(ty);
            block.body().write(Pair { key, value: payload });
        }
        (Self(Counted { block, ty }, PhantomData), OwnedNode { block, ty })
    }

    /// Takes another reference to a placeholder.
    ///
    /// # Safety
    ///
    /// The node was made as a `Self`, and the caller's guard protects its key.
    pub(crate) unsafe fn share(node: NodeRef<'_>) -> Self {
        // SAFETY: the caller's promise.
        let counted = Counted::try_new(unsafe { node.entry::<K, P>() }, ref_count::MAX);
        Self(
            counted.expect("only a key's one load and one update hold its placeholder for long"),
            PhantomData,
        )
    }

    /// The payload of `node`, if that is a placeholder.
    ///
    /// # Safety
    ///
    /// If it is, it was made as a `Self`.
    pub(crate) unsafe fn payload_of<'p>(node: NodeRef<'p>) -> Option<&'p P> {
        // SAFETY: the caller's promise, and the node is allocated for `'p`.
        node.is_placeholder().then(|| unsafe { &(*node.block.body::<Pair<K, P>>().as_ptr()).value })
    }

    pub(crate) fn node(&self) -> NodeRef<'_> {
        self.0.node()
    }

    pub(crate) fn key(&self) -> &K {
        // SAFETY: the reference keeps the key alive, and a placeholder's handover is never revoked.
        unsafe { self.node().entry::<K, P>() }.key()
    }

    pub(crate) fn payload(&self) -> &P {
        // SAFETY: `new` made the node.
        unsafe { Self::payload_of(self.node()) }.expect("the node is a placeholder")
    }
}
