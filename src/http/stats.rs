//! Figures about an HTTP cache.

use super::striped::Striped;
#[cfg(feature = "metrics")]
use crate::sys::metrics::{Counter, Gauge, key};
use crate::sys::sync::{Relaxed, advisory};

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
    /// The capacity, which on a memory budget is the layer's share.
    pub max_bytes: u64,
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

const EVENTS: usize = Event::Bypassed as usize + 1;

pub(super) struct Counters {
    counts: Striped<[advisory::AtomicU64; EVENTS]>,
    #[cfg(feature = "metrics")]
    metrics: std::sync::OnceLock<([Counter; EVENTS], std::sync::Mutex<Gauge>)>,
}

impl Counters {
    pub(super) fn new() -> Self {
        Self {
            counts: Striped::new(32),
            #[cfg(feature = "metrics")]
            metrics: Default::default(),
        }
    }

    /// Reports from now on under this name, unless it does so already.
    #[cfg(feature = "metrics")]
    pub(super) fn register(&self, cache: &str) {
        /// In the order of [`Event`].
        const NAMES: [&str; EVENTS] = [
            "secondhand_http_hits_total",
            "secondhand_http_collapsed_total",
            "secondhand_http_misses_total",
            "secondhand_http_revalidations_total",
            "secondhand_http_stale_answers_total",
            "secondhand_http_bypasses_total",
        ];
        self.metrics.get_or_init(|| {
            let counters = NAMES.map(|name| Counter::new(key(name, cache, None)));
            (counters, Gauge::new(key("secondhand_http_bytes", cache, None)).into())
        });
    }

    pub(super) fn count(&self, event: Event) {
        self.counts.own()[event as usize].fetch_add(1, Relaxed);
        #[cfg(feature = "metrics")]
        if let Some((counters, _)) = self.metrics.get() {
            counters[event as usize].add(1);
        }
    }

    /// Notes a change in what the stored responses weigh.
    #[cfg_attr(not(feature = "metrics"), allow(unused_variables))]
    pub(super) fn add_bytes(&self, change: f64) {
        #[cfg(feature = "metrics")]
        if let Some((_, bytes)) = self.metrics.get() {
            crate::sys::sync::lock(bytes).add(change);
        }
    }

    pub(super) fn add_to(&self, stats: &mut Stats) {
        let sum = |event: Event| -> u64 {
            self.counts.iter().map(|counts| counts[event as usize].load(Relaxed)).sum()
        };
        stats.hits += sum(Event::Hit);
        stats.collapsed += sum(Event::Collapsed);
        stats.misses += sum(Event::Miss);
        stats.revalidated += sum(Event::Revalidated);
        stats.stale += sum(Event::Stale);
        stats.bypassed += sum(Event::Bypassed);
    }
}
