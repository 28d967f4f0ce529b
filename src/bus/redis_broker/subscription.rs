//! One subscription, from when it is made until a message may have been missed.
//!
//! The bus's receiving thread applies the messages, and never waits for the network. Two threads do that for it. The
//! *reader* waits on the subscribed connection, where a read cannot be called off. The *watcher* keeps asking where the
//! primary is, which a subscribed connection cannot do. Each ends by itself once the subscription has.

use std::error::Error;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};
use std::{io, thread};

use redis::{Msg, PubSub, RedisError, RedisResult};

use super::connection::{Failure, FailureKind, connect, request};
use super::publisher::{Publisher, Settings};
use crate::bus::{BrokerError, Inbox};

/// The silence after which the reader pings, unless the time-out is shorter.
const PING_AFTER: Duration = Duration::from_secs(1);
const INSTANT: Duration = Duration::from_millis(1);
const CHECK_PRIMARY_EVERY: Duration = Duration::from_secs(2);
/// How many messages the reader may be ahead. Beyond that they wait in the server, which has its own limit.
const READ_AHEAD: usize = 64;

/// What the reader passes on.
enum Heard {
    Message(Msg),
    /// A message that came while a ping was unanswered. A stall is not over until these have been applied.
    Backlog(Msg),
    Pong,
    Failure(RedisError),
}

pub(super) fn listen(
    publisher: &Arc<Publisher>,
    settings: &Settings,
    inbox: &mut Inbox,
) -> Result<(), BrokerError> {
    let (server, generation) =
        publisher.check_primary(settings).map_err(|failure| failure.message)?;
    let explain = |error: RedisError| Failure::of(&error, &server).message;
    let say = |why: &str| Failure::new(FailureKind::Other, &server, why).message;
    let mut connection = connect(&server, settings.timeout).map_err(explain)?;
    request(&mut connection, redis::pipe().cmd("SUBSCRIBE").arg(&settings.channel))
        .map_err(explain)?;
    let heard = start_reader(connection, settings.clone())?;
    let _watching = start_watcher(Arc::clone(publisher), settings.clone())?;
    inbox.subscribed();

    let longest_silence = settings.timeout.saturating_add(ping_after(settings));
    let mut last_heard = Instant::now();
    while !inbox.is_closed() {
        if publisher.generation() != generation {
            return Err(say("it is no longer the primary").into());
        }
        let until_stall = longest_silence.checked_sub(last_heard.elapsed());
        match heard.recv_timeout(until_stall.unwrap_or(PING_AFTER).min(PING_AFTER)) {
            Ok(heard) => {
                match &heard {
                    Heard::Message(message) | Heard::Backlog(message) => {
                        inbox.deliver(message.get_payload_bytes())
                    }
                    Heard::Pong => {}
                    Heard::Failure(error) => {
                        return Err(Failure::of(error, &server).message.into());
                    }
                }
                if !matches!(heard, Heard::Backlog(_)) {
                    inbox.resumed();
                }
                last_heard = Instant::now();
            }
            Err(RecvTimeoutError::Timeout) if last_heard.elapsed() >= longest_silence => {
                inbox.stalled(&say(&format!("no answer in {:?}", settings.timeout)));
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return Err(say("its reader panicked").into()),
        }
    }
    Ok(())
}

fn ping_after(settings: &Settings) -> Duration {
    PING_AFTER.min(settings.timeout)
}

/// The watcher ends when the result is dropped.
fn start_watcher(publisher: Arc<Publisher>, settings: Settings) -> io::Result<mpsc::Sender<()>> {
    let (watching, stopped) = mpsc::channel();
    thread::Builder::new().name("secondhand-watch".to_owned()).spawn(move || {
        while stopped.recv_timeout(CHECK_PRIMARY_EVERY) == Err(RecvTimeoutError::Timeout) {
            // A move shows in the generation. No other failure here costs the subscription a message.
            let _ = publisher.check_primary(&settings);
        }
    })?;
    Ok(watching)
}

fn start_reader(
    mut connection: redis::Connection,
    settings: Settings,
) -> io::Result<Receiver<Heard>> {
    let (sender, receiver) = mpsc::sync_channel(READ_AHEAD);
    thread::Builder::new().name("secondhand-read".to_owned()).spawn(move || {
        let mut subscription = connection.as_pubsub();
        if let Err(error) = read(&mut subscription, &settings, &sender) {
            let _ = sender.send(Heard::Failure(error));
        }
        // Dropping the subscription waits for the server.
        let _ = subscription.set_read_timeout(Some(INSTANT));
    })?;
    Ok(receiver)
}

fn read(
    subscription: &mut PubSub<'_>,
    settings: &Settings,
    sender: &SyncSender<Heard>,
) -> RedisResult<()> {
    subscription.set_read_timeout(Some(ping_after(settings)))?;
    // After a pong, the messages that are already here are read without waiting. A steady stream of them ends that too.
    let mut backlog_since = None::<Instant>;
    loop {
        let heard = match (next_message(subscription)?, backlog_since) {
            (Some(message), Some(since)) if since.elapsed() < PING_AFTER => Heard::Backlog(message),
            (Some(message), _) => Heard::Message(message),
            (None, Some(_)) => {
                backlog_since = None;
                subscription.set_read_timeout(Some(ping_after(settings)))?;
                Heard::Pong
            }
            (None, None) => {
                // After a ping has timed out, the crate skips the next thing that arrives, which may be a message.
                // So one ping waits out the whole stall. A refusal shows as well as a pong that the server is there.
                subscription
                    .set_read_timeout(Some(settings.stall_timeout.max(settings.timeout)))?;
                subscription.ping::<redis::Value>()?;
                subscription.set_read_timeout(Some(INSTANT))?;
                backlog_since = Some(Instant::now());
                continue;
            }
        };
        if sender.send(heard).is_err() {
            return Ok(());
        }
    }
}

/// Returns `None` if none comes in time. A signal also ends any read that has a time-out.
fn next_message(subscription: &mut PubSub<'_>) -> RedisResult<Option<Msg>> {
    match subscription.get_message() {
        Err(error) if error.is_timeout() || is_interruption(&error) => Ok(None),
        message => message.map(Some),
    }
}

fn is_interruption(error: &RedisError) -> bool {
    let source =
        error.source().and_then(|source| source.downcast_ref::<Arc<dyn Error + Send + Sync>>());
    let cause = source.and_then(|source| source.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::Interrupted)
}
