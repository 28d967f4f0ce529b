//! Moving or copying all the entries of a map.

use super::accounting;
use super::map::RawMap;
use super::node::Node;
use super::table::Walk;
use crate::hash::KeyHash;
use crate::outcome::RemovalCause;

impl<K, V> RawMap<K, V> {
    /// Takes the next entry out of a map that is being consumed. Its lock can be held only by a leaked guard.
    pub(in crate::map) fn take_next(&mut self, walk: &mut Walk) -> Option<(KeyHash, K, V)> {
        loop {
            let seen = walk.next(&self.table)?;
            let (hash, node) = (seen.hash, seen.node());
            let disowned =
                self.records().and_then(|records| accounting::disown(records, hash, node));
            let has_expired = disowned == Some(true);
            let shard = self.table.lock(hash);
            if disowned.is_none() && seen.lock().hash_if_open().is_none() {
                continue;
            }
            let has_value = !seen.lock().is_vacant();
            // SAFETY: the node is linked, since it is open or we took it from the store. No guard of it is in use,
            // and no record points to it.
            match unsafe { shard.unlink(node, || Node::<K, V>::at(node).take(has_value)) } {
                (key, Some(value)) if has_expired => {
                    self.notify(&key, &value, RemovalCause::Expired)
                }
                (key, Some(value)) => return Some((hash, key, value)),
                (_, None) => {}
            }
        }
    }
}

impl<K: Clone, V: Clone> Clone for RawMap<K, V> {
    fn clone(&self) -> Self {
        let (copy, mut walk) = (self.like(), Walk::default());
        while let Some(entry) = self.read_next(&mut walk) {
            let (hash, key, value) = (entry.hash(), entry.pair().0.clone(), entry.pair().1.clone());
            drop(entry);
            copy.add_distinct(hash, key, value);
        }
        copy
    }
}
