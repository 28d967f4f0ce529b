//! Applying one cache's invalidations to the tier.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use serde_json::value::RawValue;

use super::backlog::Backlog;
use super::keyspace::Keyspace;
use super::request::{Echo, Purge};
use crate::bus::codec::{Codec, WireKey, text};
use crate::bus::hub::Hub;
use crate::bus::message::Message;
use crate::bus::problem::{Problem, ProblemKind};
use crate::bus::purger::{Invalidation, Purger};
use crate::bus::queue::Sender;
use crate::cache::Change;
use crate::sys::callback::is_handling_remote;
use crate::sys::hash::KeyHash;
use crate::sys::sync::lock;

/// Which of the tier's values may have been invalidated, although no purge has been queued for them.
#[derive(Default)]
pub(super) struct Suspects {
    /// How many changes of each key have begun here, and have yet to be published.
    changing: Mutex<HashMap<KeyHash, usize>>,
    last_gap: Mutex<Option<Instant>>,
}

impl Suspects {
    /// The caller has begun a load. If this is false, any change of its key either has its purge queued or will supersede it.
    pub(super) fn is_changing(&self, hash: KeyHash) -> bool {
        lock(&self.changing).contains_key(&hash)
    }

    pub(super) fn last_gap(&self) -> Option<Instant> {
        *lock(&self.last_gap)
    }
}

struct Changing<'s>(&'s Suspects, KeyHash);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        let mut changing = lock(&self.0.changing);
        if let Some(others @ 1..) = changing.remove(&self.1).map(|count| count - 1) {
            changing.insert(self.1, others);
        }
    }
}

pub(super) struct Purges<K> {
    pub(super) backlog: Arc<Backlog>,
    pub(super) keyspace: Keyspace,
    pub(super) suspects: Arc<Suspects>,
    pub(super) codec: Arc<Codec<K>>,
    /// What messages carry once their purges have been made.
    pub(super) mark: Box<RawValue>,
    /// These two own this.
    pub(super) sender: Weak<Sender>,
    pub(super) hub: Weak<Hub>,
}

impl<K: PartialEq> Purges<K> {
    fn push(&self, item: Option<Invalidation>, echo: Echo) {
        let Some(sender) = self.sender.upgrade() else { return };
        let fits =
            self.backlog.push_purge(Purge { keyspace: self.keyspace.clone(), item, sender, echo });
        if !fits && let Some(hub) = self.hub.upgrade() {
            let why =
                "too many invalidations wait for the shared tier, so their caches will be cleared";
            hub.monitor.report(Problem::new(ProblemKind::Overflow, why));
        }
    }

    /// Another sender, or another version of the service, may order a key's fields or space them differently.
    fn as_written_here(&self, key: &RawValue) -> WireKey {
        let rewritten = self.codec.decode(key).and_then(|key| self.codec.encode(&key).ok());
        rewritten.unwrap_or_else(|| key.to_owned())
    }
}

impl<K: PartialEq> Purger for Purges<K> {
    fn begin_change(&self, hash: KeyHash) -> Change<'_> {
        *lock(&self.suspects.changing).entry(hash).or_default() += 1;
        Some(Box::new(Changing(&self.suspects, hash)))
    }

    fn purge_own(&self, item: Option<Invalidation>) {
        self.push(item, if is_handling_remote() { Echo::Never } else { Echo::IfLate });
    }

    fn purge_foreign(&self, message: &Message<'_>) {
        let is_done = message.tier.is_some_and(|mark| mark.get() == self.mark.get());
        let echo = if message.tier.is_none() { Echo::IfNews } else { Echo::Never };
        let tags = message.tags();
        if !is_done && message.clear && tags.is_empty() {
            return self.push(None, echo);
        }
        for tag in tags.into_iter().filter(|_| !is_done) {
            self.push(Some(Invalidation::Tag(tag)), echo);
        }
        for key in message.keys() {
            let ours = self.as_written_here(key);
            if !is_done || text(&ours) != text(key) {
                self.push(Some(Invalidation::Key(ours)), echo);
            }
        }
    }

    fn settle(&self) -> Option<&RawValue> {
        self.backlog.settle().then_some(&self.mark)
    }

    fn handle_gap(&self) {
        *lock(&self.suspects.last_gap) = Some(Instant::now());
        self.backlog.push_gap(&self.keyspace);
    }
}
