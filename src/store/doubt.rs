//! The rule for values that may have missed an invalidation, in a cache on a bus.
//!
//! - A *gap* is a known loss of messages. It acts at once: every fresh value expires, and every load is
//!   superseded. A value that is stale already stays as it is.
//! - A value is *doubted* if it was read from the source while the bus had no subscription. It expires within the
//!   broker's stall time-out, counted from the start of that read.
//!
//! A gap scans the index, and could miss a write that was under way. So the gaps are counted. A write notes the count
//! before it asks about the subscription, and looks again after it has linked its node. If a gap has overlapped it, the
//! write does the gap's work for its own key.

#![cfg_attr(not(feature = "bus"), allow(dead_code))]

use std::sync::Arc;

use super::RawStore;
use super::pending::PendingWork;
use super::writer::ShardWriter;
use crate::expiry::{Deadline, Span};
use crate::hash::KeyHash;
use crate::index::{Attachment, Cursor, Found, Mark};
use crate::memory::ForkGeneration;
use crate::node::{EntryMeta, Shape};
use crate::outcome::RemovalCause;
use crate::reclaim::Scope;
use crate::sync::{AtomicBool, AtomicU32, Relaxed, SeqCst, fence};

/// How many buckets a gap takes under one guard.
const BUCKETS_PER_GUARD: usize = 32;

/// Whether a bus hears its peers. All of its caches share one.
pub(crate) struct Subscription {
    is_live: AtomicBool,
    /// How long a doubted value stays fresh.
    pub(crate) stall_timeout: Span,
    /// The process that has the bus's threads. A forked child hears nothing.
    pub(crate) generation: ForkGeneration,
}

impl Subscription {
    pub(crate) fn new(stall_timeout: Span) -> Self {
        Self { is_live: AtomicBool::new(false), stall_timeout, generation: ForkGeneration::track() }
    }

    /// After this is set to false, each cache must be told of a [gap](RawStore::handle_gap).
    pub(crate) fn set_live(&self, is_live: bool) {
        self.is_live.store(is_live, Relaxed);
    }

    pub(crate) fn is_live(&self) -> bool {
        // Pairs with the fences in `end_all_freshness`. If the caller has linked a placeholder, either the gap finds that, or
        // the caller finds that the subscription has ended.
        fence(SeqCst);
        self.is_live.load(Relaxed) && !self.generation.is_inherited()
    }
}

pub(super) struct Doubt {
    subscription: Arc<Subscription>,
    /// Rises when a gap begins its scan and when it ends it, so it is odd during a scan. Only the bus's receiving thread
    /// writes it.
    gaps: AtomicU32,
}

impl Doubt {
    pub(super) fn new(subscription: Arc<Subscription>) -> Self {
        Self { subscription, gaps: AtomicU32::new(0) }
    }

    fn count_gap(&self) {
        // Pairs with the fence in `Subscription::is_live`: whoever sees the new count sees the subscription's end.
        fence(SeqCst);
        self.gaps.fetch_add(1, Relaxed);
    }
}

impl RawStore {
    /// How long a doubted value stays fresh, if the cache is on a bus.
    pub(crate) fn stall_timeout(&self) -> Option<Span> {
        self.doubt.as_ref().map(|doubt| doubt.subscription.stall_timeout)
    }

    /// When a value must expire, if reading it from the source begins now. The caller has already left the mark in the
    /// index by which a gap would supersede it. This may read the clock.
    #[inline]
    pub(crate) fn doubt_deadline(&self) -> Deadline {
        match &self.doubt {
            Some(doubt) if !doubt.subscription.is_live() => {
                self.time.now().plus(doubt.subscription.stall_timeout)
            }
            _ => Deadline::NEVER,
        }
    }

    /// Notes the count of gaps in `meta`, and doubts its value if there is no subscription.
    #[inline]
    pub(super) fn apply_doubt(&self, meta: &mut EntryMeta) {
        let Some(doubt) = &self.doubt else { return };
        meta.gaps_seen = Some(doubt.gaps.load(Relaxed));
        if !doubt.subscription.is_live() {
            meta.doubt_at(meta.now.plus(doubt.subscription.stall_timeout));
        }
    }

    /// Acts on a known loss of messages. Values become stale if the cache keeps stale values, and otherwise go.
    pub(crate) fn handle_gap(&self) {
        self.supersede_all_restores();
        self.end_all_freshness();
        self.release_memory();
    }

    fn end_all_freshness(&self) {
        let doubt = self.doubt.as_ref().expect("only a cache on a bus has gaps");
        let now = self.time.now();
        doubt.count_gap();
        let mut cursor = Cursor::default();
        while !cursor.is_done() {
            let mut pending = PendingWork::new(self);
            pending.drop_immediately();
            // The guard's fence pairs with the one in `catch_up_with_gap`.
            let view = self.view(Scope::Metadata);
            for found in view.scan_some(&mut cursor, BUCKETS_PER_GUARD) {
                let mut writer = ShardWriter::new(&view, &mut pending, now);
                if !writer.try_end_freshness(found) {
                    writer.end_freshness(found.node().hash());
                }
            }
        }
        doubt.count_gap();
    }
}

impl ShardWriter<'_, '_> {
    /// Does the work of a gap for a node that has just been linked, if one has overlapped its write.
    #[cold]
    pub(super) fn catch_up_with_gap(&mut self, hash: KeyHash, gaps_seen: u32) {
        let Some(doubt) = &self.store.doubt else { return };
        // Pairs with the fence of the guard in `end_all_freshness`: either the scan finds the node, or we see the new count.
        fence(SeqCst);
        let was_scanning = gaps_seen % 2 == 1;
        if was_scanning || doubt.gaps.load(Relaxed) != gaps_seen {
            self.end_freshness(hash);
        }
    }

    /// Leaves nothing with this hash but stale values that no load is attached to.
    fn end_freshness(&mut self, hash: KeyHash) {
        let view = self.view;
        let is_only_stale = |found: Found<'_>| {
            found.mark() == Mark::Expired
                && matches!(view.attachment(found), Some(Attachment::Open))
        };
        while let Some(found) = view.search(hash, |found| !is_only_stale(found)) {
            self.try_end_freshness(found);
        }
    }

    /// Makes one node stale, or removes it if it cannot be. Returns false if it may have changed since it was found.
    fn try_end_freshness(&mut self, found: Found<'_>) -> bool {
        let node = found.node();
        if node.shape() != Shape::Retained {
            let has_expired = found.mark() != Mark::Expired && node.expires_by(self.now);
            let cause = if has_expired { RemovalCause::Expired } else { RemovalCause::Remote };
            return self.remove(found, cause);
        }
        if found.mark() != Mark::Expired {
            if !node.expires_by(self.now) {
                self.set_deadline(found, Deadline::PASSED);
            }
            // The mark makes a write fail that has seen the value alive.
            return self.store.mark_expired(self.view, found);
        }
        match self.view.attachment(found) {
            Some(Attachment::Open) => true,
            Some(Attachment::Placeholder(placeholder)) => {
                self.cancel_attached_load(found, placeholder)
            }
            // The entry is being evicted.
            _ => self.remove(found, RemovalCause::Remote),
        }
    }
}

#[cfg(all(test, loom))]
mod models {
    use super::*;
    use crate::expiry::{ManualClock, TimeSource};
    use crate::node::Pair;
    use crate::options::Options;
    use crate::store::{RawSettings, Store};
    use crate::sync::{model, spawn};

    #[test]
    fn a_write_that_overlaps_the_loss_of_a_subscription_is_doubted_or_goes() {
        const HASH: KeyHash = KeyHash(7);
        model(1, || {
            let subscription = Arc::new(Subscription::new(Span(1_000)));
            subscription.set_live(true);
            let store = Arc::new(Store::without_sweeper(RawSettings {
                time: TimeSource::Custom(Arc::new(ManualClock::new())),
                subscription: Some(Arc::clone(&subscription)),
                ..RawSettings::default()
            }));
            let theirs = Arc::clone(&store);
            let writer = spawn(move || {
                theirs.insert(HASH, Pair { key: 1_u8, value: 1_u8 }, Options::new(), true);
            });
            subscription.set_live(false);
            store.end_all_freshness();
            writer.join().unwrap();
            let view = store.view(Scope::Metadata);
            assert!(view.find(HASH, |node| store.time_left(node).is_none()).is_none());
        });
    }
}
