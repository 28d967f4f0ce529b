//! What an engine consists of, and how it is built and dropped.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;

use super::horizon::Horizon;
use super::load::{Alarms, Erasure, WaitLists};
use super::observer::Observer;
use super::restores::Restores;
use super::settings::{
    AbsenceWeigher, ErasedHooks, Expiry, LoadSettings, RawSettings, RefreshHook, Settings, Tagger,
    Weigher,
};
use super::subscription::Doubt;
use super::update::Turns;
use crate::engine::budget::Budget;
use crate::engine::index::{Index, TableSizes, View};
use crate::engine::node::{NodeType, Shape, Unlinked};
use crate::engine::policy::AdaptiveState;
use crate::engine::reclaim::Scope;
use crate::engine::shard::{RemovedNodes, Shards};
use crate::engine::stats::Counter;
use crate::engine::sweeper::{Registration, SweepSignal, Sweeper};
use crate::outcome::RemovalCause;
use crate::sys::callback::{Callbacks, Incidents};
use crate::sys::memory::OnceBox;
use crate::sys::sync::{AtomicBool, AtomicU64, Mutex, Relaxed, advisory};
use crate::sys::time::{ClockWaker, Jitter, Moment, Span, TimeEstimate, TimeSource};
use crate::sys::trace::{Trace, Work};
use crate::tags::TagIndex;

pub(super) type RawListener = Box<dyn Fn(&Unlinked, RemovalCause) + Send + Sync>;

pub(crate) struct Engine<K, V> {
    pub(super) raw: RawEngine,
    pub(super) weigher: Option<Weigher<K, V>>,
    pub(super) absence_weigher: Option<AbsenceWeigher>,
    pub(super) expiry: Option<Expiry<K, V>>,
    pub(super) tagger: Option<Tagger<K, V>>,
    pub(super) describe_key: Option<fn(&K) -> String>,
    /// Made at the first update.
    pub(super) turns: OnceBox<Turns<K>>,
    pub(super) erasure: Erasure<V>,
    /// Threads share the entries and drop each other's, as with an `Arc`. The closures above make the
    /// types invariant, which they must be since entries go in through a shared reference.
    pub(super) owns: PhantomData<Arc<(K, V)>>,
}

impl<K, V> Deref for Engine<K, V> {
    type Target = RawEngine;

    #[inline]
    fn deref(&self) -> &RawEngine {
        &self.raw
    }
}

/// An engine's registration with its sweeper. Dropping this unregisters the engine.
pub(crate) struct SweeperHandle {
    _registration: Registration,
    /// What the clock's waker points to.
    _on_clock_jump: Arc<dyn Fn() + Send + Sync>,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Engine<K, V> {
    pub(crate) fn launch(
        mut settings: Settings<K, V>,
        sweeper: Sweeper,
    ) -> (Arc<Self>, SweeperHandle) {
        settings.raw.runtime.fall_back_on_current();
        #[cfg(feature = "tokio")]
        settings.raw.time.enter(&settings.raw.runtime);
        let listener = settings.listener.take().map(|listener| -> RawListener {
            let runtime = settings.raw.runtime.clone();
            Box::new(move |node, cause| {
                // SAFETY: the node is this engine's, and its holder has not retired it yet.
                let entry = unsafe { node.node().entry() };
                let _remote =
                    (cause == RemovalCause::Remote).then(crate::sys::callback::enter_remote);
                runtime.run(|| listener(entry.key(), entry.value(), cause));
            })
        });
        #[cfg(feature = "tokio")]
        let timers =
            settings.raw.time.tokio_runtime().filter(|_| sweeper != Sweeper::Manual).cloned();
        let build = |signal| Self::new(settings, listener, signal);
        #[cfg(feature = "tokio")]
        let (engine, registration) = match timers {
            Some(runtime) => Sweeper::register_on_tokio(&runtime, build),
            None => sweeper.register(build),
        };
        #[cfg(not(feature = "tokio"))]
        let (engine, registration) = sweeper.register(build);
        let handle = engine.attach(Arc::downgrade(&engine) as _, registration);
        (engine, handle)
    }

    /// Makes an engine with no listener, which no other thread of ours touches.
    #[cfg(test)]
    pub(super) fn without_sweeper(settings: RawSettings) -> Self {
        Self::new(settings.into(), None, Arc::new(SweepSignal::manual()))
    }

    fn new(
        settings: Settings<K, V>,
        listener: Option<RawListener>,
        signal: Arc<SweepSignal>,
    ) -> Self {
        let Settings {
            mut raw,
            weigher,
            absence_weigher,
            expiry,
            removal_hooks,
            tagger,
            describe_key,
            ..
        } = settings;
        raw.is_weighted |= weigher.is_some();
        let mut raw =
            RawEngine::new(NodeType::of::<K, V>(), raw, expiry.is_some(), listener, signal);
        raw.removal_hooks = removal_hooks;
        Self {
            raw,
            weigher,
            absence_weigher,
            expiry,
            tagger,
            describe_key,
            turns: OnceBox::default(),
            erasure: Erasure::default(),
            owns: PhantomData,
        }
    }
}

impl<K, V> Engine<K, V> {
    pub(crate) fn has_weigher(&self) -> bool {
        self.weigher.is_some()
    }

    /// Starts the span of a load or a refresh of these keys.
    #[inline]
    pub(crate) fn start_trace<'k>(
        &self,
        work: Work,
        keys: impl IntoIterator<Item = &'k K, IntoIter: ExactSizeIterator>,
    ) -> Trace
    where
        K: 'k,
    {
        const MOST_KEYS: usize = 16;
        let keys = keys.into_iter();
        Trace::start(work, self.name(), keys.len(), || {
            Some(Vec::from_iter(keys.take(MOST_KEYS).map(self.describe_key?)).join(", "))
        })
    }

    pub(super) fn turns(&self) -> &Turns<K> {
        self.turns.get_or_init(Turns::default)
    }

    /// The queues of updates, unless there has never been an update.
    #[inline]
    pub(super) fn turns_if_any(&self) -> Option<&Turns<K>> {
        self.turns.get()
    }
}

/// Has each node that leaves taken off the lists of its tags, before `listener` hears of its value.
fn forgetting_tags(tags: Arc<TagIndex>, listener: Option<RawListener>) -> RawListener {
    Box::new(move |node, cause| {
        tags.forget(node.node().id());
        if let Some(listener) = listener.as_ref().filter(|_| node.node().has_value()) {
            listener(node, cause);
        }
    })
}

/// Has `observer` told of each eviction, before `listener`.
fn observing(observer: Arc<dyn Observer>, listener: Option<RawListener>) -> RawListener {
    Box::new(move |node, cause| {
        if cause == RemovalCause::Evicted {
            observer.lost(node.node().hash(), node.node().weight());
        }
        if let Some(listener) = &listener {
            listener(node, cause);
        }
    })
}

/// An engine, with its types erased.
type WeakEngine = Weak<dyn Deref<Target = RawEngine> + Send + Sync>;

/// The part of an [`Engine`] that does not depend on the types of the key and value.
pub(crate) struct RawEngine {
    pub(super) index: Index,
    pub(super) time: TimeSource,
    pub(super) time_to_live: AtomicU64,
    pub(super) time_to_idle: Span,
    pub(super) ttl_jitter: Jitter,
    /// Whether any write has kept the deadline of the entry that it replaced.
    pub(super) has_kept_deadlines: AtomicBool,
    /// Whether any entry has had a deadline, or may get one by default. Until then no write reads the clock.
    pub(super) is_timed: AtomicBool,
    /// Whether reads begin by looking at the system's coarse clock. Without that, a read of an entry with a deadline needs the
    /// precise one. The deadlines of doubted values do not set this, since they are rare and short.
    estimates_time: advisory::AtomicBool,
    pub(super) rules: Rules,
    /// Whether retired nodes can have anything to drop.
    pub(super) drops_values: bool,
    drops_keys: bool,
    pub(super) records_stats: bool,
    /// A miss is passed on if its hash has none of these bits.
    pub(super) unsampled_bits: u32,
    pub(super) observer: Option<Arc<dyn Observer>>,
    #[cfg(feature = "metrics")]
    pub(super) reporter: Option<Box<crate::engine::stats::Reporter>>,
    pub(super) listener: Option<RawListener>,
    pub(super) callbacks: Callbacks<Box<RemovedNodes>>,
    pub(super) refresh: Option<RefreshHook>,
    pub(super) loads: LoadSettings,
    /// Present if a load can be too slow, or can time out.
    pub(super) alarms: Option<Box<Alarms>>,
    /// If it is present, so is a listener, which keeps it up to date and is told of absences too.
    pub(super) tags: Option<Arc<TagIndex>>,
    pub(super) removal_hooks: Option<ErasedHooks>,
    /// Present if the cache is on a bus.
    pub(super) doubt: Option<Doubt>,
    pub(super) restores: Restores,
    pub(super) name: Option<String>,
    /// How many shards have a backlog: removed values that could not be dropped because a reader was using them. It
    /// stays zero if there is a sweeper thread, which drops those values itself.
    pub(super) backlogged_shards: advisory::AtomicI64,
    pub(super) signal: Arc<SweepSignal>,
    /// A weak reference to this engine, with which deferred work can keep the engine alive.
    pub(super) this: OnceBox<WeakEngine>,
    pub(super) horizon: Horizon,
    pub(super) budget: Budget,
    pub(super) adaptive: AdaptiveState,
    pub(super) shards: Shards,
    pub(super) maintenance: CachePadded<MaintenanceState>,
    /// Made when a load first has a waiter.
    pub(super) wait_lists: OnceBox<WaitLists>,
}

/// How much a write has to work out for a new entry. This is settled when the cache is built.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rules {
    /// It has weight 1 and the cache's time to live, if there is one.
    Simple,
    /// Its [`Terms`](super::node::Terms) depend on a weigher, an expiry function, jitter or a time to idle.
    Varied,
    /// It needs more than terms, because of a refresh, a stale window, a bus, tags or a bulk loader.
    Special,
}

/// State that only rare paths write.
#[derive(Default)]
pub(super) struct MaintenanceState {
    /// Held for a whole sweep, so that `run_pending_tasks` can wait for one that is under way.
    pub(super) sweeping: Mutex<()>,
    /// The shard at which compaction continues, for tickets and for timers.
    pub(super) compacting: [advisory::AtomicUsize; 2],
    /// The hash at which the next search of the index for a victim starts.
    pub(super) hand: advisory::AtomicU64,
}

impl RawEngine {
    fn new(
        ty: &'static NodeType,
        settings: RawSettings,
        has_expiry: bool,
        listener: Option<RawListener>,
        signal: Arc<SweepSignal>,
    ) -> Self {
        let RawSettings { capacity, time_to_live, time_to_idle, refresh, loads, name, .. } =
            settings;
        let most_entries = capacity.and_then(|most| most.try_into().ok()).unwrap_or(usize::MAX);
        let sizes = if settings.is_weighted {
            TableSizes::POWERS_OF_TWO
        } else {
            TableSizes::fitted_to(most_entries)
        };
        let has_default_deadline = time_to_live != Span::FOREVER || time_to_idle != Span::FOREVER;
        let has_timed_loads = refresh.is_some() || loads.has_stale_window();
        let is_on_bus = settings.subscription.is_some();
        let rules = if has_timed_loads || is_on_bus || settings.reads_ahead || settings.has_tags {
            Rules::Special
        } else if settings.is_weighted
            || has_expiry
            || settings.ttl_jitter != Jitter::NONE
            || time_to_idle != Span::FOREVER
        {
            Rules::Varied
        } else {
            Rules::Simple
        };
        let tags = settings.has_tags.then(Arc::<TagIndex>::default);
        let listener = match settings.observer.clone() {
            Some(observer) => Some(observing(observer, listener)),
            None => listener,
        };
        let listener = match tags.clone() {
            Some(tags) => Some(forgetting_tags(tags, listener)),
            None => listener,
        };
        let expects_deadlines = has_default_deadline || has_expiry || has_timed_loads;
        let estimates_time = expects_deadlines && settings.time.is_system();
        Self {
            index: Index::new(ty, sizes, settings.initial_entries.min(most_entries)),
            time: settings.time,
            wait_lists: OnceBox::default(),
            time_to_live: AtomicU64::new(time_to_live.0),
            time_to_idle,
            ttl_jitter: settings.ttl_jitter,
            has_kept_deadlines: AtomicBool::new(false),
            is_timed: AtomicBool::new(expects_deadlines || is_on_bus),
            estimates_time: estimates_time.into(),
            rules,
            drops_values: ty.destructors() > 0,
            drops_keys: ty.key_has_destructor(),
            records_stats: settings.record_stats,
            unsampled_bits: if settings.observer.is_some() {
                0
            } else {
                super::policy::SAMPLE_BITS
            },
            observer: settings.observer,
            #[cfg(feature = "metrics")]
            reporter: (name.as_deref().filter(|_| settings.record_stats)).map(|name| {
                Box::new(crate::engine::stats::Reporter::new(name, Arc::clone(&signal)))
            }),
            listener,
            callbacks: Callbacks::new(settings.incidents),
            refresh,
            loads,
            alarms: (settings.times_loads || loads.slow_after != Span::FOREVER).then(Box::default),
            tags,
            removal_hooks: None,
            doubt: settings.subscription.map(Doubt::new),
            restores: Restores::default(),
            name,
            backlogged_shards: 0.into(),
            signal,
            this: OnceBox::default(),
            horizon: Horizon::default(),
            budget: Budget::new(
                capacity,
                settings.max_entry_weight.unwrap_or(u64::MAX),
                settings.is_weighted,
            ),
            adaptive: AdaptiveState::new(settings.policy),
            shards: Shards::new(ty, settings.shards),
            maintenance: Default::default(),
        }
    }

    fn attach(&self, this: WeakEngine, registration: Registration) -> SweeperHandle {
        self.this.get_or_init(|| this);
        let signal = Arc::clone(&self.signal);
        let on_clock_jump: Arc<dyn Fn() + Send + Sync> = Arc::new(move || _ = signal.request());
        if let TimeSource::Custom(clock) = &self.time {
            clock.subscribe(ClockWaker::new(&on_clock_jump));
        }
        SweeperHandle { _registration: registration, _on_clock_jump: on_clock_jump }
    }

    #[inline]
    pub(super) fn view(&self, scope: Scope) -> View<'_> {
        self.index.view(scope)
    }

    #[inline]
    pub(crate) fn time(&self) -> &TimeSource {
        &self.time
    }

    #[inline]
    pub(crate) fn loads(&self) -> &LoadSettings {
        &self.loads
    }

    pub(crate) fn incidents(&self) -> &Arc<Incidents> {
        self.callbacks.incidents()
    }

    /// Runs user code whose panic must not reach the caller. A panic is counted, and gives `None`.
    #[inline]
    pub(crate) fn catch_panic<R>(&self, user_code: impl FnOnce() -> R) -> Option<R> {
        self.incidents().catch_panic(user_code)
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The number of entries, stale values and absences.
    pub(crate) fn len(&self) -> usize {
        self.budget.len()
    }

    pub(crate) fn weight(&self) -> u64 {
        self.budget.weight()
    }

    pub(crate) fn capacity(&self) -> Option<u64> {
        self.budget.capacity()
    }

    #[cfg(feature = "memory")]
    pub(crate) fn pinned_weight(&self) -> u64 {
        self.budget.pinned_weight()
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.shards.configured()
    }

    /// How many nodes the table holds: the entries, plus the nodes that the budget does not count, such as
    /// placeholders.
    pub(super) fn node_count(&self) -> usize {
        let uncharged = self.index.domain().sum(Counter::Uncharged as usize) as i64;
        self.budget.len() + uncharged.max(0) as usize
    }

    /// Whether a placeholder, or for any other `shape` an entry, has anything to drop.
    #[inline(always)]
    pub(super) fn has_destructor(&self, shape: Shape) -> bool {
        if shape == Shape::Placeholder { self.drops_keys } else { self.drops_values }
    }

    #[inline]
    pub(super) fn records_stats(&self) -> bool {
        self.records_stats
    }

    /// Adds to a statistics counter. It does so even if statistics are off, since checking would cost as much.
    #[inline]
    pub(super) fn count(&self, view: &View<'_>, counter: Counter, amount: u64) {
        view.guard().count(counter as usize, amount);
        self.note_change();
    }

    /// Requests a new report of the metrics, if this cache exports any.
    #[inline]
    pub(super) fn note_change(&self) {
        #[cfg(feature = "metrics")]
        if let Some(reporter) = &self.reporter {
            reporter.note_change();
        }
    }

    #[inline]
    #[cfg(feature = "shared-tier")]
    pub(crate) fn time_to_idle(&self) -> Span {
        self.time_to_idle
    }

    #[cfg(feature = "shared-tier")]
    pub(crate) fn with_jitter(&self, life: Span) -> Span {
        self.ttl_jitter.draw().shorten(life)
    }

    #[inline]
    pub(crate) fn time_to_live(&self) -> Span {
        Span(self.time_to_live.load(Relaxed))
    }

    pub(super) fn has_refresh(&self) -> bool {
        self.refresh.is_some()
    }

    pub(super) fn wait_lists(&self) -> &WaitLists {
        self.wait_lists.get_or_init(WaitLists::default)
    }

    pub(super) fn has_time_to_idle(&self) -> bool {
        self.time_to_idle != Span::FOREVER
    }

    pub(crate) fn set_time_to_live(&self, span: Span) {
        if span != Span::FOREVER {
            self.note_deadline();
        }
        self.time_to_live.store(span.0, Relaxed);
    }

    /// The time against which a writer checks entries for expiry. The clock is not read if no entry has a deadline.
    pub(super) fn now_if_timed(&self) -> Moment {
        if self.is_timed.load(Relaxed) { self.time.now() } else { Moment::START }
    }

    /// A cheap estimate of the time, for a read. A read takes it before the search, so that the processor works on both
    /// at once.
    #[inline(always)]
    pub(super) fn estimate_time(&self) -> TimeEstimate {
        if !self.estimates_time.load(Relaxed) {
            return TimeEstimate::UNKNOWN;
        }
        // This hint moves the call out of line, so that it costs nothing in a cache with no deadlines.
        crate::sys::memory::rarely();
        TimeEstimate::of_system_clock()
    }

    /// The time from which a new deadline is counted. This also records that the cache now has deadlines.
    pub(super) fn now_for_deadline(&self) -> Moment {
        self.note_deadline();
        self.time.now()
    }

    #[inline]
    pub(super) fn note_deadline(&self) {
        if !self.is_timed.load(Relaxed) {
            self.is_timed.store(true, Relaxed);
        }
        if !self.estimates_time.load(Relaxed) && self.time.is_system() {
            self.estimates_time.store(true, Relaxed);
        }
    }
}

impl Drop for RawEngine {
    fn drop(&mut self) {
        #[cfg(feature = "metrics")]
        self.report_metrics(|| (self.counted_stats(), 0, 0));
        for shard in self.shards.iter() {
            let mut shard = shard.claim_for_maintenance().expect("a claim borrows the engine");
            shard.garbage.clear(self.index.domain_mut());
        }
    }
}
