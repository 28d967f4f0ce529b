//! Telling servers apart by what they say of themselves, since one address can lead to several and several to one.

use redis::{FromRedisValue, InfoDict, Value};

/// It is empty if the user may not send `INFO`.
#[derive(Clone, Default)]
pub(super) struct Identity {
    /// A server draws this at random when it starts.
    run_id: Option<String>,
    is_in_cluster: bool,
}

/// Whether what is published on one connection reaches a subscriber on another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Likeness {
    Same,
    Different,
    /// Only a probe can tell.
    Unknown,
}

impl Identity {
    /// Reads the reply to `INFO server`.
    pub(super) fn read(reply: Value) -> Self {
        let Ok(info) = InfoDict::from_redis_value(reply) else { return Self::default() };
        // Valkey has its own name for the field.
        let mode: Option<String> = info.get("redis_mode").or_else(|| info.get("server_mode"));
        Self { run_id: info.get("run_id"), is_in_cluster: mode.as_deref() == Some("cluster") }
    }

    /// Whether a comparison with another server of the same settings can be `Unknown`.
    pub(super) fn needs_probes(&self) -> bool {
        self.run_id.is_none() || self.is_in_cluster
    }

    pub(super) fn compare(&self, other: &Self) -> Likeness {
        match (&self.run_id, &other.run_id) {
            (Some(ours), Some(theirs)) if ours == theirs => Likeness::Same,
            // One address may stand for all the nodes of a cluster, which forward messages to each other.
            (Some(_), Some(_)) if self.is_in_cluster && other.is_in_cluster => Likeness::Unknown,
            (Some(_), Some(_)) => Likeness::Different,
            _ => Likeness::Unknown,
        }
    }
}
