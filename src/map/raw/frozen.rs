//! A map that nothing can change, whose entries are read with no lock.

use super::map::RawMap;
use super::node::{Node, NodePtr};
use super::table::Walk;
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
        while let Some((hash, key, value)) = map.take_next(&mut walk) {
            plain.add_distinct(hash, key, value);
        }
        Self(plain)
    }

    /// Ends the locks of a plain map's guards, which `&mut` shows to have been leaked.
    fn forget_leaked_guards(map: &mut RawMap<K, V>) {
        let mut walk = Walk::default();
        while let Some(seen) = walk.next(&map.table) {
            if seen.lock().is_vacant() {
                let (shard, node) = (map.table.lock(seen.hash), seen.node());
                // SAFETY: the node is linked, has these types, and has no guard that is still in use.
                drop(unsafe { shard.unlink(node, || Node::<K, V>::at(node).take(false)) });
            } else {
                seen.lock().force_unlock();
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
        self.0.read_next(walk)
    }

    #[inline]
    pub(in crate::map) fn get(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<(&K, &V)> {
        // SAFETY: there is no writer, so the table does not change and its nodes have their keys.
        let node = unsafe {
            self.0.table.find_unchanging(hash, |node| is_key(Node::<K, V>::at(node).key()))
        };
        node.map(|node| self.pair(node))
    }

    pub(in crate::map) fn next(&self, walk: &mut Walk) -> Option<(&K, &V)> {
        walk.next(&self.0.table).map(|seen| self.pair(seen.node()))
    }

    /// The key and value of one of this map's nodes.
    #[inline]
    fn pair(&self, node: NodePtr) -> (&K, &V) {
        // SAFETY: there is no writer, so the node keeps both for as long as `self` is borrowed.
        unsafe { (Node::<K, V>::at(node).key(), Node::<K, V>::at(node).value()) }
    }
}

impl<K: Clone, V: Clone> Clone for Frozen<K, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
