//! Finding a victim other than the one at a ring's hand.
//!
//! An insert that meets a long stretch of stale tickets does this so that it need not pass them all. One that can reach
//! no ticket does it so that it need not wait for a stalled thread that holds them.
//!
//! The calls that remove and pin entries clear stale tickets a few at a time, which keeps those to about a third of all
//! tickets. So even if nearly every entry is pinned, an insert searches only a few times in a cache of a million.

use super::entry_for_ticket;
use crate::engine::commit::ShardWriter;
use crate::engine::index::{Cursor, Found};
use crate::engine::node::Ticket;
use crate::engine::policy::Queue;
use crate::sys::hash::KeyHash;
use crate::sys::sync::Relaxed;

/// How many recently used entries a search spares before it ignores use counts.
const SECOND_CHANCES: usize = 32;
/// How many buckets an insert searches before it goes back to the tickets.
const BUCKETS_PER_SEARCH: usize = 256;

impl ShardWriter<'_, '_> {
    /// Evicts an unused entry from further along `queue`, or else from the next few buckets of the index. Returns its
    /// weight, for the caller to credit.
    #[cold]
    #[inline(never)]
    pub(super) fn evict_out_of_turn(&mut self, own: Ticket, queue: Queue) -> Option<u64> {
        let view = self.view;
        let samples = Vec::from_iter(self.shard.rings.samples(queue));
        for found in samples.into_iter().filter_map(|ticket| entry_for_ticket(view, ticket)) {
            if found.node().uses() == 0
                && let freed @ Some(_) = self.evict_unless_spared(found, Some(own), &mut 0)
            {
                return freed;
            }
        }
        self.evict_from_index(Some(own), BUCKETS_PER_SEARCH)
    }

    /// Runs CLOCK over at most `buckets` buckets of the index, to find a victim other than `own`. Returns its weight, for the caller to credit.
    #[cold]
    #[inline(never)]
    pub(super) fn evict_from_index(&mut self, own: Option<Ticket>, buckets: usize) -> Option<u64> {
        if self.engine.budget.has_pinned() && self.engine.budget.unpinned_len() == 0 {
            return None;
        }
        let hand = &self.engine.maintenance.hand;
        let mut cursor = Cursor::at(KeyHash(hand.load(Relaxed) as u32));
        let mut second_chances = SECOND_CHANCES;
        // The first pass runs from the hand to the end of the table, and the second covers the whole table. If those
        // spared any entry, a third pass gives no second chances.
        let mut pass = 1;
        for _ in 0..buckets {
            for found in self.view.scan(&mut cursor) {
                if let freed @ Some(_) = self.evict_unless_spared(found, own, &mut second_chances) {
                    hand.store(u64::from(found.node().hash().0) + 1, Relaxed);
                    return freed;
                }
            }
            if cursor.is_done() {
                cursor = Cursor::default();
                pass += 1;
                if pass > 3 || (pass == 3 && std::mem::take(&mut second_chances) == SECOND_CHANCES)
                {
                    break;
                }
            }
        }
        hand.store(cursor.position(), Relaxed);
        None
    }

    /// Evicts an entry, or the one that takes its place meanwhile. A used entry stays if a second chance is left.
    fn evict_unless_spared(
        &mut self,
        first: Found<'_>,
        own: Option<Ticket>,
        second_chances: &mut usize,
    ) -> Option<u64> {
        let view = self.view;
        let mut found = first;
        loop {
            let node = found.node();
            let is_expired = node.expires_by(self.now);
            if Some(node.ticket()) == own
                || node.is_placeholder()
                || (found.mark().is_pinned() && !is_expired)
            {
                return None;
            }
            if node.uses() > 0 && *second_chances > 0 && !is_expired {
                *second_chances -= 1;
                node.set_uses(node.uses().saturating_sub(1));
                return None;
            }
            if !self.may_evict(node) {
                return None;
            }
            if let freed @ Some(_) = self.evict_found(found) {
                return freed;
            }
            found = view.find(node.hash(), |other| other.stamp() == node.stamp())?;
        }
    }
}
