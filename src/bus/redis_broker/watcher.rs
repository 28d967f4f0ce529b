//! The thread that keeps asking where the primary is, which a subscribed connection cannot do.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::failure::{Failure, FailureKind};
use super::probe::{Finding, Prober};
use super::publisher::{Generation, Publisher};
use super::settings::Settings;

const CHECK_PRIMARY_EVERY: Duration = Duration::from_secs(2);
/// A new connection is dearer than a command, above all with TLS, so not every check opens one.
const REDIALS_PER_STALL_TIMEOUT: u32 = 5;

/// Ends `generation` if the primary is no longer the server that the subscription hears.
pub(super) struct Watcher {
    pub(super) publisher: Arc<Publisher>,
    pub(super) prober: Arc<Prober>,
    pub(super) settings: Settings,
    pub(super) generation: Generation,
    /// When the last of the publisher's connections to have been examined was opened.
    pub(super) examined_up_to: Instant,
}

/// The watcher ends when this is dropped.
pub(super) struct Watch {
    _running: Sender<()>,
    refusal: Receiver<Failure>,
}

impl Watch {
    /// Fails once the address leads to a server that refuses our credentials. Nothing can tell whether that is the
    /// subscription's server with a new password, or another to which newer nodes have gone.
    pub(super) fn check(&self) -> Result<(), Failure> {
        self.refusal.try_recv().map_or(Ok(()), Err)
    }
}

impl Watcher {
    pub(super) fn start(mut self) -> io::Result<Watch> {
        let (running, stopped) = mpsc::channel();
        let (report, refusal) = mpsc::channel();
        thread::Builder::new().name("secondhand-watch".to_owned()).spawn(move || {
            if let Err(failure) = self.run(&stopped) {
                let _ = report.send(failure);
            }
        })?;
        Ok(Watch { _running: running, refusal })
    }

    /// A move shows in the generation. Any other failure, but for a refusal of our credentials, is no sign of one.
    fn run(&mut self, stopped: &Receiver<()>) -> Result<(), Failure> {
        let redial_every = self.settings.stall_timeout / REDIALS_PER_STALL_TIMEOUT;
        let mut redialled_at = Instant::now();
        while stopped.recv_timeout(CHECK_PRIMARY_EVERY) == Err(RecvTimeoutError::Timeout) {
            let _ = self.check_publisher();
            if redialled_at.elapsed() >= redial_every && self.can_examine() {
                match self.check_address() {
                    Err(failure) if failure.kind == FailureKind::Unauthorized => {
                        return Err(failure);
                    }
                    _ => redialled_at = Instant::now(),
                }
            }
        }
        Ok(())
    }

    fn can_examine(&self) -> bool {
        self.publisher.generation() == self.generation && !self.prober.is_waiting()
    }

    /// The publisher's server may have been demoted, or it may have reconnected and reached another.
    fn check_publisher(&mut self) -> Result<(), Failure> {
        let connected_at = self.publisher.check_primary(&self.settings)?.connected_at;
        if connected_at > self.examined_up_to && self.can_examine() {
            let finding = self
                .publisher
                .with_connection(&self.settings, |connection| self.prober.examine(connection))?;
            self.examined_up_to = connected_at;
            self.act_on(finding);
        }
        Ok(())
    }

    /// New connections may reach another server, while ours stay open to the old one.
    fn check_address(&self) -> Result<(), Failure> {
        let mut connection = self.publisher.redial(&self.settings)?;
        self.act_on(self.prober.examine(&mut connection)?);
        Ok(())
    }

    fn act_on(&self, finding: Finding) {
        if finding == Finding::OtherServer {
            self.publisher.leave(self.generation);
        }
    }
}
