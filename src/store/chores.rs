//! Keeping memory in step with contents: reclaiming nodes, dropping stale tickets and timers, and
//! shrinking the table. Writers do a share in proportion to their mess, and sweeps do the rest.

use std::mem;

use super::evict::holder_of;
use super::expire::owner_of;
use super::sweep::Manner;
use super::{Store, View};
use crate::callback::Frame;
use crate::node::Node;
use crate::shard::{Claimed, LEAST_BATCH, Shard};
use crate::sync::{Relaxed, sized, thread};

const USUAL_BATCH: usize = sized(256, LEAST_BATCH);
/// Ending a batch's grace period reads a line for each thread, so batches grow with their number.
const BATCH_PER_THREAD: usize = sized(4, 0);
/// How many batches a writer drops in one round. More than one, so that it catches up.
const BATCHES_PER_ROUND: usize = 4;
/// With this many batches in its shard that it cannot free, a writer lets other threads run.
const BACKLOG_TO_YIELD: usize = 32;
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
    pub(super) fn do_chores(&self, shard: &Shard<K, V>, frame: &Frame) {
        let entries = self.rough_nodes();
        let batch = self.batch_for(entries);
        {
            let view = self.view();
            let Some(mut claimed) = shard.visit() else { return };
            let mess = mem::take(&mut claimed.mess);
            (claimed.mess_weight, claimed.mess_limit) = (0, batch);
            claimed.garbage.seal(view.pin());
            claimed.publish(&self.steering);
            drop(claimed);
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
        }
        self.reclaim(shard, BATCHES_PER_ROUND, Manner::Passing, frame);
        // A thread that was descheduled while pinned holds up reclamation until it runs again.
        if shard.gauges.garbage.load(Relaxed) > BACKLOG_TO_YIELD * batch {
            thread::yield_now();
        }
    }

    /// How much mess a shard gathers between rounds.
    fn batch_for(&self, entries: usize) -> usize {
        let (share, threads) = (entries / 16, self.index.domain().most_threads());
        let crowded = (BATCH_PER_THREAD * threads).min(share / self.shards.opened());
        share.clamp(LEAST_BATCH, USUAL_BATCH).max(crowded)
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

    /// Drops up to `batches` of a shard's garbage whose grace period is over, and keeps the memory.
    pub(super) fn reclaim(&self, shard: &Shard<K, V>, batches: usize, manner: Manner, _: &Frame) {
        for _ in 0..batches {
            let ripe = manner
                .visit(shard)
                .and_then(|mut shard| shard.garbage.take_ripe(self.index.domain()));
            let Some(ripe) = ripe else { return };
            let mut spares = ripe.into_iter().filter_map(Node::into_spare).collect();
            if let Some(mut shard) = shard.visit() {
                shard.pool.restock(&mut spares, self.spares_allowed());
                shard.publish(&self.steering);
            }
        }
    }

    /// How many spare nodes a shard may keep.
    pub(super) fn spares_allowed(&self) -> usize {
        (self.rough_nodes() / 4).max(2 * LEAST_BATCH)
    }

    /// About how many nodes there are. A plain map has none in the budget.
    fn rough_nodes(&self) -> usize {
        match self.budget.rough_len() {
            0 => self.nodes(),
            entries => entries,
        }
    }
}
