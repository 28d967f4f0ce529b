//! Moving or copying the entries of one map to another, with their deadlines.

use super::accounting;
use super::map::RawMap;
use super::node::{Node, NodeId, discard};
use super::table::Walk;
use crate::engine::SavedDeadlines;
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;

/// An entry that has been taken or copied out of a map.
pub(in crate::map) struct DetachedEntry<K, V> {
    pub(in crate::map) key: K,
    pub(in crate::map) value: V,
    hash: KeyHash,
    pub(super) deadlines: SavedDeadlines,
    /// The node that it came from.
    pub(super) origin: NodeId,
}

impl<K, V> RawMap<K, V> {
    /// Takes the next live entry out of a map that is being consumed. Its lock can be held only by a leaked guard.
    pub(in crate::map) fn take_next(&mut self, walk: &mut Walk) -> Option<DetachedEntry<K, V>> {
        // SAFETY: `&mut self` shows that no guard is in use, and a map that is being consumed is not read again.
        unsafe { self.table.forget_leaked_holds() };
        loop {
            let seen = walk.next(&self.table)?;
            let hash = seen.hash;
            let node = seen.node();
            let disowned =
                self.records().and_then(|records| accounting::disown(records, hash, node));
            let segment = self.table.lock(hash);
            if disowned.is_none() && seen.lock().hash_if_open().is_none() {
                continue;
            }
            let deadlines = disowned.unwrap_or(SavedDeadlines::NEVER);
            let has_value = !seen.lock().is_vacant();
            // SAFETY: the node is linked, since it is open or we took it from the engine. No guard of it is in use,
            // and no record points to it.
            match unsafe { segment.unlink(node, || Node::<K, V>::at(node).take(has_value)) } {
                (key, Some(value)) if deadlines == SavedDeadlines::PASSED => {
                    self.notify(&key, &value, RemovalCause::Expired);
                    discard((key, value));
                }
                (key, Some(value)) => {
                    let origin = NodeId::of(node);
                    return Some(DetachedEntry { key, value, hash, deadlines, origin });
                }
                (_, None) => {}
            }
        }
    }

    /// Adds an entry whose key is known to be absent. A managed map weighs it again, and keeps its deadlines.
    pub(super) fn add_detached(&self, entry: DetachedEntry<K, V>) -> NodeId {
        let guard = self.add_distinct(entry.hash, entry.key, entry.value);
        let node = guard.node_id();
        guard.release_with_deadlines(entry.deadlines);
        node
    }
}

impl<K: Clone, V: Clone> RawMap<K, V> {
    /// Copies the next live entry of a walk.
    pub(super) fn copy_next(&self, walk: &mut Walk) -> Option<DetachedEntry<K, V>> {
        let guard = self.read_next(walk)?;
        let (key, value) = guard.pair();
        Some(DetachedEntry {
            key: key.clone(),
            value: value.clone(),
            hash: guard.hash(),
            deadlines: guard.deadlines(),
            origin: guard.node_id(),
        })
    }
}

impl<K: Clone, V: Clone> Clone for RawMap<K, V> {
    fn clone(&self) -> Self {
        let copy = self.like();
        let mut walk = Walk::default();
        while let Some(entry) = self.copy_next(&mut walk) {
            copy.add_detached(entry);
        }
        copy
    }
}
