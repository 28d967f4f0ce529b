//! The sending thread and the receiving thread. Each tries again until the bus is closed.

use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Instant;

use super::backoff::Backoff;
use super::hub::Hub;
use super::problem::{Problem, ProblemKind};
use super::{Broker, BrokerError, Inbox};
use crate::sys::callback::catch_panic;

/// The most messages in one call, so that a slow link still makes progress within its time-out.
const MESSAGES_AT_ONCE: usize = 16;

/// Starts both threads, and returns the one that sends.
pub(super) fn start(hub: &Arc<Hub>, broker: Arc<dyn Broker>) -> ThreadId {
    let start = |name: &str, work: fn(&Arc<Hub>, &dyn Broker)| {
        let theirs = Arc::clone(hub);
        let broker = Arc::clone(&broker);
        let started =
            thread::Builder::new().name(name.to_owned()).spawn(move || work(&theirs, &*broker));
        let stop_the_other = |_: &_| {
            hub.monitor.close();
            hub.queue.close();
        };
        started.inspect_err(stop_the_other).expect("the system cannot start a thread for the bus")
    };
    let sending = start("secondhand-send", send);
    start("secondhand-recv", receive);
    sending.thread().id()
}

fn attempt(work: impl FnOnce() -> Result<(), BrokerError>) -> Result<(), BrokerError> {
    catch_panic(work).unwrap_or_else(|| Err("the broker panicked".into()))
}

fn send(hub: &Arc<Hub>, broker: &dyn Broker) {
    while let Some(batch) = hub.queue.take() {
        for messages in batch.messages.chunks(MESSAGES_AT_ONCE) {
            let mut backoff = Backoff::FIRST;
            loop {
                let is_last_try = hub.monitor.is_closed();
                let Err(error) = attempt(|| broker.publish(messages)) else { break };
                hub.monitor.report(Problem::new(
                    ProblemKind::Publication,
                    &format!("cannot publish: {error}"),
                ));
                if is_last_try {
                    return;
                }
                backoff.pause(hub);
            }
        }
        hub.queue.confirm(&batch);
    }
}

fn receive(hub: &Arc<Hub>, broker: &dyn Broker) {
    let mut backoff = Backoff::FIRST;
    while !hub.monitor.is_closed() {
        let mut inbox = Inbox::new(Arc::clone(hub));
        let began = Instant::now();
        let outcome = attempt(|| broker.listen(&mut inbox));
        inbox.end();
        if hub.monitor.is_closed() {
            return;
        }
        let error = outcome.err().unwrap_or_else(|| "the broker ended it".into());
        hub.monitor
            .report(Problem::new(ProblemKind::Subscription, &format!("no subscription: {error}")));
        backoff.reset_if_steady(began);
        backoff.pause(hub);
    }
}
