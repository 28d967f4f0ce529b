//! One cache's way onto the bus.

use std::hash::Hasher;
use std::sync::Arc;

use super::codec::WireKey;
use super::handle::Bus;
use super::link::Link;
use super::problem::{Problem, ProblemKind};
use super::queue::Sender;
use super::rebuild::HashInput;
use crate::cache::{Publication, Publisher};

pub(super) struct Outlet<K> {
    pub(super) bus: Bus,
    pub(super) sender: Arc<Sender>,
    pub(super) link: Link<K>,
}

impl<K> Outlet<K> {
    pub(super) fn publish(&self, key: &K) {
        self.send(self.link.codec.encode(key));
    }

    fn send(&self, key: Result<WireKey, String>) {
        if self.bus.is_inherited() {
            return;
        }
        let (hub, name) = (self.bus.hub(), &self.sender.cache);
        let (kind, why) = match key.map(|key| hub.queue.push(&self.sender, Some(key))) {
            Ok(true) => return,
            Ok(false) => (ProblemKind::Overflow, "the queue is full".to_owned()),
            Err(why) => {
                self.publish_clear();
                (ProblemKind::UnsendableKey, why)
            }
        };
        hub.monitor
            .report(Problem::new(kind, &format!("the cache {name:?} cannot publish a key: {why}")));
    }

    pub(super) fn publish_clear(&self) {
        if !self.bus.is_inherited() {
            self.bus.hub().queue.push(&self.sender, None);
        }
    }
}

impl<K> Publisher<K> for Outlet<K> {
    fn prepare(&self, key: &K) -> Publication<'_> {
        let encoded = self.link.codec.encode(key);
        Box::new(|| self.send(encoded))
    }

    fn prepare_borrowed(
        &self,
        hash: &dyn Fn(&mut dyn Hasher),
        is_key: &dyn Fn(&K) -> bool,
    ) -> Publication<'_> {
        let mut input = HashInput::default();
        hash(&mut input);
        match self.link.codec.rebuild(&input, is_key) {
            Some(key) => self.prepare(&key),
            None => Box::new(|| {
                let why = "it is not held here, and its `Hash` does not show it, so remove it through the `LinkedCache`";
                self.send(Err(why.to_owned()));
            }),
        }
    }

    fn note_clear(&self) {
        if self.link.clears {
            self.publish_clear();
        }
    }

    fn publishes_writes(&self) -> bool {
        self.link.writes
    }
}
