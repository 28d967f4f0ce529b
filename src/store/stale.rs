//! Entries that stay although they have no live value: stale values, and cached absences.
//!
//! A *stale value* has expired but may still be served during its stale window. A *cached absence* records that the
//! source has no value for a key. Reads and writes treat both as expired, so only `loading` uses them. Timers and
//! eviction treat both as ordinary entries until the window or the absence's time to live ends.

use super::pending::PendingWork;
use super::read::EntryState;
use super::writer::{NewNode, RetryReason, ShardWriter};
use super::{RawStore, Store};
use crate::expiry::{Deadline, Moment, Span, Timer};
use crate::hash::KeyHash;
use crate::index::{Attachment, Found, Mark, View};
use crate::node::{
    EntryMeta, MAX_SMALL_WEIGHT, NodeRef, OwnedNode, Shape, StaleState, Trust, Unlinked, WriteKind,
};
use crate::outcome::RemovalCause;
use crate::reclaim::Scope;
use crate::stats::Counter;
use crate::sync::Relaxed;

/// What the cache itself takes for a cached absence, in bytes: the node, its place in the index, its ticket and its timer.
const ABSENCE_OVERHEAD: u64 = 128;
/// An absence that the cache weighs for itself takes at most the capacity divided by this.
const ABSENCE_SHARE_DIVISOR: u64 = 64;

/// The terms on which an absence is cached.
pub(crate) struct Absence {
    pub(crate) ttl: Span,
    pub(crate) weight: u64,
    pub(crate) trust: Trust,
}

/// When the stale window of an entry that has expired ends.
pub(super) fn stale_until(node: NodeRef<'_>) -> Deadline {
    node.stale_state().map_or(Deadline::PASSED, StaleState::window_end)
}

impl RawStore {
    /// Whether an entry has expired by `now`, and has no stale window left.
    pub(super) fn is_past_stale_window(&self, node: NodeRef<'_>, now: Moment) -> bool {
        node.expires_by(now) && stale_until(node).has_passed(now)
    }

    /// Whether an entry that has expired is within its stale window. If it may be, this reads the clock.
    pub(crate) fn is_stale(&self, node: NodeRef<'_>) -> bool {
        node.shape() == Shape::Retained && !stale_until(node).has_passed(self.time.now())
    }

    /// Whether a node is a cached absence that has time left.
    pub(crate) fn is_cached_absence(&self, node: NodeRef<'_>) -> bool {
        node.shape() == Shape::Absence && !self.has_timed_out(node)
    }

    /// Attaches a placeholder to a stale entry that is marked as expired, or hands it back if the entry has
    /// one already or is leaving.
    pub(crate) fn attach_placeholder(
        &self,
        view: &View<'_>,
        stale: Found<'_>,
        placeholder: OwnedNode,
    ) -> Result<(), OwnedNode> {
        view.attach(stale, placeholder)?;
        view.guard().count(Counter::Uncharged as usize, 1);
        Ok(())
    }
}

impl<K, V> Store<K, V> {
    /// Whether the key's absence is cached. If it is, that counts as a use and a hit.
    pub(crate) fn read_absence(
        &self,
        view: &View<'_>,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> bool {
        let is_ours = |node: NodeRef<'_>| {
            self.is_cached_absence(node) && is_key(self.entry(view, node).key())
        };
        let Some(found) = view.find(hash, is_ours) else { return false };
        found.node().note_use();
        self.count(view, Counter::Hits, 1);
        true
    }

    /// The weight of an absence that has none of its own. `key_bytes` says about how much memory its key owns.
    ///
    /// A weigher cannot be asked, since there is no value. Most weighers count bytes, so the absence weighs its bytes.
    /// For those that count something else, it weighs no more than a small share of the capacity.
    pub(crate) fn absence_weight(&self, key_bytes: impl FnOnce() -> u64) -> u64 {
        if !self.has_weigher() {
            return 1;
        }
        let bytes = ABSENCE_OVERHEAD + size_of::<K>() as u64 + key_bytes();
        let share = self.budget.capacity().map_or(u64::MAX, |most| most / ABSENCE_SHARE_DIVISOR);
        bytes.min(share).min(self.budget.max_entry_weight())
    }

    /// Caches the absence of `key`, in the place that `find` finds.
    pub(crate) fn put_absence(
        &self,
        hash: KeyHash,
        key: K,
        absence: Absence,
        find: impl for<'p> Fn(&'p View<'_>) -> Option<Found<'p>>,
    ) {
        let now = self.now_for_deadline();
        let mut meta = EntryMeta {
            weight: absence.weight.clamp(1, MAX_SMALL_WEIGHT.into()),
            expires_at: now.plus(self.ttl_jitter.draw()(absence.ttl)),
            kind: WriteKind::Absence,
            now,
            ..EntryMeta::PLAIN
        };
        meta.begun_with(absence.trust);
        let init = self.with_writer(|writer, _, _| writer.node_init(hash, None, &meta));
        // Declared out here, so that a key which is not stored is dropped with no guard held.
        let mut unlinked = Some(OwnedNode::absence::<K, V>(init, &meta, key));
        loop {
            let mut pending = PendingWork::new(self);
            let view = self.view(Scope::Key(hash));
            let Some(found) = find(&view) else { return };
            let new = NewNode { node: unlinked.take().expect("it was handed back"), init };
            let mut writer = ShardWriter::new(&view, &mut pending, now);
            let Err((node, reason)) = writer.put(&EntryState::Expired(found), new, &meta, true)
            else {
                return;
            };
            unlinked = Some(node);
            if !matches!(reason, RetryReason::Raced) {
                return;
            }
        }
    }
}

impl ShardWriter<'_, '_> {
    /// Ends the pin of an entry that has just expired, and sets its timer for the end of its stale window. Returns
    /// false if the entry is to be looked for again.
    pub(super) fn keep_as_stale(&mut self, found: Found<'_>, timer: Timer) -> bool {
        let node = found.node();
        if found.mark() != Mark::Expired {
            self.store.mark_expired(self.view, found);
            return false;
        }
        if node.stale_state().is_some_and(|state| state.needs_ticket.swap(false, Relaxed)) {
            self.requeue(node.ticket());
        }
        self.schedule(Timer { due: stale_until(node), ..timer });
        true
    }

    /// Takes a placeholder from the stale entry that it was attached to. Returns false if that did not work, and the
    /// caller must look again.
    pub(crate) fn cancel_attached_load(
        &mut self,
        stale: Found<'_>,
        placeholder: NodeRef<'_>,
    ) -> bool {
        if let Some(detached) = self.view.detach(stale, placeholder) {
            self.retire_placeholder(detached);
            return true;
        }
        if let Some(Attachment::Placeholder(attached)) = self.view.attachment(stale)
            && attached == placeholder
        {
            // The attachment is frozen, so the entry is being evicted. Finish that, and the placeholder takes its slot.
            self.remove(stale, RemovalCause::Expired);
        }
        false
    }

    /// Retires a node that was marked as expired, unless it has a value to report, in which case it is
    /// handed back.
    #[inline(never)]
    pub(super) fn retire_unless_value(&mut self, node: Unlinked) -> Option<Unlinked> {
        match node.node().shape() {
            Shape::Placeholder => self.retire_placeholder(node),
            Shape::Absence => self.pending.retire(&mut self.shard, node),
            _ => {
                if let Some(placeholder) = self.view.take_attached(&node) {
                    self.retire_placeholder(placeholder);
                }
                return Some(node);
            }
        }
        None
    }

    fn retire_placeholder(&mut self, node: Unlinked) {
        self.view.guard().count(Counter::Uncharged as usize, 1u64.wrapping_neg());
        self.pending.retire_placeholder(&mut self.shard, node);
    }
}
