//! Going over a table's nodes in the order of their hashes, holding no lock between one and the next.
//!
//! All iterators therefore lock entries in the same order, so two that keep their guards cannot deadlock.

use std::marker::PhantomData;

use super::lease::Lease;
use super::segmented::Table;
use crate::map::raw::lock::Lock;
use crate::map::raw::node::NodePtr;
use crate::sys::hash::KeyHash;
use crate::sys::memory;

/// Room for nearly every batch, so that a walk allocates only as it begins.
const BATCH_CAPACITY: usize = 64;

/// A node that a walk has seen. It is allocated for `'w`, but may have left the table or been used again.
#[derive(Clone, Copy)]
pub(in crate::map::raw) struct Seen<'w> {
    /// The hash that it had when it was seen.
    pub(in crate::map::raw) hash: KeyHash,
    node: NodePtr,
    borrows: PhantomData<&'w Lock>,
}

impl<'w> Seen<'w> {
    #[inline]
    pub(in crate::map::raw) fn node(self) -> NodePtr {
        self.node
    }

    #[inline]
    pub(in crate::map::raw) fn lock(self) -> &'w Lock {
        // SAFETY: the table and the walk's lease of it both last for `'w`.
        unsafe { self.node.as_ref() }
    }
}

/// A position in a range of hashes.
pub(in crate::map) struct Walk {
    /// The lowest hash that has yet to be scanned.
    cursor: u64,
    end: u64,
    lease: Option<Lease>,
    /// The nodes from the last scan.
    nodes: Vec<NodePtr>,
    /// Those that have yet to be visited, last first. Each is a hash in the high half and an index in `nodes`.
    order: Vec<u64>,
}

// SAFETY: the pointers are used only together with a reference to their table.
unsafe impl Send for Walk {}
// SAFETY: as above.
unsafe impl Sync for Walk {}

impl Default for Walk {
    #[inline]
    fn default() -> Self {
        Self::part(0, 1)
    }
}

#[inline]
fn split(item: u64) -> (KeyHash, usize) {
    (KeyHash((item >> 32) as u32), item as u32 as usize)
}

impl Walk {
    /// One of `parts` walks that cover a table between them.
    #[inline]
    pub(in crate::map) fn part(part: u32, parts: u32) -> Self {
        let start_of = |part| (u64::from(part) << u32::BITS) / u64::from(parts);
        let (lease, nodes, order) = Default::default();
        Self { cursor: start_of(part), end: start_of(part + 1), lease, nodes, order }
    }

    /// The next node. Each call of one walk is given the same table.
    #[inline]
    pub(in crate::map::raw) fn next<'w>(&'w mut self, table: &'w Table) -> Option<Seen<'w>> {
        if self.order.is_empty() {
            self.scan(table);
        }
        let (hash, index) = split(self.order.pop()?);
        assert!(self.lease.as_ref().is_some_and(|lease| table.is_leased_by(lease)));
        Some(Seen { hash, node: self.nodes[index], borrows: PhantomData })
    }

    /// Takes the next batch, which is empty only at the end.
    fn scan(&mut self, table: &Table) {
        while self.order.is_empty() && self.cursor < self.end {
            assert!(table.is_leased_by(self.lease.get_or_insert_with(|| table.lease())));
            self.nodes.clear();
            self.nodes.reserve(BATCH_CAPACITY);
            self.order.reserve(BATCH_CAPACITY);
            let start = self.cursor;
            self.cursor = table.scan(KeyHash(start as u32), &mut self.nodes).min(self.end);
            // A reader may not need to write them, and other readers then keep their copies.
            self.nodes.iter().for_each(|node| memory::prefetch(node.as_ptr()));
            for (node, index) in self.nodes.iter().zip(0..) {
                // SAFETY: it was leased before the scan.
                let hash = unsafe { node.as_ref() }.hash_if_open().map(|hash| u64::from(hash.0));
                let in_range = hash.filter(|hash| (start..self.cursor).contains(hash));
                self.order.extend(in_range.map(|hash| hash << 32 | index));
            }
        }
        if self.order.is_empty() {
            self.lease = None;
        }
        self.put_in_order();
    }

    /// All walks lock in one order, whatever the table's size, so that two cannot deadlock.
    fn put_in_order(&mut self) {
        self.order.sort_unstable();
        if self.order.windows(2).any(|pair| split(pair[0]).0 == split(pair[1]).0) {
            // Equal hashes go by address. A node that was unlinked and used again may have been seen twice.
            let key = |item: &u64| (split(*item).0, self.nodes[split(*item).1]);
            self.order.sort_unstable_by_key(key);
            self.order.dedup_by_key(|item| key(item));
        }
        self.order.reverse();
    }
}
