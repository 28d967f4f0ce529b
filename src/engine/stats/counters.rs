//! What is counted. The counts are kept in the slots of the calls that make them.

use std::time::Duration;

use crate::outcome::RemovalCause;
use crate::stats::Stats;
use crate::sys::callback::Incidents;
use crate::sys::sync::Relaxed;

/// The frequent ones come first, where they share a cache line with the slot's announcement.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Replaced,
    Evicted,
    /// The nodes that are in the index but not in the budget. It is in no statistic.
    Uncharged,
    Loads,
    LoadMicroseconds,
    Explicit,
    Expired,
    Remote,
    Refusals,
    /// Those of calls that read many keys, or took the slow case. The rest are counted as the calls end.
    Hits,
    Misses,
    /// Those of the lookups that are in no statistic, such as peeks and removals. Only the eviction policy reads them.
    OtherHits,
    OtherMisses,
    LoadFailures,
    Absences,
    StaleAnswers,
    Refreshes,
    RefreshFailures,
}

const _: () = assert!(Counter::RefreshFailures as usize + 1 == crate::engine::reclaim::COUNTERS);

impl Counter {
    #[inline]
    pub(crate) fn removals(cause: RemovalCause) -> Self {
        match cause {
            RemovalCause::Explicit => Self::Explicit,
            RemovalCause::Replaced => Self::Replaced,
            RemovalCause::Expired => Self::Expired,
            RemovalCause::Evicted => Self::Evicted,
            RemovalCause::Remote => Self::Remote,
        }
    }
}

impl Stats {
    pub(crate) fn from_counters(sum: impl Fn(Counter) -> u64, incidents: &Incidents) -> Self {
        Self {
            hits: sum(Counter::Hits),
            misses: sum(Counter::Misses),
            explicit: sum(Counter::Explicit),
            replaced: sum(Counter::Replaced),
            expired: sum(Counter::Expired),
            evicted: sum(Counter::Evicted),
            remote: sum(Counter::Remote),
            refusals: sum(Counter::Refusals),
            loads: sum(Counter::Loads),
            load_failures: sum(Counter::LoadFailures),
            load_time: Duration::from_micros(sum(Counter::LoadMicroseconds)),
            refreshes: sum(Counter::Refreshes),
            refresh_failures: sum(Counter::RefreshFailures),
            absences: sum(Counter::Absences),
            stale_answers: sum(Counter::StaleAnswers),
            panics: incidents.panics.load(Relaxed),
            ..Self::default()
        }
    }
}
