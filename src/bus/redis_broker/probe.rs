//! Finding out whether a subscription hears a connection, with nothing but `PUBLISH` and `SUBSCRIBE`.
//!
//! A *probe* is a message that only one subscription looks for. It is published on the connection in question. If it
//! has not arrived after `GRACE`, the reader pings. A server sends in order, so a probe that has not come before the
//! answer to that ping was published somewhere else. A stalled server or a slow listener only delays the verdict.
//!
//! Probes go on a channel of the subscription's own. If the user may not have one, they go on the fleet's channel. So
//! a probe is a valid message that invalidates nothing, for the sake of nodes that know nothing of probes.

use std::hash::{BuildHasher, RandomState};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::connection::PrimaryConnection;
use super::failure::Failure;
use super::identity::{Identity, Likeness};
use crate::sys::sync::lock;

/// How long a cluster may take to forward a probe.
const GRACE: Duration = Duration::from_secs(1);
const PROBE_START: &str = r#"{"v":1,"cache":"","keys":[],"probe":""#;

/// What a connection's server is to a subscription.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Finding {
    SameServer,
    OtherServer,
    /// A probe is on its way, and the reader will give the verdict.
    Probed,
    /// The server takes no probe, as when the user may only subscribe.
    Refused,
}

/// Compares connections with one subscription, one at a time.
pub(super) struct Prober {
    subscribed_to: Identity,
    channel: String,
    awaited: Mutex<Option<Probe>>,
}

struct Probe {
    message: String,
    /// `None` until the server has taken it.
    published_at: Option<Instant>,
}

impl Prober {
    /// Subscribes to a channel for probes, if they may be needed and the user may have it.
    pub(super) fn new(
        subscriber: &mut PrimaryConnection,
        fleet_channel: &str,
    ) -> Result<Self, Failure> {
        let own_channel = format!("{fleet_channel}:probe:{}", random_name());
        let has_own_channel = subscriber.identity.needs_probes()
            && subscriber.ask(redis::cmd("SUBSCRIBE").arg(&own_channel))?.is_some();
        Ok(Self {
            subscribed_to: subscriber.identity.clone(),
            channel: if has_own_channel { own_channel } else { fleet_channel.to_owned() },
            awaited: Mutex::default(),
        })
    }

    /// The channel for probes, unless that is the fleet's.
    pub(super) fn own_channel(&self, fleet_channel: &str) -> Option<String> {
        Some(self.channel.clone()).filter(|channel| channel != fleet_channel)
    }

    /// No earlier probe may still be awaited.
    pub(super) fn examine(&self, connection: &mut PrimaryConnection) -> Result<Finding, Failure> {
        match self.subscribed_to.compare(&connection.identity) {
            Likeness::Same => Ok(Finding::SameServer),
            Likeness::Different => Ok(Finding::OtherServer),
            Likeness::Unknown => self.send_probe(connection),
        }
    }

    fn send_probe(&self, connection: &mut PrimaryConnection) -> Result<Finding, Failure> {
        let message = format!("{PROBE_START}{}\"}}", random_name());
        // The probe may reach the reader before the server's reply reaches us.
        *lock(&self.awaited) = Some(Probe { message: message.clone(), published_at: None });
        let reply = connection.ask(redis::cmd("PUBLISH").arg(&self.channel).arg(&message));
        let mut awaited = lock(&self.awaited);
        if !matches!(reply, Ok(Some(_))) {
            *awaited = None;
            return reply.map(|_| Finding::Refused);
        }
        if let Some(probe) = &mut *awaited {
            probe.published_at = Some(Instant::now());
        }
        Ok(Finding::Probed)
    }

    /// Notes that a probe has arrived, which may be another node's.
    pub(super) fn hear(&self, message: &[u8]) {
        lock(&self.awaited).take_if(|probe| probe.message.as_bytes() == message);
    }

    pub(super) fn is_waiting(&self) -> bool {
        lock(&self.awaited).is_some()
    }

    /// Whether a probe that is still awaited should have reached the subscription's server by `time`.
    pub(super) fn is_overdue_at(&self, time: Instant) -> bool {
        let published_at = lock(&self.awaited).as_ref().and_then(|probe| probe.published_at);
        published_at.is_some_and(|published_at| time.duration_since(published_at) >= GRACE)
    }
}

pub(super) fn is_probe(message: &[u8]) -> bool {
    message.starts_with(PROBE_START.as_bytes())
}

fn random_name() -> String {
    format!("{:016x}", RandomState::new().hash_one(()))
}
