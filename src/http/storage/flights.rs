//! The calls to the service that are under way: who may wait for which, and which may still store.
//!
//! A key's calls share one entry here. Purging a URI, a prefix or a key removes that, and a call stores its response only
//! under the lock of the entry that it joined. Purges by group go in the [`PurgeLog`]. So nothing that was asked for before
//! a purge is stored after it, or given to a later request.
//!
//! A call that is slow cannot be told from one that has hung. So when a call has got no further for its *patience*, one
//! request makes a *backup* call, and the rest wait for whichever answers first. Each backup has four times the patience of
//! the call before it, so the calls grow with the logarithm of the wait, and not with the size of the crowd.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use http::{HeaderName, StatusCode};
use tokio::sync::watch;

use super::index::{Listing, PurgeIndex};
use super::purge::Purge;
use super::purge_log::{LogPosition, PurgeLog};
use super::responses::Stored;
use crate::Cache;
use crate::http::body::Tee;
use crate::http::config::Config;
use crate::http::head::{Head, Reuse};
use crate::http::key::Key;
use crate::http::request::CacheRequest;
use crate::http::resource::Resource;
use crate::http::timer::{Progress, Reading, Timer};
use crate::http::vary::Selector;
use crate::map::Map;
use crate::sys::runtime::until;

/// How many keys are remembered as not worth waiting on, and for how long.
const UNSHARED_KEYS: u64 = 16_384;
const UNSHARED_FOR: Duration = Duration::from_secs(120);
/// The most calls for one key that others may wait for.
const MAX_LEADERS: usize = 1_024;
/// How many times the patience of the call before it a backup has.
pub(in crate::http) const PATIENCE_GROWTH: u32 = 4;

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
    progress: Progress,
    patience: Duration,
    log_position: LogPosition,
    updates: watch::Sender<Update>,
}

impl Leader {
    fn is_pending(&self) -> bool {
        matches!(*self.updates.borrow(), Update::Pending)
    }
}

/// What a request is able to do about other requests for its key.
pub(in crate::http) struct Intent<'a> {
    pub(in crate::http) may_wait: bool,
    pub(in crate::http) may_lead: bool,
    /// The fields by which responses under its key are known to vary.
    pub(in crate::http) varied: &'a [HeaderName],
    /// It makes no backup for a call that has been idle for less than this.
    pub(in crate::http) least_patience: Duration,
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
    progress: Progress,
    /// Present if others may wait for it.
    updates: Option<watch::Sender<Update>>,
}

/// A request that waits for the first of some calls to answer. They go on for as long as it exists.
pub(in crate::http) struct Waiter {
    calls: Vec<(LogPosition, watch::Receiver<Update>)>,
    /// Those of the latest call.
    progress: Progress,
    patience: Duration,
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
        intent: Intent<'_>,
        now: Reading,
    ) -> Role {
        let mut calls = self.calls.entry(key.clone()).or_default();
        let suitable = Vec::from_iter(
            calls
                .leaders
                .iter()
                .filter(|leader| self.may_suit(leader, key, request, intent.varied, now)),
        );
        let is_overdue = |leader: &Leader| {
            leader.progress.idle_at(now) >= leader.patience.max(intent.least_patience)
        };
        let patience = match suitable.last() {
            None => Some(self.max_wait),
            Some(latest) if is_overdue(latest) => {
                Some(latest.patience.saturating_mul(PATIENCE_GROWTH))
            }
            Some(latest) if intent.may_wait => {
                // A body that has stalled is not joined, since there is no way back from it.
                let awaited =
                    suitable.iter().filter(|leader| leader.is_pending() || !is_overdue(leader));
                return Role::Wait(Waiter {
                    calls: awaited
                        .map(|leader| (leader.log_position, leader.updates.subscribe()))
                        .collect(),
                    progress: latest.progress.clone(),
                    patience: latest.patience,
                });
            }
            Some(_) => None,
        };
        let is_personal = request.is_personal();
        let log_position = self.purges.read().position();
        let progress = Progress::new(now);
        let mut updates = None;
        if let Some(patience) =
            patience.filter(|_| intent.may_lead && calls.leaders.len() < MAX_LEADERS)
        {
            calls.leaders.push(Leader {
                selector: Selector::expected(&request.parts, intent.varied.to_vec()),
                is_personal,
                progress: progress.clone(),
                patience,
                log_position,
                updates: updates.insert(watch::Sender::new(Update::Pending)).clone(),
            });
        }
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
            progress,
            updates,
        })
    }

    /// What users are sent is often private, so strangers do not wait for it, nor they for strangers.
    fn may_suit(
        &self,
        leader: &Leader,
        key: &[u8],
        request: &CacheRequest,
        varied: &[HeaderName],
        now: Reading,
    ) -> bool {
        let update = leader.updates.borrow().clone();
        match update.head() {
            Some(head) => {
                head.is_for(request)
                    && head.reuse(request, now.moment) != Reuse::Validate
                    && !self.purges.read().cover(leader.log_position, key, head)
            }
            None => {
                matches!(update, Update::Pending)
                    && leader.is_personal == request.is_personal()
                    && varied.iter().all(|name| leader.selector.varies_by(name))
                    && leader.selector.matches(&request.parts)
            }
        }
    }

    /// Waits for the first update from any of a waiter's calls, or returns `None` when it is time for a backup. A response
    /// that has been purged counts as abandoned.
    pub(in crate::http) async fn wait(
        &self,
        key: &[u8],
        waiter: &mut Waiter,
        timer: &Timer,
    ) -> Option<Update> {
        let next_update =
            async |(log_position, updates): &mut (LogPosition, watch::Receiver<Update>)| {
                let update = updates.wait_for(|update| !matches!(update, Update::Pending)).await;
                let update = update.map_or(Update::Abandoned, |update| update.clone());
                let is_purged =
                    |head: &Arc<Head>| self.purges.read().cover(*log_position, key, head);
                if update.head().is_some_and(is_purged) { Update::Abandoned } else { update }
            };
        let mut waits =
            Vec::from_iter(waiter.calls.iter_mut().map(|call| Box::pin(next_update(call))));
        let first_update = poll_fn(|context| {
            let mut polls = waits.iter_mut().rev().map(|wait| wait.as_mut().poll(context));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        });
        until(timer.sleep_from(waiter.progress.clone(), waiter.patience), first_update).await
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

    pub(in crate::http) fn progress(&self) -> &Progress {
        &self.progress
    }

    /// The channel on which others wait for this call, if they may.
    pub(in crate::http) fn channel(&self) -> Option<&watch::Sender<Update>> {
        self.updates.as_ref()
    }

    pub(in crate::http) fn publish(&self, update: Update) {
        if let Some(updates) = &self.updates {
            updates.send_replace(update);
        }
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
        let last_update = self.channel().map(|updates| updates.borrow().clone());
        self.in_flight.calls.remove_if_mut(&self.key, |_, calls| {
            if Arc::ptr_eq(&calls.token, &self.token) {
                calls.count -= 1;
                let is_ours = |leader: &Leader| {
                    self.channel().is_some_and(|ours| ours.same_channel(&leader.updates))
                };
                if let Some(place) = calls.leaders.iter().position(is_ours) {
                    let ours = calls.leaders.remove(place);
                    // The calls that this one backed up have hung, and must not make later requests more patient.
                    if let Some(Update::Stored(_)) = last_update {
                        calls
                            .leaders
                            .retain(|other| other.patience >= ours.patience || !other.is_pending());
                    }
                }
            }
            calls.count == 0
        });
        if let Some(Update::Pending) = last_update {
            self.publish(if std::thread::panicking() {
                Update::Failed(None)
            } else {
                Update::Abandoned
            });
        }
    }
}
