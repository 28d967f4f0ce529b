//! The connection on which messages are published, which follows the primary.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use redis::ConnectionInfo;

use super::connection::{Failure, FailureKind, PrimaryConnection};
use super::history::History;
use super::locator::{Locator, Query};
use crate::sync::lock;

/// How many messages are sent again in one request, so that a slow link makes progress within its time-out.
const RESENT_AT_ONCE: usize = 64;

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) channel: String,
    pub(super) timeout: Duration,
    pub(super) stall_timeout: Duration,
}

/// Counts the times that the primary has moved. A subscription is good only within one generation.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Generation(u64);

/// The locks are taken in the order of the fields. The first two are held while the network is waited for.
pub(super) struct Publisher {
    state: Mutex<State>,
    locator: Mutex<Locator>,
    primary: Mutex<Primary>,
}

#[derive(Default)]
struct State {
    connection: Option<PrimaryConnection>,
    history: History,
    /// The generation in which the history was last sent.
    history_sent_in: Generation,
}

/// The server that was last used.
#[derive(Clone, Default)]
struct Primary {
    server: Option<ConnectionInfo>,
    run_id: Option<String>,
    generation: Generation,
}

impl Primary {
    fn is_at(&self, server: &ConnectionInfo) -> bool {
        self.server.as_ref().is_some_and(|ours| ours.addr() == server.addr())
    }
}

impl Publisher {
    pub(super) fn new(locator: Locator) -> Self {
        Self { state: Mutex::default(), locator: Mutex::new(locator), primary: Mutex::default() }
    }

    pub(super) fn generation(&self) -> Generation {
        lock(&self.primary).generation
    }

    pub(super) fn publish(&self, settings: &Settings, messages: &[String]) -> Result<(), Failure> {
        let mut state = lock(&self.state);
        self.send(&mut state, settings, messages)?;
        state.history.record(messages, Instant::now());
        Ok(())
    }

    /// Asks where the primary is, moves there if need be, and returns it.
    pub(super) fn check_primary(
        &self,
        settings: &Settings,
    ) -> Result<(ConnectionInfo, Generation), Failure> {
        let (began, known) = (Instant::now(), lock(&self.primary).clone());
        let found = known.server.is_some().then(|| self.locate(settings).ok()).flatten();
        let mut state = lock(&self.state);
        if found.as_ref().is_some_and(|found| !known.is_at(found))
            && self.generation() == known.generation
        {
            state.connection = None;
            self.end_generation();
        }
        let server = self.send(&mut state, settings, &[])?.server.clone();
        if found.is_some() && self.generation() == known.generation {
            state.history.forget_delivered(began);
        }
        Ok((server, self.generation()))
    }

    fn end_generation(&self) {
        lock(&self.primary).generation.0 += 1;
    }

    fn locate(
        &self,
        Settings { channel, timeout, .. }: &Settings,
    ) -> Result<ConnectionInfo, Failure> {
        let last = lock(&self.primary).server.clone();
        lock(&self.locator).find_primary(&Query {
            channel,
            timeout: *timeout,
            last_primary: last.as_ref(),
        })
    }

    /// A connection that was kept may have been closed as idle, or its server demoted. So if one fails, except by
    /// being slow, a new one is tried at once.
    fn send<'s>(
        &self,
        state: &'s mut State,
        settings: &Settings,
        messages: &[String],
    ) -> Result<&'s PrimaryConnection, Failure> {
        loop {
            let is_new = state.connection.is_none();
            let connection = state.connection.take().map_or_else(|| self.connect(settings), Ok);
            let sent = connection.and_then(|mut connection| {
                self.resend_history(state, &mut connection, settings)?;
                connection.publish(&settings.channel, messages).map(|()| connection)
            });
            let failure = match sent {
                Ok(connection) => return Ok(state.connection.insert(connection)),
                Err(failure) => failure,
            };
            if failure.kind == FailureKind::Replica {
                self.end_generation();
            }
            if is_new || failure.kind == FailureKind::TimedOut {
                return Err(failure);
            }
        }
    }

    /// If nobody can say where the primary is, the last one is used for as long as it says that it is one.
    fn connect(&self, settings: &Settings) -> Result<PrimaryConnection, Failure> {
        let last = |failure| lock(&self.primary).server.clone().ok_or(failure);
        let connection =
            PrimaryConnection::open(&self.locate(settings).or_else(last)?, settings.timeout)?;
        let mut primary = lock(&self.primary);
        // A busy server refuses to give its id, which does not make it another server.
        let ids = primary.run_id.as_ref().zip(connection.run_id.as_ref());
        if !primary.is_at(&connection.server) || ids.is_some_and(|(last, now)| last != now) {
            (primary.server, primary.run_id) = (Some(connection.server.clone()), None);
            primary.generation.0 += 1;
        }
        primary.run_id = connection.run_id.clone().or(primary.run_id.take());
        Ok(connection)
    }

    fn resend_history(
        &self,
        state: &mut State,
        connection: &mut PrimaryConnection,
        settings: &Settings,
    ) -> Result<(), Failure> {
        let generation = self.generation();
        if state.history_sent_in != generation {
            let messages = state.history.to_resend();
            messages
                .chunks(RESENT_AT_ONCE)
                .try_for_each(|some| connection.publish(&settings.channel, some))?;
            (state.history, state.history_sent_in) = (History::default(), generation);
            state.history.record(&messages, Instant::now());
        }
        Ok(())
    }
}
