//! The rule for values that may have missed an invalidation, in a cache on a bus.
//!
//! - A *gap* is a known loss of messages. It acts at once: every fresh value expires, and every load is
//!   superseded. A value that is stale already stays as it is.
//! - A value is *doubted* if it was read from the source while the bus had no subscription. It expires within the
//!   broker's stall time-out, counted from the start of that read.
//!
//! A gap scans the index, and could miss a write that was under way. So the gaps are counted. A write or load notes
//! the count before it asks about the subscription, and looks again after it has linked its node. If a gap has overlapped it, the
//! write does the gap's work for its own key.

#![cfg_attr(not(feature = "bus"), allow(dead_code))]

use super::RawEngine;
use super::commit::ShardWriter;
use super::pending::PendingWork;
use crate::engine::index::{Attachment, Cursor, Found, Mark};
use crate::engine::node::{Shape, Trust};
use crate::engine::reclaim::Scope;
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, SeqCst, fence};
use crate::sys::time::Deadline;

/// How many buckets a gap takes under one guard.
const BUCKETS_PER_GUARD: usize = 32;

impl RawEngine {
    /// How long a doubted value stays fresh, if the cache is on a bus.
    #[cfg(feature = "serde")]
    pub(crate) fn stall_timeout(&self) -> Option<crate::sys::time::Span> {
        self.doubt.as_ref().map(|doubt| doubt.subscription.stall_timeout)
    }

    /// How far a value can be trusted, if reading it from the source begins now. The caller has already left the mark in
    /// the index by which a gap would supersede it. This may read the clock.
    #[inline]
    pub(super) fn trust(&self) -> Trust {
        Trust { tag_mark: self.tag_mark(), ..self.trust_in_bus() }
    }

    /// As [`RawEngine::trust`], for a value that is written now. No invalidation of a tag can have overtaken that.
    #[inline]
    pub(super) fn trust_in_bus(&self) -> Trust {
        let Some(doubt) = &self.doubt else { return Trust::FULL };
        let gaps_seen = Some(doubt.gaps.load(Relaxed));
        if doubt.subscription.is_live() {
            return Trust { gaps_seen, ..Trust::FULL };
        }
        Trust {
            gaps_seen,
            doubted_at: self.time.now().plus(doubt.subscription.stall_timeout),
            ..Trust::FULL
        }
    }

    /// Acts on a known loss of messages. Values become stale if the cache keeps stale values, and otherwise go.
    pub(crate) fn handle_gap(&self) {
        self.restores.supersede_all();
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
    }
}

impl ShardWriter<'_, '_> {
    /// Does the work of a gap for a node that has just been linked, if one has overlapped its write.
    #[cold]
    pub(super) fn catch_up_with_gap(&mut self, hash: KeyHash, gaps_seen: u32) {
        let Some(doubt) = &self.engine.doubt else { return };
        // Pairs with the fence of the guard in `end_all_freshness`: either the scan finds the node, or we see the new count.
        fence(SeqCst);
        if doubt.gaps.load(Relaxed) != gaps_seen {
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
            return self.engine.mark_expired(self.view, found);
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

#[cfg(all(test, not(loom), target_os = "linux"))]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use super::*;
    use crate::engine::subscription::Subscription;
    use crate::engine::{Access, Engine, InsertMode, RawSettings};
    use crate::options::Options;
    use crate::sys::time::Span;

    #[test]
    fn reads_on_a_bus_look_at_the_clock_only_once_an_entry_has_a_life_of_its_own() {
        let hour = Duration::from_secs(3_600);
        let subscription = Some(Arc::new(Subscription::new(Span::new(Some(hour)))));
        let engine =
            Engine::without_sweeper(RawSettings { subscription, ..RawSettings::default() });
        let life_after_write = |options| {
            engine.insert(KeyHash(7), 1_u8, 1_u8, options, InsertMode::Overwrite);
            engine.get_with_ttl(KeyHash(7), &1, Access::Use).expect("it is alive").1
        };
        let reads_the_clock = || engine.estimate_time().is_before(Deadline(u64::MAX / 2));

        assert!(life_after_write(Options::new()).is_some(), "it is doubted");
        assert!(!reads_the_clock());
        assert!(life_after_write(Options::new().ttl(hour)).is_some());
        assert!(reads_the_clock());
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::engine::subscription::Subscription;
    use crate::engine::{Engine, RawSettings};
    use crate::options::Options;
    use crate::sys::sync::{model, spawn};
    use crate::sys::time::{ManualClock, Span, TimeSource};

    #[test]
    fn a_write_that_overlaps_the_loss_of_a_subscription_is_doubted_or_goes() {
        const HASH: KeyHash = KeyHash(7);
        model(2, || {
            let subscription = Arc::new(Subscription::new(Span(1_000)));
            subscription.set_live(true);
            let engine = Arc::new(Engine::without_sweeper(RawSettings {
                time: TimeSource::Custom(Arc::new(ManualClock::new())),
                subscription: Some(Arc::clone(&subscription)),
                ..RawSettings::default()
            }));
            let theirs = Arc::clone(&engine);
            let writer = spawn(move || {
                theirs.insert(
                    HASH,
                    1_u8,
                    1_u8,
                    Options::new(),
                    crate::engine::InsertMode::Overwrite,
                );
            });
            subscription.set_live(false);
            engine.end_all_freshness();
            writer.join().unwrap();
            let view = engine.view(Scope::Metadata);
            assert!(view.find(HASH, |node| engine.time_left(node).is_none()).is_none());
        });
    }
}
