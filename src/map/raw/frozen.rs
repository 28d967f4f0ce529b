//! A map that nothing can change, whose entries are read with no lock.

use super::dormant::Dormant;
use super::map::RawMap;
use super::node::{Node, NodeId, NodePtr};
use super::table::Walk;
use super::transfer::DetachedEntry;
use crate::engine::Access;
use crate::sys::hash::KeyHash;

pub(in crate::map) struct Frozen<K, V> {
    /// It is plain, so it has no sweeper, and gives out no write guards.
    map: RawMap<K, V>,
    /// Present if the entries came from a managed map.
    dormant: Option<Box<Dormant<K, V>>>,
}

impl<K, V> Frozen<K, V> {
    /// A managed map's entries move to a plain one, since nothing may be removed here.
    pub(in crate::map) fn new(mut map: RawMap<K, V>) -> Self {
        let Some(dormant) = map.managed.as_deref().map(Dormant::new) else {
            Self::forget_leaked_guards(&mut map);
            return Self { map, dormant: None };
        };
        map.stop_sweeper();
        let mut frozen = Self { map: RawMap::plain(map.len()), dormant: Some(Box::new(dormant)) };
        let mut walk = Walk::default();
        while let Some(entry) = map.take_next(&mut walk) {
            frozen.add(entry);
        }
        frozen
    }

    fn add(&mut self, entry: DetachedEntry<K, V>) {
        let deadlines = entry.deadlines;
        let node = self.map.add_detached(entry);
        if let Some(dormant) = &mut self.dormant {
            dormant.set_deadlines(node, deadlines);
        }
    }

    /// Ends the locks of a plain map's guards, which `&mut` shows to have been leaked.
    fn forget_leaked_guards(map: &mut RawMap<K, V>) {
        // SAFETY: no guard is in use, and the loop below ends every bias.
        unsafe { map.table.forget_leaked_holds() };
        let mut walk = Walk::default();
        while let Some(seen) = walk.next(&map.table) {
            if seen.lock().is_vacant() {
                let segment = map.table.lock(seen.hash);
                let node = seen.node();
                // SAFETY: the node is linked, has these types, and has no guard that is still in use.
                drop(unsafe { segment.unlink(node, || Node::<K, V>::at(node).take(false)) });
            } else {
                seen.lock().force_unlock();
            }
        }
    }

    /// The entries of a managed map go back to one with the same rules, which removes those that have expired.
    pub(in crate::map) fn thaw(mut self) -> RawMap<K, V> {
        let Some(dormant) = self.dormant else { return self.map };
        let managed = dormant.build_map();
        let mut walk = Walk::default();
        while let Some(mut entry) = self.map.take_next(&mut walk) {
            entry.deadlines = dormant.deadlines(entry.origin);
            managed.add_detached(entry);
        }
        managed
    }

    /// The number of live entries.
    pub(in crate::map) fn len(&self) -> usize {
        self.map.len() - self.dormant.as_deref().map_or(0, Dormant::count_expired)
    }

    /// Goes on with a walk under read locks, which nothing here can hold up.
    #[cfg(feature = "rayon")]
    pub(in crate::map) fn read(&self, walk: &mut Walk) -> Option<super::Shared<'_, K, V>> {
        std::iter::from_fn(|| self.map.read_next(walk))
            .find(|guard| self.access(guard.node_id(), Access::Peek))
    }

    #[inline]
    pub(in crate::map) fn get(
        &self,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<(&K, &V)> {
        // SAFETY: there is no writer, so the table does not change and its nodes have their keys.
        let node = unsafe {
            self.map.table.find_unchanging(hash, |node| is_key(Node::<K, V>::at(node).key()))
        }?;
        self.access(NodeId::of(node), access).then(|| self.pair(node))
    }

    pub(in crate::map) fn next(&self, walk: &mut Walk) -> Option<(&K, &V)> {
        loop {
            let node = walk.next(&self.map.table)?.node();
            if self.access(NodeId::of(node), Access::Peek) {
                return Some(self.pair(node));
            }
        }
    }

    /// Whether the entry is alive, and if so counts the access.
    #[inline]
    fn access(&self, node: NodeId, access: Access) -> bool {
        self.dormant.as_ref().is_none_or(|dormant| dormant.access(node, access))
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
        let Some(dormant) = &self.dormant else {
            return Self { map: self.map.clone(), dormant: None };
        };
        let mut copy = Self { map: self.map.like(), dormant: Some(Box::new(dormant.like())) };
        let mut walk = Walk::default();
        while let Some(mut entry) = self.map.copy_next(&mut walk) {
            if dormant.access(entry.origin, Access::Peek) {
                entry.deadlines = dormant.deadlines(entry.origin);
                copy.add(entry);
            }
        }
        copy
    }
}
