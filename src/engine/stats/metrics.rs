//! Passing statistics to the `metrics` crate, from the sweeper.
//!
//! The first count after a report wakes the sweeper, so an idle cache is never woken for this.
//! Caches that share a name add up.

use std::sync::Arc;

use super::report_flag::ReportFlag;
use crate::engine::sweeper::SweepSignal;
use crate::stats::Stats;
use crate::sys::metrics::{Counter, Gauge, key};
use crate::sys::sync::{self, Mutex};

/// A counter's name, its `cause` label if it has one, and where its count is.
type Source = (&'static str, Option<&'static str>, fn(&Stats) -> u64);

const COUNTERS: [Source; 17] = [
    ("secondhand_hits_total", None, |stats| stats.hits),
    ("secondhand_misses_total", None, |stats| stats.misses),
    ("secondhand_removals_total", Some("explicit"), |stats| stats.explicit),
    ("secondhand_removals_total", Some("replaced"), |stats| stats.replaced),
    ("secondhand_removals_total", Some("expired"), |stats| stats.expired),
    ("secondhand_removals_total", Some("evicted"), |stats| stats.evicted),
    ("secondhand_removals_total", Some("remote"), |stats| stats.remote),
    ("secondhand_refusals_total", None, |stats| stats.refusals),
    ("secondhand_loads_total", None, |stats| stats.loads),
    ("secondhand_load_failures_total", None, |stats| stats.load_failures),
    ("secondhand_absences_total", None, |stats| stats.absences),
    ("secondhand_stale_answers_total", None, |stats| stats.stale_answers),
    ("secondhand_load_microseconds_total", None, |stats| stats.load_time.as_micros() as u64),
    ("secondhand_refreshes_total", None, |stats| stats.refreshes),
    ("secondhand_refresh_failures_total", None, |stats| stats.refresh_failures),
    ("secondhand_panics_total", None, |stats| stats.panics),
    ("secondhand_dropped_notices_total", None, |stats| stats.dropped_notices),
];

const GAUGES: [&str; 3] =
    ["secondhand_entries", "secondhand_weight", "secondhand_awaiting_reclamation"];

pub(crate) struct Reporter {
    flag: ReportFlag,
    signal: Arc<SweepSignal>,
    reported: Mutex<Reported>,
}

/// Each metric, with what has been added to each counter so far.
struct Reported {
    counters: [(Counter, u64); COUNTERS.len()],
    gauges: [Gauge; GAUGES.len()],
}

impl Reporter {
    pub(crate) fn new(cache: &str, signal: Arc<SweepSignal>) -> Self {
        let reported = Reported {
            counters: COUNTERS.map(|(name, cause, _)| (Counter::new(key(name, cache, cause)), 0)),
            gauges: GAUGES.map(|name| Gauge::new(key(name, cache, None))),
        };
        Self { flag: ReportFlag::new(), signal, reported: Mutex::new(reported) }
    }

    #[inline(never)]
    pub(crate) fn note_change(&self) {
        if self.flag.note() {
            let _ = self.signal.request();
        }
    }

    pub(crate) fn report(&self, read: impl FnOnce() -> (Stats, usize, u64)) {
        let mut reported = sync::lock(&self.reported);
        self.flag.start_report();
        let (stats, len, weight) = read();
        for ((counter, before), (.., count)) in reported.counters.iter_mut().zip(COUNTERS) {
            counter.add(count(&stats).wrapping_sub(std::mem::replace(before, count(&stats))));
        }
        let levels = [len as f64, weight as f64, stats.awaiting_reclamation as f64];
        for (gauge, level) in reported.gauges.iter_mut().zip(levels) {
            gauge.set(level);
        }
    }
}
