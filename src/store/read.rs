//! Finding an entry, and deciding whether it is still alive.
//!
//! A thread that finds an expired entry sets [`Mark::Expired`] on its slot before it acts on the expiry. Setting the
//! mark proves that the entry was still the key's current one. It also makes the compare-and-swap fail in any
//! concurrent write that saw the entry as alive.

use std::time::Duration;

use super::{RawStore, Store};
use crate::budget::PinChange;
use crate::expiry::{Deadline, Span, TimeEstimate};
use crate::hash::KeyHash;
use crate::index::{Cursor, FirstMatch, Found, Mark, Vacancy, View};
use crate::node::{Deadlines, EntryHandle, EntryRef, NodeRef, Priority, RefreshState, Shape};
use crate::policy::AdaptiveState;
use crate::reclaim::{CallOutcome, Scope};
use crate::stats::Counter;
use crate::sync::Relaxed;

/// Whether a read counts: for eviction, the time to idle and the statistics.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Use,
    Peek,
}

/// A live entry and its value, or `None` for a miss.
pub(crate) type Lookup<'p, K, V> = Option<(EntryRef<'p, K, V>, &'p V)>;

/// What a key's place in the index held.
pub(crate) enum EntryState<'p> {
    Live(Found<'p>),
    /// An entry that has expired, a cached absence, or a placeholder.
    Expired(Found<'p>),
    Vacant(Vacancy<'p>),
}

impl<'p> EntryState<'p> {
    #[inline]
    pub(crate) fn live(&self) -> Option<Found<'p>> {
        if let Self::Live(found) = self { Some(*found) } else { None }
    }

    /// The node in the key's slot, whether or not it is alive.
    #[inline]
    pub(crate) fn occupant(&self) -> Option<Found<'p>> {
        if let Self::Live(found) | Self::Expired(found) = self { Some(*found) } else { None }
    }
}

impl<K, V> Store<K, V> {
    /// The key and value of a node that was found through `view`. Panics unless they are in its scope.
    #[inline]
    pub(crate) fn entry<'p>(&self, view: &'p View<'_>, node: NodeRef<'p>) -> EntryRef<'p, K, V> {
        assert!(view.guard().protects(node.hash()), "the node is outside the guard's scope");
        // SAFETY: the node is this store's, and the guard keeps its contents alive.
        unsafe { node.entry() }
    }

    /// The fast path of a read, for when the bucket's first tag match is this key or the key is plainly absent. In any
    /// other case it returns `None`, and the caller goes on to [`Store::read_slow`].
    ///
    /// The caller counts the hit or miss. It must have run no user code since it took `estimate`, or the estimate could
    /// be too old.
    #[inline(always)]
    pub(crate) fn try_read<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        access: Access,
        estimate: TimeEstimate,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Lookup<'p, K, V>> {
        match view.first_match(hash) {
            FirstMatch::Found(found) => {
                let entry = self.entry(view, found.node());
                let can_skip_touch = entry.is_surely_alive(estimate);
                let pair = entry.inline_pair()?;
                let is_hit = is_key(&pair.key)
                    && (can_skip_touch || self.touch_if_alive(*entry, access, estimate));
                if !is_hit {
                    return None;
                }
                if access == Access::Use {
                    entry.note_use();
                }
                Some(Some((entry, &pair.value)))
            }
            FirstMatch::Absent(_) => Some(None),
            FirstMatch::Unknown => None,
        }
    }

    /// The general case of a read, which handles collisions, spills, resizes and expiry. It counts the hit or miss.
    #[cold]
    #[inline]
    pub(crate) fn read_slow<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> Lookup<'p, K, V> {
        let node =
            self.raw.read(view, hash, access, &|node| is_key(self.entry(view, node).key()))?;
        let entry = self.entry(view, node);
        Some((entry, entry.value()))
    }

    /// Reads a key as a use, under a view that serves many reads.
    #[inline(always)]
    pub(crate) fn read<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool + Copy,
    ) -> Option<&'p V>
    where
        K: 'p,
    {
        let lookup = self.try_read(view, hash, Access::Use, self.estimate_time(), is_key);
        lookup.inspect(|lookup| self.count_read(view, hash, lookup.is_some()));
        Some(lookup.unwrap_or_else(|| self.read_slow(view, hash, Access::Use, is_key))?.1)
    }

    /// Finds a key's place, for a caller that means to change it.
    #[inline(always)]
    pub(crate) fn locate<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> EntryState<'p> {
        let is_key = |node| is_key(self.entry(view, node).key());
        match view.first_match(hash) {
            FirstMatch::Found(found) if is_key(found.node()) && !self.has_expired(found.node()) => {
                EntryState::Live(found)
            }
            FirstMatch::Absent(vacancy) => EntryState::Vacant(vacancy),
            _ => self.raw.locate(view, hash, &is_key),
        }
    }

    /// Keeps an entry readable after the guard that it was found under has ended.
    #[inline]
    pub(crate) fn handle(&self, entry: EntryRef<'_, K, V>) -> EntryHandle<'_, K, V> {
        // SAFETY: the entry is this store's, which the handle borrows.
        unsafe { EntryHandle::try_new(entry) }.unwrap_or_else(|| self.shared_handle(entry))
    }

    #[cold]
    fn shared_handle(&self, entry: EntryRef<'_, K, V>) -> EntryHandle<'_, K, V> {
        // SAFETY: as in `handle`.
        unsafe { self.shards.claim().shared_handles.handle(entry) }
    }
}

impl<K: Eq, V> Store<K, V> {
    /// The live entries from `cursor` to the end of its bucket, in hash order, each key once. The view's
    /// scope is all keys.
    pub(crate) fn scan_live<'p>(&self, view: &'p View<'_>, cursor: &mut Cursor) -> Vec<Found<'p>> {
        let mut entries: Vec<Found<'p>> = Vec::new();
        for found in view.scan(cursor) {
            let (hash, key) = (found.node().hash(), self.entry(view, found.node()).key());
            let is_same =
                |node: NodeRef<'p>| node.hash() == hash && self.entry(view, node).key() == key;
            let live = if self.has_expired(found.node()) {
                // It may have been overwritten just before it expired.
                self.raw.locate(view, hash, &is_same).live()
            } else {
                Some(found)
            };
            entries.extend(live.filter(|_| !entries.iter().any(|seen| is_same(seen.node()))));
        }
        entries.sort_unstable_by_key(|found| found.node().hash());
        entries
    }
}

impl RawStore {
    /// The body of [`Store::read_slow`], which is compiled once for all key and value types.
    fn read<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        access: Access,
        is_key: &dyn Fn(NodeRef<'p>) -> bool,
    ) -> Option<NodeRef<'p>> {
        let touch = |node| self.touch_if_alive(node, access, self.estimate_time());
        let mut node = view.find(hash, is_key).map(Found::node);
        if node.is_some_and(|node| !touch(node)) {
            node = self.locate(view, hash, is_key).live().map(Found::node);
            // `locate` has shown that the entry is alive, so this call only records the use.
            node.map(touch);
        }
        if access == Access::Use {
            node.inspect(|node| node.note_use());
            self.count_read(view, hash, node.is_some());
        }
        node
    }

    /// The general case of [`Store::locate`]. It marks an expired entry before it reports that entry as expired.
    fn locate<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        is_key: &dyn Fn(NodeRef<'p>) -> bool,
    ) -> EntryState<'p> {
        loop {
            match view.seek(hash, is_key) {
                Err(vacancy) => return EntryState::Vacant(vacancy),
                Ok(found) if !self.has_expired(found.node()) => return EntryState::Live(found),
                Ok(found) if found.mark() == Mark::Expired => return EntryState::Expired(found),
                Ok(found) => _ = self.mark_expired(view, found),
            }
        }
    }

    /// Marks an entry as expired, which also unpins it. Returns false if the entry has changed since it was found.
    #[cold]
    pub(super) fn mark_expired(&self, view: &View<'_>, found: Found<'_>) -> bool {
        let change = found.mark().is_pinned().then(|| PinChange::ending(found.node().weight()));
        if let Some(stale) =
            found.node().stale_state().filter(|_| found.mark() == Mark::PinnedUnqueued)
        {
            stale.needs_ticket.store(true, Relaxed);
        }
        self.budget.repin(change, || view.set_mark(found, Mark::Expired))
    }

    #[inline]
    fn count_read(&self, view: &View<'_>, hash: KeyHash, is_hit: bool) {
        self.count(view, if is_hit { Counter::Hits } else { Counter::Misses }, 1);
        if !is_hit && AdaptiveState::samples(hash) {
            self.adaptive.note_miss(hash, view.guard());
        }
    }

    /// Releases the guard of a call that read one key. Releasing a guard increments a counter anyway, so the hit or
    /// miss is counted at no further cost.
    #[inline]
    pub(crate) fn end_read(&self, view: View<'_>, hash: KeyHash, is_hit: bool, access: Access) {
        if access == Access::Use {
            view.end(if is_hit { CallOutcome::Hit } else { CallOutcome::Miss });
            self.note_change();
            if !is_hit && AdaptiveState::samples(hash) {
                self.note_miss(hash);
            }
        }
    }

    /// Tells the eviction policy of a sampled miss. This takes a guard of its own, so that the caller's guard can stay
    /// in registers.
    #[cold]
    #[inline(never)]
    fn note_miss(&self, hash: KeyHash) {
        self.adaptive.note_miss(hash, self.view(Scope::Metadata).guard());
    }

    /// Counts a use of a live entry by a call that is not a read. No shard may be claimed.
    pub(crate) fn note_use(&self, node: NodeRef<'_>) {
        node.note_use();
        self.touch_if_alive(node, Access::Use, self.estimate_time());
    }

    /// Returns whether the entry is alive. If it is and the read is a use, this extends its idle deadline and counts
    /// the read towards a refresh.
    #[inline(never)]
    pub(crate) fn touch_if_alive(
        &self,
        node: NodeRef<'_>,
        access: Access,
        estimate: TimeEstimate,
    ) -> bool {
        // The common case makes no call, so the compiler need not save registers for it.
        if matches!(node.shape(), Shape::Full | Shape::Refreshed | Shape::Retained)
            && let Some(deadlines) = node.deadlines()
            && deadlines.refresh.is_none_or(RefreshState::ignores_reads)
            && let Some(now) = estimate.before(deadlines.deadline())
        {
            if access == Access::Use {
                deadlines.touch(now.plus(self.time_to_idle));
            }
            return true;
        }
        self.touch_slow(node, access, estimate)
    }

    #[inline(never)]
    fn touch_slow(&self, node: NodeRef<'_>, access: Access, estimate: TimeEstimate) -> bool {
        let Some(deadlines) = node.deadlines() else { return true };
        let deadline = deadlines.deadline();
        if deadline == Deadline::PASSED || !node.has_value() {
            return false;
        } else if deadline != Deadline::NEVER {
            let now = self.time.now_against(deadline, estimate);
            if deadline.has_passed(now) {
                return false;
            } else if access == Access::Use && self.time_to_idle != Span::FOREVER {
                deadlines.touch(now.plus(self.time_to_idle));
            }
        }
        if access == Access::Use && deadlines.refresh.is_some_and(RefreshState::count_read) {
            self.queue_refresh(node.hash(), Priority::ReadWhileDue);
        }
        true
    }

    /// Whether a node has no live value, because a deadline has passed or it never had a value. Once this is true of a
    /// node, it stays true.
    #[inline]
    pub(crate) fn has_expired(&self, node: NodeRef<'_>) -> bool {
        node.shape() != Shape::Plain && (!node.has_value() || self.has_timed_out(node))
    }

    #[inline(never)]
    pub(super) fn has_timed_out(&self, node: NodeRef<'_>) -> bool {
        let deadline = node.deadlines().map_or(Deadline::NEVER, Deadlines::deadline);
        deadline == Deadline::PASSED
            || (deadline != Deadline::NEVER
                && node.expires_by(self.time.now_against(deadline, self.time.estimate())))
    }

    /// How long the entry has left, if it expires at all.
    pub(crate) fn time_left(&self, node: NodeRef<'_>) -> Option<Duration> {
        let deadline = node.deadlines()?.deadline();
        if deadline == Deadline::NEVER { None } else { deadline.left_at(self.time.now()) }
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::Access;
    use crate::hash::KeyHash;
    use crate::node::Pair;
    use crate::options::Options;
    use crate::outcome::RemovalCause;
    use crate::reclaim::Scope;
    use crate::store::{RawSettings, Store};
    use crate::sync::{model, spawn};

    #[test]
    fn a_reader_that_meets_another_key_with_its_tag_does_not_delay_or_touch_it() {
        const STORED: KeyHash = KeyHash(0x107);
        const SOUGHT: KeyHash = KeyHash(0x207);
        model(3, || {
            let store = Arc::new(Store::without_sweeper(RawSettings::default()));
            let (theirs, value) = (Arc::clone(&store), Arc::new(()));
            store.insert(STORED, Pair { key: 1, value: Arc::clone(&value) }, Options::new(), true);
            let reader = spawn(move || {
                let view = theirs.view(Scope::Key(SOUGHT));
                let read =
                    theirs.try_read(&view, SOUGHT, Access::Use, theirs.estimate_time(), |key| {
                        *key == 2
                    });
                assert!(read.flatten().is_none());
            });
            store.remove(STORED, RemovalCause::Explicit, |_| true, |_| Some(()));
            assert_eq!(Arc::strong_count(&value), 1);
            reader.join().unwrap();
        });
    }
}
