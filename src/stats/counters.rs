//! The counts behind [`Stats`].

use std::sync::Arc;
use std::time::Duration;

use super::Stats;
#[cfg(feature = "metrics")]
use super::metrics::Reporter;
use crate::outcome::RemovalCause;
use crate::sweeper::SweepSignal;
use crate::sync::{SeqCst, Striped, advisory};

#[derive(Clone, Copy)]
pub(crate) enum Event {
    Hit,
    Miss,
    Explicit,
    Replaced,
    Expired,
    Evicted,
    Remote,
    Refusal,
    Load,
    LoadFailure,
    LoadMicrosecond,
    Refresh,
    RefreshFailure,
    /// The contents have grown. It is in no statistic, but it calls for a report of the gauges.
    Change,
}

impl Event {
    const KINDS: usize = Self::Change as usize + 1;

    #[inline]
    pub(crate) fn removal(cause: RemovalCause) -> Self {
        match cause {
            RemovalCause::Explicit => Self::Explicit,
            RemovalCause::Replaced => Self::Replaced,
            RemovalCause::Expired => Self::Expired,
            RemovalCause::Evicted => Self::Evicted,
            RemovalCause::Remote => Self::Remote,
        }
    }
}

pub(crate) struct Counters {
    counts: Striped<[advisory::AtomicU64; Event::KINDS]>,
    #[cfg(feature = "metrics")]
    reporter: Option<Box<Reporter>>,
}

impl Counters {
    #[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
    pub(crate) fn new(name: Option<&str>, signal: &Arc<SweepSignal>) -> Self {
        Self {
            counts: Striped::new(32),
            #[cfg(feature = "metrics")]
            reporter: name.map(|name| Box::new(Reporter::new(name, Arc::clone(signal)))),
        }
    }

    #[inline(never)]
    pub(crate) fn add(&self, event: Event, count: u64) {
        // SeqCst: see `news.rs`.
        self.counts.own()[event as usize].fetch_add(count, SeqCst);
        #[cfg(feature = "metrics")]
        if let Some(reporter) = &self.reporter {
            reporter.note_news();
        }
    }

    pub(crate) fn sum(&self) -> Stats {
        let sum = |event: Event| {
            self.counts
                .iter()
                .fold(0, |sum: u64, counts| sum.wrapping_add(counts[event as usize].load(SeqCst)))
        };
        Stats {
            hits: sum(Event::Hit),
            misses: sum(Event::Miss),
            explicit: sum(Event::Explicit),
            replaced: sum(Event::Replaced),
            expired: sum(Event::Expired),
            evicted: sum(Event::Evicted),
            remote: sum(Event::Remote),
            refusals: sum(Event::Refusal),
            loads: sum(Event::Load),
            load_failures: sum(Event::LoadFailure),
            load_time: Duration::from_micros(sum(Event::LoadMicrosecond)),
            refreshes: sum(Event::Refresh),
            refresh_failures: sum(Event::RefreshFailure),
            awaiting_reclamation: 0,
        }
    }

    /// Reports the statistics, length and weight that `read` returns, if the cache has a name.
    #[cfg(feature = "metrics")]
    pub(crate) fn report(&self, read: impl FnOnce() -> (Stats, usize, u64)) {
        if let Some(reporter) = &self.reporter {
            crate::callback::contain(|| reporter.report(read));
        }
    }
}
