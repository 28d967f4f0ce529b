//! Listing entries in the order of eviction.
//!
//! Only an entry's ticket says where it stands, so this goes over the rings.
//!
//! The memory that a listing needs is in proportion to what it returns.

use std::cmp::Ordering;
use std::collections::HashSet;

use super::Engine;
use super::evict::entry_for_ticket;
use super::index::Cursor;
use super::node::NodeRef;
use super::policy::{MAX_USES, Position, Rank};
use super::reclaim::Scope;
use super::tickets::TicketReader;

/// Which end of the order of eviction to list from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Coldest,
    Hottest,
}

impl End {
    /// The rank that is nearer to this end is the lesser.
    fn compare(self, a: Rank, b: Rank) -> Ordering {
        if self == Self::Coldest { a.cmp(&b) } else { b.cmp(&a) }
    }
}

/// The `wanted` entries that are nearest to one end, of those that have been offered. It holds about twice that many.
struct Selection<'p, SameKey> {
    end: End,
    wanted: usize,
    have_same_key: SameKey,
    entries: Vec<(Rank, NodeRef<'p>)>,
    /// The rank that an entry must beat, once there have been enough.
    cutoff: Option<Rank>,
}

impl<'p, SameKey: Fn(NodeRef<'p>, NodeRef<'p>) -> bool> Selection<'p, SameKey> {
    fn would_take(&self, rank: Rank) -> bool {
        self.cutoff.is_none_or(|cutoff| self.end.compare(rank, cutoff).is_lt())
    }

    fn offer(&mut self, rank: Rank, node: NodeRef<'p>) {
        if self.would_take(rank) {
            self.entries.push((rank, node));
            if self.entries.len() / 2 > self.wanted {
                self.trim();
            }
        }
    }

    /// Leaves at most the wanted number, in order. A key that was offered twice, as when its ticket moved, stays once.
    fn trim(&mut self) {
        self.entries.sort_by_key(|(_, node)| node.hash().0);
        let mut distinct = 0;
        for next in 0..self.entries.len() {
            let node = self.entries[next].1;
            let earlier = self.entries[..distinct].iter().rev().map(|(_, earlier)| *earlier);
            let mut with_its_hash = earlier.take_while(|earlier| earlier.hash() == node.hash());
            if !with_its_hash.any(|earlier| (self.have_same_key)(earlier, node)) {
                self.entries.swap(distinct, next);
                distinct += 1;
            }
        }
        self.entries.truncate(distinct);
        self.entries.sort_unstable_by(|a, b| self.end.compare(a.0, b.0));
        if distinct >= self.wanted {
            self.entries.truncate(self.wanted);
            self.cutoff = self.entries.last().map(|(rank, _)| *rank);
        }
    }
}

impl<K: Eq, V> Engine<K, V> {
    /// Clones of up to `wanted` live entries, from one end of the order of eviction.
    pub(crate) fn ranked(&self, end: End, wanted: usize) -> Vec<(K, V)>
    where
        K: Clone,
        V: Clone,
    {
        if wanted == 0 {
            return Vec::new();
        }
        let view = self.view(Scope::AllKeys);
        let order = self.adaptive.order();
        let have_same_key = |a, b| self.entry(&view, a).key() == self.entry(&view, b).key();
        let mut selection =
            Selection { end, wanted, have_same_key, entries: Vec::new(), cutoff: None };
        let best_uses = if end == End::Coldest { 0 } else { MAX_USES };
        let mut tickets = TicketReader::new(self);
        tickets.visit(&mut |ticket, position| {
            if selection.would_take(order.rank(position, best_uses))
                && let Some(found) = entry_for_ticket(&view, ticket)
                && !found.mark().is_pinned()
                && !self.has_expired(found.node())
            {
                selection.offer(order.rank(position, found.node().uses()), found.node());
            }
        });
        selection.trim();

        // The index also has the pinned entries, and any whose tickets were out of reach.
        let may_lack_entries = selection.entries.len() < wanted || tickets.has_met_stall();
        if may_lack_entries || (end == End::Hottest && self.budget.has_pinned()) {
            let listed: HashSet<_> = selection.entries.iter().map(|it| it.1.address()).collect();
            let mut cursor = Cursor::default();
            while !cursor.is_done() {
                for found in self.scan_live(&view, &mut cursor) {
                    let node = found.node();
                    if found.mark().is_pinned() {
                        selection.offer(Rank::PINNED, node);
                    } else if may_lack_entries && !listed.contains(&node.address()) {
                        selection.offer(order.rank(Position::UNKNOWN, node.uses()), node);
                    }
                }
            }
            selection.trim();
        }
        let entries = selection.entries.iter().map(|(_, node)| self.entry(&view, *node));
        entries.map(|entry| (entry.key().clone(), entry.value().clone())).collect()
    }
}
