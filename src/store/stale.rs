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
use crate::index::{Found, Mark, View};
use crate::node::{EntryMeta, NodeRef, OwnedNode, Shape, StaleState, Unlinked, WriteKind};
use crate::reclaim::Scope;
use crate::stats::Counter;
use crate::sync::Relaxed;

impl RawStore {
    /// When the stale window of an entry that has expired ends.
    fn stale_until(&self, node: NodeRef<'_>) -> Deadline {
        let expired_at = node.stale_state().and_then(StaleState::expired_at);
        expired_at.map_or(Deadline::PASSED, |at| at.plus(self.loads.stale_window))
    }

    /// Whether an entry has expired by `now`, and has no stale window left.
    pub(super) fn is_past_stale_window(&self, node: NodeRef<'_>, now: Moment) -> bool {
        node.expires_by(now) && self.stale_until(node).has_passed(now)
    }

    /// Whether an entry that has expired is within its stale window. If it may be, this reads the clock.
    pub(crate) fn is_stale(&self, node: NodeRef<'_>) -> bool {
        node.shape() == Shape::Retained && !self.stale_until(node).has_passed(self.time.now())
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

    /// Takes a placeholder from its stale entry. Returns false if it is not attached to it, or is to take its slot.
    pub(crate) fn detach_placeholder<'s>(
        &self,
        view: &View<'s>,
        pending: &mut PendingWork<'s>,
        stale: Found<'_>,
        placeholder: NodeRef<'_>,
    ) -> bool {
        let detached = view.detach(stale, placeholder);
        pending.drop_immediately();
        detached
            .map(|node| ShardWriter::new(view, pending, Moment::START).retire_placeholder(node))
            .is_some()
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

    /// Caches the absence of `key` for `ttl`, in the place that `find` finds.
    pub(crate) fn put_absence(
        &self,
        hash: KeyHash,
        key: K,
        ttl: Span,
        find: impl for<'p> Fn(&'p View<'_>) -> Option<Found<'p>>,
    ) {
        let now = self.now_for_deadline();
        let expires_at = now.plus(self.ttl_jitter.draw()(ttl));
        let meta = EntryMeta { expires_at, kind: WriteKind::Absence, now, ..EntryMeta::PLAIN };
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
        self.schedule(Timer { due: self.store.stale_until(node), ..timer });
        true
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
