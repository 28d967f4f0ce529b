//! What an engine is built from.

use std::sync::Arc;
use std::time::Duration;

use super::node::NodeRef;
use super::observer::Observer;
use super::subscription::Subscription;
use crate::engine::policy::Policy;
use crate::options::Options;
use crate::outcome::RemovalCause;
use crate::sys::callback::Incidents;
use crate::sys::runtime::RuntimeContext;
use crate::sys::sync;
use crate::sys::time::{Backoff, Cut, Deadline, Jitter, Moment, Span, TimeSource};
use crate::tags::Tag;

pub(super) type Weigher<K, V> = Arc<dyn Fn(&K, &V, OwnCosts) -> u64 + Send + Sync>;
/// It is given the bytes that the absence's key hashes.
pub(super) type AbsenceWeigher = Arc<dyn Fn(u64, OwnCosts) -> u64 + Send + Sync>;
pub(super) type Expiry<K, V> = Arc<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;
pub(super) type Tagger<K, V> = Arc<dyn Fn(&K, &V) -> Vec<Tag> + Send + Sync>;
type Listener<K, V> = Arc<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum RefreshTime {
    /// This long after a value was stored.
    Age(Span),
    /// When this share of its time to live is left.
    ShareLeft(f64),
}

impl RefreshTime {
    /// When a value is due, if its life begins `now` and was shortened by `cut`.
    pub(super) fn due(self, now: Moment, expires_at: Deadline, cut: Cut) -> Deadline {
        match self {
            // A refresh has the same jitter as the time to live, so that it still comes first.
            Self::Age(age) => now.plus(cut.shorten(age)),
            Self::ShareLeft(share) => {
                expires_at.minus(Span((expires_at.0.saturating_sub(now.0) as f64 * share) as u64))
            }
        }
    }

    /// The least age at which a value with this time to live is due.
    pub(super) fn age(self, ttl: Span) -> Span {
        match self {
            Self::Age(age) => age,
            Self::ShareLeft(share) => Span((ttl.0 as f64 * (1.0 - share)) as u64),
        }
    }
}

/// When entries come due for refresh, and whom a sweep tells how many are waiting.
pub(crate) struct RefreshHook {
    pub(crate) time: RefreshTime,
    pub(crate) min_hits: u64,
    pub(crate) on_sweep: OnSweep,
}

/// It returns how soon it wants another sweep, in real time, if it does.
type OnSweep = Box<dyn Fn(usize) -> Option<Duration> + Send + Sync>;

/// What to do when the source is failing, slow, or has no value.
#[derive(Clone, Copy)]
pub(crate) struct LoadSettings {
    /// How long an absence is cached. Zero is not at all.
    pub(crate) absence_ttl: Span,
    /// How long an entry stays after it has expired. Zero is not at all.
    pub(crate) stale_window: Span,
    /// How long a load may take before its callers are given a stale value.
    pub(crate) slow_after: Span,
    pub(crate) backoff: Backoff,
}

impl Default for LoadSettings {
    fn default() -> Self {
        let none = Span::ZERO;
        let backoff = Backoff::default();
        Self { absence_ttl: none, stale_window: none, slow_after: Span::FOREVER, backoff }
    }
}

impl LoadSettings {
    #[inline]
    pub(crate) fn has_stale_window(&self) -> bool {
        self.stale_window != Span::ZERO
    }
}

/// The settings that need the types of the key and value, and the rest.
pub(crate) struct Settings<K, V> {
    pub(crate) raw: RawSettings,
    pub(crate) weigher: Option<Weigher<K, V>>,
    /// Present if weights are known to be bytes.
    pub(crate) absence_weigher: Option<AbsenceWeigher>,
    pub(crate) expiry: Option<Expiry<K, V>>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) tagger: Option<Tagger<K, V>>,
    /// Present if spans are to record keys.
    pub(crate) describe_key: Option<fn(&K) -> String>,
    /// Present for the records of a map.
    pub(super) removal_hooks: Option<ErasedHooks>,
}

/// What belongs to one cache alone is not copied. A builder has none of that yet.
impl<K, V> Clone for Settings<K, V> {
    fn clone(&self) -> Self {
        let raw = RawSettings {
            time: self.raw.time.clone(),
            runtime: self.raw.runtime.clone(),
            name: self.raw.name.clone(),
            #[cfg(feature = "serde")]
            snapshots: self.raw.snapshots.clone(),
            incidents: Arc::default(),
            refresh: None,
            subscription: None,
            observer: None,
            ..self.raw
        };
        let Self { weigher, expiry, listener, .. } = self;
        Self {
            raw,
            weigher: weigher.clone(),
            absence_weigher: self.absence_weigher.clone(),
            expiry: expiry.clone(),
            listener: listener.clone(),
            tagger: self.tagger.clone(),
            describe_key: self.describe_key,
            removal_hooks: None,
        }
    }
}

impl<K, V> From<RawSettings> for Settings<K, V> {
    fn from(raw: RawSettings) -> Self {
        Self {
            raw,
            weigher: None,
            absence_weigher: None,
            expiry: None,
            listener: None,
            tagger: None,
            describe_key: None,
            removal_hooks: None,
        }
    }
}

#[cfg(any(feature = "bus", feature = "tokio"))]
impl<K: 'static, V: 'static> Settings<K, V> {
    /// Adds a listener that runs before the others.
    pub(crate) fn add_listener(&mut self, first: Listener<K, V>) {
        let others = self.listener.take();
        self.listener = Some(Arc::new(move |key, value, cause| {
            crate::sys::callback::catch_panic(|| first(key, value, cause));
            others.iter().for_each(|listener| listener(key, value, cause));
        }));
    }
}

pub(crate) struct RawSettings {
    pub(crate) capacity: Option<u64>,
    pub(crate) max_entry_weight: Option<u64>,
    /// Whether entries are expected to weigh more than 1.
    pub(crate) is_weighted: bool,
    pub(crate) initial_entries: usize,
    pub(crate) shards: usize,
    pub(crate) policy: Policy,
    pub(crate) time: TimeSource,
    pub(crate) time_to_live: Span,
    pub(crate) time_to_idle: Span,
    pub(crate) ttl_jitter: Jitter,
    pub(crate) refresh: Option<RefreshHook>,
    pub(crate) loads: LoadSettings,
    /// Whether there may be a [`WriteWatch`](super::WriteWatch).
    pub(crate) reads_ahead: bool,
    /// Whether loads may have time-outs.
    pub(crate) times_loads: bool,
    pub(crate) has_tags: bool,
    pub(crate) incidents: Arc<Incidents>,
    pub(crate) runtime: RuntimeContext,
    pub(crate) name: Option<String>,
    pub(crate) record_stats: bool,
    #[cfg(feature = "serde")]
    pub(crate) snapshots: crate::cache::SnapshotSettings,
    /// Present if the cache is on a bus.
    pub(crate) subscription: Option<Arc<Subscription>>,
    /// Present if it has a share of a memory budget.
    pub(crate) observer: Option<Arc<dyn Observer>>,
}

impl Default for RawSettings {
    fn default() -> Self {
        Self {
            capacity: None,
            max_entry_weight: None,
            is_weighted: false,
            initial_entries: 0,
            shards: 2 * sync::parallelism(),
            policy: Policy::default(),
            time: TimeSource::default(),
            time_to_live: Span::FOREVER,
            time_to_idle: Span::FOREVER,
            ttl_jitter: Jitter::NONE,
            refresh: None,
            loads: LoadSettings::default(),
            reads_ahead: false,
            times_loads: false,
            has_tags: false,
            incidents: Arc::default(),
            runtime: RuntimeContext::default(),
            name: None,
            record_stats: false,
            #[cfg(feature = "serde")]
            snapshots: Default::default(),
            subscription: None,
            observer: None,
        }
    }
}

/// A map's say in the removal of its records. Each function returns whether the record may go.
pub(super) struct ErasedHooks {
    pub(super) try_evict: Box<dyn Fn(NodeRef<'_>) -> bool + Send + Sync>,
    pub(super) try_expire: Box<ExpiryHook>,
}

type ExpiryHook = dyn Fn(NodeRef<'_>, Moment) -> bool + Send + Sync;

/// The options of a write that cost memory.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "memory"), allow(dead_code))]
pub(crate) struct OwnCosts {
    /// It is `FOREVER` if there is none.
    pub(crate) ttl: Span,
    pub(crate) tags: usize,
}

impl OwnCosts {
    #[inline(always)]
    pub(super) fn of(options: Options) -> Self {
        Self { ttl: Span::new(options.ttl), tags: options.tags.iter().count() }
    }
}
