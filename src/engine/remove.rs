//! Explicit removal: of one key, of the entries that match a predicate, or of everything.

use super::commit::ShardWriter;
use super::lookup::Purpose;
use super::pending::PendingWork;
use super::{Engine, RawEngine};
use crate::engine::index::{Cursor, Found, Mark, View};
use crate::engine::node::NodeRef;
use crate::engine::reclaim::Scope;
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;
use crate::sys::time::Moment;

/// How many buckets a pass over the index takes under one guard.
const BUCKETS_PER_GUARD: usize = 32;

impl<K, V> Engine<K, V> {
    /// Removes a key's live entry if `take` returns `Some` for it, and returns that result. An expired entry or a
    /// placeholder is removed without calling `take`. `take` runs again if the entry changes meanwhile.
    pub(crate) fn remove<R>(
        &self,
        hash: KeyHash,
        cause: RemovalCause,
        purpose: Purpose,
        is_key: impl Fn(&K) -> bool,
        mut take: impl FnMut(&K, &V) -> Option<R>,
    ) -> Option<R> {
        self.restores.supersede(hash);
        loop {
            // Declared first, so that a clone which is not returned is dropped with no guard held.
            let mut taken = None;
            let mut pending = PendingWork::new(self);
            let view = self.view(Scope::Key(hash));
            let state = self.locate(&view, hash, purpose, &is_key);
            let found = state.occupant()?;
            if state.live().is_some() {
                let entry = self.entry(&view, found.node());
                taken = Some(take(entry.key(), entry.value())?);
                if self.has_expired(found.node()) {
                    continue;
                }
            }
            if self.remove_found(&view, &mut pending, found, cause) {
                return taken;
            }
        }
    }
}

impl<K: Eq, V> Engine<K, V> {
    pub(crate) fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        // A placeholder counts as expired, so every load in flight is superseded.
        let removed = self.remove_entries(RemovalCause::Explicit, &mut |view, found| {
            let entry = self.entry(view, found.node());
            self.has_expired(*entry) || !keep(entry.key(), entry.value())
        });
        if removed > 0 {
            self.release_memory();
        }
    }

    /// Removes the value, cached absence or placeholder of every key that `matches` accepts.
    pub(crate) fn remove_keys(&self, mut matches: impl FnMut(&K) -> bool) {
        let has_matching_key =
            &mut |view: &View<'_>, found: Found<'_>| matches(self.entry(view, found.node()).key());
        if self.remove_entries(RemovalCause::Explicit, has_matching_key) > 0 {
            self.release_memory();
        }
    }

    pub(crate) fn clear(&self, cause: RemovalCause) {
        self.index.forget_reservation();
        self.remove_entries(cause, &mut |_, _| true);
        self.release_memory();
    }

    fn remove_entries(&self, cause: RemovalCause, should_remove: &mut NodeFilter<'_>) -> usize {
        self.restores.supersede_all();
        let have_same_key = |view: &View<'_>, a: NodeRef<'_>, b: NodeRef<'_>| {
            self.entry(view, a).key() == self.entry(view, b).key()
        };
        self.remove_where(Scope::AllKeys, cause, &have_same_key, should_remove)
    }
}

type NodeFilter<'f> = dyn FnMut(&View<'_>, Found<'_>) -> bool + 'f;

impl RawEngine {
    /// Removes an entry, whose value `pending` then drops. Returns false if it has changed since it was
    /// found.
    pub(super) fn remove_found<'s>(
        &self,
        view: &View<'s>,
        pending: &mut PendingWork<'s>,
        found: Found<'_>,
        cause: RemovalCause,
    ) -> bool {
        pending.drop_immediately();
        let is_removed = ShardWriter::new(view, pending, Moment::START).remove(found, cause);
        if is_removed {
            pending.note_write();
        }
        is_removed
    }

    /// Removes each node that `should_remove` picks, and returns how many went.
    ///
    /// If an entry changes just before its removal, `have_same_key` is used to find the key's new entry.
    pub(super) fn remove_where(
        &self,
        scope: Scope,
        cause: RemovalCause,
        have_same_key: &dyn Fn(&View<'_>, NodeRef<'_>, NodeRef<'_>) -> bool,
        should_remove: &mut NodeFilter<'_>,
    ) -> usize {
        let mut cursor = Cursor::default();
        let mut removed = 0;
        while !cursor.is_done() {
            let mut pending = PendingWork::new(self);
            let view = self.view(scope);
            for first in view.scan_some(&mut cursor, BUCKETS_PER_GUARD) {
                let mut current = Some(first);
                while let Some(found) = current.filter(|found| should_remove(&view, *found)) {
                    let node = found.node();
                    // A marked entry is reported as expired anyway, and `cause` decides whether its load goes too.
                    let is_unmarked = found.mark() != Mark::Expired;
                    let cause = if is_unmarked && self.has_expired(node) {
                        RemovalCause::Expired
                    } else {
                        cause
                    };
                    if self.remove_found(&view, &mut pending, found, cause) {
                        removed += 1;
                        break;
                    }
                    current = view.find(node.hash(), |other| have_same_key(&view, other, node));
                }
            }
        }
        removed
    }
}
