//! Going over a map's entries, holding nothing between one and the next.

use super::accounting;
use super::node::{Node, NodePtr};
use super::table::Table;
use super::{Exclusive, OnContention, RawMap, Shared};
use crate::hash::KeyHash;
use crate::outcome::RemovalCause;
use crate::store::read::Access;

/// A node that a walk has seen. It is looked up again, so it need not be kept alive.
#[derive(Clone, Copy)]
pub(super) struct Seen {
    pub(super) hash: KeyHash,
    address: usize,
}

impl Seen {
    #[inline]
    pub(super) fn is(self, node: NodePtr) -> bool {
        node.addr().get() == self.address
    }
}

/// A position in a range of hashes.
#[derive(Clone)]
pub(in crate::map) struct Walk {
    /// The lowest hash that has yet to be scanned.
    cursor: u64,
    end: u64,
    /// The hashes and addresses from the last scan, in order.
    batch: Vec<(KeyHash, usize)>,
    /// How many of those have been visited.
    visited: usize,
}

impl Default for Walk {
    #[inline]
    fn default() -> Self {
        Self::part(0, 1)
    }
}

impl Walk {
    /// One of `parts` walks that cover the map between them.
    #[inline]
    pub(in crate::map) fn part(part: u32, parts: u32) -> Self {
        let start_of = |part| (u64::from(part) << u32::BITS) / u64::from(parts);
        Self { cursor: start_of(part), end: start_of(part + 1), batch: Vec::new(), visited: 0 }
    }

    #[inline]
    pub(super) fn next(&mut self, table: &Table) -> Option<Seen> {
        if self.visited == self.batch.len() {
            self.scan(table);
        }
        let (hash, address) = *self.batch.get(self.visited)?;
        self.visited += 1;
        Some(Seen { hash, address })
    }

    /// Takes the next batch, which is empty only at the end.
    fn scan(&mut self, table: &Table) {
        self.batch.clear();
        self.visited = 0;
        while self.batch.is_empty() && self.cursor < self.end {
            let start = self.cursor;
            self.cursor = table.scan(KeyHash(start as u32), &mut self.batch).min(self.end);
            self.batch.retain(|(hash, _)| (start..self.cursor).contains(&hash.0.into()));
        }
        // All walks lock in one order, whatever the table's size, so that two cannot deadlock.
        self.batch.sort_unstable();
        self.batch.dedup();
    }

    #[inline]
    pub(in crate::map) fn read<'m, K, V>(
        &mut self,
        map: &'m RawMap<K, V>,
    ) -> Option<Shared<'m, K, V>> {
        std::iter::from_fn(|| self.next(&map.table)).find_map(|seen| {
            map.read_node(seen.hash, OnContention::Wait, Access::Peek, move |node, _| seen.is(node))
                .try_unwrap()
        })
    }

    #[inline]
    pub(in crate::map) fn write<'m, K, V>(
        &mut self,
        map: &'m RawMap<K, V>,
    ) -> Option<Exclusive<'m, K, V>> {
        std::iter::from_fn(|| self.next(&map.table)).find_map(|seen| {
            map.write_node(seen.hash, OnContention::Wait, Access::Peek, move |node, _| {
                seen.is(node)
            })
            .try_unwrap()
        })
    }

    /// Takes the next entry out of a map that is being consumed. Its lock can be held only by a leaked guard.
    pub(in crate::map) fn take<K, V>(&mut self, map: &mut RawMap<K, V>) -> Option<(KeyHash, K, V)> {
        std::iter::from_fn(|| self.next(&map.table)).find_map(|seen| {
            let has_expired = (map.records())
                .is_some_and(|records| accounting::disown(records, seen.hash, seen.address));
            let shard = map.table.lock(seen.hash);
            let node = shard.find(seen.hash, |node| seen.is(node))?;
            // SAFETY: the node is linked and open, no guard of it is in use, and no record points to it.
            let (key, value) = unsafe {
                shard.unlink(node, || Node::<K, V>::at(node).take(!node.as_ref().is_vacant()))
            };
            let value = value?;
            if has_expired {
                map.notify(&key, &value, RemovalCause::Expired);
            }
            (!has_expired).then_some((seen.hash, key, value))
        })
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
