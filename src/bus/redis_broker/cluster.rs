//! Choosing the node of a Redis Cluster on which the fleet meets.
//!
//! A cluster forwards each message to all its nodes, but does not confirm that or try again. So every bus picks the
//! same node: the primary of the channel's hash slot or, while that has failed, of the next slot that has one.

use std::collections::HashSet;
use std::time::Duration;

use redis::{Connection, ConnectionAddr, ConnectionInfo, FromRedisValue, RedisResult, Value};

use super::advisers::Advisers;
use super::connection::{connect, server_at};
use super::failure::{Failure, FailureKind};
use super::url::UrlError;

/// Checks that the nodes of a cluster can all be reached in one way, since those that it names get the first one's settings.
pub(super) fn check_seeds(seeds: &[ConnectionInfo]) -> Result<(), UrlError> {
    fn manner(seed: &ConnectionInfo) -> impl PartialEq {
        let redis = seed.redis_settings();
        (redis.username(), redis.password(), std::mem::discriminant(seed.addr()))
    }
    if seeds.iter().any(|seed| {
        manner(seed) != manner(&seeds[0]) || matches!(seed.addr(), ConnectionAddr::Unix(_))
    }) {
        return Err(UrlError(
            "A cluster's URLs must use TCP, and agree in their credentials and use of TLS"
                .to_owned(),
        ));
    }
    Ok(())
}

pub(super) struct ClusterLocator {
    /// It is not empty.
    seeds: Vec<ConnectionInfo>,
    /// The working primaries when they were last listed. The seeds may all have gone since.
    primaries: Vec<ConnectionInfo>,
    /// The reply to `CLUSTER NODES` at that time, which has the id of every node.
    nodes: String,
    advisers: Advisers,
}

/// One range in the reply to `CLUSTER SLOTS`, with its primary.
struct SlotRange {
    last_slot: u16,
    /// It is empty if the cluster is behind one address.
    host: String,
    port: u16,
    node_id: String,
}

impl SlotRange {
    fn parse(range: &Value) -> Option<Self> {
        let [_, last_slot, primary, ..] = range.as_sequence()? else { return None };
        let [host, port, node_id, ..] = primary.as_sequence()? else { return None };
        Some(Self {
            last_slot: u16::from_redis_value_ref(last_slot).ok()?,
            host: String::from_redis_value_ref(host).unwrap_or_default(),
            port: u16::from_redis_value_ref(port).ok()?,
            node_id: String::from_redis_value_ref(node_id).ok()?,
        })
    }

    fn primary(self, seed: &ConnectionInfo) -> ConnectionInfo {
        match seed.addr() {
            ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. }
                if self.host.is_empty() =>
            {
                server_at(seed, host.clone(), self.port)
            }
            _ => server_at(seed, self.host, self.port),
        }
    }

    /// `nodes` is the reply to `CLUSTER NODES`. Its flag `fail` is agreed by a majority, unlike `fail?`.
    fn has_failed(&self, nodes: &str) -> bool {
        let line = nodes.lines().find(|line| line.starts_with(&self.node_id));
        let flags = line.and_then(|line| line.split(' ').nth(2)).unwrap_or_default();
        flags.split(',').any(|flag| flag == "fail")
    }
}

impl ClusterLocator {
    pub(super) fn new(seeds: Vec<ConnectionInfo>, advisers: Advisers) -> Self {
        Self { seeds, primaries: Vec::new(), nodes: String::new(), advisers }
    }

    /// Starts again from the first seed that answers, if its address now leads to another cluster.
    pub(super) fn redial(&mut self, timeout: Duration) {
        for seed in &self.seeds {
            let Ok(ranges) = connect(seed, timeout).and_then(|mut node| slots_known_to(&mut node))
            else {
                continue;
            };
            // A node that has left the cluster, or has yet to join it, knows no slots.
            if ranges.is_empty() {
                continue;
            }
            if !ranges.iter().any(|range| self.nodes.contains(&range.node_id)) {
                self.primaries = vec![seed.clone()];
                self.advisers.hang_up();
            }
            return;
        }
    }

    pub(super) fn find_primary(
        &mut self,
        channel: &str,
        timeout: Duration,
    ) -> Result<ConnectionInfo, Failure> {
        self.list_primaries(channel, timeout)?;
        let none = || {
            Failure::new(FailureKind::Other, &self.seeds[0], "its cluster has no working primary")
        };
        self.primaries.first().cloned().ok_or_else(none)
    }

    /// Lists them in the order of their slots, starting with the channel's.
    fn list_primaries(&mut self, channel: &str, timeout: Duration) -> Result<(), Failure> {
        let ask = |node: &mut Connection| {
            let slot: u16 = redis::cmd("CLUSTER").arg("KEYSLOT").arg(channel).query(node)?;
            let ranges = slots_known_to(node)?;
            let nodes: String = redis::cmd("CLUSTER").arg("NODES").query(node)?;
            Ok((!ranges.is_empty()).then_some((slot, ranges, nodes)))
        };
        let known = Vec::from_iter(self.primaries.iter().chain(&self.seeds).cloned());
        let (slot, mut ranges);
        (slot, ranges, self.nodes) =
            self.advisers.ask(&known, timeout, "it knows no slots", ask)?;
        ranges.retain(|range| !range.has_failed(&self.nodes));
        ranges.sort_by_key(|range| range.last_slot.wrapping_sub(slot));
        let mut seen = HashSet::new();
        ranges.retain(|range| seen.insert(range.node_id.clone()));
        self.primaries = ranges.into_iter().map(|range| range.primary(&self.seeds[0])).collect();
        Ok(())
    }
}

fn slots_known_to(node: &mut Connection) -> RedisResult<Vec<SlotRange>> {
    let ranges: Vec<Value> = redis::cmd("CLUSTER").arg("SLOTS").query(node)?;
    Ok(ranges.iter().filter_map(SlotRange::parse).collect())
}
