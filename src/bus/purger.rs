//! What a bus needs of a shared tier, which must forget what is invalidated before any node reloads it from there.

use serde_json::value::RawValue;

use super::codec::WireKey;
use super::message::Message;
use crate::cache::Change;
use crate::sys::hash::KeyHash;
use crate::tags::Tag;

#[derive(Clone)]
pub(super) enum Invalidation {
    Key(WireKey),
    Tag(Tag),
}

impl Invalidation {
    /// What it counts for in a queue: its length, and some overhead.
    pub(super) fn charge(&self) -> usize {
        32 + if let Self::Key(key) = self { key.get().len() } else { 0 }
    }
}

/// One cache's part of a shared tier. A *purge* applies an invalidation there.
pub(super) trait Purger: Send + Sync {
    /// As `Publisher::begin_change`.
    fn begin_change(&self, hash: KeyHash) -> Change<'_>;

    /// Queues the purge of what this cache is about to publish. `None` is for everything.
    fn purge_own(&self, item: Option<Invalidation>);

    /// Queues the purges for a message that is about to be applied, unless its sender has made them.
    fn purge_foreign(&self, message: &Message<'_>);

    /// Waits a short time for the purges that are queued. If they have been made, returns the mark by which a message says so.
    fn settle(&self) -> Option<&RawValue>;

    /// Notes that messages have been lost, whose purges nobody may have made.
    fn handle_gap(&self);
}
