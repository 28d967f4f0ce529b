//! The requests that wait to be sent, in order, and the leases that this process holds.
//!
//! A request may wake a task when it is dropped, so none is dropped under the lock.

use std::collections::{HashMap, HashSet, VecDeque};
use std::mem;
use std::sync::{Arc, Condvar, PoisonError};
use std::time::{Duration, Instant};

use super::keyspace::Keyspace;
use super::request::{Claim, Echo, Purge, Request, Store, Token};
use super::settings::Settings;
use super::stats::TierStats;
use crate::bus::watched::Watched;

/// Beyond this, each cache's purges become one that clears.
const MAX_PURGE_BYTES: usize = 64 << 20;
/// Beyond this, loaded values are not shared.
const MAX_STORE_BYTES: usize = 64 << 20;
/// Redis does nothing else while it runs a round.
pub(super) const ROUND_REQUESTS: usize = 512;
pub(super) const ROUND_BYTES: usize = 4 << 20;

/// Counts the requests that have joined the back of the queue.
type Number = u64;

pub(super) struct Queued {
    /// It is `None` for one that has gone to the front.
    number: Option<Number>,
    since: Instant,
    pub(super) request: Request,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Health {
    #[default]
    Connecting,
    Working,
    /// Only purges and gaps are queued.
    Failing,
    Closed,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Queued>,
    purge_bytes: usize,
    store_bytes: usize,
    last_number: Number,
    /// Every purge up to this one has been made.
    confirmed: Number,
    /// The messages for purges up to this one may have been sent before the purges were made.
    late: Number,
    health: Health,
    /// With the time at which each was granted.
    leases: HashMap<Token, (Claim, Instant)>,
    stats: TierStats,
}

impl State {
    fn charge(&mut self, request: &Request, apply: fn(usize, usize) -> usize) {
        match request {
            Request::Purge(_) => self.purge_bytes = apply(self.purge_bytes, request.bytes()),
            Request::Store { .. } => self.store_bytes = apply(self.store_bytes, request.bytes()),
            _ => {}
        }
    }

    fn push_back(&mut self, request: Request) {
        self.charge(&request, usize::saturating_add);
        self.last_number += 1;
        self.queue.push_back(Queued {
            number: Some(self.last_number),
            since: Instant::now(),
            request,
        });
    }

    fn push_front(&mut self, queued: Queued) {
        self.charge(&queued.request, usize::saturating_add);
        self.queue.push_front(queued);
    }

    fn remove_unless(&mut self, mut keep: impl FnMut(&mut Request) -> bool) -> Vec<Queued> {
        let mut removed = Vec::new();
        (self.purge_bytes, self.store_bytes) = (0, 0);
        for mut queued in mem::take(&mut self.queue) {
            if keep(&mut queued.request) {
                self.charge(&queued.request, usize::saturating_add);
                self.queue.push_back(queued);
            } else {
                removed.push(queued);
            }
        }
        removed
    }

    /// Each cache's first purge becomes one that clears. That has yet to be made, so it stands for the later ones too.
    fn merge_purges(&mut self) -> Vec<Queued> {
        let mut senders = HashSet::new();
        self.remove_unless(|request| {
            let Request::Purge(purge) = request else { return true };
            (purge.item, purge.echo) = (None, Echo::Always);
            senders.insert(purge.sender.id)
        })
    }

    /// Nothing may be under way.
    fn note_progress(&mut self) {
        let first = self.queue.iter().find_map(|queued| queued.number);
        self.confirmed = first.map_or(self.last_number, |first| first - 1);
    }

    fn is_behind(&self, settings: &Settings) -> bool {
        self.queue.front().is_some_and(|first| first.since.elapsed() > settings.longest_queueing())
    }

    fn accepts_lookups(&self) -> bool {
        matches!(self.health, Health::Connecting | Health::Working)
    }
}

pub(super) struct Backlog {
    /// Those who wait for purges watch this. The worker alone waits on `filled`.
    state: Watched<State>,
    filled: Condvar,
    pub(super) settings: Settings,
}

/// For the caches.
impl Backlog {
    pub(super) fn new(settings: Settings) -> Self {
        Self { state: Watched::default(), filled: Condvar::new(), settings }
    }

    /// Drops the requests if Redis is failing, or is too far behind.
    pub(super) fn push_lookups(&self, lookups: Vec<Request>) {
        let mut state = self.state.lock();
        if state.accepts_lookups() && !state.is_behind(&self.settings) {
            lookups.into_iter().for_each(|lookup| state.push_back(lookup));
            self.filled.notify_one();
        }
    }

    /// Returns false if the queue was full, so that caches are cleared instead.
    pub(super) fn push_purge(&self, purge: Purge) -> bool {
        let mut state = self.state.lock();
        if state.health == Health::Closed {
            return true;
        }
        state.push_back(Request::Purge(purge));
        let merged = (state.purge_bytes > MAX_PURGE_BYTES).then(|| state.merge_purges());
        drop(state);
        self.filled.notify_one();
        merged.is_none()
    }

    /// One that has yet to be sent stands for the later gaps of its cache too.
    pub(super) fn push_gap(&self, keyspace: &Keyspace) {
        let mut state = self.state.lock();
        let is_same =
            |queued: &Queued| matches!(&queued.request, Request::Gap(it) if it == keyspace);
        if state.health != Health::Closed && !state.queue.iter().any(is_same) {
            state.push_back(Request::Gap(keyspace.clone()));
            self.filled.notify_one();
        }
    }

    /// Waits for the purges that are queued, unless Redis is failing or is too far behind. If this returns false, they are
    /// published again when they have been made.
    pub(super) fn settle(&self) -> bool {
        let awaited = self.state.lock().last_number;
        self.state.wait_until(self.settings.longest_queueing(), |state| {
            state.confirmed >= awaited
                || !state.accepts_lookups()
                || state.is_behind(&self.settings)
        });
        let mut state = self.state.lock();
        let is_settled = state.confirmed >= awaited;
        if !is_settled {
            state.late = state.late.max(awaited);
        }
        is_settled
    }

    /// A test of whether all that is queued now has been dealt with.
    fn has_been_confirmed(&self) -> impl Fn(&State) -> bool + use<> {
        let awaited = self.state.lock().last_number;
        self.filled.notify_one();
        move |state| state.confirmed >= awaited
    }

    pub(super) fn flush(&self, timeout: Duration) -> bool {
        self.state.wait_until(timeout, self.has_been_confirmed())
    }

    pub(super) async fn flush_async(&self, timeout: Duration) -> bool {
        self.state.wait_until_async(timeout, self.has_been_confirmed()).await
    }

    pub(super) fn wait_until_working(&self, timeout: Duration) -> bool {
        self.state.wait_until(timeout, |state| state.health == Health::Working)
    }

    pub(super) async fn wait_until_working_async(&self, timeout: Duration) -> bool {
        self.state.wait_until_async(timeout, |state| state.health == Health::Working).await
    }

    pub(super) fn count<T>(&self, count: impl FnOnce(&mut TierStats) -> T) -> T {
        count(&mut self.state.lock().stats)
    }

    pub(super) fn close(&self) {
        let mut dropped = Vec::new();
        self.state.change(|state| {
            state.health = Health::Closed;
            dropped = state.remove_unless(|_| false);
        });
        self.filled.notify_one();
    }
}

/// For the worker.
impl Backlog {
    pub(super) fn health(&self) -> Health {
        self.state.lock().health
    }

    /// Takes the next round, which is empty if nothing comes in time. It is the usual size divided by `shrink`.
    pub(super) fn take_round(&self, timeout: Duration, shrink: usize) -> Vec<Queued> {
        let is_idle = |state: &mut State| state.queue.is_empty() && state.health != Health::Closed;
        let waited = self.filled.wait_timeout_while(self.state.lock(), timeout, is_idle);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let (mut round, mut steps, mut bytes) = (Vec::new(), 0, 0);
        while steps < ROUND_REQUESTS / shrink
            && bytes < ROUND_BYTES / shrink
            && let Some(queued) = state.queue.pop_front()
        {
            state.charge(&queued.request, usize::saturating_sub);
            steps += queued.request.steps();
            bytes += queued.request.bytes();
            round.push(queued);
        }
        round
    }

    /// Ends a round that Redis has answered. `echo` is given each purge that must be published again, before that counts as
    /// confirmed. Each purge comes with whether it removed something.
    pub(super) fn end_round(&self, purges: &[(Queued, bool)], mut echo: impl FnMut(&Purge)) {
        self.state.change(|state| {
            for (Queued { number, request, .. }, is_news) in purges {
                let Request::Purge(purge) = request else { continue };
                let is_needed = match purge.echo {
                    Echo::IfLate => number.is_some_and(|number| number <= state.late),
                    Echo::IfNews => *is_news,
                    Echo::Always => true,
                    Echo::Never => false,
                };
                if is_needed {
                    echo(purge);
                }
            }
            if state.health != Health::Closed {
                state.health = Health::Working;
                state.note_progress();
            }
        });
    }

    /// Ends a round that has failed. Its purges and gaps stay, and every other request is dropped.
    pub(super) fn fail_round(&self, mut round: Vec<Queued>) {
        self.state.change(|state| {
            if state.health != Health::Closed {
                state.health = Health::Failing;
                round.drain(..).rev().for_each(|queued| state.push_front(queued));
                round = state.remove_unless(|request| request.outlasts_failure());
                state.note_progress();
            }
        });
    }

    /// Has these requests go before all others.
    pub(super) fn push_front(&self, requests: Vec<Request>) {
        let mut state = self.state.lock();
        if state.health != Health::Closed {
            for request in requests {
                state.push_front(Queued { number: None, since: Instant::now(), request });
            }
        }
    }

    /// The leases whose age is in this range.
    pub(super) fn leases_aged(&self, ages: std::ops::Range<Duration>) -> Vec<Claim> {
        let state = self.state.lock();
        let held = state.leases.values().filter(|(_, since)| ages.contains(&since.elapsed()));
        held.map(|(claim, _)| claim.clone()).collect()
    }
}

/// The right to store one entry. It is renewed until it is used or dropped.
pub(super) struct Lease {
    backlog: Arc<Backlog>,
    token: Token,
    /// Another version's value, which stays whatever is loaded.
    kept: Option<Token>,
    loaded: Option<Option<Store>>,
    /// Whether another lease is about to end, which will wake the worker for both.
    has_more: bool,
}

impl Lease {
    pub(super) fn new(backlog: Arc<Backlog>, claim: Claim, kept: Option<Token>) -> Self {
        let token = claim.token;
        backlog.state.lock().leases.insert(token, (claim, Instant::now()));
        Self { backlog, token, kept, loaded: None, has_more: false }
    }

    /// Ends a load that has succeeded. If there is nothing to store, the older value goes all the same.
    pub(super) fn end_with(mut self, store: Option<Store>, has_more: bool) {
        (self.loaded, self.has_more) = (Some(store), has_more);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut state = self.backlog.state.lock();
        let Some((claim, _)) = state.leases.remove(&self.token) else { return };
        if state.accepts_lookups() {
            let request = match self.loaded.take() {
                Some(store) => {
                    let store = store.filter(|_| state.store_bytes < MAX_STORE_BYTES);
                    Request::Store { claim, kept: self.kept, store }
                }
                None => Request::Release(claim),
            };
            state.push_back(request);
            if !self.has_more {
                self.backlog.filled.notify_one();
            }
        }
    }
}
