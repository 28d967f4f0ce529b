//! Answering one cache's misses from Redis, or finding out who is to load them.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::backlog::{Backlog, Lease, ROUND_REQUESTS};
use super::keyspace::Keyspace;
use super::purges::Suspects;
use super::record::Fault;
use super::request::{Claim, Found, Reply, Request, Token};
use super::stats::TierStats;
use super::values::Values;
use crate::bus::codec::{Codec, WireKey};
use crate::bus::hub::Hub;
use crate::bus::problem::{Problem, ProblemKind};
use crate::loading_cache::{IsUrgent, Query, Settle, ShareLoaded, Tier, Verdict};
use crate::options::WithOptions;
use crate::sys::callback::{catch_panic, run_as_interruption};
use crate::sys::runtime::{delay, until};
use crate::sys::sync::{Relaxed, advisory::AtomicU64};
use crate::sys::time::Span;

/// A key whose lease is held is asked for again after a quarter of the time that it has waited, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// After this many other loads have ended without a value, a process loads the key for itself.
const MAX_HOLDERS: usize = 2;
/// It does the same after this many values that it cannot use.
const MAX_REJECTED: usize = 6;

pub(super) struct Lookups<K, V, S> {
    pub(super) name: String,
    pub(super) backlog: Arc<Backlog>,
    pub(super) hub: Arc<Hub>,
    pub(super) keyspace: Keyspace,
    pub(super) suspects: Arc<Suspects>,
    pub(super) codec: Arc<Codec<K>>,
    pub(super) values: Values<K, V, S>,
    pub(super) built_at: Instant,
    /// The longest that a key waits for other loads, whatever Redis's clock does.
    pub(super) patience: Duration,
    pub(super) times_full: AtomicU64,
}

/// One query that has no verdict yet.
struct Open<K> {
    place: usize,
    query: Query<K>,
    wire_key: WireKey,
    claim: Claim,
    rejected: Vec<Token>,
    /// One of those, which another version of the service can use.
    foreign: Option<Token>,
    /// The loads that it has waited for.
    holders: Vec<Token>,
}

/// A lease is taken up as soon as it is granted, so that it is given back if nobody waits any more.
type LeaseOrReply = Result<Lease, Reply>;

enum Progress<K, V> {
    Settled(Verdict<K, V>),
    AskAgain,
    Wait,
}

impl<K, V, S> Tier<K, V> for Arc<Lookups<K, V, S>>
where
    K: PartialEq + Send + Sync + 'static,
    V: Serialize + DeserializeOwned + Send + Sync + 'static,
    S: Send + Sync + 'static,
{
    fn look_up<'a>(
        &'a self,
        queries: Vec<Query<K>>,
        is_urgent: IsUrgent<'a>,
        settle: Settle<'a, K, V>,
    ) -> Pin<Box<dyn Future<Output = ()> + Send + 'a>> {
        // A blocking caller on a runtime's thread never yields, and so would never get more of tokio's budget.
        Box::pin(tokio::task::unconstrained(self.settle_all(queries, is_urgent, settle)))
    }
}

impl<K, V, S> Lookups<K, V, S>
where
    K: PartialEq + Send + Sync + 'static,
    V: Serialize + DeserializeOwned + Send + Sync + 'static,
    S: Send + Sync + 'static,
{
    async fn settle_all(
        self: &Arc<Self>,
        queries: Vec<Query<K>>,
        is_urgent: IsUrgent<'_>,
        settle: Settle<'_, K, V>,
    ) {
        if self.hub.is_inherited() {
            return settle((0..queries.len()).map(|place| (place, Verdict::Load(None))).collect());
        }
        let began = Instant::now();
        let (mut open, mut bypassed) = (Vec::new(), Vec::new());
        let tokens = Token::random().and_following();
        for ((place, query), token) in queries.into_iter().enumerate().zip(tokens) {
            match self.open(place, query, token) {
                Some(query) => open.push(query),
                None => bypassed.push((place, Verdict::Load(None))),
            }
        }
        self.hand_over(bypassed, settle);
        while !open.is_empty() {
            let mut must_wait = true;
            let mut to_ask = std::mem::take(&mut open).into_iter();
            while to_ask.len() > 0 {
                let asked = Vec::from_iter(to_ask.by_ref().take(ROUND_REQUESTS));
                let asked_at = Instant::now();
                let mut verdicts = Vec::new();
                let (mut answers, settings) = (self.ask(&asked), &self.backlog.settings);
                let mut deadline = delay(settings.longest_queueing() + settings.timeout);
                for (answer, mut query) in answers.iter_mut().zip(asked) {
                    let answer = until(&mut deadline, answer).await.and_then(Result::ok);
                    // A loader that waits for a key has a place, which the holder's own process may be waiting for in turn.
                    let has_waited = |time| began.elapsed() > time;
                    let gives_up = |hash| {
                        has_waited(self.patience) || (has_waited(settings.lease) && is_urgent(hash))
                    };
                    match self.judge(&mut query, answer, asked_at) {
                        Progress::Settled(verdict) => verdicts.push((query.place, verdict)),
                        Progress::Wait if gives_up(query.query.hash) => {
                            verdicts.push((query.place, Verdict::Load(None)))
                        }
                        progress => {
                            must_wait &= matches!(progress, Progress::Wait);
                            open.push(query);
                        }
                    }
                }
                self.hand_over(verdicts, settle);
            }
            if must_wait && !open.is_empty() {
                delay((began.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
            }
        }
    }

    /// Returns `None` for a key that must not be looked up.
    fn open(&self, place: usize, query: Query<K>, token: Token) -> Option<Open<K>> {
        let wire_key = self
            .codec
            .encode(&query.key)
            .ok()
            .filter(|_| !self.suspects.is_changing(query.hash))?;
        let claim =
            Claim { keyspace: self.keyspace.clone(), entry: self.keyspace.entry(&wire_key), token };
        Some(Open {
            place,
            query,
            wire_key,
            claim,
            rejected: Vec::new(),
            foreign: None,
            holders: Vec::new(),
        })
    }

    fn ask(&self, queries: &[Open<K>]) -> Vec<oneshot::Receiver<LeaseOrReply>> {
        let request = |query: &Open<K>| {
            let (sender, receiver) = oneshot::channel();
            let (backlog, claim, kept) =
                (Arc::clone(&self.backlog), query.claim.clone(), query.foreign);
            let answer = Box::new(move |reply| {
                let _ = sender.send(if let Reply::Leased = reply {
                    Ok(Lease::new(backlog, claim, kept))
                } else {
                    Err(reply)
                });
            });
            (
                Request::Get {
                    claim: query.claim.clone(),
                    rejected: query.rejected.clone(),
                    answer,
                },
                receiver,
            )
        };
        let (requests, receivers) = queries.iter().map(request).unzip();
        self.backlog.push_lookups(requests);
        receivers
    }

    fn judge(
        self: &Arc<Self>,
        query: &mut Open<K>,
        answer: Option<LeaseOrReply>,
        asked_at: Instant,
    ) -> Progress<K, V> {
        let bypass = Progress::Settled(Verdict::Load(None));
        match answer {
            Some(Ok(lease)) => {
                Progress::Settled(Verdict::Load(Some(self.share_under(lease, query))))
            }
            Some(Err(Reply::Found(values))) => {
                let is_doubted = |found| self.may_have_missed_a_message(found, asked_at);
                match values.iter().find_map(|found| self.accept(query, found, asked_at)) {
                    Some(value) => Progress::Settled(Verdict::Found(value)),
                    None if query.rejected.len() > MAX_REJECTED => bypass,
                    // Its own value would be doubted, and so must not replace one that others trust.
                    None if !self.hub.subscription.is_live() && values.iter().any(is_doubted) => {
                        bypass
                    }
                    None => Progress::AskAgain,
                }
            }
            Some(Err(Reply::Busy(holder))) => {
                if query.holders.is_empty() {
                    self.backlog.count(|stats| stats.waits += 1);
                }
                if !query.holders.contains(&holder) {
                    query.holders.push(holder);
                }
                if query.holders.len() > MAX_HOLDERS { bypass } else { Progress::Wait }
            }
            Some(Err(Reply::Later)) => Progress::AskAgain,
            Some(Err(Reply::Full)) => {
                if (self.times_full.fetch_add(1, Relaxed) + 1).is_power_of_two() {
                    let why = "the shared tier takes no more values, since Redis has reached its `maxmemory`";
                    self.report_problem(ProblemKind::TierUnavailable, why);
                }
                bypass
            }
            _ => bypass,
        }
    }

    /// Returns the value, or else notes that it is rejected.
    fn accept(
        &self,
        query: &mut Open<K>,
        found: &Found,
        asked_at: Instant,
    ) -> Option<WithOptions<Option<V>>> {
        query.rejected.push(found.token);
        if self.may_have_missed_a_message(found, asked_at) {
            return None;
        }
        let read = || {
            self.values.read(
                (&query.query.key, query.wire_key.get()),
                found,
                asked_at,
                query.query.is_refresh,
            )
        };
        catch_panic(read)
            .unwrap_or_else(|| Err(Fault::Mismatched("reading it panicked".to_owned())))
            .unwrap_or_else(|fault| {
                if !matches!(fault, Fault::Damaged) {
                    query.foreign = Some(found.token);
                }
                self.report("read", fault);
                None
            })
    }

    /// Whether a message from a sender without the tier may have had no receiver to purge this value for it.
    ///
    /// A process that has heard every message since the load began has made those purges itself. Any other relies on the
    /// fleet, unless some process has reported a gap since then.
    fn may_have_missed_a_message(&self, found: &Found, asked_at: Instant) -> bool {
        let age = found.since_lease;
        let began_before = |moment: Instant| age >= asked_at.saturating_duration_since(moment);
        let is_doubted = match self.hub.subscription.doubt() {
            Some(stall_timeout) => {
                let unheard_for = age.min(self.built_at.elapsed());
                found.predates_gap || stall_timeout.limit().is_some_and(|stall| unheard_for > stall)
            }
            None => found.predates_gap && began_before(self.hearing_since()),
        };
        // A replica that has been promoted may lack the record of this process's own gap.
        is_doubted || self.suspects.last_gap().is_some_and(began_before)
    }

    /// When the cache began to hear the bus's present subscription.
    fn hearing_since(&self) -> Instant {
        self.hub.monitor.subscribed_at().map_or(self.built_at, |at| at.max(self.built_at))
    }

    fn share_under(self: &Arc<Self>, lease: Lease, query: &Open<K>) -> ShareLoaded<K, V> {
        let (this, wire_key) = (Arc::clone(self), query.wire_key.clone());
        // What is loaded without a subscription is doubted in the whole fleet, as it is here.
        let (doubt, began) = (self.hub.subscription.doubt().and_then(Span::limit), Instant::now());
        Box::new(move |key, loaded, has_more| {
            let longest_life = doubt.map(|stall| stall.saturating_sub(began.elapsed()));
            let store = this.values.write((key, wire_key.get()), loaded, longest_life);
            let store = store.unwrap_or_else(|fault| {
                this.report("store", fault);
                None
            });
            lease.end_with(store, has_more);
        })
    }

    fn hand_over(&self, verdicts: Vec<(usize, Verdict<K, V>)>, settle: Settle<'_, K, V>) {
        if verdicts.is_empty() {
            return;
        }
        self.backlog.count(|stats| {
            for (_, verdict) in &verdicts {
                *match verdict {
                    Verdict::Found(_) => &mut stats.hits,
                    Verdict::Load(Some(_)) => &mut stats.leases,
                    Verdict::Load(None) => &mut stats.bypassed,
                } += 1;
            }
        });
        settle(verdicts);
    }

    fn report(&self, action: &str, fault: Fault) {
        let (counter, why): (fn(&mut TierStats) -> &mut u64, _) = match fault {
            Fault::Mismatched(why) => (|stats| &mut stats.mismatched, why),
            Fault::Damaged => (|stats| &mut stats.damaged, "it is damaged".to_owned()),
            Fault::Oversized => (
                |stats| &mut stats.oversized,
                format!("it has more than {} bytes", self.values.max_bytes),
            ),
        };
        let count = self.backlog.count(|stats| {
            *counter(stats) += 1;
            *counter(stats)
        });
        if count.is_power_of_two() {
            let why = format!(
                "the cache {:?} cannot {action} a value of its shared tier: {why}",
                self.name
            );
            self.report_problem(ProblemKind::TierValue, &why);
        }
    }

    /// The user's function may ask for a key that this very thread has yet to answer.
    fn report_problem(&self, kind: ProblemKind, why: &str) {
        run_as_interruption(|| self.hub.monitor.report(Problem::new(kind, why)));
    }
}
