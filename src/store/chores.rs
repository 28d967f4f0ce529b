//! Keeping memory in step with contents: reclaiming nodes, dropping stale tickets and timers, and
//! shrinking the table. Writers do a share in proportion to their mess, and sweeps do the rest.

use std::mem;

use super::evict::holder_of;
use super::expire::owner_of;
use super::sweep::Manner;
use super::{Store, View};
use crate::node::Node;
use crate::reclaim::Scope;
use crate::shard::{Claimed, LEAST_BATCH, Shard};
use crate::sync::{Relaxed, sized, thread};

const USUAL_BATCH: usize = sized(256, LEAST_BATCH);
/// A scan reads a line for each slot, so batches grow with their number.
const BATCH_PER_SLOT: usize = sized(4, 0);
/// How many batches of spare nodes a writer frees in one round. More than one, so that it catches up.
const BATCHES_PER_ROUND: usize = 2;
/// The most memory that a shard keeps in spare nodes. A sanitizer sees only real frees.
const SPARE_BYTES: usize = if cfg!(secondhand_sanitize) { 0 } else { 256 << 10 };
/// With this much memory in retired nodes that readers hold up, writers let other threads run.
const BYTES_TO_YIELD: usize = 16 << 20;
/// How many tickets a writer examines for each piece of mess. A third of them are stale, or more.
const COMPACTION_EFFORT: usize = 4;

/// The two things that go stale when their entry leaves.
#[derive(Clone, Copy)]
pub(super) enum Clutter {
    Tickets,
    Timers,
}

impl<K, V> Store<K, V> {
    /// A writer's share, once it has made a batch of mess in `shard`.
    pub(super) fn do_chores(&self, shard: &Shard<K, V>) {
        let entries = self.rough_nodes();
        let batch = self.batch_for(entries);
        let Some(mut claimed) = shard.visit() else { return };
        let mess = mem::take(&mut claimed.mess);
        claimed.mess_limit = batch;
        // Where values are dropped, their scans serve the memory too.
        if claimed.garbage.counts().unscanned >= mess {
            claimed.garbage.scan(self.index.domain());
            self.publish_backlog(&claimed);
        }
        claimed.garbage.free_reusable(self.spares_allowed(), BATCHES_PER_ROUND * batch);
        claimed.publish(&self.steering);
        drop(claimed);

        self.index.domain().collect_tables();
        let view = self.view(Scope::Metadata);
        for (clutter, allowed) in
            [(Clutter::Tickets, entries + entries / 2), (Clutter::Timers, 2 * entries)]
        {
            if self.amount_of(clutter) > allowed + 2 * batch {
                self.compact(&view, clutter, COMPACTION_EFFORT * mess, Manner::Passing);
            }
        }
        if !view.help_resize(mess) && view.is_oversized_for(entries) {
            view.shrink_for(self.nodes() + USUAL_BATCH);
        }
        drop(view);
        // A thread that was descheduled inside a call holds up memory until it runs again.
        if shard.gauges.retired() > 4 * batch && self.retired_bytes() > BYTES_TO_YIELD {
            thread::yield_now();
        }
    }

    fn retired_bytes(&self) -> usize {
        let shards = (0..self.shards.opened()).map(|number| self.shards.get(number));
        shards.map(|shard| shard.gauges.retired()).sum::<usize>().saturating_mul(Node::<K, V>::SIZE)
    }

    /// How much mess a shard gathers between rounds.
    fn batch_for(&self, entries: usize) -> usize {
        let (share, slots) = (entries / 16, self.index.domain().slot_count());
        let crowded = (BATCH_PER_SLOT * slots).min(share / self.shards.opened());
        share.clamp(LEAST_BATCH, USUAL_BATCH).max(crowded).min(Shard::<K, V>::LONGEST_BATCH)
    }

    /// How many there are in all shards, live or stale.
    pub(super) fn amount_of(&self, clutter: Clutter) -> usize {
        match clutter {
            Clutter::Tickets => self.steering.tickets(),
            Clutter::Timers if !self.timed.load(Relaxed) => 0,
            Clutter::Timers => {
                let shards = (0..self.shards.opened()).map(|number| self.shards.get(number));
                shards.map(|shard| shard.gauges.timers.load(Relaxed)).sum()
            }
        }
    }

    /// Examines about `effort` tickets or timers, going round the shards, and drops the stale ones.
    pub(super) fn compact(
        &self,
        view: &View<'_, K, V>,
        clutter: Clutter,
        mut effort: usize,
        manner: Manner,
    ) {
        let compact = |mut shard: Claimed<'_, K, V>, effort| {
            let examined = match clutter {
                Clutter::Timers => {
                    shard.wheel.compact(effort, |timer| owner_of(view, timer).is_some())
                }
                Clutter::Tickets => {
                    shard.rings.compact(effort, |ticket| holder_of(view, ticket).is_some())
                }
            };
            shard.publish(&self.steering);
            examined
        };
        let (cursor, opened) = (&self.upkeep.compacting[clutter as usize], self.shards.opened());
        for _ in 0..opened {
            let number = cursor.load(Relaxed) % opened;
            let examined =
                manner.visit(self.shards.get(number)).map_or(0, |shard| compact(shard, effort));
            if examined >= effort {
                return;
            }
            effort -= examined;
            cursor.store(number + 1, Relaxed);
        }
    }

    /// How many spare nodes a shard may keep.
    pub(super) fn spares_allowed(&self) -> usize {
        (self.rough_nodes() / 4).max(2 * LEAST_BATCH).min(SPARE_BYTES / Node::<K, V>::SIZE)
    }

    /// About how many nodes there are. A plain map has none in the budget.
    fn rough_nodes(&self) -> usize {
        match self.budget.rough_len() {
            0 => self.nodes(),
            entries => entries,
        }
    }
}
