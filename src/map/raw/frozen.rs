//! A map that nothing can change, whose entries are read with no lock.

use super::node::{Node, NodePtr};
use super::{RawMap, Walk};
use crate::hash::KeyHash;

/// It is plain, so it has no sweeper, and gives out no write guards.
pub(in crate::map) struct Frozen<K, V>(RawMap<K, V>);

impl<K, V> Frozen<K, V> {
    /// A managed map's entries move to a plain one, since nothing may expire or be evicted here.
    pub(in crate::map) fn new(mut map: RawMap<K, V>) -> Self {
        if map.managed.is_none() {
            Self::forget_leaked_guards(&mut map);
            return Self(map);
        }
        map.stop_sweeper();
        let (plain, mut walk) = (RawMap::plain(map.len()), Walk::default());
        while let Some((hash, key, value)) = walk.take(&mut map) {
            plain.add_distinct(hash, key, value);
        }
        Self(plain)
    }

    /// Ends the locks of a plain map's guards, which `&mut` shows to have been leaked.
    fn forget_leaked_guards(map: &mut RawMap<K, V>) {
        let mut walk = Walk::default();
        while let Some(seen) = walk.next(&map.table) {
            let shard = map.table.lock(seen.hash);
            let Some(node) = shard.find(seen.hash, |node| seen.is(node)) else { continue };
            // SAFETY: the node is linked, has these types, and has no guard that is still in use.
            unsafe {
                if node.as_ref().is_vacant() {
                    drop(shard.unlink(node, || Node::<K, V>::at(node).take(false)));
                } else {
                    node.as_ref().force_unlock();
                }
            }
        }
    }

    pub(in crate::map) fn thaw(self) -> RawMap<K, V> {
        self.0
    }

    pub(in crate::map) fn len(&self) -> usize {
        self.0.len()
    }

    /// Goes on with a walk under read locks, which nothing here can hold up.
    #[cfg(feature = "rayon")]
    pub(in crate::map) fn read(&self, walk: &mut Walk) -> Option<super::Shared<'_, K, V>> {
        walk.read(&self.0)
    }

    #[inline]
    pub(in crate::map) fn get(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<(&K, &V)> {
        self.find(hash, |_, key| is_key(key))
    }

    pub(in crate::map) fn next(&self, walk: &mut Walk) -> Option<(&K, &V)> {
        let seen = walk.next(&self.0.table)?;
        self.find(seen.hash, |node, _| seen.is(node))
    }

    #[inline]
    fn find(&self, hash: KeyHash, is_wanted: impl Fn(NodePtr, &K) -> bool) -> Option<(&K, &V)> {
        // SAFETY: there is no writer, so every node has its key and value, and keeps them for as long as
        // `self` is borrowed.
        unsafe {
            let is_wanted = |node| is_wanted(node, Node::<K, V>::at(node).key());
            let node = Node::<K, V>::at(self.0.table.find_unchanging(hash, is_wanted)?);
            Some((node.key(), node.value()))
        }
    }
}

impl<K: Clone, V: Clone> Clone for Frozen<K, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
