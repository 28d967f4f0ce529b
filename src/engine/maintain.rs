//! Keeping memory in step with contents: freeing nodes, dropping stale tickets and timers, and shrinking
//! the table. Writers do a share in proportion to what they retire, and sweeps do the rest.

use std::mem;

use super::RawEngine;
use super::evict::{entry_for_ticket, try_unqueue};
use super::expire::{BUCKET_LEAD, NODE_LEAD, entry_for_timer};
use crate::engine::index::View;
use crate::engine::reclaim::Scope;
use crate::engine::shard::{Claimed, IfBusy, LEAST_BATCH, Shard, longest_batch};
use crate::engine::wheel::Timer;
use crate::sys::sync::{Relaxed, sized, thread};

const USUAL_BATCH: usize = sized(256, LEAST_BATCH);
/// A reclamation scan reads one cache line for each guard slot, so batches grow with the number of slots.
const BATCH_PER_SLOT: usize = sized(4, 0);
/// How many batches of spare nodes a writer frees in one round. More than one, so that it catches up.
const BATCHES_PER_ROUND: usize = 2;
/// The most memory that a shard keeps in spare nodes. A sanitizer sees only real frees.
const SPARE_BYTES: usize = if cfg!(secondhand_sanitize) { 0 } else { 256 << 10 };
/// With this much memory in retired nodes that readers hold up, writers let other threads run.
const BYTES_TO_YIELD: usize = 16 << 20;
/// How many tickets a writer examines for each node that it retired. A third are stale, or more.
const COMPACTION_EFFORT: usize = 4;

/// The two kinds of record that stay behind when their entry is removed, until compaction drops them.
#[derive(Clone, Copy)]
pub(super) enum Stale {
    Tickets,
    Timers,
}

impl RawEngine {
    /// Runs once a writer has retired a batch of nodes in `shard`.
    pub(super) fn maintain_shard(&self, shard: &Shard) {
        self.index.domain().close_idle_slots();
        let entries = self.budget.rough_len();
        let batch = self.batch_for(entries);
        let Some(mut claimed) = shard.claim_for_maintenance() else { return };
        let retired = mem::take(&mut claimed.retired);
        claimed.batch_len = batch;
        // Dropping values runs scans too, and those also free memory. Another is needed only if none has run lately.
        if claimed.garbage.counts().unscanned >= retired {
            claimed.garbage.scan(self.index.domain());
            self.publish_backlog(&claimed);
        }
        claimed.garbage.free_reusable(self.spares_allowed(), BATCHES_PER_ROUND * batch);
        claimed.publish(&self.adaptive);
        drop(claimed);

        self.index.domain().collect_tables();
        let view = self.view(Scope::Metadata);
        let unpinned = self.budget.rough_unpinned_len();
        for (kind, allowed) in
            [(Stale::Tickets, unpinned + unpinned / 2), (Stale::Timers, 2 * entries)]
        {
            if self.count_of(kind) > allowed + 2 * batch {
                self.compact(&view, kind, COMPACTION_EFFORT * retired, IfBusy::Skip);
            }
        }
        if !view.help_resize(retired) && view.is_oversized_for(entries) {
            view.shrink_for(self.node_count() + USUAL_BATCH);
        }
        drop(view);
        // A thread that was descheduled inside a call holds up memory until it runs again.
        if shard.gauges.retired() > 4 * batch && self.retired_bytes() > BYTES_TO_YIELD {
            thread::yield_now();
        }
    }

    fn retired_bytes(&self) -> usize {
        let nodes: usize = self.shards.iter_relaxed().map(|shard| shard.gauges.retired()).sum();
        nodes.saturating_mul(self.index.node_type().size())
    }

    /// How many nodes a shard retires between rounds.
    fn batch_for(&self, entries: usize) -> usize {
        let share = entries / 16;
        let slots = self.index.domain().slot_count();
        let for_slots = (BATCH_PER_SLOT * slots).min(share / self.shards.opened());
        share
            .clamp(LEAST_BATCH, USUAL_BATCH)
            .max(for_slots)
            .min(longest_batch(self.index.node_type()))
    }

    /// How many spare nodes a shard may keep.
    pub(super) fn spares_allowed(&self) -> usize {
        let most = SPARE_BYTES / self.index.node_type().size();
        (self.budget.rough_len() / 4).max(2 * LEAST_BATCH).min(most)
    }

    /// How many tickets or timers there are in all shards, live or stale.
    pub(super) fn count_of(&self, kind: Stale) -> usize {
        match kind {
            Stale::Tickets => self.adaptive.tickets(),
            Stale::Timers if !self.is_timed.load(Relaxed) => 0,
            Stale::Timers => {
                self.shards.iter_relaxed().map(|shard| shard.gauges.timers.load(Relaxed)).sum()
            }
        }
    }

    /// Examines about `effort` tickets or timers, going round the shards, and drops the stale ones and the tickets
    /// of pinned entries. Returns whether it passed over a busy shard.
    pub(super) fn compact(
        &self,
        view: &View<'_>,
        kind: Stale,
        mut effort: usize,
        if_busy: IfBusy,
    ) -> bool {
        let is_live = |timer, upcoming: &[Timer]| {
            let ahead = |lead| upcoming.get(upcoming.len().wrapping_sub(lead));
            if let Some(timer) = ahead(BUCKET_LEAD) {
                view.prefetch_bucket(timer.hash);
            }
            if let Some(timer) = ahead(NODE_LEAD) {
                view.prefetch_node(timer.hash);
            }
            entry_for_timer(view, timer).is_some()
        };
        let compact = |mut shard: Claimed<'_>, effort| {
            let examined = match kind {
                Stale::Timers => shard.wheel.compact(effort, is_live),
                Stale::Tickets => shard.with_whole_rings(|rings| {
                    rings.compact(effort, |ticket| {
                        entry_for_ticket(view, ticket)
                            .is_some_and(|found| !try_unqueue(view, found))
                    })
                }),
            };
            shard.publish(&self.adaptive);
            examined
        };
        let cursor = &self.maintenance.compacting[kind as usize];
        let opened = self.shards.opened();
        let mut has_skipped = false;
        for _ in 0..opened {
            let number = cursor.load(Relaxed) % opened;
            match if_busy.claim(self.shards.get(number)).map(|shard| compact(shard, effort)) {
                Some(examined) if examined >= effort => break,
                Some(examined) => effort -= examined,
                None => has_skipped = true,
            }
            cursor.store(number + 1, Relaxed);
        }
        has_skipped
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use crate::{Cache, Sweeper};

    #[test]
    fn a_scan_costs_what_it_did_before_once_a_crowd_of_calls_has_ended() {
        let cache = Cache::builder().sweeper(Sweeper::Manual).record_stats().build();
        let slots = || cache.engine.index.domain().slot_count();
        let crowd = Vec::from_iter((0..2_000).map(|_| cache.pin()));
        assert!(crowd.iter().all(|pinned| pinned.get(&0).is_none()));
        assert!(slots() >= 2_000);
        drop(crowd);
        for key in 0..100 {
            cache.insert(key, Box::new(key));
            cache.invalidate(&key);
        }
        assert!(slots() <= 4 * crate::sys::sync::parallelism(), "{} slots", slots());
        assert_eq!(cache.stats().misses, 2_000);
    }
}
