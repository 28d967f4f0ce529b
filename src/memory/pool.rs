//! The members of a budget, and the changing of their capacities.
//!
//! Capacities change only under the pool's lock, where those that fall do so first. So they never add up to more than the limit.
//! Eviction runs user code, which may call the budget, and so happens outside the lock.

use std::sync::{Arc, Weak};

use super::demand::Demand;
use super::ghosts::{Ghosts, SAMPLES_PER_BUDGET};
use super::shares::{self, Share, Terms};
use super::waker::Waker;
use crate::cache::BudgetPlace;
use crate::engine::{RawEngine, WeakEngine};
use crate::sys::callback;
#[cfg(feature = "metrics")]
use crate::sys::metrics::{Gauge, key};
use crate::sys::sync::{Mutex, MutexGuard, lock, try_lock};

pub(super) struct Pool {
    state: Mutex<State>,
    waker: Arc<Waker>,
}

struct State {
    limit: u64,
    members: Vec<Member>,
}

struct Member {
    cache: Arc<Link>,
    ghosts: Arc<Ghosts>,
    share: Share,
    capacity: u64,
    lookups: u64,
}

/// The way to one cache.
struct Link {
    engine: WeakEngine,
    /// It is held while the engine is used outside the pool's lock, so that the cache's last handle can wait for that. It is
    /// `None` once the cache has left.
    in_use: Mutex<Option<Metrics>>,
}

#[derive(Default)]
struct Metrics {
    #[cfg(feature = "metrics")]
    share: Option<Gauge>,
}

impl Link {
    /// A callback may be part of the work that has the lock, and so does not wait for it.
    fn lock(&self) -> Option<MutexGuard<'_, Option<Metrics>>> {
        if callback::is_running() { try_lock(&self.in_use) } else { Some(lock(&self.in_use)) }
    }

    /// Evicts down to the capacity, and reports that.
    fn follow_capacity(&self, has_fallen: bool) {
        let Some(mut in_use) = self.lock() else { return };
        let Some((_metrics, engine)) =
            in_use.as_mut().and_then(|metrics| Some((metrics, self.engine.upgrade()?)))
        else {
            return;
        };
        engine.catch_panic(|| {
            if has_fallen {
                engine.shrink_to_capacity();
            }
            #[cfg(feature = "metrics")]
            if let Some(name) = engine.name() {
                let gauge = _metrics.share.get_or_insert_with(|| {
                    Gauge::new(key("secondhand_memory_share_bytes", name, None))
                });
                gauge.set(engine.capacity().unwrap_or(0) as f64);
            }
        });
    }
}

impl Member {
    /// The caller has the pool's lock, and so the cache's handle has yet to let go of the engine.
    fn with_engine<T>(&self, work: impl FnOnce(&RawEngine) -> T) -> T {
        work(&self.cache.engine.upgrade().expect("a cache leaves its budget before it is dropped"))
    }

    fn set_capacity(&mut self, capacity: u64) -> Arc<Link> {
        self.with_engine(|engine| engine.store_capacity(capacity));
        self.capacity = capacity;
        Arc::clone(&self.cache)
    }
}

impl State {
    fn shares(&mut self) -> Vec<&mut Share> {
        self.members.iter_mut().map(|member| &mut member.share).collect()
    }

    /// Adds what has happened to each cache's demand, and returns how many turnovers that was.
    fn observe(&mut self) -> f64 {
        let reports = Vec::from_iter(self.members.iter().map(|member| {
            let mean_weight =
                member.with_engine(|engine| engine.weight() as f64 / engine.len() as f64);
            member.ghosts.take_report(
                if mean_weight > 0.0 { mean_weight } else { f64::INFINITY },
                self.limit,
            )
        }));
        let turnovers = reports.iter().map(|report| f64::from(report.evictions)).sum::<f64>()
            / SAMPLES_PER_BUDGET;
        for (member, report) in self.members.iter_mut().zip(reports) {
            let (count, used, pinned) = member
                .with_engine(|engine| (engine.lookups(), engine.weight(), engine.pinned_weight()));
            let lookups = count.hits.wrapping_add(count.misses);
            let share = &mut member.share;
            share.demand.add(
                turnovers,
                &report,
                lookups.saturating_sub(member.lookups),
                used as f64 - share.used as f64,
            );
            (member.lookups, share.used, share.pinned) = (lookups, used, pinned);
        }
        turnovers
    }
}

impl Pool {
    pub(super) fn new(limit: u64) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = Weak::clone(this);
            let waker = Waker::new(move || _ = this.upgrade().inspect(|pool| pool.rebalance()));
            Self { state: Mutex::new(State { limit, members: Vec::new() }), waker: Arc::new(waker) }
        })
    }

    pub(super) fn new_ghosts(&self) -> Arc<Ghosts> {
        Arc::new(Ghosts::new(Arc::clone(&self.waker)))
    }

    pub(super) fn limit(&self) -> u64 {
        lock(&self.state).limit
    }

    pub(super) fn set_limit(&self, limit: u64) {
        self.change(|state| state.limit = limit);
    }

    pub(super) fn rebalance(&self) {
        self.change(|state| {
            let (turnovers, limit) = (state.observe(), state.limit);
            shares::trade(&mut state.shares(), limit, turnovers);
        });
    }

    pub(super) fn join(
        self: &Arc<Self>,
        engine: WeakEngine,
        ghosts: Arc<Ghosts>,
        terms: Terms,
        ceiling: u64,
    ) -> Place {
        let place = Place {
            pool: Arc::clone(self),
            cache: Arc::new(Link { engine, in_use: Mutex::new(Some(Metrics::default())) }),
        };
        self.change(|state| {
            // Once all have been scaled to fit, this is an equal share.
            let others: u64 = state.members.iter().map(|member| member.share.target).sum();
            let target = others.checked_div(state.members.len() as u64).unwrap_or(state.limit);
            let share =
                Share { terms, ceiling, used: 0, pinned: 0, demand: Demand::default(), target };
            state.members.push(Member {
                cache: Arc::clone(&place.cache),
                ghosts,
                share,
                capacity: 0,
                lookups: 0,
            });
        });
        place
    }

    /// Makes a change, and brings each capacity to its target. Those that rise wait for the others to evict.
    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        let limit = state.limit;
        shares::fit(&mut state.shares(), limit);
        let falling =
            state.members.iter_mut().filter(|member| member.capacity > member.share.target);
        let fallen = Vec::from_iter(falling.map(|member| member.set_capacity(member.share.target)));
        drop(state);
        fallen.iter().for_each(|cache| cache.follow_capacity(true));

        let mut state = lock(&self.state);
        let rising =
            state.members.iter_mut().filter(|member| member.capacity < member.share.target);
        let risen = Vec::from_iter(rising.map(|member| member.set_capacity(member.share.target)));
        drop(state);
        risen.iter().for_each(|cache| cache.follow_capacity(false));
    }
}

pub(super) struct Place {
    pool: Arc<Pool>,
    cache: Arc<Link>,
}

impl BudgetPlace for Place {
    fn set_ceiling(&self, bytes: u64) {
        self.pool.change(|state| {
            let own =
                state.members.iter_mut().filter(|member| Arc::ptr_eq(&member.cache, &self.cache));
            own.for_each(|member| member.share.ceiling = bytes);
        });
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let _metrics = self.cache.lock().and_then(|mut in_use| in_use.take());
        #[cfg(feature = "metrics")]
        if let Some(mut gauge) = _metrics.and_then(|metrics| metrics.share) {
            gauge.set(0.0);
        }
        self.pool.change(|state| {
            state.members.retain(|member| !Arc::ptr_eq(&member.cache, &self.cache))
        });
    }
}
