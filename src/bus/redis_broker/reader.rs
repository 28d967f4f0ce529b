//! The thread that waits on the subscribed connection, where a read cannot be called off.

use std::convert::Infallible;
use std::error::Error;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};
use std::{io, thread};

use redis::{Connection, Msg, RedisError};

use super::history::read_notice;
use super::probe::{Prober, is_probe};
use super::settings::Settings;
use crate::bus::message::Refusal;

/// The silence after which the reader pings, unless the time-out is shorter.
const PING_AFTER: Duration = Duration::from_secs(1);
/// How many messages the reader may be ahead. Beyond that they wait in the server, which has its own limit.
const READ_AHEAD: usize = 64;

/// What the reader passes on.
pub(super) enum Heard {
    Message(Msg),
    /// A message that came while a ping was unanswered. A stall is not over until these have been applied.
    Backlog(Msg),
    /// A message that is too large to keep.
    Oversized(Refusal),
    /// The answer to a ping.
    Pong,
    /// Nothing follows this.
    End(End),
}

/// Why the reader has stopped.
pub(super) enum End {
    Failure(RedisError),
    /// A probe was published on another server.
    MissedProbe,
    /// A peer's notice says that it published on another server during this subscription.
    MissedMessages,
    /// The connection's buffer has grown for an oversized message, and no other could take its place.
    Bloated,
    /// Nobody is listening to the reader.
    Abandoned,
}

impl From<RedisError> for End {
    fn from(error: RedisError) -> Self {
        Self::Failure(error)
    }
}

pub(super) fn ping_after(settings: &Settings) -> Duration {
    PING_AFTER.min(settings.timeout)
}

/// Makes another subscription, if it is certain to be on the same server.
pub(super) type Resubscribe = Box<dyn Fn() -> Option<Connection> + Send>;

/// The reader ends by itself after the result is dropped.
pub(super) fn start(
    connection: Connection,
    resubscribe: Resubscribe,
    prober: Arc<Prober>,
    settings: Settings,
) -> io::Result<Receiver<Heard>> {
    let (sender, receiver) = mpsc::sync_channel(READ_AHEAD);
    let subscribed_at = Instant::now();
    let mut reader = Reader {
        connection,
        resubscribe,
        prober,
        settings,
        sender,
        subscribed_at,
        bloated_at: None,
    };
    thread::Builder::new().name("secondhand-read".to_owned()).spawn(move || {
        let Err(end) = reader.run();
        let _ = reader.pass_on(Heard::End(end));
    })?;
    Ok(receiver)
}

struct Reader {
    connection: Connection,
    prober: Arc<Prober>,
    settings: Settings,
    sender: SyncSender<Heard>,
    subscribed_at: Instant,
    resubscribe: Resubscribe,
    /// When the last oversized message came. The `redis` crate keeps its room for as long as the connection lasts.
    bloated_at: Option<Instant>,
}

impl Reader {
    fn run(&mut self) -> Result<Infallible, End> {
        loop {
            self.connection.set_read_timeout(Some(ping_after(&self.settings)))?;
            while !self.prober.is_overdue_at(Instant::now())
                && !self.needs_new_connection()
                && let Some(message) = self.next_message()?
            {
                self.receive(message, Heard::Message)?;
            }
            // The new subscription begins before the ping drains the old one, so no message is missed.
            let renewed = self
                .needs_new_connection()
                .then(|| (self.resubscribe)().ok_or(End::Bloated))
                .transpose()?;
            let pinged_at = Instant::now();
            self.ping()?;
            if let Some(connection) = renewed {
                self.connection = connection;
                self.bloated_at = None;
            }
            if self.prober.is_overdue_at(pinged_at) {
                return Err(End::MissedProbe);
            }
            self.pass_on(Heard::Pong)?;
        }
    }

    fn needs_new_connection(&self) -> bool {
        self.bloated_at.is_some_and(|at| at.elapsed() >= ping_after(&self.settings))
    }

    /// Returns `None` if none comes in time. A signal also ends any read that has a time-out.
    fn next_message(&mut self) -> Result<Option<Msg>, End> {
        // Only `PubSub` can time out without skipping what arrives next. Dropping it would unsubscribe, and it owns
        // no memory while it is used only for this.
        match ManuallyDrop::new(self.connection.as_pubsub()).get_message() {
            Ok(message) => Ok(Some(message)),
            Err(error) if error.is_timeout() || is_interruption(&error) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Passes on all that the server sent before its answer. A refusal is as good an answer as a pong.
    fn ping(&mut self) -> Result<(), End> {
        // After a reply has timed out, the crate skips the next thing that arrives, which may be a message. So one ping
        // waits out the whole stall.
        let longest_stall = self.settings.stall_timeout.max(self.settings.timeout);
        self.connection.set_read_timeout(Some(longest_stall))?;
        self.connection.send_packed_command(&redis::cmd("PING").get_packed_command())?;
        while let Some(message) = Msg::from_owned_value(self.connection.recv_response()?) {
            self.receive(message, Heard::Backlog)?;
        }
        Ok(())
    }

    /// Acts on a message if it is a probe or a notice, and passes it on.
    fn receive(&mut self, message: Msg, pass_on_as: fn(Msg) -> Heard) -> Result<(), End> {
        let payload = message.get_payload_bytes();
        if let Some(refusal) = Refusal::if_oversized(payload) {
            drop(message);
            self.bloated_at = Some(Instant::now());
            return self.pass_on(Heard::Oversized(refusal));
        }
        if is_probe(payload) {
            self.prober.hear(payload);
        }
        if read_notice(payload).is_some_and(|age| age < self.subscribed_at.elapsed()) {
            return Err(End::MissedMessages);
        }
        self.pass_on(pass_on_as(message))
    }

    fn pass_on(&self, heard: Heard) -> Result<(), End> {
        self.sender.send(heard).map_err(|_| End::Abandoned)
    }
}

fn is_interruption(error: &RedisError) -> bool {
    let source =
        error.source().and_then(|source| source.downcast_ref::<Arc<dyn Error + Send + Sync>>());
    let cause = source.and_then(|source| source.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::Interrupted)
}
