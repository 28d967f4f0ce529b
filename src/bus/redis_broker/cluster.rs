//! Choosing the node of a Redis Cluster on which the fleet meets.
//!
//! A cluster forwards each message to all its nodes, but does not confirm that or try again. So every bus picks the
//! same node: the primary of the channel's hash slot or, while that has failed, of the next slot that has one.

use std::collections::HashSet;
use std::time::Duration;

use redis::cluster::{ClusterClient, ClusterConnection};
use redis::{ConnectionAddr, ConnectionInfo, FromRedisValue, RedisResult, Value};

use super::connection::{connect, prepare_tls, server_at};
use super::failure::{Failure, FailureKind};
use super::url::{self, UrlError};

pub(super) struct ClusterLocator {
    /// It is not empty.
    seeds: Vec<ConnectionInfo>,
    /// The working primaries when they were last listed. The seeds may all have gone since.
    primaries: Vec<ConnectionInfo>,
    /// The reply to `CLUSTER NODES` at that time, which has the id of every node.
    nodes: String,
    /// The `redis` crate keeps this connected to the nodes as they come and go.
    connection: Option<ClusterConnection>,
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
    pub(super) fn new(seeds: Vec<ConnectionInfo>) -> Result<Self, UrlError> {
        ClusterClient::new(seeds.clone()).map_err(|error| url::summary(&error))?;
        Ok(Self { seeds, primaries: Vec::new(), nodes: String::new(), connection: None })
    }

    /// Starts again from the first seed that answers, if its address now leads to another cluster.
    pub(super) fn redial(&mut self, timeout: Duration) {
        for seed in &self.seeds {
            let Ok(ranges) = slots_known_to(seed, timeout) else { continue };
            // A node that has left the cluster, or has yet to join it, knows no slots.
            if ranges.is_empty() {
                continue;
            }
            if !ranges.iter().any(|range| self.nodes.contains(&range.node_id)) {
                self.primaries = vec![seed.clone()];
                self.connection = None;
            }
            return;
        }
    }

    pub(super) fn find_primary(
        &mut self,
        channel: &str,
        timeout: Duration,
    ) -> Result<ConnectionInfo, Failure> {
        self.list_primaries(channel, timeout)
            .map_err(|error| Failure::of(&error, &self.seeds[0]))?;
        let none = || {
            Failure::new(FailureKind::Other, &self.seeds[0], "its cluster has no working primary")
        };
        self.primaries.first().cloned().ok_or_else(none)
    }

    /// Lists them in the order of their slots, starting with the channel's.
    fn list_primaries(&mut self, channel: &str, timeout: Duration) -> RedisResult<()> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(timeout), Ok)?;
        let slot: u16 = redis::cmd("CLUSTER").arg("KEYSLOT").arg(channel).query(&mut connection)?;
        let ranges: Vec<Value> = redis::cmd("CLUSTER").arg("SLOTS").query(&mut connection)?;
        self.nodes = redis::cmd("CLUSTER").arg("NODES").query(&mut connection)?;
        self.connection = Some(connection);
        let mut ranges = Vec::from_iter(ranges.iter().filter_map(SlotRange::parse));
        ranges.retain(|range| !range.has_failed(&self.nodes));
        ranges.sort_by_key(|range| range.last_slot.wrapping_sub(slot));
        let mut seen = HashSet::new();
        ranges.retain(|range| seen.insert(range.node_id.clone()));
        self.primaries = ranges.into_iter().map(|range| range.primary(&self.seeds[0])).collect();
        Ok(())
    }

    fn connect(&self, timeout: Duration) -> RedisResult<ClusterConnection> {
        prepare_tls(&self.seeds[0]);
        let builder = ClusterClient::builder(self.primaries.iter().chain(&self.seeds).cloned())
            .retries(2)
            .max_retry_wait(100)
            .min_retry_wait(10);
        builder.connection_timeout(timeout).response_timeout(timeout).build()?.get_connection()
    }
}

fn slots_known_to(node: &ConnectionInfo, timeout: Duration) -> RedisResult<Vec<SlotRange>> {
    let mut connection = connect(node, timeout)?;
    let ranges: Vec<Value> = redis::cmd("CLUSTER").arg("SLOTS").query(&mut connection)?;
    Ok(ranges.iter().filter_map(SlotRange::parse).collect())
}
