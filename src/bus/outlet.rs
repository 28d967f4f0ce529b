//! One cache's way onto the bus.

use std::sync::Arc;

use super::codec::{Codec, Unsendable, WireKey};
use super::hub::Hub;
use super::problem::{Problem, ProblemKind};
use super::purger::Invalidation;
use super::queue::Sender;
use crate::sys::callback::is_handling_remote;
use crate::tags::Tag;

/// It does not keep the bus running, so a cache's listener can hold one.
pub(super) struct Outlet<K> {
    pub(super) hub: Arc<Hub>,
    pub(super) sender: Arc<Sender>,
    pub(super) codec: Arc<Codec<K>>,
    /// Whether what it sends is purged from the sender's shared tier, if that has one.
    pub(super) purges: bool,
}

impl<K> Clone for Outlet<K> {
    fn clone(&self) -> Self {
        Self {
            hub: Arc::clone(&self.hub),
            sender: Arc::clone(&self.sender),
            codec: Arc::clone(&self.codec),
            purges: self.purges,
        }
    }
}

impl<K: PartialEq> Outlet<K> {
    pub(super) fn publish(&self, key: &K) {
        self.send(self.codec.encode(key));
    }

    pub(super) fn publish_tag(&self, tag: Tag) {
        self.queue(Ok(Invalidation::Tag(tag)));
    }

    pub(super) fn send(&self, key: Result<WireKey, Unsendable>) {
        self.queue(key.map(Invalidation::Key));
    }

    /// If that cannot be done, the peers are told to clear, and the problem is reported.
    fn queue(&self, item: Result<Invalidation, Unsendable>) {
        if self.hub.is_inherited() {
            return;
        }
        let (kind, why) = match item.map(|item| self.push(Some(item))) {
            Ok(true) => return,
            Ok(false) => (ProblemKind::Overflow, "the queue is full".to_owned()),
            Err(why) => {
                self.publish_clear();
                (ProblemKind::UnsendableKey, why.to_string())
            }
        };
        let name = &self.sender.cache;
        let description = format!(
            "the cache {name:?} cannot publish a key, and has told its peers to clear: {why}"
        );
        self.hub.monitor.report(Problem::new(kind, &description));
    }

    pub(super) fn publish_clear(&self) {
        if !self.hub.is_inherited() {
            self.push(None);
        }
    }

    fn push(&self, item: Option<Invalidation>) -> bool {
        if let Some(purger) = self.sender.purger.as_ref().filter(|_| self.purges) {
            purger.purge_own(item.clone());
            if is_handling_remote() {
                return true;
            }
        }
        self.hub.queue.push(&self.sender, item)
    }
}
