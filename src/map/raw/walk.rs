//! Going over a map's entries, holding nothing between one and the next.

use std::ptr::NonNull;

use super::{Exclusive, OnContention, RawMap, Shared};
use crate::hash::KeyHash;
use crate::index::Cursor;
use crate::reclaim::Scope;
use crate::store::read::Access;

const BUCKETS_AT_A_TIME: usize = 8;

/// A position in a range of hashes.
#[derive(Clone)]
pub(in crate::map) struct Walk {
    cursor: Cursor,
    end: Cursor,
    /// Nodes that were seen behind the cursor. Each is looked up again, so none is kept alive.
    seen: Vec<(KeyHash, usize)>,
}

impl Default for Walk {
    fn default() -> Self {
        Self::part(0, 1)
    }
}

impl Walk {
    /// One of `parts` walks that cover the map between them.
    pub(in crate::map) fn part(part: u32, parts: u32) -> Self {
        Self {
            cursor: Cursor::of_part(part, parts),
            end: Cursor::of_part(part + 1, parts),
            seen: Vec::new(),
        }
    }

    /// The next node's hash, and a test for that very node.
    pub(super) fn next<K, V>(
        &mut self,
        map: &RawMap<K, V>,
    ) -> Option<(KeyHash, impl Fn(NonNull<()>) -> bool + use<K, V>)> {
        while self.seen.is_empty() && self.cursor < self.end {
            let view = map.store.view(Scope::Metadata);
            let found = view.scan_some(&mut self.cursor, BUCKETS_AT_A_TIME).into_iter();
            let nodes =
                found.map(|found| (found.node().hash(), found.node().address().addr().get()));
            self.seen.extend(nodes.filter(|(hash, _)| Cursor::at(*hash) < self.end));
            // All walks lock in one order, whatever the table's size, so that two cannot deadlock.
            self.seen.sort_unstable_by(|a, b| b.cmp(a));
        }
        let (hash, address) = self.seen.pop()?;
        Some((hash, move |other: NonNull<()>| other.addr().get() == address))
    }

    pub(in crate::map) fn read<'m, K, V>(
        &mut self,
        map: &'m RawMap<K, V>,
    ) -> Option<Shared<'m, K, V>> {
        std::iter::from_fn(|| self.next(map)).find_map(|(hash, is_it)| {
            map.read_node(hash, OnContention::Wait, Access::Peek, |node, _| is_it(node))
                .try_unwrap()
        })
    }

    pub(in crate::map) fn write<'m, K, V>(
        &mut self,
        map: &'m RawMap<K, V>,
    ) -> Option<Exclusive<'m, K, V>> {
        std::iter::from_fn(|| self.next(map)).find_map(|(hash, is_it)| {
            map.write_node(hash, OnContention::Wait, Access::Peek, |node, _| is_it(node))
                .try_unwrap()
        })
    }

    /// Takes the next entry out, with no notification.
    pub(in crate::map) fn take<K, V>(&mut self, map: &RawMap<K, V>) -> Option<(KeyHash, K, V)> {
        let guard = self.write(map)?;
        let (hash, (key, value)) = (guard.node().hash(), guard.into_parts());
        Some((hash, key, value?))
    }
}

impl<K: Clone, V: Clone> Clone for RawMap<K, V> {
    fn clone(&self) -> Self {
        let (copy, mut walk) = (self.like(), Walk::default());
        while let Some(entry) = walk.read(self) {
            let (hash, key, value) = (entry.hash(), entry.pair().0.clone(), entry.pair().1.clone());
            drop(entry);
            copy.add_distinct(hash, key, value);
        }
        copy
    }
}
