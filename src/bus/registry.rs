//! The caches on a bus, by name.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use serde_json::value::RawValue;

use super::queue::Sender;
use crate::dashmap::Entry;
use crate::map::Map;
use crate::sys::sync::lock;
use crate::tags::Tag;

/// How many senders' sequences a cache follows. One more counts as a gap, and it starts afresh.
const MAX_SENDERS: usize = 1 << 16;

/// A cache of any type, which may have been dropped.
pub(super) trait Target: Send + Sync {
    /// Returns false if the key cannot be decoded.
    fn invalidate(&self, key: &RawValue) -> bool;

    fn clear(&self);

    /// A cache that has no tags cannot tell which entries the sender means, and so clears.
    fn invalidate_tags(&self, _: &[Tag]) {
        self.clear();
    }

    /// Acts on a known loss of messages: nothing that it holds may be served as fresh.
    fn handle_gap(&self);
}

pub(super) struct Member {
    pub(super) sender: Arc<Sender>,
    pub(super) target: Box<dyn Target>,
    /// The highest number from each sender since the cache last lost track.
    heard: Mutex<HashMap<Box<str>, u64>>,
}

impl Member {
    pub(super) fn new(sender: Arc<Sender>, target: Box<dyn Target>) -> Self {
        Self { sender, target, heard: Mutex::default() }
    }

    pub(super) fn handle_gap(&self) {
        if let Some(purger) = &self.sender.purger {
            purger.handle_gap();
        }
        self.target.handle_gap();
    }

    /// Notes a message's number, and returns whether one before it may have been missed.
    pub(super) fn is_after_gap(&self, sender: &str, seq: u64) -> bool {
        let mut heard = lock(&self.heard);
        if let Some(last) = heard.get_mut(sender) {
            let before = std::mem::replace(last, seq.max(*last));
            return seq.saturating_sub(before) > 1;
        }
        let is_full = heard.len() == MAX_SENDERS;
        if is_full {
            heard.clear();
        }
        heard.insert(sender.into(), seq);
        is_full
    }
}

#[derive(Default)]
pub(super) struct Registry(Map<String, Vec<Arc<Member>>>);

impl Registry {
    pub(super) fn join(&self, member: Member) {
        self.0.entry(member.sender.cache.clone()).or_default().push(Arc::new(member));
    }

    pub(super) fn leave(&self, sender: &Sender) {
        if let Entry::Occupied(mut entry) = self.0.entry(sender.cache.clone()) {
            let members = entry.get_mut();
            // Dropped after the guard, since it holds the user's codec.
            let _gone =
                Vec::from_iter(members.extract_if(.., |member| member.sender.id == sender.id));
            if members.is_empty() { drop(entry.remove()) } else { drop(entry) }
        }
    }

    /// A copy, so that no guard is held while a listener builds or drops a cache.
    pub(super) fn named(&self, name: &str) -> Vec<Arc<Member>> {
        self.0.get(name).map(|members| members.clone()).unwrap_or_default()
    }

    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|members| members.len()).sum()
    }

    /// Tells every cache of a gap, and forgets the sequences that it followed.
    pub(super) fn handle_gap(&self) {
        for member in Vec::from_iter(self.0.iter().flat_map(|members| members.clone())) {
            *lock(&member.heard) = HashMap::new();
            member.handle_gap();
        }
    }
}
