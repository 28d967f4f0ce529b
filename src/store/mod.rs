//! The core of the cache. Every read, write and removal goes through the [`Store`].
//!
//! A write goes through three stages:
//!
//! 1. It takes a reclamation guard and searches the index. This is where the user's `Eq`, closures and clock run.
//! 2. It claims a shard and, as a [`ShardWriter`](writer::ShardWriter), changes the index, the budget, the eviction
//!    queues and the timer wheel. No user code runs, so this stage cannot block, panic or call back in.
//! 3. It releases the shard and the guard. Its [`PendingWork`](pending::PendingWork) then tells the listener which
//!    entries were removed, and drops the values that no reader can hold.
//!
//! The thread whose compare-and-swap unlinks a node owns that node, so each removal is reported exactly once.
//!
//! Only the first stage needs the types of the key and value. [`Store`] has that, and derefs to a
//! [`RawStore`] for the rest, which is compiled once. Every node in a `Store<K, V>` holds a `K`,
//! and every one that has a value holds a `V`.
//! No node or view of one store is ever given to another.

#![allow(unsafe_code)]

mod alarm;
mod doubt;
mod evict;
mod expire;
mod maintain;
pub(crate) mod pending;
pub(crate) mod read;
mod refresh;
mod remove;
pub(crate) mod restores;
mod settings;
pub(crate) mod stale;
mod stats;
mod subscription;
mod sweep;
pub(crate) mod turns;
pub(crate) mod write;
pub(crate) mod writer;

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;

use self::restores::Restores;
use self::settings::{Expiry, Weigher};
pub(crate) use self::settings::{LoadSettings, RawSettings, RefreshHook, RemovalHooks, Settings};
use self::subscription::Doubt;
#[cfg(feature = "bus")]
pub(crate) use self::subscription::Subscription;
use self::turns::Turns;
use crate::budget::Budget;
use crate::callback::{Callbacks, Incidents};
use crate::expiry::{Alarms, ClockWaker, Jitter, Moment, Span, TimeEstimate, TimeSource};
use crate::index::{Index, TableSizes, View};
use crate::memory::OnceBox;
use crate::node::{NodeType, Unlinked};
use crate::outcome::RemovalCause;
use crate::policy::AdaptiveState;
use crate::reclaim::Scope;
use crate::shard::{RemovedNodes, Shards};
use crate::stats::Counter;
use crate::sweeper::{Registration, SweepSignal, Sweeper};
use crate::sync::{AtomicBool, AtomicU64, Mutex, Relaxed, advisory};

type RawListener = Box<dyn Fn(&Unlinked, RemovalCause) + Send + Sync>;

pub(crate) struct Store<K, V> {
    raw: RawStore,
    weigher: Option<Weigher<K, V>>,
    expiry: Option<Expiry<K, V>>,
    /// Made at the first update.
    turns: OnceBox<Turns<K>>,
    /// Threads share the entries and drop each other's, as with an `Arc`. The closures above make the
    /// types invariant, which they must be since entries go in through a shared reference.
    owns: PhantomData<Arc<(K, V)>>,
}

impl<K, V> Deref for Store<K, V> {
    type Target = RawStore;

    #[inline]
    fn deref(&self) -> &RawStore {
        &self.raw
    }
}

/// A store's registration with its sweeper. Dropping this unregisters the store.
pub(crate) struct SweeperHandle {
    _registration: Registration,
    /// What the clock's waker points to.
    _on_clock_jump: Arc<dyn Fn() + Send + Sync>,
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Store<K, V> {
    pub(crate) fn launch(
        mut settings: Settings<K, V>,
        sweeper: Sweeper,
    ) -> (Arc<Self>, SweeperHandle) {
        let listener = settings.listener.take().map(|listener| -> RawListener {
            let runtime = settings.raw.runtime.clone();
            Box::new(move |node, cause| {
                // SAFETY: the node is this store's, and its holder has not retired it yet.
                let entry = unsafe { node.node().entry() };
                let _remote = (cause == RemovalCause::Remote).then(crate::callback::enter_remote);
                runtime.run(|| listener(entry.key(), entry.value(), cause));
            })
        });
        let (store, registration) =
            sweeper.register(|signal| Self::new(settings, listener, signal));
        let handle = store.attach(Arc::downgrade(&store) as _, registration);
        (store, handle)
    }
}

impl<K, V> Store<K, V> {
    /// Makes a store with no listener, which no other thread of ours touches.
    #[cfg(test)]
    pub(crate) fn without_sweeper(settings: RawSettings) -> Self {
        Self::new(settings.into(), None, Arc::new(SweepSignal::manual()))
    }

    fn new(
        settings: Settings<K, V>,
        listener: Option<RawListener>,
        signal: Arc<SweepSignal>,
    ) -> Self {
        let Settings { mut raw, weigher, expiry, .. } = settings;
        raw.is_weighted |= weigher.is_some();
        let raw = RawStore::new(NodeType::of::<K, V>(), raw, expiry.is_some(), listener, signal);
        Self { raw, weigher, expiry, turns: OnceBox::default(), owns: PhantomData }
    }

    pub(crate) fn has_weigher(&self) -> bool {
        self.weigher.is_some()
    }

    pub(crate) fn turns(&self) -> &Turns<K> {
        self.turns.get_or_init(Turns::default)
    }

    /// The queues of updates, unless there has never been an update.
    #[inline]
    pub(crate) fn turns_if_any(&self) -> Option<&Turns<K>> {
        self.turns.get()
    }
}

/// A store, with its types erased.
type WeakStore = Weak<dyn Deref<Target = RawStore> + Send + Sync>;

/// The part of a [`Store`] that does not depend on the types of the key and value.
pub(crate) struct RawStore {
    index: Index,
    time: TimeSource,
    time_to_live: AtomicU64,
    time_to_idle: Span,
    ttl_jitter: Jitter,
    /// Whether any write has kept the deadline of the entry that it replaced.
    has_kept_deadlines: AtomicBool,
    /// Whether any entry has had a deadline, or gets one by default. Until then no write reads the clock.
    is_timed: AtomicBool,
    /// Whether retired nodes can have anything to drop.
    drops_values: bool,
    records_stats: bool,
    #[cfg(feature = "metrics")]
    reporter: Option<Box<crate::stats::Reporter>>,
    listener: Option<RawListener>,
    callbacks: Callbacks<Box<RemovedNodes>>,
    refresh: Option<RefreshHook>,
    loads: LoadSettings,
    /// Present if a load can be too slow.
    alarms: Option<Box<Alarms>>,
    removal_hooks: Option<Box<dyn RemovalHooks>>,
    /// Present if the cache is on a bus.
    doubt: Option<Doubt>,
    pub(crate) restores: Restores,
    name: Option<String>,
    /// How many shards have a backlog: removed values that could not be dropped because a reader was using them. It
    /// stays zero if there is a sweeper thread, which drops those values itself.
    backlogged_shards: advisory::AtomicI64,
    signal: Arc<SweepSignal>,
    /// A weak reference to this store, with which deferred work can keep the store alive.
    this: OnceBox<WeakStore>,
    budget: Budget,
    adaptive: AdaptiveState,
    shards: Shards,
    maintenance: CachePadded<MaintenanceState>,
}

/// State that only rare paths write.
#[derive(Default)]
struct MaintenanceState {
    /// Held for a whole sweep, so that `run_pending_tasks` can wait for one that is under way.
    sweeping: Mutex<()>,
    /// The shard at which compaction continues, for tickets and for timers.
    compacting: [advisory::AtomicUsize; 2],
    /// The hash at which the next search of the index for a victim starts.
    hand: advisory::AtomicU64,
}

impl RawStore {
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
        Self {
            index: Index::new(ty, sizes, settings.initial_entries.min(most_entries)),
            time: settings.time,
            time_to_live: AtomicU64::new(time_to_live.0),
            time_to_idle,
            ttl_jitter: settings.ttl_jitter,
            has_kept_deadlines: AtomicBool::new(false),
            is_timed: AtomicBool::new(
                has_default_deadline
                    || has_expiry
                    || refresh.is_some()
                    || loads.has_stale_window()
                    || settings.subscription.is_some(),
            ),
            drops_values: ty.destructors() > 0,
            records_stats: settings.record_stats,
            #[cfg(feature = "metrics")]
            reporter: (name.as_deref().filter(|_| settings.record_stats))
                .map(|name| Box::new(crate::stats::Reporter::new(name, Arc::clone(&signal)))),
            listener,
            callbacks: Callbacks::new(settings.incidents),
            refresh,
            loads,
            alarms: (loads.slow_after != Span::FOREVER).then(Box::default),
            removal_hooks: settings.removal_hooks,
            doubt: settings.subscription.map(Doubt::new),
            restores: Restores::default(),
            name,
            backlogged_shards: 0.into(),
            signal,
            this: OnceBox::default(),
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

    fn attach(&self, this: WeakStore, registration: Registration) -> SweeperHandle {
        self.this.get_or_init(|| this);
        let signal = Arc::clone(&self.signal);
        let on_clock_jump: Arc<dyn Fn() + Send + Sync> = Arc::new(move || _ = signal.request());
        if let TimeSource::Custom(clock) = &self.time {
            clock.subscribe(ClockWaker::new(&on_clock_jump));
        }
        SweeperHandle { _registration: registration, _on_clock_jump: on_clock_jump }
    }

    #[inline]
    pub(crate) fn index(&self) -> &Index {
        &self.index
    }

    #[inline]
    pub(crate) fn view(&self, scope: Scope) -> View<'_> {
        self.index.view(scope)
    }

    #[inline]
    pub(crate) fn budget(&self) -> &Budget {
        &self.budget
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

    pub(crate) fn shard_count(&self) -> usize {
        self.shards.configured()
    }

    /// How many nodes the table holds: the entries, plus the nodes that the budget does not count, such as
    /// placeholders.
    fn node_count(&self) -> usize {
        let uncharged = self.index.domain().sum(Counter::Uncharged as usize) as i64;
        self.budget.len() + uncharged.max(0) as usize
    }

    #[inline]
    pub(crate) fn records_stats(&self) -> bool {
        self.records_stats
    }

    /// Adds to a statistics counter. It does so even if statistics are off, since checking would cost as much.
    #[inline]
    pub(crate) fn count(&self, view: &View<'_>, counter: Counter, amount: u64) {
        view.guard().count(counter as usize, amount);
        self.note_change();
    }

    /// Requests a new report of the metrics, if this cache exports any.
    #[inline]
    fn note_change(&self) {
        #[cfg(feature = "metrics")]
        if let Some(reporter) = &self.reporter {
            reporter.note_change();
        }
    }

    #[inline]
    pub(crate) fn time_to_live(&self) -> Span {
        Span(self.time_to_live.load(Relaxed))
    }

    pub(crate) fn has_refresh(&self) -> bool {
        self.refresh.is_some()
    }

    pub(crate) fn has_time_to_idle(&self) -> bool {
        self.time_to_idle != Span::FOREVER
    }

    pub(crate) fn set_time_to_live(&self, span: Span) {
        self.is_timed.fetch_or(span != Span::FOREVER, Relaxed);
        self.time_to_live.store(span.0, Relaxed);
    }

    /// The time against which a writer checks entries for expiry. The clock is not read if no entry has a deadline.
    pub(crate) fn now_if_timed(&self) -> Moment {
        if self.is_timed.load(Relaxed) { self.time.now() } else { Moment::START }
    }

    /// A cheap estimate of the time, for a read. A read takes it before the search, so that the processor works on both
    /// at once.
    #[inline(always)]
    pub(crate) fn estimate_time(&self) -> TimeEstimate {
        if !self.is_timed.load(Relaxed) {
            return TimeEstimate::UNKNOWN;
        }
        // This hint moves the call out of line, so that it costs nothing in a cache with no deadlines.
        crate::memory::rarely();
        self.time.estimate()
    }

    /// The time from which a new deadline is counted. This also records that the cache now has deadlines.
    #[inline]
    pub(crate) fn now_for_deadline(&self) -> Moment {
        if !self.is_timed.load(Relaxed) {
            self.is_timed.store(true, Relaxed);
        }
        self.time.now()
    }
}

impl Drop for RawStore {
    fn drop(&mut self) {
        #[cfg(feature = "metrics")]
        self.report_metrics(|| (self.counted_stats(), 0, 0));
        for shard in self.shards.iter() {
            let mut shard = shard.claim_for_maintenance().expect("a claim borrows the store");
            shard.garbage.clear(self.index.domain_mut());
        }
    }
}
