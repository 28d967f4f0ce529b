//! The state that one layer's services share.

use std::sync::Arc;

use http::Response;

use super::body::{BodyBudget, CacheBody};
use super::config::Config;
use super::family::Family;
use super::request::CacheRequest;
use super::respond::{self, CacheStatus};
use super::stats::{Counters, Event};
use super::storage::{Storage, Stored};
use crate::expiry::Moment;

/// It is aligned so that cloning a service does not write a line that every request reads.
#[repr(align(128))]
pub(super) struct State {
    pub(super) config: Config,
    pub(super) counters: Arc<Counters>,
    pub(super) storage: Arc<Storage>,
    pub(super) budget: Arc<BodyBudget>,
    pub(super) family: Arc<Family>,
}

impl State {
    pub(super) fn new(config: Config, family: Arc<Family>) -> Arc<Self> {
        let counters = Arc::new(Counters::new());
        let storage = Arc::new(Storage::new(&config, &counters));
        let budget = BodyBudget::new(config.max_bytes);
        let state = Arc::new(Self { config, counters, storage, budget, family });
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
