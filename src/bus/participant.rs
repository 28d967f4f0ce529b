//! Putting something that is not a `Cache` on a bus.

use std::sync::Arc;

use serde_json::value::RawValue;

use super::Bus;
use super::codec::Codec;
use super::link::Link;
use super::outlet::Outlet;
use super::queue::Sender;
use super::registry::{Member, Target};

/// It sends and receives keys under a name, as a cache does, until it is dropped.
pub(crate) struct Participant<K>(Outlet<K>);

struct Receiver<K, F> {
    codec: Arc<Codec<K>>,
    apply: F,
}

impl<K, F: Fn(Option<K>) + Send + Sync> Target for Receiver<K, F> {
    fn invalidate(&self, keys: &[&RawValue]) -> Result<(), String> {
        keys.iter().try_for_each(|key| self.codec.decode(key).map(Some).map(&self.apply))
    }

    fn clear(&self) {
        (self.apply)(None);
    }
}

impl<K: 'static> Participant<K> {
    /// `apply` is given each key from a peer, or `None` when everything must go.
    pub(crate) fn join(
        bus: &Bus,
        name: &str,
        link: Link<K>,
        apply: impl Fn(Option<K>) + Send + Sync + 'static,
    ) -> Self {
        let sender = Arc::new(Sender::new(name.to_owned()));
        let receiver = Receiver { codec: Arc::clone(&link.codec), apply };
        bus.hub().registry.join(Member::new(Arc::clone(&sender), Box::new(receiver)));
        Self(Outlet { bus: bus.clone(), sender, link })
    }

    pub(crate) fn publish(&self, key: &K) {
        self.0.publish(key);
    }

    pub(crate) fn publish_clear(&self) {
        self.0.publish_clear();
    }
}

impl<K> Drop for Participant<K> {
    fn drop(&mut self) {
        self.0.bus.leave(&self.0.sender);
    }
}
