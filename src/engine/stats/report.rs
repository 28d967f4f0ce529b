//! Summing an engine's counters and its shards' gauges into statistics.

use super::Counter;
use crate::engine::RawEngine;
use crate::engine::policy::Queue;
use crate::engine::reclaim::CallOutcome;
use crate::engine::shard::{Gauges, IfBusy};
use crate::stats::{ShardStats, Stats};
use crate::sys::sync::Relaxed;

impl RawEngine {
    /// Brings the gauges of every shard that can be had up to date.
    pub(in crate::engine) fn publish_all(&self, if_busy: IfBusy) {
        for mut shard in self.shards.iter().filter_map(|shard| if_busy.claim(shard)) {
            shard.garbage.check_referenced();
            // The gauges would otherwise count tickets that were stolen while the shard was claimed.
            Queue::ALL.into_iter().for_each(|queue| shard.split_again(queue));
            shard.publish(&self.adaptive);
        }
    }

    /// A value with no destructor counts until its memory can be reused.
    fn awaiting_reclamation(&self, gauges: &Gauges) -> usize {
        if self.drops_values { gauges.undropped.load(Relaxed) } else { gauges.retired() }
    }

    /// A counter's total over all guard slots.
    pub(in crate::engine) fn sum(&self, counter: Counter) -> u64 {
        let domain = self.index.domain();
        domain.sum(counter as usize).wrapping_add(match counter {
            Counter::Hits => domain.ended_calls(CallOutcome::Hit),
            Counter::Misses => domain.ended_calls(CallOutcome::Miss),
            _ => 0,
        })
    }

    pub(in crate::engine) fn counted_stats(&self) -> Stats {
        let counted = if self.records_stats {
            Stats::from_counters(|counter| self.sum(counter), self.incidents())
        } else {
            Stats::default()
        };
        Stats {
            dropped_notices: self.incidents().dropped_notices.load(Relaxed),
            queued_notices: self.incidents().queued_notices.load(Relaxed),
            ..counted
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.publish_all(IfBusy::Skip);
        let awaiting = self.shards.iter().map(|shard| self.awaiting_reclamation(&shard.gauges));
        Stats { awaiting_reclamation: awaiting.sum::<usize>() as u64, ..self.counted_stats() }
    }

    /// Shards that were opened beyond the configured number are counted with the others, in turn.
    pub(crate) fn shard_stats(&self) -> Vec<ShardStats> {
        self.publish_all(IfBusy::Skip);
        let mut figures = vec![ShardStats::default(); self.shard_count()];
        for shard in self.shards.iter() {
            let sum = &mut figures[shard.number % self.shard_count()];
            let gauges = &shard.gauges;
            sum.probation += gauges.rings.len(Queue::Probation);
            sum.main += gauges.rings.len(Queue::Main);
            sum.cold += gauges.rings.len(Queue::Cold);
            sum.timers += gauges.timers.load(Relaxed);
            sum.awaiting_reclamation += self.awaiting_reclamation(gauges);
        }
        figures
    }

    /// Reports the statistics, length and weight that `read` returns, if the cache has metrics.
    #[cfg(feature = "metrics")]
    pub(in crate::engine) fn report_metrics(&self, read: impl FnOnce() -> (Stats, usize, u64)) {
        self.reporter.as_ref().map(|reporter| self.catch_panic(|| reporter.report(read)));
    }
}
