//! The node that stands for a key while it is being loaded.
//!
//! It weighs nothing and has always expired. So to every read the key is absent, and every write or
//! removal displaces it as it would an expired entry, which is how a later write wins.

use std::sync::Arc;

use super::layout::{Block, Header, Loading, Plain, Shape, Timed};
use super::life::Timing;
use super::{Identity, Node, NodeRef, Pair, Stamp};
use crate::expiry::{Deadline, TimerId};
use crate::flight::Flight;
use crate::hash::KeyHash;

/// The loader's reference to its placeholder. The index has the other.
pub(crate) struct Placeholder<K, V>(Arc<Loading<K, V>>);

impl<K, V> Placeholder<K, V> {
    pub(crate) fn new(hash: KeyHash, key: K) -> (Self, Node<K, V>) {
        let identity =
            Identity { hash, stamp: Stamp::default(), uses: 0, timer: TimerId::default() };
        let body = Pair { key, value: Flight::default() };
        let loading = Arc::new(Timed {
            timing: Timing::new(Deadline::PASSED, identity.timer, 0),
            plain: Plain { header: Header::new(Shape::Placeholder, identity), body },
        });
        (Self(Arc::clone(&loading)), Node(Block::from_loading(loading)))
    }

    pub(crate) fn hash(&self) -> KeyHash {
        self.0.plain.header.hash
    }

    pub(crate) fn key(&self) -> &K {
        &self.0.plain.body.key
    }

    pub(crate) fn flight(&self) -> &Flight<V> {
        &self.0.plain.body.value
    }

    pub(crate) fn is(&self, node: NodeRef<'_, K, V>) -> bool {
        node.flight().is_some_and(|flight| std::ptr::eq(flight, self.flight()))
    }
}
