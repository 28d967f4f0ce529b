//! The members of a budget, and the changing of their capacities.
//!
//! Capacities change only under the pool's lock, where those that fall do so first. So they never add up to more than the limit.
//! Eviction runs user code, which may call the budget, and so happens outside the lock.

use std::ops::Deref;
use std::sync::{Arc, Weak};

use super::demand::Demand;
use super::ghosts::{Ghosts, SAMPLES_PER_BUDGET};
use super::rebalancer::Rebalancer;
use super::shares::{self, Share, Terms};
use crate::cache::BudgetPlace;
use crate::engine::RawEngine;
use crate::sys::callback;
#[cfg(feature = "metrics")]
use crate::sys::metrics::{Gauge, key};
use crate::sys::sync::{Mutex, MutexGuard, lock, try_lock};

type AnyEngine = Arc<dyn Deref<Target = RawEngine> + Send + Sync>;

pub(super) struct Pool {
    state: Mutex<State>,
    rebalancer: Arc<Rebalancer>,
}

struct State {
    limit: u64,
    /// How many bytes a claim of 1 gets.
    scale: f64,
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
    engine: Weak<dyn Deref<Target = RawEngine> + Send + Sync>,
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
    /// The caller has the pool's lock, and so the cache's place has yet to let go of the engine.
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

    fn note_pins(&mut self) {
        for member in &mut self.members {
            member.share.pinned = member.with_engine(RawEngine::pinned_weight);
        }
    }

    /// Divides the limit again, after a change to it or to the members.
    fn fit(&mut self) {
        self.note_pins();
        let (limit, caches) = (self.limit, self.members.len());
        self.scale = shares::fit(&mut self.shares(), limit);
        self.members
            .iter()
            .for_each(|member| member.ghosts.fit_to(limit, member.share.ceiling, caches));
    }

    fn rebalance(&mut self) {
        let reports = Vec::from_iter(self.members.iter().map(|member| member.ghosts.take_report()));
        let samples: f64 = reports.iter().map(|report| f64::from(report.samples)).sum();
        let (limit, turnovers) = (self.limit, samples / SAMPLES_PER_BUDGET as f64);
        for (member, report) in self.members.iter_mut().zip(reports) {
            let (count, used) = member.with_engine(|engine| (engine.lookups(), engine.weight()));
            let lookups = count.hits.wrapping_add(count.misses);
            let growth = used as f64 - member.share.used as f64;
            member.share.demand.add(
                turnovers,
                &report,
                lookups.saturating_sub(member.lookups),
                growth,
            );
            (member.lookups, member.share.used) = (lookups, used);
        }
        self.note_pins();
        if shares::is_any_below_floor(&self.shares(), limit) {
            self.fit();
        }
        let scale = self.scale;
        shares::trade(&mut self.shares(), limit, scale, turnovers);
    }
}

impl Pool {
    pub(super) fn new(limit: u64) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            let this = Weak::clone(this);
            let rebalancer =
                Rebalancer::new(move || _ = this.upgrade().inspect(|pool| pool.rebalance()));
            Self {
                state: Mutex::new(State { limit, scale: 1.0, members: Vec::new() }),
                rebalancer: Arc::new(rebalancer),
            }
        })
    }

    pub(super) fn new_ghosts(&self) -> Arc<Ghosts> {
        Arc::new(Ghosts::new(Arc::clone(&self.rebalancer)))
    }

    pub(super) fn limit(&self) -> u64 {
        lock(&self.state).limit
    }

    /// Each cache's name and capacity.
    pub(super) fn capacities(&self) -> Vec<(Option<String>, u64)> {
        let name = |member: &Member| member.with_engine(|engine| engine.name().map(str::to_owned));
        lock(&self.state).members.iter().map(|member| (name(member), member.capacity)).collect()
    }

    pub(super) fn set_limit(&self, limit: u64) {
        self.change(|state| state.limit = limit);
    }

    pub(super) fn rebalance(&self) {
        let mut state = lock(&self.state);
        state.rebalance();
        self.reach_targets(state);
    }

    pub(super) fn join(
        self: &Arc<Self>,
        engine: AnyEngine,
        ghosts: Arc<Ghosts>,
        terms: Terms,
        ceiling: u64,
    ) -> Place {
        let cache = Arc::new(Link {
            engine: Arc::downgrade(&engine),
            in_use: Mutex::new(Some(Metrics::default())),
        });
        let place = Place { pool: Arc::clone(self), cache, _engine: engine };
        self.change(|state| {
            let claims: f64 = state.members.iter().map(|member| member.share.claim).sum();
            let claim =
                if state.members.is_empty() { 1.0 } else { claims / state.members.len() as f64 };
            let share = Share {
                terms,
                ceiling,
                used: 0,
                pinned: 0,
                demand: Demand::default(),
                target: 0,
                claim,
            };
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

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        state.fit();
        self.reach_targets(state);
    }

    /// Brings each capacity to its target. Those that rise wait for the others to evict.
    fn reach_targets(&self, mut state: MutexGuard<'_, State>) {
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
    /// The engine lives for as long as it is a member.
    _engine: AnyEngine,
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
