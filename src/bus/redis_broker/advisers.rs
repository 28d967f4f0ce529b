//! Asking the first of several servers that answers, on a connection that is kept.
//!
//! The `redis` crate's clients for sentinels and clusters are not used for this. The first has no time-outs, and the second
//! picks a node at random for each command, so one frozen node could hold up a move for as long as chance has it.

use std::time::Duration;

use redis::{Connection, ConnectionInfo, RedisResult};

use super::connection::connect;
use super::failure::{Failure, FailureKind};

#[derive(Default)]
pub(super) struct Advisers {
    /// The one that answered last.
    kept: Option<Box<(ConnectionInfo, Connection)>>,
}

impl Advisers {
    /// Closes the connection, since its address may now lead to another server.
    pub(super) fn hang_up(&mut self) {
        self.kept = None;
    }

    /// Returns the first answer. `question` gives `None` if a server does not know, which the error puts as `ignorance`.
    pub(super) fn ask<T>(
        &mut self,
        servers: &[ConnectionInfo],
        timeout: Duration,
        ignorance: &str,
        question: impl Fn(&mut Connection) -> RedisResult<Option<T>>,
    ) -> Result<T, Failure> {
        let mut frozen = None;
        if let Some((server, mut connection)) = self.kept.take().map(|kept| *kept) {
            match question(&mut connection) {
                Ok(Some(answer)) => {
                    self.kept = Some(Box::new((server, connection)));
                    return Ok(answer);
                }
                Err(error) if error.is_timeout() => frozen = Some(server),
                _ => {}
            }
        }
        let is_frozen = |server: &&ConnectionInfo| {
            frozen.as_ref().is_some_and(|frozen| frozen.addr() == server.addr())
        };
        let (last, first): (Vec<_>, Vec<_>) = servers.iter().partition(is_frozen);
        let mut failure = None;
        for server in first.into_iter().chain(last) {
            let asked = connect(server, timeout)
                .and_then(|mut connection| Ok((question(&mut connection)?, connection)));
            match asked {
                Ok((Some(answer), connection)) => {
                    self.kept = Some(Box::new((server.clone(), connection)));
                    return Ok(answer);
                }
                Ok((None, _)) => {
                    failure = Some(Failure::new(FailureKind::Other, server, ignorance))
                }
                Err(error) => {
                    failure =
                        Some(Failure { kind: FailureKind::Other, ..Failure::of(&error, server) })
                }
            }
        }
        Err(failure.expect("there is a server"))
    }
}
