//! The connection on which messages are published, which follows the primary.

use std::sync::Mutex;
use std::time::Instant;

use redis::ConnectionInfo;

use super::connection::PrimaryConnection;
use super::failure::{Failure, FailureKind};
use super::history::History;
use super::identity::{Identity, Likeness};
use super::locator::Locator;
use super::settings::Settings;
use crate::sys::sync::lock;

/// How many messages are sent again in one request, so that a slow link makes progress within its time-out.
const RESENT_AT_ONCE: usize = 64;

/// Counts the times that the primary has moved. A subscription is good only within one generation.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Generation(u64);

/// The locks are taken in the order of the fields. The first two are held while the network is waited for.
pub(super) struct Publisher {
    state: Mutex<State>,
    locator: Mutex<Locator>,
    last_primary: Mutex<Option<Primary>>,
    generation: Mutex<Generation>,
}

#[derive(Default)]
struct State {
    connection: Option<PrimaryConnection>,
    history: History,
    /// The generation in which the connection was opened, and the history was last sent.
    generation: Generation,
}

/// The server that the publisher has connected to.
#[derive(Clone)]
pub(super) struct Primary {
    /// The locator's answer.
    address: ConnectionInfo,
    /// The same, unless that led to a replica.
    pub(super) server: ConnectionInfo,
    pub(super) identity: Identity,
}

/// What a check of the primary found.
pub(super) struct Checked {
    pub(super) primary: Primary,
    pub(super) generation: Generation,
    /// When the publisher's connection was opened.
    pub(super) connected_at: Instant,
}

impl Publisher {
    pub(super) fn new(locator: Locator) -> Self {
        Self {
            state: Mutex::default(),
            locator: Mutex::new(locator),
            last_primary: Mutex::default(),
            generation: Mutex::default(),
        }
    }

    pub(super) fn generation(&self) -> Generation {
        *lock(&self.generation)
    }

    pub(super) fn last_primary(&self) -> Option<Primary> {
        lock(&self.last_primary).clone()
    }

    pub(super) fn publish(&self, settings: &Settings, messages: &[String]) -> Result<(), Failure> {
        let mut state = lock(&self.state);
        self.send(&mut state, settings, messages)?;
        state.history.record(messages, Instant::now());
        Ok(())
    }

    /// Asks where the primary is, and moves there if need be.
    pub(super) fn check_primary(&self, settings: &Settings) -> Result<Checked, Failure> {
        let began = Instant::now();
        let generation = self.generation();
        let mut is_confirmed = false;
        if let Some(last) = self.last_primary()
            && let Ok(address) = self.locate(settings)
        {
            is_confirmed = address.addr() == last.address.addr();
            if !is_confirmed {
                self.leave(generation);
            }
        }
        let mut state = lock(&self.state);
        let connected_at = self.send(&mut state, settings, &[])?.opened_at;
        if is_confirmed && self.generation() == generation {
            state.history.forget_delivered(began);
        }
        let primary = self.last_primary().expect("`send` has connected");
        Ok(Checked { primary, generation: state.generation, connected_at })
    }

    /// Ends `generation` because the primary has moved, unless it has ended already. It never waits for the network.
    pub(super) fn leave(&self, generation: Generation) {
        let mut current = lock(&self.generation);
        if *current == generation {
            current.0 += 1;
        }
    }

    /// Sends the recent messages again, for when the server may have changed and nothing can tell.
    pub(super) fn repeat_history(&self, settings: &Settings) -> Result<(), Failure> {
        let mut state = lock(&self.state);
        for messages in state.history.to_resend().chunks(RESENT_AT_ONCE) {
            self.send(&mut state, settings, messages)?;
        }
        Ok(())
    }

    /// Lends out the connection, and drops it if `work` fails.
    pub(super) fn with_connection<T>(
        &self,
        settings: &Settings,
        work: impl FnOnce(&mut PrimaryConnection) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let mut state = lock(&self.state);
        let outcome = work(self.send(&mut state, settings, &[])?);
        if outcome.is_err() {
            state.connection = None;
        }
        outcome
    }

    /// Opens another connection, to the server that a node would reach if it started now.
    pub(super) fn redial(&self, settings: &Settings) -> Result<PrimaryConnection, Failure> {
        lock(&self.locator).redial(settings);
        PrimaryConnection::open(&self.address(settings)?, settings.timeout)
    }

    fn end_generation(&self) {
        lock(&self.generation).0 += 1;
    }

    fn locate(&self, settings: &Settings) -> Result<ConnectionInfo, Failure> {
        lock(&self.locator).find_primary(settings)
    }

    /// If nobody can say where the primary is, the last one is used for as long as it says that it is one.
    fn address(&self, settings: &Settings) -> Result<ConnectionInfo, Failure> {
        self.locate(settings)
            .or_else(|failure| self.last_primary().map(|last| last.address).ok_or(failure))
    }

    /// A connection that was kept may have been closed as idle, or its server demoted. So if one fails, except by
    /// being slow, a new one is tried at once.
    fn send<'s>(
        &self,
        state: &'s mut State,
        settings: &Settings,
        messages: &[String],
    ) -> Result<&'s mut PrimaryConnection, Failure> {
        loop {
            if state.generation != self.generation() {
                state.connection = None;
            }
            let is_new = state.connection.is_none();
            let kept = state.connection.take();
            let connection = kept.map_or_else(|| self.reconnect(state, settings), Ok);
            let sent = connection.and_then(|mut connection| {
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

    fn connect(&self, settings: &Settings) -> Result<PrimaryConnection, Failure> {
        let address = self.address(settings)?;
        let last = self.last_primary();
        let mut opened = PrimaryConnection::open(&address, settings.timeout);
        if let Some(last) = &last {
            let is_same_address = last.address.addr() == address.addr();
            // A primary outlives the replica that led to it.
            if opened.is_err() && is_same_address && last.server.addr() != address.addr() {
                opened = PrimaryConnection::open(&last.server, settings.timeout);
            }
            if let Ok(connection) = &opened
                && (!is_same_address
                    || last.identity.compare(&connection.identity) == Likeness::Different)
            {
                self.end_generation();
            }
        }
        let connection = opened?;
        *lock(&self.last_primary) = Some(Primary {
            address,
            server: connection.server.clone(),
            identity: connection.identity.clone(),
        });
        Ok(connection)
    }

    /// Connects and, if the primary has moved, sends the history there.
    fn reconnect(
        &self,
        state: &mut State,
        settings: &Settings,
    ) -> Result<PrimaryConnection, Failure> {
        let mut connection = self.connect(settings)?;
        let generation = self.generation();
        if state.generation != generation {
            let mut messages = Vec::from_iter(state.history.notice(Instant::now()));
            messages.extend(state.history.to_resend());
            for some in messages.chunks(RESENT_AT_ONCE) {
                connection.publish(&settings.channel, some)?;
            }
            state.history.mark_resent(Instant::now());
            state.generation = generation;
        }
        Ok(connection)
    }
}
