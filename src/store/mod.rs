//! The one way into the cache and the one way out.
//!
//! A write goes through three stages:
//!
//! 1. Pinned, it searches. This is where the user's `Eq`, closures and clock run.
//! 2. In a [`Turn`] on a shard, it changes the index, the budget, the rings and the wheel. No user
//!    code runs, so a turn cannot block, panic or call back in.
//! 3. Unpinned and with no shard, its [`Outbox`](outbox::Outbox) tells the listener what left,
//!    retires those nodes, and drops the ones whose grace period is over.
//!
//! Whoever's exchange unlinks a node owns it, and so reports it exactly once.

mod budget;
mod chores;
mod evict;
mod expire;
mod outbox;
mod read;
mod remove;
mod survey;
mod sweep;
mod turn;
mod write;

use std::sync::Arc;

use budget::Budget;
pub(crate) use read::Access;
pub(crate) use survey::{End, Walk};
use turn::Turn;
pub(crate) use write::Change;

use crate::expiry::{Deadline, Moment, Span, TimeSource};
use crate::index::{self, Index};
use crate::node::{Node, Terms};
use crate::outcome::RemovalCause;
use crate::policy::{Policy, Steering};
use crate::shard::Shards;
use crate::stats::Counters;
use crate::sweeper::Alarm;
use crate::sync::{AtomicBool, AtomicU64, Mutex, Relaxed, advisory};

pub(crate) type View<'s, K, V> = index::View<'s, Node<K, V>>;
pub(crate) type Found<'p, K, V> = index::Found<'p, Node<K, V>>;
pub(crate) type Listener<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;

/// What a store is built from.
pub(crate) struct Settings<K, V> {
    pub(crate) capacity: Option<u64>,
    pub(crate) weighted: bool,
    pub(crate) initial_entries: usize,
    pub(crate) shards: usize,
    pub(crate) policy: Policy,
    pub(crate) time: TimeSource,
    pub(crate) time_to_live: Span,
    pub(crate) time_to_idle: Span,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) record_stats: bool,
}

pub(crate) struct Store<K, V> {
    index: Index<Node<K, V>>,
    counters: Option<Counters>,
    time: TimeSource,
    time_to_live: AtomicU64,
    time_to_idle: Span,
    /// Whether any entry has had a deadline, or gets one by default. Until then no write reads the clock.
    timed: AtomicBool,
    listener: Option<Listener<K, V>>,
    alarm: Arc<Alarm>,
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
    pub(crate) fn new(settings: Settings<K, V>, alarm: Arc<Alarm>) -> Self {
        Self {
            index: Index::new(settings.initial_entries),
            counters: settings.record_stats.then(Counters::new),
            time: settings.time,
            time_to_live: AtomicU64::new(settings.time_to_live.0),
            time_to_idle: settings.time_to_idle,
            timed: AtomicBool::new(
                settings.time_to_live != Span::FOREVER || settings.time_to_idle != Span::FOREVER,
            ),
            listener: settings.listener,
            alarm,
            budget: Budget::new(settings.capacity, settings.weighted),
            steering: Steering::new(settings.policy),
            shards: Shards::new(settings.shards),
            upkeep: Default::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn view(&self) -> View<'_, K, V> {
        self.index.view()
    }

    pub(crate) fn alarm(&self) -> Arc<Alarm> {
        Arc::clone(&self.alarm)
    }

    pub(crate) fn len(&self) -> usize {
        self.budget.len()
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

    /// Whether no entry has had a deadline, and none gets one by default.
    #[inline(always)]
    pub(crate) fn is_timeless(&self) -> bool {
        !self.timed.load(Relaxed)
    }

    /// The terms for a value that is stored now.
    #[inline(always)]
    pub(crate) fn offer(&self, weight: u64, time_to_live: Span, pinned: bool) -> Offer {
        let weight = weight.max(1);
        if time_to_live == Span::FOREVER && self.time_to_idle == Span::FOREVER {
            let (lives_until, idles_until) = (Deadline::NEVER, Deadline::NEVER);
            return Offer {
                terms: Terms { weight, lives_until, idles_until, pinned },
                now: self.now_if_timed(),
            };
        }
        let now = self.now_for_deadline();
        let (lives_until, idles_until) = (now.plus(time_to_live), now.plus(self.time_to_idle));
        Offer { terms: Terms { weight, lives_until, idles_until, pinned }, now }
    }
}

/// The terms of a write, and the time at which they were set.
#[derive(Clone, Copy)]
pub(crate) struct Offer {
    terms: Terms,
    now: Moment,
}

impl Offer {
    const PLAIN: Self = Self {
        terms: Terms {
            weight: 1,
            lives_until: Deadline::NEVER,
            idles_until: Deadline::NEVER,
            pinned: false,
        },
        now: Moment::START,
    };
}

impl<K, V> Drop for Store<K, V> {
    fn drop(&mut self) {
        for shard in self.shards.iter() {
            let mut shard = shard.visit().expect("a claim borrows the store");
            shard.garbage.take_all(self.index.domain_mut()).for_each(drop);
        }
    }
}
