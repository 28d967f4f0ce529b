//! The thread that sends the rounds, renews leases, and tries again while Redis is failing.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::backlog::{Backlog, Health, Queued, ROUND_REQUESTS};
use super::history::History;
use super::keyspace::{Keyspace, Partition};
use super::request::{Echo, Reply, Request};
use super::round::{Replies, Round};
use crate::bus::backoff::Backoff;
use crate::bus::hub::Hub;
use crate::bus::problem::{Problem, ProblemKind};
use crate::bus::redis_broker::ScriptRunner;

/// How often a process that has made purges checks that every partition is still on the same server.
const PROBE_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Worker {
    backlog: Arc<Backlog>,
    hub: Arc<Hub>,
    runner: ScriptRunner,
    /// The keys of the probes.
    keyspace: Keyspace,
    history: History,
    /// The id of each partition's server.
    servers: HashMap<Partition, String>,
    connected_at: Instant,
    probed_at: Instant,
    renewed_at: Instant,
    /// Rounds are smaller after a failure, in case they were too much for Redis to finish in time.
    shrink: usize,
}

impl Worker {
    pub(super) fn new(
        backlog: Arc<Backlog>,
        hub: Arc<Hub>,
        runner: ScriptRunner,
        keyspace: Keyspace,
    ) -> Self {
        let now = Instant::now();
        Self {
            backlog,
            hub,
            runner,
            keyspace,
            history: History::default(),
            servers: HashMap::new(),
            connected_at: now,
            probed_at: now,
            renewed_at: now,
            shrink: 1,
        }
    }

    pub(super) fn run(mut self) {
        let mut backoff = Backoff::FIRST;
        while self.backlog.health() != Health::Closed {
            let Err(why) = self.step() else { continue };
            self.backlog.count(|stats| stats.failures += 1);
            // No lookup waits for this thread now, so the user's function may call the cache.
            let why = format!("the shared tier cannot be used: {why}");
            self.hub.monitor.report(Problem::new(ProblemKind::TierUnavailable, &why));
            backoff.reset_if_steady(mem::replace(&mut self.connected_at, Instant::now()));
            backoff.pause(&self.hub);
        }
    }

    /// Sends one round, or waits a while for one.
    fn step(&mut self) -> Result<(), String> {
        let until_renewal = self.renew_leases();
        let must_probe = self.backlog.health() != Health::Working
            || !self.runner.is_connected()
            || (!self.history.is_empty() && self.probed_at.elapsed() > PROBE_EVERY);
        let round = self
            .backlog
            .take_round(if must_probe { Duration::ZERO } else { until_renewal }, self.shrink);
        if round.is_empty() && !must_probe {
            return Ok(());
        }
        let was_connected = self.runner.is_connected();
        let began = Instant::now();
        let mut sent = self.send(&round, must_probe);
        // A connection that was kept may have been closed as idle, or a slot may have moved.
        if sent.is_err() && was_connected && began.elapsed() < self.backlog.settings.timeout / 2 {
            sent = self.send(&round, true);
        }
        match sent {
            Ok(replies) => {
                self.shrink = (self.shrink * 3 / 4).max(1);
                self.end(round, replies);
            }
            Err(why) => {
                if round.len() > 1 {
                    self.shrink = (self.shrink * 2).min(ROUND_REQUESTS / 16);
                }
                self.backlog.fail_round(round);
                return Err(why);
            }
        }
        Ok(())
    }

    /// Renews the leases that are due, and returns how long it is until the next time.
    fn renew_leases(&mut self) -> Duration {
        let settings = &self.backlog.settings;
        let period = settings.lease / 3;
        if self.renewed_at.elapsed() >= period {
            self.renewed_at = Instant::now();
            let due = self.backlog.leases_aged(period..settings.longest_lease() - settings.lease);
            self.backlog.push_front(due.into_iter().map(Request::Renew).collect());
        }
        period.saturating_sub(self.renewed_at.elapsed()).min(Duration::from_secs(1))
    }

    fn send(&mut self, requests: &[Queued], mut must_probe: bool) -> Result<Replies, String> {
        let settings = self.backlog.settings;
        if !self.runner.is_connected() {
            // Nobody waits for a tier that is failing, so a slow handshake can have its time.
            let is_awaited = self.backlog.health() != Health::Failing;
            let least = if is_awaited { Duration::ZERO } else { self.runner.connect_timeout() };
            self.runner.connect(settings.timeout.max(least))?;
            self.connected_at = Instant::now();
            // Servers that give no id cannot be told from their successors.
            self.servers.values_mut().filter(|id| id.is_empty()).for_each(|id| id.push('?'));
            must_probe = true;
        }
        let mut round = Round::default();
        if must_probe {
            round.probe(&self.keyspace);
        }
        requests.iter().for_each(|queued| round.add(&queued.request));
        self.backlog.count(|stats| stats.round_trips += 1);
        let mut replies =
            round.send(&settings, |calls| self.runner.run(calls, settings.timeout))?;
        if self.has_moved(mem::take(&mut replies.servers)) && !self.history.is_empty() {
            self.backlog.push_front(mem::take(&mut self.history).into_repeats());
            let found =
                replies.in_order.iter_mut().filter(|reply| matches!(reply, Reply::Found(_)));
            found.for_each(|reply| *reply = Reply::Later);
        }
        if must_probe {
            self.probed_at = Instant::now();
            self.history.forget_old();
        }
        Ok(replies)
    }

    fn has_moved(&mut self, servers: Vec<(Partition, String)>) -> bool {
        let mut has_moved = false;
        for (partition, id) in servers {
            has_moved |= self.servers.insert(partition, id.clone()).is_some_and(|last| last != id);
        }
        has_moved
    }

    fn end(&mut self, round: Vec<Queued>, replies: Replies) {
        let count = |is_wanted: fn(&Reply) -> bool| {
            replies.in_order.iter().filter(|reply| is_wanted(reply)).count() as u64
        };
        self.backlog.count(|stats| {
            stats.stores += count(|reply| matches!(reply, Reply::Stored));
            stats.refused += count(|reply| matches!(reply, Reply::Refused));
            stats.damaged += replies.damaged;
        });
        let (mut purges, mut answers) = (Vec::new(), Vec::new());
        for (queued, reply) in round.into_iter().zip(replies.in_order) {
            match queued.request {
                Request::Purge(_) => purges.push((queued, matches!(reply, Reply::News))),
                Request::Get { answer, .. } => answers.push((answer, reply)),
                _ => {}
            }
        }
        self.backlog
            .end_round(&purges, |purge| _ = self.hub.queue.push(&purge.sender, purge.item.clone()));
        answers.into_iter().for_each(|(answer, reply)| answer(reply));
        for (queued, is_news) in purges {
            // Of the nodes that purge for another sender, the one that has news remembers it.
            if let Request::Purge(purge) = queued.request
                && (is_news || purge.echo != Echo::IfNews)
            {
                self.history.record(purge);
            }
        }
    }
}

/// If the thread panics, callers must not wait for it.
impl Drop for Worker {
    fn drop(&mut self) {
        self.backlog.close();
    }
}
