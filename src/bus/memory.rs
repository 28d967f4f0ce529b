//! A broker within one process.

use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::{Broker, BrokerError, Inbox};
use crate::sys::sync::lock;

const MAX_BACKLOG: usize = 4_096;
const LOOK_AT_INBOX_EVERY: Duration = Duration::from_millis(200);

type Subscriber = SyncSender<Arc<[String]>>;

/// A broker for the buses of one process, as in tests. Give each bus a clone.
///
/// A subscriber that falls 4,096 publications behind is cut off, which its caches take as a gap in messages.
#[derive(Clone, Debug, Default)]
pub struct MemoryBroker(Arc<Mutex<Vec<Subscriber>>>);

impl MemoryBroker {
    /// Makes a broker with no subscribers.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Cuts off every subscriber, as the restart of a server would.
    pub fn disconnect_all(&self) {
        lock(&self.0).clear();
    }
}

impl Broker for MemoryBroker {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        let messages = Arc::from(messages);
        lock(&self.0).retain(|subscriber| subscriber.try_send(Arc::clone(&messages)).is_ok());
        Ok(())
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        let (subscriber, publications) = mpsc::sync_channel(MAX_BACKLOG);
        lock(&self.0).push(subscriber);
        inbox.subscribed();
        while !inbox.is_closed() {
            match publications.recv_timeout(LOOK_AT_INBOX_EVERY) {
                Ok(messages) => {
                    messages.iter().for_each(|message| inbox.deliver(message.as_bytes()))
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Err("the broker cut it off".into()),
            }
        }
        Ok(())
    }
}
