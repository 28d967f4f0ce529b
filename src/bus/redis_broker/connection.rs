//! One blocking connection to one server, and asking that server whether it is a primary.

use std::collections::HashMap;
use std::time::Duration;

use redis::{
    Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, InfoDict, Pipeline, RedisError,
    RedisResult, Value,
};
use rustls::crypto::CryptoProvider;

/// The longest chain of replicas that is followed to its primary.
const MAX_REPLICA_CHAIN: usize = 4;

/// Why a server cannot be used.
pub(super) struct Failure {
    pub(super) kind: FailureKind,
    /// It names the server, and holds no password.
    pub(super) message: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FailureKind {
    /// The server is a replica, so what is published there reaches only its own subscribers.
    Replica,
    TimedOut,
    Other,
}

impl Failure {
    pub(super) fn new(kind: FailureKind, server: &ConnectionInfo, why: &str) -> Self {
        let why = without_password(why.to_owned(), server);
        Self { kind, message: format!("Redis at {}: {why}", server.addr()) }
    }

    pub(super) fn of(error: &RedisError, server: &ConnectionInfo) -> Self {
        if error.is_timeout() {
            Self::new(FailureKind::TimedOut, server, "no answer in time")
        } else {
            Self::new(FailureKind::Other, server, &error.to_string())
        }
    }
}

pub(super) fn without_password(mut text: String, server: &ConnectionInfo) -> String {
    let Some(password) = server.redis_settings().password() else { return text };
    // A server that does not know a command quotes the start of its arguments.
    text.truncate(text.find(", with args").unwrap_or(text.len()));
    text.replace(password, "***")
}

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

/// The command that tells a server's role. Any user may send `HELLO`, but it needs Redis 6.2.
#[derive(Clone, Copy)]
enum RoleCommand {
    Hello,
    Role,
}

impl RoleCommand {
    fn command(self) -> Cmd {
        redis::cmd(match self {
            Self::Hello => "HELLO",
            Self::Role => "ROLE",
        })
    }

    /// A replica in a cluster does not count, since it forwards what is published to the other nodes.
    fn says_replica(self, reply: Value) -> bool {
        let is = |value: Option<&Value>, expected: &str| {
            value.is_some_and(|value| {
                String::from_redis_value_ref(value).is_ok_and(|text| text == expected)
            })
        };
        match self {
            Self::Hello => HashMap::<String, Value>::from_redis_value(reply).is_ok_and(|fields| {
                is(fields.get("role"), "replica") && !is(fields.get("mode"), "cluster")
            }),
            Self::Role => is(reply.as_sequence().and_then(<[Value]>::first), "slave"),
        }
    }
}

/// A connection for commands, to a server that was a primary when it last answered.
pub(super) struct PrimaryConnection {
    connection: redis::Connection,
    pub(super) server: ConnectionInfo,
    /// Tells apart the servers that have had one address, if we may ask for it.
    pub(super) run_id: Option<String>,
    /// `None` if the server will not say, and so is taken to be a primary.
    role_command: Option<RoleCommand>,
}

impl PrimaryConnection {
    /// Connects to `server` or, if that is a replica, to its primary.
    pub(super) fn open(server: &ConnectionInfo, timeout: Duration) -> Result<Self, Failure> {
        let mut next = server.clone();
        for step in 0..MAX_REPLICA_CHAIN {
            let failure = |error| match Failure::of(&error, &next).message {
                cause if step > 0 => {
                    let why = format!("it is a replica, and its primary cannot be used: {cause}");
                    Failure::new(FailureKind::Replica, server, &why)
                }
                _ => Failure::of(&error, server),
            };
            let (mut opened, is_replica) = Self::open_any(&next, timeout).map_err(failure)?;
            if !is_replica {
                return Ok(opened);
            }
            next = opened.find_its_primary().map_err(|error| {
                let why = format!("it is a replica, and `ROLE` does not name its primary: {error}");
                Failure::new(FailureKind::Replica, &next, &why)
            })?;
        }
        Err(Failure::new(FailureKind::Replica, server, "it is a replica, and has no primary"))
    }

    /// Also returns whether the server is a replica.
    fn open_any(server: &ConnectionInfo, timeout: Duration) -> RedisResult<(Self, bool)> {
        let connection = connect(server, timeout)?;
        let mut opened =
            Self { connection, server: server.clone(), run_id: None, role_command: None };
        let info = opened.ask(redis::cmd("INFO").arg("server"))?;
        opened.run_id = info.and_then(|info| InfoDict::from_redis_value(info).ok()?.get("run_id"));
        for role_command in [RoleCommand::Hello, RoleCommand::Role] {
            if let Some(reply) = opened.ask(&role_command.command())? {
                opened.role_command = Some(role_command);
                return Ok((opened, role_command.says_replica(reply)));
            }
        }
        Ok((opened, false))
    }

    /// The reply to a command, or `None` if the server refuses it.
    fn ask(&mut self, command: &Cmd) -> RedisResult<Option<Value>> {
        self.connection.send_packed_command(&command.get_packed_command())?;
        Ok(self.connection.recv_response()?.extract_error().ok())
    }

    fn find_its_primary(&mut self) -> RedisResult<ConnectionInfo> {
        let (_, host, port, _, _): (Value, String, u16, Value, Value) =
            redis::cmd("ROLE").query(&mut self.connection)?;
        Ok(server_at(&self.server, host, port))
    }

    /// Publishes any number of messages, and checks that the server is still a primary after them.
    /// After a failure the connection may be out of step, and must be dropped.
    pub(super) fn publish(&mut self, channel: &str, messages: &[String]) -> Result<(), Failure> {
        let mut pipeline = Pipeline::new();
        messages.iter().for_each(|message| _ = pipeline.publish(channel, message));
        self.role_command.map(|role_command| pipeline.add_command(role_command.command()));
        let last_reply = request(&mut self.connection, &pipeline)
            .map_err(|error| Failure::of(&error, &self.server))?;
        if self.role_command.is_some_and(|role_command| role_command.says_replica(last_reply)) {
            return Err(Failure::new(
                FailureKind::Replica,
                &self.server,
                "it has become a replica",
            ));
        }
        Ok(())
    }
}

/// Sends commands, and returns the last reply or the first error. The crate's own `subscribe` ignores a refusal, and
/// its pipeline waits out a time-out for each command.
pub(super) fn request(
    connection: &mut redis::Connection,
    commands: &Pipeline,
) -> RedisResult<Value> {
    if !commands.is_empty() {
        connection.send_packed_command(&commands.get_packed_pipeline())?;
    }
    (0..commands.len()).try_fold(Value::Nil, |_, _| connection.recv_response()?.extract_error())
}
