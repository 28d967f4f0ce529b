//! Finding an entry, and deciding whether it is still alive.
//!
//! A thread that finds an expired entry sets [`Mark::Expired`] on its slot before it acts on the expiry. Setting the
//! mark proves that the entry was still the key's current one. It also makes the compare-and-swap fail in any
//! concurrent write that saw the entry as alive.

#![allow(unsafe_code)]

use std::time::Duration;

use equivalent::Equivalent;

use super::lookup::{Access, Purpose};
use super::{Engine, RawEngine};
use crate::answer::Answer;
use crate::engine::budget::PinChange;
use crate::engine::index::{FirstMatch, Found, LongLivedView, Mark, Vacancy, View};
use crate::engine::node::{
    Deadlines, EntryHandle, EntryRef, NodeRef, Priority, RefreshState, Shape,
};
use crate::engine::reclaim::Scope;
use crate::options::Temperature;
use crate::sys::hash::KeyHash;
use crate::sys::sync::Relaxed;
use crate::sys::time::{Deadline, Span, TimeEstimate};

/// A live entry and its value, or `None` for a miss.
type Hit<'p, K, V> = Option<(EntryRef<'p, K, V>, &'p V)>;

/// What the fast path of a read has found.
pub(crate) enum QuickRead<V> {
    Hit(V, Deadline),
    Miss,
    /// Only a full read can tell. Nothing has been counted.
    Undecided,
}

/// What a key's place in the index held.
pub(super) enum EntryState<'p> {
    Live(Found<'p>),
    /// An entry that has expired, a cached absence, or a placeholder.
    Expired(Found<'p>),
    Vacant(Vacancy<'p>),
}

impl<'p> EntryState<'p> {
    #[inline]
    pub(super) fn live(&self) -> Option<Found<'p>> {
        if let Self::Live(found) = self { Some(*found) } else { None }
    }

    /// The node in the key's slot, whether or not it is alive.
    #[inline]
    pub(super) fn occupant(&self) -> Option<Found<'p>> {
        if let Self::Live(found) | Self::Expired(found) = self { Some(*found) } else { None }
    }
}

/// One entry, which stays readable for as long as this lives. It holds up nothing else.
pub(crate) struct EntryGuard<'e, K, V> {
    handle: EntryHandle<'e, K, V>,
    engine: &'e Engine<K, V>,
}

impl<K, V> EntryGuard<'_, K, V> {
    #[inline]
    pub(crate) fn key(&self) -> &K {
        self.handle.entry().key()
    }

    #[inline]
    pub(crate) fn value(&self) -> &V {
        self.handle.entry().value()
    }

    pub(crate) fn weight(&self) -> u64 {
        self.handle.entry().weight()
    }

    pub(crate) fn time_left(&self) -> Option<Duration> {
        self.engine.time_left(*self.handle.entry())
    }

    /// Gives this very value a new time to live. Returns false if it has expired or left.
    pub(crate) fn set_ttl(&self, span: Span) -> bool {
        self.engine.set_ttl_of(*self.handle.entry(), span)
    }

    pub(crate) fn hash(&self) -> KeyHash {
        self.handle.entry().hash()
    }
}

/// One guard for a run of reads. No value that leaves the cache is dropped while it lives.
pub(crate) struct Reader<'e, K, V> {
    engine: &'e Engine<K, V>,
    view: LongLivedView<'e>,
    access: Access,
}

impl<K, V> Reader<'_, K, V> {
    #[inline(always)]
    pub(crate) fn get<Q: Equivalent<K> + ?Sized>(&self, hash: KeyHash, key: &Q) -> Option<&V> {
        self.engine.read_in(&self.view, hash, self.access, |stored| key.equivalent(stored))
    }
}

/// The operations.
impl<K, V> Engine<K, V> {
    /// Returns what `copy` makes of the key's live value.
    #[inline(always)]
    pub(crate) fn get<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
        copy: impl FnOnce(&V) -> R,
    ) -> Option<R> {
        self.read(hash, key, access, |_, value| copy(value))
    }

    /// A clone of the key's value, or its cached absence, with the deadline.
    #[inline(always)]
    pub(crate) fn get_answer<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
    ) -> Option<Answer<V>>
    where
        V: Clone,
    {
        self.read_or(
            hash,
            key,
            access,
            |entry, value| Answer::fresh(Some(value.clone()), entry.deadline()),
            |copy| match self.read_absence(hash, key, access) {
                Some(deadline) => Some(Answer::fresh(None, deadline)),
                None => self.read_slow(hash, key, access, copy),
            },
        )
    }

    /// The fast path of [`Engine::get_answer`] for a use, which keeps a hit in registers.
    #[inline(always)]
    pub(crate) fn try_get_answer<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
    ) -> QuickRead<V>
    where
        V: Clone,
    {
        let estimate = self.estimate_time();
        let Some(view) = self.index.try_view(Scope::Key(hash)) else { return QuickRead::Undecided };
        let mut deadline = Deadline::NEVER;
        let is_key = |stored: &K| key.equivalent(stored);
        let Some(hit) =
            self.try_read_dated(&view, hash, Access::Use, estimate, is_key, Some(&mut deadline))
        else {
            return QuickRead::Undecided;
        };
        let Some((_, value)) = hit else {
            self.end_read(view, hash, false, Access::Use);
            return QuickRead::Miss;
        };
        let value = value.clone();
        self.end_read(view, hash, true, Access::Use);
        QuickRead::Hit(value, deadline)
    }

    pub(crate) fn get_with_ttl<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
    ) -> Option<(V, Option<Duration>)>
    where
        V: Clone,
    {
        self.read(hash, key, access, |entry, value| (value.clone(), self.time_left(*entry)))
    }

    #[inline]
    pub(crate) fn get_guard<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
    ) -> Option<EntryGuard<'_, K, V>> {
        self.read(hash, key, access, |entry, _| EntryGuard {
            handle: self.handle(entry),
            engine: self,
        })
    }

    /// Appends a clone of each key's value. All of their buckets, and then all of their nodes, are fetched together.
    #[inline]
    pub(crate) fn get_batch<'k, Q: Equivalent<K> + ?Sized + 'k>(
        &self,
        keys: impl Iterator<Item = (KeyHash, &'k Q)> + Clone,
        access: Access,
        values: &mut Vec<Option<V>>,
    ) where
        V: Clone,
    {
        let view = self.view(Scope::AllKeys);
        for (hash, _) in keys.clone() {
            view.prefetch_bucket(hash);
        }
        for (hash, _) in keys.clone() {
            view.prefetch_node(hash);
        }
        for (hash, key) in keys {
            values
                .push(self.read_in(&view, hash, access, |stored| key.equivalent(stored)).cloned());
        }
    }

    #[inline]
    pub(crate) fn reader(&self, access: Access) -> Reader<'_, K, V> {
        Reader { engine: self, view: self.index.long_lived_view(), access }
    }
}

impl<K, V> Engine<K, V> {
    #[inline(always)]
    fn read<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
        copy: impl FnOnce(EntryRef<'_, K, V>, &V) -> R,
    ) -> Option<R> {
        self.read_or(hash, key, access, copy, |copy| self.read_slow(hash, key, access, copy))
    }

    /// Tries the fast path of a read, and calls `slow` if that cannot decide. `copy` runs while a guard protects the
    /// entry.
    ///
    /// `slow` takes a guard of its own. The fast path's guard is therefore never passed to a call, and the compiler can
    /// keep it in registers.
    #[inline(always)]
    fn read_or<Q: Equivalent<K> + ?Sized, R, C: FnOnce(EntryRef<'_, K, V>, &V) -> R>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
        copy: C,
        slow: impl FnOnce(C) -> Option<R>,
    ) -> Option<R> {
        // The fast path is then compiled for a use alone, or for a peek alone.
        if access == Access::Cold {
            return slow(copy);
        }
        let estimate = self.estimate_time();
        if let Some(view) = self.index.try_view(Scope::Key(hash))
            && let Some(hit) =
                self.try_read(&view, hash, access, estimate, |stored| key.equivalent(stored))
        {
            let Some((entry, value)) = hit else {
                self.end_read(view, hash, false, access);
                return None;
            };
            let copied = copy(entry, value);
            self.end_read(view, hash, true, access);
            return Some(copied);
        }
        slow(copy)
    }

    /// Takes a new guard and does the full search. This handles every case that [`Engine::try_read`] does not.
    #[cold]
    #[inline(never)]
    fn read_slow<Q: Equivalent<K> + ?Sized, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
        copy: impl FnOnce(EntryRef<'_, K, V>, &V) -> R,
    ) -> Option<R> {
        let view = self.view(Scope::Key(hash));
        let (entry, value) = self.search(&view, hash, access, |stored| key.equivalent(stored))?;
        Some(copy(entry, value))
    }

    /// The deadline of the key's absence, if that is cached. That counts as a hit.
    #[inline(never)]
    fn read_absence<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        access: Access,
    ) -> Option<Deadline> {
        let view = self.view(Scope::Key(hash));
        let is_ours = |node: NodeRef<'_>| {
            self.is_cached_absence(node) && key.equivalent(self.entry(&view, node).key())
        };
        let found = view.find(hash, is_ours)?;
        if access == Access::Use {
            found.node().note_use();
        }
        self.count_lookup(&view, hash, true, access);
        Some(found.node().deadline())
    }

    /// The key and value of a node that was found through `view`. Panics unless they are in its scope.
    #[inline]
    pub(super) fn entry<'p>(&self, view: &'p View<'_>, node: NodeRef<'p>) -> EntryRef<'p, K, V> {
        // SAFETY: this is the node's hash.
        unsafe { self.entry_with_hash(view, node, node.hash()) }
    }

    /// As [`Engine::entry`], for a caller with whose `hash` the compiler can see that the check passes.
    ///
    /// # Safety
    ///
    /// The node has that hash.
    #[inline(always)]
    pub(super) unsafe fn entry_with_hash<'p>(
        &self,
        view: &'p View<'_>,
        node: NodeRef<'p>,
        hash: KeyHash,
    ) -> EntryRef<'p, K, V> {
        assert!(view.guard().protects(hash), "the node is outside the guard's scope");
        // SAFETY: the node is this engine's, and the guard keeps its contents alive.
        unsafe { node.entry() }
    }

    /// The fast path of a read, for when the bucket's first fingerprint match is this key or the key is plainly absent. In any
    /// other case it returns `None`, and the caller goes on to [`Engine::search`].
    ///
    /// The caller counts the hit or miss. It must have run no user code since it took `estimate`, or the estimate could
    /// be too old.
    #[inline(always)]
    fn try_read<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        access: Access,
        estimate: TimeEstimate,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Hit<'p, K, V>> {
        self.try_read_dated(view, hash, access, estimate, is_key, None)
    }

    /// As [`Engine::try_read`], and notes a hit's deadline.
    #[inline(always)]
    fn try_read_dated<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        access: Access,
        estimate: TimeEstimate,
        is_key: impl Fn(&K) -> bool,
        deadline: Option<&mut Deadline>,
    ) -> Option<Hit<'p, K, V>> {
        match view.first_match(hash) {
            FirstMatch::Found(found) => {
                // SAFETY: a first match has the hash that was sought.
                let entry = unsafe { self.entry_with_hash(view, found.node(), hash) };
                let sure_deadline = entry.deadline_if_surely_alive(estimate);
                let pair = entry.inline_pair()?;
                if !is_key(&pair.key) {
                    return None;
                }
                let found_deadline =
                    match sure_deadline {
                        Some(deadline) => deadline,
                        None if self.try_touch(*entry, access, estimate)
                            || self.touch_if_alive(*entry, access, estimate) =>
                        {
                            if deadline.is_some() { entry.deadline() } else { Deadline::NEVER }
                        }
                        None => return None,
                    };
                if access == Access::Use {
                    entry.note_use();
                }
                if let Some(deadline) = deadline {
                    *deadline = found_deadline;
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
    fn search<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> Hit<'p, K, V> {
        let node =
            self.raw.find_live(view, hash, access, &|node| is_key(self.entry(view, node).key()))?;
        let entry = self.entry(view, node);
        Some((entry, entry.value()))
    }

    /// Reads a key under a view that serves many reads.
    #[inline(always)]
    fn read_in<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool + Copy,
    ) -> Option<&'p V>
    where
        K: 'p,
    {
        let Some(hit) = self.try_read(view, hash, access, self.estimate_time(), is_key) else {
            return Some(self.search(view, hash, access, is_key)?.1);
        };
        self.count_lookup(view, hash, hit.is_some(), access);
        Some(hit?.1)
    }

    /// Finds a key's place, for a caller that means to change it.
    #[inline(always)]
    pub(super) fn locate<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        purpose: Purpose,
        is_key: impl Fn(&K) -> bool,
    ) -> EntryState<'p> {
        let is_key = |node| is_key(self.entry(view, node).key());
        let state = match view.first_match(hash) {
            FirstMatch::Found(found) if is_key(found.node()) && !self.has_expired(found.node()) => {
                EntryState::Live(found)
            }
            FirstMatch::Absent(vacancy) => EntryState::Vacant(vacancy),
            _ => self.raw.locate_slow(view, hash, &is_key),
        };
        self.count_search(view, hash, state.live().is_some(), purpose);
        state
    }

    /// Keeps an entry readable after the guard that it was found under has ended.
    #[inline]
    pub(super) fn handle(&self, entry: EntryRef<'_, K, V>) -> EntryHandle<'_, K, V> {
        // SAFETY: the entry is this engine's, which the handle borrows.
        unsafe { EntryHandle::try_new(entry) }.unwrap_or_else(|| self.shared_handle(entry))
    }

    #[cold]
    fn shared_handle(&self, entry: EntryRef<'_, K, V>) -> EntryHandle<'_, K, V> {
        // SAFETY: as in `handle`.
        unsafe { self.shards.claim().shared_handles.handle(entry) }
    }
}

impl RawEngine {
    /// The body of [`Engine::search`], which is compiled once for all key and value types.
    fn find_live<'p>(
        &self,
        view: &'p View<'_>,
        hash: KeyHash,
        access: Access,
        is_key: &dyn Fn(NodeRef<'p>) -> bool,
    ) -> Option<NodeRef<'p>> {
        let touch = |node| self.touch_if_alive(node, access, self.estimate_time());
        let mut node = view.find(hash, is_key).map(Found::node);
        if node.is_some_and(|node| !touch(node)) {
            node = self.locate_slow(view, hash, is_key).live().map(Found::node);
            // `locate` has shown that the entry is alive, so this call only records the use.
            if let Some(node) = node {
                touch(node);
            }
        }
        if let (Some(node), Access::Use) = (node, access) {
            node.note_use();
        }
        self.count_lookup(view, hash, node.is_some(), access);
        node
    }

    /// The general case of [`Engine::locate`]. It marks an expired entry before it reports that entry as expired.
    pub(super) fn locate_slow<'p>(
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

    /// Counts a use of a live entry by a call that is not a read, unless that is cold. No shard may be claimed.
    pub(super) fn note_use(&self, node: NodeRef<'_>, temperature: Temperature) {
        if temperature == Temperature::Ordinary {
            node.note_use();
            self.touch_if_alive(node, Access::Use, self.estimate_time());
        }
    }

    /// The fast path of [`RawEngine::touch_if_alive`], for an entry with a time to idle and nothing more. It returns false
    /// if it cannot tell.
    #[inline(always)]
    fn try_touch(&self, node: NodeRef<'_>, access: Access, estimate: TimeEstimate) -> bool {
        if node.shape() != Shape::Full {
            return false;
        }
        let Some(deadlines) = node.deadlines() else { return false };
        let idle_at = deadlines.idle_at();
        if !estimate.is_before(idle_at) || !estimate.is_before(deadlines.expires_at()) {
            return false;
        }
        let later = estimate.plus(self.time_to_idle);
        later <= idle_at || access != Access::Use || deadlines.try_touch(idle_at, later)
    }

    /// Returns whether the entry is alive. If it is and the read is a use, this extends its idle deadline and counts
    /// the read towards a refresh.
    #[inline(never)]
    pub(super) fn touch_if_alive(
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
    pub(super) fn has_expired(&self, node: NodeRef<'_>) -> bool {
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
    pub(super) fn time_left(&self, node: NodeRef<'_>) -> Option<Duration> {
        let deadline = node.deadlines()?.deadline();
        if deadline == Deadline::NEVER { None } else { deadline.left_at(self.time.now()) }
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use crate::engine::Access;
    use crate::engine::reclaim::Scope;
    use crate::engine::{Engine, RawSettings};
    use crate::options::Options;
    use crate::outcome::RemovalCause;
    use crate::sys::hash::KeyHash;
    use crate::sys::sync::{model, spawn};

    #[test]
    fn a_reader_that_meets_another_key_with_its_fingerprint_does_not_delay_or_touch_it() {
        const STORED: KeyHash = KeyHash(0x107);
        const SOUGHT: KeyHash = KeyHash(0x207);
        model(3, || {
            let engine = Arc::new(Engine::without_sweeper(RawSettings::default()));
            let theirs = Arc::clone(&engine);
            let value = Arc::new(());
            engine.insert(
                STORED,
                1,
                Arc::clone(&value),
                Options::new(),
                crate::engine::InsertMode::Overwrite,
            );
            let reader = spawn(move || {
                let view = theirs.view(Scope::Key(SOUGHT));
                let read =
                    theirs.try_read(&view, SOUGHT, Access::Use, theirs.estimate_time(), |key| {
                        *key == 2
                    });
                assert!(read.flatten().is_none());
            });
            engine.remove(
                STORED,
                RemovalCause::Explicit,
                crate::engine::Purpose::Place,
                |_| true,
                |_, _| Some(()),
            );
            assert_eq!(Arc::strong_count(&value), 1);
            reader.join().unwrap();
        });
    }
}
