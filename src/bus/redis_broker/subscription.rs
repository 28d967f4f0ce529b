//! One subscription, from when it is made until a message may have been missed.
//!
//! The bus's receiving thread applies the messages. Once subscribed it does not wait for the network: the *reader* and
//! the *watcher* do that for it. Each ends by itself once the subscription has.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use redis::ConnectionInfo;

use super::connection::PrimaryConnection;
use super::failure::{Failure, FailureKind};
use super::identity::Likeness;
use super::probe::{Finding, Prober, is_probe};
use super::publisher::{Checked, Generation, Publisher};
use super::reader::{self, End, Heard};
use super::settings::Settings;
use super::watcher::{Watch, Watcher};
use crate::bus::Inbox;

/// The longest wait between two looks at the generation, and at whether the bus is closed.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const MOVED: &str = "it is no longer the primary, or its address leads to another server";

pub(super) fn listen(
    publisher: &Arc<Publisher>,
    settings: &Settings,
    inbox: &mut Inbox,
) -> Result<(), Failure> {
    let Checked { primary, generation, connected_at } = publisher.check_primary(settings)?;
    let fail = |why: &str| Failure::new(FailureKind::Other, &primary.server, why);
    let no_thread = |error| fail(&format!("cannot start a thread for it: {error}"));

    let mut subscriber = PrimaryConnection::open(&primary.server, settings.timeout)?;
    let likeness = subscriber.identity.compare(&primary.identity);
    if likeness == Likeness::Different {
        publisher.leave(generation);
        return Err(fail(MOVED));
    }
    let prober = Arc::new(Prober::new(&mut subscriber, &settings.channel)?);
    let (server, identity, for_reader) =
        (subscriber.server.clone(), subscriber.identity.clone(), settings.clone());
    let probe_channel = prober.own_channel(&settings.channel);
    let resubscribe = Box::new(move || {
        let mut next = PrimaryConnection::open(&server, for_reader.timeout).ok()?;
        if let Some(channel) = &probe_channel {
            next.ask(redis::cmd("SUBSCRIBE").arg(channel)).ok()??;
        }
        (next.identity.compare(&identity) == Likeness::Same)
            .then(|| next.subscribe(&for_reader.channel).ok())?
    });
    let connection = subscriber.subscribe(&settings.channel)?;
    let heard = reader::start(connection, resubscribe, Arc::clone(&prober), settings.clone())
        .map_err(no_thread)?;
    let subscription =
        Subscription { publisher, settings, generation, heard, server: &primary.server };

    if likeness == Likeness::Unknown {
        subscription.confirm_by_probe(&prober, inbox)?;
    }
    if primary.identity.needs_probes() {
        // The last subscription is gone, and only it could have told whether this is the same server.
        publisher.repeat_history(settings)?;
    }
    let watcher = Watcher {
        publisher: Arc::clone(publisher),
        prober,
        settings: settings.clone(),
        generation,
        examined_up_to: connected_at,
    };
    let watch = watcher.start().map_err(no_thread)?;
    subscription.run(&watch, inbox)
}

struct Subscription<'a> {
    publisher: &'a Publisher,
    settings: &'a Settings,
    generation: Generation,
    heard: Receiver<Heard>,
    /// Where the publisher was when the subscription was made.
    server: &'a ConnectionInfo,
}

impl Subscription<'_> {
    /// Waits until the subscription has heard the publisher's connection.
    fn confirm_by_probe(&self, prober: &Prober, inbox: &mut Inbox) -> Result<(), Failure> {
        let finding = self
            .publisher
            .with_connection(self.settings, |connection| prober.examine(connection))?;
        if finding == Finding::OtherServer {
            return Err(self.leave());
        }
        while prober.is_waiting() && !inbox.is_closed() {
            self.apply_next(LOOK_EVERY, inbox)?;
        }
        Ok(())
    }

    fn run(&self, watch: &Watch, inbox: &mut Inbox) -> Result<(), Failure> {
        self.check_generation()?;
        inbox.subscribed();
        let timeout = self.settings.timeout;
        let longest_silence = timeout.saturating_add(reader::ping_after(self.settings));
        let mut last_heard = Instant::now();
        while !inbox.is_closed() {
            watch.check()?;
            let until_stall = longest_silence.checked_sub(last_heard.elapsed());
            match self.apply_next(until_stall.unwrap_or(LOOK_EVERY).min(LOOK_EVERY), inbox)? {
                Activity::Current => {
                    inbox.resumed();
                    last_heard = Instant::now();
                }
                Activity::CatchingUp => last_heard = Instant::now(),
                Activity::Silent if last_heard.elapsed() < longest_silence => {}
                // A silent subscription gives no verdict on a probe, so the address has to decide.
                Activity::Silent if self.is_publisher_elsewhere() => return Err(self.fail(MOVED)),
                Activity::Silent => {
                    inbox.stalled(&self.fail(&format!("no answer in {timeout:?}")).message);
                }
            }
        }
        Ok(())
    }

    fn apply_next(&self, patience: Duration, inbox: &mut Inbox) -> Result<Activity, Failure> {
        self.check_generation()?;
        let (message, activity) = match self.heard.recv_timeout(patience) {
            Ok(Heard::Message(message)) => (message, Activity::Current),
            Ok(Heard::Backlog(message)) => (message, Activity::CatchingUp),
            Ok(Heard::Oversized(refusal)) => {
                inbox.refuse(refusal);
                return Ok(Activity::CatchingUp);
            }
            Ok(Heard::End(End::Bloated)) => {
                return Err(self.fail("it was renewed to free the room of an oversized message"));
            }
            Ok(Heard::Pong) => return Ok(Activity::Current),
            Ok(Heard::End(End::Failure(error))) => return Err(Failure::of(&error, self.server)),
            Ok(Heard::End(End::MissedProbe)) => return Err(self.leave()),
            Ok(Heard::End(End::MissedMessages)) => {
                return Err(self.fail("a peer has been publishing on another server"));
            }
            Err(RecvTimeoutError::Timeout) => return Ok(Activity::Silent),
            Ok(Heard::End(End::Abandoned)) | Err(RecvTimeoutError::Disconnected) => {
                return Err(self.fail("its reader has stopped"));
            }
        };
        if !is_probe(message.get_payload_bytes()) {
            inbox.deliver(message.get_payload_bytes());
        }
        Ok(activity)
    }

    fn check_generation(&self) -> Result<(), Failure> {
        if self.publisher.generation() == self.generation { Ok(()) } else { Err(self.fail(MOVED)) }
    }

    fn is_publisher_elsewhere(&self) -> bool {
        self.publisher.last_primary().is_some_and(|last| last.server.addr() != self.server.addr())
    }

    /// Makes the publisher move too.
    fn leave(&self) -> Failure {
        self.publisher.leave(self.generation);
        self.fail(MOVED)
    }

    fn fail(&self, why: &str) -> Failure {
        Failure::new(FailureKind::Other, self.server, why)
    }
}

/// What the subscription did during one wait.
enum Activity {
    Current,
    CatchingUp,
    Silent,
}
