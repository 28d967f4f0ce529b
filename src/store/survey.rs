//! Looking over the whole cache: iteration, the order of eviction, and figures.

use std::collections::HashMap;

use super::sweep::Manner;
use super::{Store, View};
use crate::expiry::Deadline;
use crate::hash::{KeyHash, RandomState};
use crate::index::Cursor;
use crate::node::NodeRef;
use crate::policy::{Queue, Rank};
use crate::reclaim::Scope;
use crate::shard::Gauges;
use crate::stats::{ShardStats, Stats};
use crate::sync::Relaxed;

/// Which end of the order of eviction to list from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Coldest,
    Hottest,
}

/// A position among the entries, in hash order. It holds no guard.
pub(crate) struct Walk<T> {
    cursor: Cursor,
    /// Copies of the entries that share the last hash, since a cursor cannot stop between them.
    ties: Vec<(T, Deadline)>,
}

impl<T> Default for Walk<T> {
    fn default() -> Self {
        Self { cursor: Cursor::default(), ties: Vec::new() }
    }
}

impl<K: Eq, V> Store<K, V> {
    /// Copies out the next live entry.
    pub(crate) fn walk<T>(&self, walk: &mut Walk<T>, copy: impl Fn(&K, &V) -> T) -> Option<T> {
        while let Some((item, deadline)) = walk.ties.pop() {
            if self.time.is_before(deadline) {
                return Some(item);
            }
        }
        let view = self.view(Scope::AllKeys);
        while !walk.cursor.is_done() {
            let mut nodes = self
                .live_in_bucket(&view, &mut walk.cursor)
                .into_iter()
                .map(|found| view.entry(found.node()));
            let Some(first) = nodes.next() else { continue };
            for tie in nodes.take_while(|node| node.hash() == first.hash()) {
                let deadline = tie.life().map_or(Deadline::NEVER, |life| life.deadline());
                walk.ties.push((copy(tie.key(), tie.value()), deadline));
            }
            walk.cursor = Cursor::after(first.hash());
            return Some(copy(first.key(), first.value()));
        }
        None
    }

    /// The live entries from `cursor` to the end of its bucket, in hash order, each key once.
    fn live_in_bucket<'p>(
        &self,
        view: &'p View<'_, K, V>,
        cursor: &mut Cursor,
    ) -> Vec<super::Found<'p, K, V>> {
        let mut entries: Vec<super::Found<'p, K, V>> = Vec::new();
        for found in view.scan(cursor) {
            let (hash, key): (KeyHash, &K) = (found.node().hash(), view.entry(found.node()).key());
            let live = if self.has_expired(found.node()) {
                // It may have been overwritten just before it expired.
                self.locate(view, hash, |other| other == key).live()
            } else {
                Some(found)
            };
            let is_same =
                |node: NodeRef<'_, K, V>| node.hash() == hash && view.entry(node).key() == key;
            entries.extend(live.filter(|_| !entries.iter().any(|seen| is_same(seen.node()))));
        }
        entries.sort_unstable_by_key(|found| found.node().hash());
        entries
    }

    /// Copies out up to `wanted` live entries, from one end of the order of eviction.
    pub(crate) fn in_order<T>(
        &self,
        end: End,
        wanted: usize,
        copy: impl Fn(&K, &V) -> T,
    ) -> Vec<T> {
        let view = self.view(Scope::AllKeys);
        let nodes = self.ranked(&view, end, wanted).into_iter().map(|node| view.entry(node));
        nodes.map(|node| copy(node.key(), node.value())).collect()
    }

    pub(super) fn ranked<'p>(
        &self,
        view: &'p View<'_, K, V>,
        end: End,
        wanted: usize,
    ) -> Vec<NodeRef<'p, K, V>> {
        let mut positions = HashMap::with_hasher(RandomState::new());
        for shard in self.shards.iter() {
            let tickets = Manner::Passing
                .visit(shard)
                .map(|shard| shard.rings.positions().collect::<Vec<_>>());
            positions.extend(tickets.into_iter().flatten());
        }
        let (mut cursor, mut ranked) = (Cursor::default(), Vec::new());
        while !cursor.is_done() {
            ranked.extend(self.live_in_bucket(view, &mut cursor).into_iter().map(|found| {
                let (node, policy) = (found.node(), self.steering.policy);
                let position = positions.get(&node.ticket()).copied();
                (
                    if found.mark().is_pinned() {
                        Rank::PINNED
                    } else {
                        policy.rank(position, node.uses())
                    },
                    node,
                )
            }));
        }
        let order = |a: &(Rank, _), b: &(Rank, _)| {
            if end == End::Coldest { a.0.cmp(&b.0) } else { b.0.cmp(&a.0) }
        };
        if wanted < ranked.len() {
            ranked.select_nth_unstable_by(wanted, order);
            ranked.truncate(wanted);
        }
        ranked.sort_unstable_by(order);
        ranked.into_iter().map(|(_, node)| node).collect()
    }
}

impl<K, V> Store<K, V> {
    /// Brings the gauges of every shard that can be had up to date.
    pub(super) fn publish_all(&self, manner: Manner) {
        for mut shard in self.shards.iter().filter_map(|shard| manner.visit(shard)) {
            shard.garbage.check_referenced();
            shard.publish(&self.steering);
        }
    }

    /// A value with no destructor counts until its memory can be reused.
    fn awaiting_reclamation(&self, gauges: &Gauges) -> usize {
        if self.drops_values() { gauges.undropped.load(Relaxed) } else { gauges.retired() }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.publish_all(Manner::Passing);
        let awaiting: usize =
            self.shards.iter().map(|shard| self.awaiting_reclamation(&shard.gauges)).sum();
        let counted = self.counters.as_ref().map(|counters| counters.sum()).unwrap_or_default();
        Stats { awaiting_reclamation: awaiting as u64, ..counted }
    }

    #[cfg(feature = "metrics")]
    pub(super) fn report_metrics(&self) {
        if let Some(counters) = &self.counters {
            counters.report(|| (self.stats(), self.len(), self.weight()));
        }
    }

    /// Reports the last counts, and takes this cache's share out of the gauges.
    #[cfg(feature = "metrics")]
    pub(super) fn report_last_metrics(&self) {
        if let Some(counters) = &self.counters {
            counters.report(|| (counters.sum(), 0, 0));
        }
    }

    /// Shards that were opened beyond the configured number are counted with the others, in turn.
    pub(crate) fn shard_stats(&self) -> Vec<ShardStats> {
        self.publish_all(Manner::Passing);
        let mut figures = vec![ShardStats::default(); self.shard_count()];
        for shard in self.shards.iter() {
            let (sum, gauges) = (&mut figures[shard.number % self.shard_count()], &shard.gauges);
            sum.probation += gauges.fronts.len(Queue::Probation);
            sum.main += gauges.fronts.len(Queue::Main);
            sum.timers += gauges.timers.load(Relaxed);
            sum.awaiting_reclamation += self.awaiting_reclamation(gauges);
        }
        figures
    }
}
