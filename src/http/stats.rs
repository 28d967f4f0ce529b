//! Figures about an HTTP cache.

use super::striped::Striped;
use crate::sync::{Relaxed, advisory};

/// What a [`CacheLayer`](super::CacheLayer) has done. Each request counts as a hit, a miss, or
/// bypassed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Requests that were answered with no call of their own to the service.
    pub hits: u64,
    /// Of the hits, those that shared another request's call.
    pub collapsed: u64,
    /// Requests that the cache could have answered, had it held a fresh response.
    pub misses: u64,
    /// Calls, in the background too, in which the service confirmed a stored response.
    pub revalidated: u64,
    /// Responses that were served stale.
    pub stale: u64,
    /// Requests that the cache never answers, such as a `POST`.
    pub bypassed: u64,
    /// The keys that have stored responses.
    pub entries: usize,
    /// What those responses count for against the capacity.
    pub bytes: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Event {
    Hit,
    Collapsed,
    Miss,
    Revalidated,
    Stale,
    Bypassed,
}

pub(super) struct Counters(Striped<[advisory::AtomicU64; Event::Bypassed as usize + 1]>);

impl Counters {
    pub(super) fn new() -> Self {
        Self(Striped::new(32))
    }

    pub(super) fn count(&self, event: Event) {
        self.0.own()[event as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn sum(&self, entries: usize, bytes: u64) -> Stats {
        let sum =
            |event: Event| self.0.iter().map(|counts| counts[event as usize].load(Relaxed)).sum();
        Stats {
            hits: sum(Event::Hit),
            collapsed: sum(Event::Collapsed),
            misses: sum(Event::Miss),
            revalidated: sum(Event::Revalidated),
            stale: sum(Event::Stale),
            bypassed: sum(Event::Bypassed),
            entries,
            bytes,
        }
    }
}
