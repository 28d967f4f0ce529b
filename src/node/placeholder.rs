//! The node that stands for a key while it is being loaded.
//!
//! It weighs nothing and has always expired. So to every read the key is absent, and every write or
//! removal displaces it as it would an expired entry, which is how a later write wins.

use super::handle::Counted;
use super::layout::Block;
use super::{EntryRef, Node, NodeRef};
use crate::flight::Flight;
use crate::hash::KeyHash;

/// The loader's counted reference to its placeholder.
pub(crate) struct Placeholder<K, V>(Counted<K, V>);

impl<K, V> Placeholder<K, V> {
    pub(crate) fn new(hash: KeyHash, key: K) -> (Self, Node<K, V>) {
        let block = Block::placeholder(hash, key);
        (Self(Counted(block)), Node(block))
    }

    /// The reference keeps the key alive, and the handover of a placeholder is never revoked.
    fn entry(&self) -> EntryRef<'_, K, V> {
        EntryRef(NodeRef { block: self.0.0, borrows: std::marker::PhantomData })
    }

    pub(crate) fn hash(&self) -> KeyHash {
        self.entry().hash()
    }

    pub(crate) fn key(&self) -> &K {
        self.entry().key()
    }

    pub(crate) fn flight(&self) -> &Flight<V> {
        self.entry().flight().expect("the node is a placeholder")
    }

    pub(crate) fn is(&self, node: NodeRef<'_, K, V>) -> bool {
        node.block.address() == self.0.0.address()
    }
}
