//! The three ways to ask a server whether it is a replica, and of whom. Any of them may be forbidden or renamed.

use std::collections::HashMap;

use redis::{Cmd, FromRedisValue, InfoDict, Value};

#[derive(Clone, Copy)]
pub(super) enum RoleCommand {
    /// Any user may send it, but it needs Redis 6.2, and does not name a replica's primary.
    Hello,
    Role,
    Info,
}

pub(super) enum Role {
    Primary,
    Replica { primary: Option<HostAndPort> },
}

pub(super) struct HostAndPort {
    pub(super) host: String,
    pub(super) port: u16,
}

impl RoleCommand {
    /// In the order in which they are tried.
    pub(super) const ALL: [Self; 3] = [Self::Hello, Self::Role, Self::Info];

    pub(super) fn command(self) -> Cmd {
        match self {
            Self::Hello => redis::cmd("HELLO"),
            Self::Role => redis::cmd("ROLE"),
            Self::Info => redis::cmd("INFO").arg("replication").clone(),
        }
    }

    pub(super) fn read(self, reply: Value) -> Role {
        match self {
            Self::Hello => read_hello(reply),
            Self::Role => read_role(&reply),
            Self::Info => read_info(reply),
        }
    }
}

/// A replica in a cluster does not count, since it forwards what is published to the other nodes.
fn read_hello(reply: Value) -> Role {
    let fields = HashMap::<String, Value>::from_redis_value(reply).unwrap_or_default();
    if is_text(fields.get("role"), "replica") && !is_text(fields.get("mode"), "cluster") {
        Role::Replica { primary: None }
    } else {
        Role::Primary
    }
}

fn read_role(reply: &Value) -> Role {
    let fields = reply.as_sequence().unwrap_or_default();
    if !is_text(fields.first(), "slave") {
        return Role::Primary;
    }
    let host = fields.get(1).and_then(|host| String::from_redis_value_ref(host).ok());
    let port = fields.get(2).and_then(|port| u16::from_redis_value_ref(port).ok());
    replica_of(host, port)
}

fn read_info(reply: Value) -> Role {
    match InfoDict::from_redis_value(reply) {
        Ok(info) if is_text(info.find(&"role"), "slave") => {
            replica_of(info.get("master_host"), info.get("master_port"))
        }
        _ => Role::Primary,
    }
}

fn replica_of(host: Option<String>, port: Option<u16>) -> Role {
    Role::Replica { primary: host.zip(port).map(|(host, port)| HostAndPort { host, port }) }
}

fn is_text(value: Option<&Value>, expected: &str) -> bool {
    value
        .is_some_and(|value| String::from_redis_value_ref(value).is_ok_and(|text| text == expected))
}
