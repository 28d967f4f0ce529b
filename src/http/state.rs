//! The state that one layer's services share.

use std::sync::Arc;

use http::Response;
use http::request::Parts;

use super::body::{BodyBudget, CacheBody};
use super::config::Config;
#[cfg(feature = "bus")]
use super::fleet::Fleet;
use super::request::CacheRequest;
use super::respond::{self, CacheStatus};
use super::spelling::Target;
use super::stats::{Counters, Event};
use super::storage::{Purge, Sites, Storage, Stored};
use crate::expiry::Moment;

/// It is aligned so that cloning a service does not write a line that every request reads.
#[repr(align(128))]
pub(super) struct State {
    pub(super) config: Config,
    pub(super) counters: Arc<Counters>,
    pub(super) storage: Arc<Storage>,
    pub(super) budget: Arc<BodyBudget>,
    #[cfg(feature = "bus")]
    fleet: Option<Fleet>,
}

impl State {
    pub(super) fn new(config: Config) -> Arc<Self> {
        let counters = Arc::new(Counters::new());
        let storage = Arc::new(Storage::new(&config, &counters));
        Arc::new(Self {
            #[cfg(feature = "bus")]
            fleet: config.bus.as_ref().map(|bus| Fleet::join(bus, &config.name, &storage)),
            budget: BodyBudget::new(config.max_bytes),
            config,
            counters,
            storage,
        })
    }

    /// Purges here, and then in the rest of the fleet. Returns how many keys had responses here.
    pub(super) fn purge(&self, purge: &Purge) -> usize {
        let count = self.storage.purge(purge);
        #[cfg(feature = "bus")]
        self.fleet.as_ref().inspect(|fleet| fleet.publish(purge));
        count
    }

    /// Purges the target of `request` on these sites, and the key that the user's function gives it.
    pub(super) fn purge_target(&self, sites: &[Sites], request: &Parts) -> usize {
        let mut count = 0;
        for sites in sites {
            count += self.purge(&Purge::Uri(sites.clone(), Target::of(&request.uri)));
        }
        if let Some(key) = &self.config.key {
            count += self.purge(&Purge::Key(key(request)));
        }
        count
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
