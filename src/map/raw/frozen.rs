//! A map that nothing can change, whose entries are read with no lock.

use std::ptr::NonNull;
use std::sync::Arc;

use super::accounting::cell_of;
use super::{Exclusive, RawMap, Walk};
use crate::hash::KeyHash;
use crate::node::NodeRef;
use crate::reclaim::Scope;
use crate::sync::{Acquire, fence};

/// It is plain, so it has no sweeper, and gives out no write guards.
pub(in crate::map) struct Frozen<K, V>(RawMap<K, V>);

impl<K, V> RawMap<K, V> {
    /// Stops the sweeper, and ends the locks of guards that were leaked, which `&mut self` shows to be out of use.
    pub(in crate::map) fn forget_leaked_guards(&mut self) {
        self.managed.iter_mut().for_each(|managed| managed.sweeper = None);
        // From inside a callback, a sweep may not have let go yet. Then its locks must stand.
        if Arc::strong_count(&self.store) > 1 {
            return;
        }
        // Acquire: pairs with the drop of the sweep's `Arc`, so all that the sweep did comes first.
        fence(Acquire);
        let (mut walk, map) = (Walk::default(), &*self);
        while let Some((hash, is_it)) = walk.next(map) {
            let view = map.store.view(Scope::Metadata);
            let Some(found) = view.find(hash, |node| is_it(node.address())) else { continue };
            let lock = &cell_of::<K, V>(found.node()).lock;
            if lock.has_value() {
                lock.force_unlock();
            } else {
                // SAFETY: a vacant entry's lock is held, and its holder is gone.
                drop(unsafe { Exclusive::added(map, found.node().address(), false) });
            }
        }
    }
}

impl<K, V> Frozen<K, V> {
    /// A managed map's entries move to a plain one, since nothing may expire or be evicted here.
    pub(in crate::map) fn new(mut map: RawMap<K, V>) -> Self {
        map.forget_leaked_guards();
        if map.managed.is_none() {
            return Self(map);
        }
        let (plain, mut walk) = (RawMap::plain(map.len()), Walk::default());
        while let Some((hash, key, value)) = walk.take(&map) {
            plain.add_distinct(hash, key, value);
        }
        Self(plain)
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

    pub(in crate::map) fn get(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<(&K, &V)> {
        self.find(hash, |_, key| is_key(key))
    }

    pub(in crate::map) fn next(&self, walk: &mut Walk) -> Option<(&K, &V)> {
        let (hash, is_it) = walk.next(&self.0)?;
        self.find(hash, |node, _| is_it(node))
    }

    fn find(&self, hash: KeyHash, is_wanted: impl Fn(NonNull<()>, &K) -> bool) -> Option<(&K, &V)> {
        let view = self.0.store.view(Scope::Metadata);
        // SAFETY: there is no writer, so every cell has its key and value, and keeps them and its
        // node for as long as `self` is borrowed.
        unsafe {
            let found =
                view.find(hash, |node| is_wanted(node.address(), cell_of::<K, V>(node).key()))?;
            let cell = cell_of::<K, V>(NodeRef::at(found.node().address()));
            Some((cell.key(), cell.value()))
        }
    }
}

impl<K: Clone, V: Clone> Clone for Frozen<K, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
