//! The one way into the cache and the one way out.
//!
//! A write goes through three stages:
//!
//! 1. Under a guard, it searches. This is where the user's `Eq`, closures and clock run.
//! 2. In a [`Turn`] on a shard, it changes the index, the budget, the rings and the wheel. No user
//!    code runs, so a turn cannot block, panic or call back in.
//! 3. With no guard and no shard, its [`Outbox`](outbox::Outbox) tells the listener what left,
//!    retires those nodes, and drops values that no reader can hold.
//!
//! Whoever's exchange unlinks a node owns it, and so reports it exactly once.

mod amend;
mod budget;
mod chores;
mod evict;
mod expire;
mod launch;
mod load;
mod offer;
mod outbox;
mod put;
mod read;
mod refresh;
mod release;
mod remove;
#[cfg(feature = "serde")]
mod save;
mod settle;
mod shrink;
mod survey;
mod sweep;
mod tenancy;
mod turn;
mod write;

use std::sync::Arc;

use budget::Budget;
pub(crate) use launch::{BackgroundThreads, Settings};
pub(crate) use load::{Begun, Lead};
pub(crate) use offer::{Expiry, Offer, Weigher};
pub(crate) use outbox::Listener;
use outbox::PendingCallbacks;
pub(crate) use read::Access;
pub(crate) use refresh::{Crew, Plan, Worker};
#[cfg(feature = "serde")]
pub(crate) use save::Standing;
pub(crate) use survey::{End, Walk};
pub(crate) use tenancy::{Account, Tenancy};
use turn::Turn;
pub(crate) use write::Change;

use crate::callback::Callbacks;
use crate::expiry::{Moment, Span, TimeSource};
use crate::index::{self, Index};
use crate::node::Node;
use crate::policy::Steering;
use crate::reclaim::Scope;

use crate::shard::Shards;
use crate::stats::{Counters, Event};
use crate::sweeper::SweepSignal;
use crate::sync::{AtomicBool, AtomicU64, Mutex, Relaxed, Striped, advisory};

pub(crate) type View<'s, K, V> = index::View<'s, Node<K, V>>;
pub(crate) type LastingView<'s, K, V> = index::LastingView<'s, Node<K, V>>;
pub(crate) type Sight<'p, K, V> = index::Sight<'p, Node<K, V>>;
pub(crate) type Found<'p, K, V> = index::Found<'p, Node<K, V>>;

pub(crate) struct Store<K, V> {
    index: Index<Node<K, V>>,
    counters: Option<Counters>,
    time: TimeSource,
    time_to_live: AtomicU64,
    time_to_idle: Span,
    /// Whether any entry has had a deadline, or gets one by default. Until then no write reads the clock.
    timed: AtomicBool,
    weigher: Option<Weigher<K, V>>,
    expiry: Option<Expiry<K, V>>,
    listener: Option<Listener<K, V>>,
    callbacks: Callbacks<PendingCallbacks<K, V>>,
    refresh: Option<Arc<Crew<K, V>>>,
    name: Option<String>,
    is_map: bool,
    tenancy: Option<Tenancy<K, V>>,
    /// How many shards have values that readers held up. It stays zero if there is a sweeper.
    backlogged_shards: advisory::AtomicI64,
    /// How many nodes are in the index but not in the budget: placeholders, and some of a map's.
    uncharged: Striped<advisory::AtomicI64>,
    signal: Arc<SweepSignal>,
    budget: Budget,
    steering: Steering,
    shards: Shards<K, V>,
    upkeep: crossbeam_utils::CachePadded<Upkeep>,
}

/// State that only rare paths write.
#[derive(Default)]
struct Upkeep {
    /// Held for a whole sweep, so that `run_pending_tasks` can wait for one that is under way.
    sweeping: Mutex<()>,
    /// The shards on which the compaction of tickets and of timers goes on.
    compacting: [advisory::AtomicUsize; 2],
    /// The hash at which the next search of the index for a victim starts.
    hand: advisory::AtomicU64,
}

impl<K, V> Store<K, V> {
    fn new(settings: Settings<K, V>, signal: Arc<SweepSignal>) -> Self {
        let most_entries =
            settings.capacity.map_or(usize::MAX, |most| most.try_into().unwrap_or(usize::MAX));
        Self {
            index: Index::new(settings.initial_entries.min(most_entries)),
            counters: settings
                .record_stats
                .then(|| Counters::new(settings.name.as_deref(), &signal)),
            time: settings.time,
            time_to_live: AtomicU64::new(settings.time_to_live.0),
            time_to_idle: settings.time_to_idle,
            timed: AtomicBool::new(
                settings.time_to_live != Span::FOREVER
                    || settings.time_to_idle != Span::FOREVER
                    || settings.expiry.is_some()
                    || settings.refresh.is_some(),
            ),
            listener: settings.listener,
            callbacks: Callbacks::default(),
            backlogged_shards: 0.into(),
            is_map: settings.is_map,
            signal,
            budget: Budget::new(
                settings.capacity,
                settings.is_weighed_outside || settings.weigher.is_some(),
            ),
            weigher: settings.weigher,
            expiry: settings.expiry,
            refresh: settings.refresh,
            name: settings.name,
            tenancy: settings.tenancy,
            uncharged: Striped::new(16),
            steering: Steering::new(settings.policy),
            shards: Shards::new(settings.shards),
            upkeep: Default::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn view(&self, scope: Scope) -> View<'_, K, V> {
        self.index.view(scope)
    }

    #[inline(always)]
    pub(crate) fn try_view(&self, scope: Scope) -> Option<View<'_, K, V>> {
        self.index.try_view(scope)
    }

    #[inline]
    pub(crate) fn lasting_view(&self) -> LastingView<'_, K, V> {
        self.index.lasting_view()
    }

    pub(crate) fn len(&self) -> usize {
        self.budget.len()
    }

    /// All that the table must hold.
    pub(crate) fn nodes(&self) -> usize {
        self.len()
            + self.uncharged.iter().map(|nodes| nodes.load(Relaxed)).sum::<i64>().max(0) as usize
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    #[inline(always)]
    fn count(&self, event: Event) {
        if let Some(counters) = &self.counters {
            counters.add(event, 1);
        }
    }

    pub(crate) fn weight(&self) -> u64 {
        self.budget.weight()
    }

    pub(crate) fn capacity(&self) -> Option<u64> {
        self.budget.capacity()
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.shards.configured()
    }

    #[inline]
    pub(crate) fn time_to_live(&self) -> Span {
        Span(self.time_to_live.load(Relaxed))
    }

    pub(crate) fn set_time_to_live(&self, span: Span) {
        self.timed.fetch_or(span != Span::FOREVER, Relaxed);
        self.time_to_live.store(span.0, Relaxed);
    }

    /// The time, for judging entries that a turn comes across. It is not read if none has a deadline.
    #[inline(always)]
    fn now_if_timed(&self) -> Moment {
        if self.timed.load(Relaxed) { self.time.now() } else { Moment::START }
    }

    /// The time, for giving an entry a deadline.
    #[inline]
    fn now_for_deadline(&self) -> Moment {
        if !self.timed.load(Relaxed) {
            self.timed.store(true, Relaxed);
        }
        self.time.now()
    }
}

impl<K, V> Drop for Store<K, V> {
    fn drop(&mut self) {
        #[cfg(feature = "metrics")]
        self.report_last_metrics();
        for shard in self.shards.iter() {
            let mut shard = shard.visit().expect("a claim borrows the store");
            shard.garbage.clear(self.index.domain_mut());
        }
    }
}
