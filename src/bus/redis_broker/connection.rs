//! One blocking connection to a primary, reached from an address that may lead to a replica.

use std::time::{Duration, Instant};

use redis::{Client, Cmd, ConnectionAddr, ConnectionInfo, Pipeline, RedisResult, Value};
use rustls::crypto::CryptoProvider;

use super::failure::{Failure, FailureKind};
use super::identity::Identity;
use super::role::{HostAndPort, Role, RoleCommand};

/// The longest chain of replicas that is followed to its primary.
const MAX_REPLICA_CHAIN: usize = 4;
/// How many times an address is tried while it leads to a replica whose primary is out of reach.
const MAX_DIALS: usize = 3;

/// Another server, to be reached with the same credentials and TLS settings as `template`.
pub(super) fn server_at(template: &ConnectionInfo, host: String, port: u16) -> ConnectionInfo {
    template.clone().set_addr(match template.addr().clone() {
        ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
            ConnectionAddr::TcpTls { host, port, insecure, tls_params }
        }
        _ => ConnectionAddr::Tcp(host, port),
    })
}

/// Without a default provider, rustls panics in a program that has two.
pub(super) fn prepare_tls(server: &ConnectionInfo) {
    if matches!(server.addr(), ConnectionAddr::TcpTls { .. })
        && CryptoProvider::get_default().is_none()
    {
        #[allow(
            deprecated,
            reason = "aws-lc takes minutes to build, and a user can install it first"
        )]
        // Losing a race to set it is fine.
        let _ = rustls::crypto::ring::default_provider().install_default();
    }
}

pub(super) fn connect(
    server: &ConnectionInfo,
    timeout: Duration,
) -> RedisResult<redis::Connection> {
    prepare_tls(server);
    let connection = Client::open(server.clone())?.get_connection_with_timeout(timeout)?;
    connection.set_read_timeout(Some(timeout))?;
    connection.set_write_timeout(Some(timeout))?;
    Ok(connection)
}

/// A connection to a server that was a primary when it last answered.
pub(super) struct PrimaryConnection {
    connection: redis::Connection,
    /// The address that was dialled.
    pub(super) server: ConnectionInfo,
    pub(super) identity: Identity,
    pub(super) opened_at: Instant,
    /// `None` if the server will not say, and so is taken to be a primary.
    role_command: Option<RoleCommand>,
}

impl PrimaryConnection {
    /// Connects to `server` or, if that is a replica, to its primary. One address may stand for both, so a replica
    /// that leads nowhere is a reason to dial again.
    pub(super) fn open(server: &ConnectionInfo, timeout: Duration) -> Result<Self, Failure> {
        for _ in 1..MAX_DIALS {
            match Self::follow_replicas(server, timeout) {
                Err(failure) if failure.kind == FailureKind::Replica => {}
                outcome => return outcome,
            }
        }
        Self::follow_replicas(server, timeout)
    }

    fn follow_replicas(server: &ConnectionInfo, timeout: Duration) -> Result<Self, Failure> {
        let dead_end = |why: &str| {
            Failure::new(FailureKind::Replica, server, &format!("it is a replica, and {why}"))
        };
        let (mut opened, mut role) = Self::open_any(server, timeout)?;
        for _ in 0..MAX_REPLICA_CHAIN {
            let Role::Replica { primary } = role else { return Ok(opened) };
            let HostAndPort { host, port } =
                primary.ok_or_else(|| dead_end("neither `ROLE` nor `INFO` names its primary"))?;
            (opened, role) =
                Self::open_any(&server_at(server, host, port), timeout).map_err(|failure| {
                    dead_end(&format!("its primary cannot be used: {}", failure.message))
                })?;
        }
        Err(dead_end("has no primary"))
    }

    fn open_any(server: &ConnectionInfo, timeout: Duration) -> Result<(Self, Role), Failure> {
        let mut opened = Self {
            connection: connect(server, timeout).map_err(|error| Failure::of(&error, server))?,
            server: server.clone(),
            identity: Identity::default(),
            opened_at: Instant::now(),
            role_command: None,
        };
        if let Some(reply) = opened.ask(redis::cmd("INFO").arg("server"))? {
            opened.identity = Identity::read(reply);
        }
        let role = opened.find_role()?;
        Ok((opened, role))
    }

    /// Tries each command until one says that the server is a primary, or names the primary.
    fn find_role(&mut self) -> Result<Role, Failure> {
        let mut role = Role::Primary;
        for role_command in RoleCommand::ALL {
            let Some(reply) = self.ask(&role_command.command())? else { continue };
            self.role_command = Some(role_command);
            role = role_command.read(reply);
            if !matches!(role, Role::Replica { primary: None }) {
                break;
            }
        }
        Ok(role)
    }

    /// The reply to a command that carries no key, or `None` if the server does not allow the command.
    pub(super) fn ask(&mut self, command: &Cmd) -> Result<Option<Value>, Failure> {
        match self.request(Pipeline::new().add_command(command.clone())) {
            Ok(reply) => Ok(Some(reply)),
            Err(error) => match error.code() {
                // These refusals say nothing about the command.
                None | Some("BUSY" | "NOAUTH") => Err(Failure::of(&error, &self.server)),
                Some(_) => Ok(None),
            },
        }
    }

    /// Publishes any number of messages, and checks that the server is still a primary after them.
    /// After a failure the connection may be out of step, and must be dropped.
    pub(super) fn publish(&mut self, channel: &str, messages: &[String]) -> Result<(), Failure> {
        let mut pipeline = Pipeline::new();
        for message in messages {
            pipeline.publish(channel, message);
        }
        if let Some(role_command) = self.role_command {
            pipeline.add_command(role_command.command());
        }
        let last_reply = self
            .request(&pipeline)
            .map_err(|error| Failure::of_refusal("publish", &error, &self.server))?;
        match self.role_command.map(|role_command| role_command.read(last_reply)) {
            Some(Role::Replica { .. }) => {
                Err(Failure::new(FailureKind::Replica, &self.server, "it has become a replica"))
            }
            Some(Role::Primary) | None => Ok(()),
        }
    }

    /// Returns the connection, on which messages may arrive from now on.
    pub(super) fn subscribe(mut self, channel: &str) -> Result<redis::Connection, Failure> {
        self.request(Pipeline::new().cmd("SUBSCRIBE").arg(channel))
            .map_err(|error| Failure::of(&error, &self.server))?;
        Ok(self.connection)
    }

    /// Sends commands, and returns the last reply or the first error. The crate's own `subscribe` ignores a refusal,
    /// and its pipeline waits out a time-out for each command.
    fn request(&mut self, commands: &Pipeline) -> RedisResult<Value> {
        if !commands.is_empty() {
            self.connection.send_packed_command(&commands.get_packed_pipeline())?;
        }
        let mut last_reply = Value::Nil;
        for _ in 0..commands.len() {
            last_reply = self.connection.recv_response()?.extract_error()?;
        }
        Ok(last_reply)
    }
}
