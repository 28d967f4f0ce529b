//! The calls to the service that are under way: who may wait for which, and which may still store.
//!
//! A key's calls share one entry here. Purging a URI or a key removes that, and a call stores its response only under
//! the lock of the entry that it joined. Other purges go in the [`PurgeLog`]. So nothing that was asked for before a
//! purge is stored after it, or given to a later request.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::StatusCode;
use tokio::sync::watch;

use super::index::{Listing, PurgeIndex};
use super::purge::Purge;
use super::purge_log::{LogPosition, PurgeLog};
use super::responses::{MAX_VARIANTS, Stored};
use crate::Cache;
use crate::http::body::Tee;
use crate::http::config::Config;
use crate::http::head::Head;
use crate::http::key::Key;
use crate::http::request::CacheRequest;
use crate::http::resource::Resource;
use crate::http::vary::Selector;
use crate::map::Map;
use crate::sys::time::Moment;

/// How many keys are remembered as not worth waiting on, and for how long.
const UNSHARED_KEYS: u64 = 16_384;
const UNSHARED_FOR: Duration = Duration::from_secs(120);

/// What a call has for the requests that wait for it.
#[derive(Clone)]
pub(in crate::http) enum Update {
    Pending,
    /// It ended with nothing to share, and one of them may take over.
    Abandoned,
    /// The service answered with this status of an error, or with no response at all.
    Failed(Option<StatusCode>),
    /// They must make their own calls.
    NotShared,
    Stored(Stored),
    Streaming(Arc<Head>, Weak<Tee>),
}

impl Update {
    pub(in crate::http) fn head(&self) -> Option<&Arc<Head>> {
        if let Self::Stored(Stored { head, .. }) | Self::Streaming(head, _) = self {
            Some(head)
        } else {
            None
        }
    }
}

pub(in crate::http) struct InFlight {
    calls: Map<Key, Calls>,
    index: Arc<PurgeIndex>,
    purges: PurgeLog,
    /// Hashes of the keys whose last response could not be shared, with and without credentials.
    unshared: Cache<u64, ()>,
    hasher: RandomState,
    max_wait: Duration,
}

#[derive(Default)]
struct Calls {
    /// Each call holds a clone, and is current for as long as this one is here.
    token: Arc<()>,
    count: usize,
    leaders: Vec<Leader>,
}

/// A call that others may wait for.
struct Leader {
    selector: Selector,
    is_personal: bool,
    began: Instant,
    log_position: LogPosition,
    updates: watch::Sender<Update>,
}

/// What a request is able to do about other requests for its key.
pub(in crate::http) struct Intent {
    pub(in crate::http) may_wait: bool,
    /// If it may lead, the requests that may wait for it.
    pub(in crate::http) leads_for: Option<Selector>,
}

pub(in crate::http) enum Role {
    Call(Flight),
    Wait(Waiter),
}

/// One call to the service, from before it is made until its body has ended.
pub(in crate::http) struct Flight {
    in_flight: Arc<InFlight>,
    key: Key,
    _listing: Listing,
    token: Arc<()>,
    is_personal: bool,
    log_position: LogPosition,
    /// Present if others may wait for it.
    updates: Option<watch::Sender<Update>>,
}

pub(in crate::http) struct Waiter {
    log_position: LogPosition,
    updates: watch::Receiver<Update>,
}

impl InFlight {
    pub(super) fn new(config: &Config, index: Arc<PurgeIndex>) -> Self {
        let unshared = Cache::builder().max_capacity(UNSHARED_KEYS).time_to_live(UNSHARED_FOR);
        let unshared = config.with_clock(unshared).build();
        let max_wait = config.max_wait;
        Self {
            calls: Map::new(),
            index,
            purges: PurgeLog::default(),
            unshared,
            hasher: RandomState::new(),
            max_wait,
        }
    }

    /// Whether the last response for this key could be shared, as far as is known.
    pub(in crate::http) fn is_worth_sharing(&self, key: &[u8], request: &CacheRequest) -> bool {
        self.unshared.get(&self.hasher.hash_one((key, request.is_personal()))).is_none()
    }

    /// Finds a call to wait for, or else begins one.
    pub(in crate::http) fn begin(
        self: &Arc<Self>,
        key: &Key,
        request: &CacheRequest,
        intent: Intent,
        now: Moment,
    ) -> Role {
        let mut calls = self.calls.entry(key.clone()).or_default();
        // A call that seems to have hung keeps its waiters, but gains none.
        let has_hung = |leader: &Leader| {
            matches!(*leader.updates.borrow(), Update::Pending)
                && leader.began.elapsed() > self.max_wait
        };
        calls.leaders.retain(|leader| !has_hung(leader));
        let suitable = calls.leaders.iter().find(|leader| self.may_suit(leader, key, request, now));
        if let Some(leader) = suitable.filter(|_| intent.may_wait) {
            return Role::Wait(Waiter {
                log_position: leader.log_position,
                updates: leader.updates.subscribe(),
            });
        }
        let has_room = suitable.is_none() && calls.leaders.len() < MAX_VARIANTS;
        let is_personal = request.is_personal();
        let log_position = self.purges.read().position();
        let updates = intent.leads_for.filter(|_| has_room).map(|selector| {
            let updates = watch::Sender::new(Update::Pending);
            let began = Instant::now();
            calls.leaders.push(Leader {
                selector,
                is_personal,
                began,
                log_position,
                updates: updates.clone(),
            });
            updates
        });
        calls.count += 1;
        let token = Arc::clone(&calls.token);
        drop(calls);
        Role::Call(Flight {
            in_flight: Arc::clone(self),
            key: key.clone(),
            _listing: self.index.list(key, &Resource::of(&request.parts), &[]),
            token,
            is_personal,
            log_position,
            updates,
        })
    }

    /// What users are sent is often private, so strangers do not wait for it, nor they for strangers.
    fn may_suit(&self, leader: &Leader, key: &[u8], request: &CacheRequest, now: Moment) -> bool {
        let update = leader.updates.borrow().clone();
        match update.head() {
            Some(head) => {
                head.is_for(request)
                    && !head.is_stale(now)
                    && !self.purges.read().cover(leader.log_position, key, head)
            }
            None => {
                matches!(update, Update::Pending)
                    && leader.is_personal == request.is_personal()
                    && leader.selector.matches(&request.parts)
            }
        }
    }

    /// Waits for a call's first update. A response that has been purged counts as abandoned.
    pub(in crate::http) async fn wait(&self, key: &[u8], mut waiter: Waiter) -> Update {
        let update = waiter.updates.wait_for(|update| !matches!(update, Update::Pending)).await;
        let update = update.map_or(Update::Abandoned, |update| update.clone());
        let is_purged = |head: &Arc<Head>| self.purges.read().cover(waiter.log_position, key, head);
        if update.head().is_some_and(is_purged) { Update::Abandoned } else { update }
    }

    /// Keeps out the responses of a key's calls, and lets no later request wait for them.
    pub(super) fn supersede(&self, key: &[u8]) {
        self.calls.remove(key);
    }

    pub(super) fn supersede_all(&self) {
        self.calls.clear();
    }

    /// Keeps out whichever responses on their way `purge` turns out to cover.
    pub(super) fn log(&self, purge: &Purge) {
        self.purges.add(purge.clone());
    }
}

impl Flight {
    pub(in crate::http) fn key(&self) -> &Key {
        &self.key
    }

    /// The channel on which others wait for this call, if they may.
    pub(in crate::http) fn channel(&self) -> Option<&watch::Sender<Update>> {
        self.updates.as_ref()
    }

    pub(in crate::http) fn publish(&self, update: Update) {
        self.updates.as_ref().map(|updates| updates.send_replace(update));
    }

    /// Runs `store`, and holds off purges meanwhile, unless one has covered this response.
    pub(super) fn unless_purged(&self, head: &Head, store: impl FnOnce()) {
        let calls = self.in_flight.calls.get(&self.key);
        let purges = self.in_flight.purges.read();
        let is_current = calls.as_ref().is_some_and(|calls| Arc::ptr_eq(&calls.token, &self.token));
        if is_current && !purges.cover(self.log_position, &self.key, head) {
            store();
        }
    }

    pub(super) fn note_sharing(&self, was_shareable: bool) {
        let InFlight { unshared, hasher, .. } = &*self.in_flight;
        let hash = hasher.hash_one((&self.key[..], self.is_personal));
        if was_shareable {
            unshared.invalidate(&hash);
        } else {
            unshared.insert(hash, ());
        }
    }

    /// Ends a call whose response may not be stored, so that others stop waiting on its key.
    pub(in crate::http) fn end_unshared(self) {
        self.note_sharing(false);
        self.publish(Update::NotShared);
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.in_flight.calls.remove_if_mut(&self.key, |_, calls| {
            if Arc::ptr_eq(&calls.token, &self.token) {
                calls.count -= 1;
                let is_ours = |leader: &Leader| {
                    self.channel().is_some_and(|ours| ours.same_channel(&leader.updates))
                };
                calls.leaders.retain(|leader| !is_ours(leader));
            }
            calls.count == 0
        });
        if self.channel().is_some_and(|updates| matches!(*updates.borrow(), Update::Pending)) {
            self.publish(Update::Abandoned);
        }
    }
}
