//! A broker that works only when the test lets it.

use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use secondhand::bus::{Broker, BrokerError, Inbox, MemoryBroker};

pub const STALL_TIMEOUT: Duration = Duration::from_secs(7);

#[derive(Clone, Copy, PartialEq)]
pub enum Gate {
    Publishing,
    Subscribing,
}

/// Holds up each call of one of its methods until its channel has a message, or is closed.
pub struct Gated {
    inner: MemoryBroker,
    gate: Gate,
    permits: Mutex<Receiver<()>>,
}

impl Gated {
    pub fn new(inner: &MemoryBroker, gate: Gate) -> (Self, Sender<()>) {
        let (release, permits) = mpsc::channel();
        (Self { inner: inner.clone(), gate, permits: Mutex::new(permits) }, release)
    }

    fn pass(&self, gate: Gate) {
        if gate == self.gate {
            let _ = self.permits.lock().unwrap().recv();
        }
    }
}

impl Broker for Gated {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        self.pass(Gate::Publishing);
        self.inner.publish(messages)
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        self.pass(Gate::Subscribing);
        self.inner.listen(inbox)
    }

    fn stall_timeout(&self) -> Duration {
        STALL_TIMEOUT
    }
}
