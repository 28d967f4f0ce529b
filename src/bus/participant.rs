//! Putting something that is not a `Cache` on a bus.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::Bus;
use super::codec::Codec;
use super::link::Link;
use super::outlet::Outlet;
use super::queue::Sender;
use super::registry::{Member, Target};
use crate::sys::time::Span;

/// It sends and receives keys under a name, as a cache does, until it is dropped.
pub(crate) struct Participant<K> {
    bus: Bus,
    outlet: Outlet<K>,
}

struct Receiver<K, F> {
    codec: Arc<Codec<K>>,
    apply: F,
}

impl<K, F: Fn(Option<K>) + Send + Sync> Target for Receiver<K, F> {
    fn invalidate(&self, key: &RawValue) -> bool {
        let Some(key) = self.codec.decode(key) else { return false };
        (self.apply)(Some(key));
        true
    }

    fn clear(&self) {
        (self.apply)(None);
    }

    fn handle_gap(&self) {
        self.clear();
    }
}

impl<K: PartialEq + 'static> Participant<K> {
    /// `apply` is given each key from a peer, or `None` when everything must go.
    pub(crate) fn join(
        bus: &Bus,
        name: &str,
        link: Link<K>,
        apply: impl Fn(Option<K>) + Send + Sync + 'static,
    ) -> Self {
        let sender = Arc::new(Sender::new(name.to_owned(), None));
        let outlet = bus.outlet(sender, Arc::clone(&link.codec));
        let receiver = Receiver { codec: link.codec, apply };
        bus.hub().registry.join(Member::new(Arc::clone(&outlet.sender), Box::new(receiver)));
        Self { bus: bus.clone(), outlet }
    }

    /// The stall time-out, if the bus has no subscription now.
    pub(crate) fn doubt(&self) -> Option<Span> {
        self.bus.hub().subscription.doubt()
    }

    pub(crate) fn publish(&self, key: &K) {
        self.outlet.publish(key);
    }

    pub(crate) fn publish_clear(&self) {
        self.outlet.publish_clear();
    }
}

impl<K> Drop for Participant<K> {
    fn drop(&mut self) {
        self.bus.leave(&self.outlet.sender);
    }
}
