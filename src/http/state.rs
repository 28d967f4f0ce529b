//! The state that one layer's services share, and the *family* of states that come from one call of `CacheLayer::new`.
//!
//! A setting makes a new [`State`] with responses of its own, since what one layer's rules let in may be wrong under
//! another's. The states stay one family, so that a purge through any of them reaches them all.

use std::collections::BTreeSet;
use std::sync::{Arc, PoisonError, RwLock, Weak};

use http::Response;
use http::request::Parts;

use super::body::{BodyBudget, CacheBody};
use super::config::Config;
use super::request::CacheRequest;
use super::respond::{self, CacheStatus};
use super::spelling::Target;
use super::stats::{Counters, Event, Stats};
use super::storage::{Purge, Sites, Storage, Stored};
use super::timer::Timer;
use crate::sys::time::Moment;

/// It is aligned so that cloning a service does not write a line that every request reads.
#[repr(align(128))]
pub(super) struct State {
    pub(super) config: Config,
    pub(super) counters: Arc<Counters>,
    pub(super) storage: Arc<Storage>,
    pub(super) budget: Arc<BodyBudget>,
    pub(super) timer: Timer,
    pub(super) family: Arc<Family>,
}

impl State {
    pub(super) fn new(config: Config, family: Arc<Family>) -> Arc<Self> {
        let counters = Arc::new(Counters::new());
        let storage = Arc::new(Storage::new(&config, &counters));
        // Stored bodies hold the budget, so it must not hold them.
        let (stored, max_body) = (Arc::downgrade(&storage), config.max_body());
        let budget = BodyBudget::new(move || {
            let capacity = stored.upgrade().map_or(0, |storage| storage.responses.capacity());
            capacity.saturating_add(capacity.max(max_body))
        });
        let timer = Timer::new(config.time.clone());
        let state = Arc::new(Self { config, counters, storage, budget, timer, family });
        state.family.add(&state);
        state
    }

    /// Answers from a stored response that the service has not just confirmed.
    #[inline]
    pub(super) fn serve(
        &self,
        request: &CacheRequest,
        stored: Stored,
        status: CacheStatus,
        now: Moment,
    ) -> Response<CacheBody> {
        if stored.head.is_stale(now) {
            self.counters.count(Event::Stale);
        }
        respond::stored(request, stored, status, now)
    }
}

#[derive(Default)]
pub(super) struct Family(RwLock<Vec<Member>>);

struct Member {
    state: Weak<State>,
    /// A bus's thread purges through this. If it held the last reference to a state, it would drop its own bus.
    storage: Weak<Storage>,
}

impl Family {
    pub(super) fn add(&self, state: &Arc<State>) {
        let mut members = self.0.write().unwrap_or_else(PoisonError::into_inner);
        members.retain(|member| member.state.strong_count() > 0);
        members
            .push(Member { state: Arc::downgrade(state), storage: Arc::downgrade(&state.storage) });
    }

    /// One part of each living member. The lock is released first, since using it may run the user's code.
    fn living<T>(&self, part: impl Fn(&Member) -> &Weak<T>) -> Vec<Arc<T>> {
        let members = self.0.read().unwrap_or_else(PoisonError::into_inner);
        members.iter().filter_map(|member| part(member).upgrade()).collect()
    }

    fn states(&self) -> Vec<Arc<State>> {
        self.living(|member| &member.state)
    }

    /// Purges in this process alone. Returns how many keys had responses.
    pub(super) fn purge_locally(&self, purge: &Purge) -> usize {
        let mut count = 0;
        for storage in self.living(|member| &member.storage) {
            count += storage.purge(purge);
        }
        count
    }

    /// Purges here, and then on each bus that a member is on. Returns how many keys had responses here.
    pub(super) fn purge(&self, purge: &Purge) -> usize {
        let count = self.purge_locally(purge);
        #[cfg(feature = "bus")]
        self.publish(purge);
        count
    }

    #[cfg(feature = "bus")]
    fn publish(&self, purge: &Purge) {
        let states = self.states();
        let mut told = Vec::new();
        for fleet in states.iter().filter_map(|state| state.config.fleet.as_ref()) {
            if !told.contains(&Arc::as_ptr(fleet)) {
                told.push(Arc::as_ptr(fleet));
                fleet.publish(purge);
            }
        }
    }

    /// Purges the target of `request` on these sites, and the key that each member's function gives it.
    pub(super) fn purge_target(&self, sites: &[Sites], request: &Parts) -> usize {
        let mut count = 0;
        for sites in sites {
            count += self.purge(&Purge::Uri(sites.clone(), Target::of(&request.uri)));
        }
        let states = self.states();
        let functions = states.iter().filter_map(|state| state.config.key.as_ref());
        for key in BTreeSet::from_iter(functions.map(|key| key(request))) {
            count += self.purge(&Purge::Key(key));
        }
        count
    }

    pub(super) fn has_key_function(&self) -> bool {
        self.states().iter().any(|state| state.config.key.is_some())
    }

    pub(super) fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        for state in self.states() {
            state.counters.add_to(&mut stats);
            let (entries, bytes) = state.storage.responses.size();
            stats.entries += entries;
            stats.bytes += bytes;
            stats.max_bytes = stats.max_bytes.saturating_add(state.storage.responses.capacity());
        }
        stats
    }
}
