//! Changing an entry in the light of what it holds: its value, its time to live or its pin.

use equivalent::Equivalent;

use super::budget::{Charge, Evictor, PinChange};
use super::commit::{RetryReason, ShardWriter};
use super::index::{Found, Mark, View};
use super::lookup::Purpose;
use super::node::{NodeRef, Pair};
use super::pending::PendingWork;
use super::reclaim::Scope;
use super::{Engine, RawEngine};
use crate::options::{Op, Options};
use crate::outcome::{Computed, RemovalCause};
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, SeqCst, fence};
use crate::sys::time::{Moment, Span};

/// The result of one attempt to pin or unpin an entry.
enum PinOutcome {
    Done,
    NoRoom,
    Raced,
}

/// A key that is owned, or that can be made from a borrowed form if a value has to be stored.
pub(crate) enum KeyArgument<'k, K, Q: ?Sized> {
    Owned(K),
    Borrowed(&'k Q, fn(&Q) -> K),
}

impl<K: Eq, Q: Equivalent<K> + ?Sized> KeyArgument<'_, K, Q> {
    fn is(&self, stored: &K) -> bool {
        match self {
            Self::Owned(key) => stored == key,
            Self::Borrowed(key, _) => key.equivalent(stored),
        }
    }

    fn into_owned(self) -> K {
        match self {
            Self::Owned(key) => key,
            Self::Borrowed(key, to_owned) => to_owned(key),
        }
    }
}

impl<K: Eq, V> Engine<K, V> {
    /// Applies the operation that `decide` returns for the key's value, and calls it again if the value changes first.
    pub(crate) fn compute<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        mut key: KeyArgument<'_, K, Q>,
        options: Options,
        mut decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Computed {
        self.restores.supersede(hash);
        let mut has_swept = false;
        loop {
            // A value that is not stored leaves this block, to be dropped with no guard held.
            let (_unused, reason) = {
                let mut pending = PendingWork::new(self);
                let view = self.view(Scope::Key(hash));
                let purpose = Purpose::of_lookup(options.temperature);
                let state = self.locate(&view, hash, purpose, |stored| key.is(stored));
                let live = state.live();
                let has_expired = || live.is_some_and(|found| self.has_expired(found.node()));
                let value = match decide(live.map(|found| self.entry(&view, found.node()).value()))
                {
                    Op::Keep => {
                        if let Some(found) = live {
                            self.note_use(found.node(), options.temperature);
                        }
                        return Computed::Unchanged;
                    }
                    Op::Insert(value) => value,
                    // A placeholder goes too, since a load in flight must not bring the key back.
                    Op::Remove => {
                        let cause = RemovalCause::Explicit;
                        let remove = |found| self.remove_found(&view, &mut pending, found, cause);
                        if has_expired() || !state.occupant().is_none_or(remove) {
                            continue;
                        }
                        return if live.is_some() {
                            Computed::Removed
                        } else {
                            Computed::Unchanged
                        };
                    }
                };
                let pair = Pair { key: key.into_owned(), value };
                let meta = self.meta_for_update(&pair.key, &pair.value, options);
                let tags = self.tags_by_function(&pair.key, &pair.value);
                let (pair, reason) = if has_expired() {
                    (pair, RetryReason::Raced)
                } else {
                    match self.attempt_put(
                        (&view, &mut pending),
                        hash,
                        &state,
                        pair,
                        (meta, &tags),
                        has_swept,
                    ) {
                        Ok(inserted) => return Computed::Inserted(inserted),
                        Err(handed_back) => handed_back,
                    }
                };
                key = KeyArgument::Owned(pair.key);
                (pair.value, reason)
            };
            if let Some(refusal) = self.prepare_retry(reason, &mut has_swept) {
                return Computed::Inserted(refusal);
            }
        }
    }
}

impl<K, V> Engine<K, V> {
    /// Gives the key's value a new time to live, counted from now. Returns false if it has no live value.
    pub(crate) fn set_ttl(&self, hash: KeyHash, is_key: impl Fn(&K) -> bool, span: Span) -> bool {
        if span == Span::ZERO {
            self.restores.supersede(hash);
        }
        let mut pending = PendingWork::new(self);
        let view = self.view(Scope::Key(hash));
        while let Some(found) = self.locate(&view, hash, Purpose::Lookup, &is_key).live() {
            if self.try_set_ttl(&view, &mut pending, found, span) {
                return true;
            }
        }
        false
    }

    /// Pins or unpins the key's entry. Returns false if it has no live value, or there is no room for the pin.
    pub(crate) fn set_pinned(
        &self,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
        pinned: bool,
    ) -> bool {
        // After a lowered capacity, pinned entries may be holding the cache over its limit.
        let _shrink = (!pinned).then(|| self.budget.start_shrink());
        let is_set = {
            let mut pending = PendingWork::new(self);
            let view = self.view(Scope::Key(hash));
            loop {
                let Some(found) = self.locate(&view, hash, Purpose::Lookup, &is_key).live() else {
                    break false;
                };
                match self.try_set_pinned(&view, &mut pending, found, pinned) {
                    PinOutcome::Done => break true,
                    PinOutcome::NoRoom => break false,
                    PinOutcome::Raced => {}
                }
            }
        };
        self.evict_excess(Evictor::Caller);
        is_set
    }
}

impl RawEngine {
    /// Gives a new time to live to the entry that holds the value of `seen`, if there is one and it is alive.
    pub(super) fn set_ttl_of(&self, seen: NodeRef<'_>, span: Span) -> bool {
        self.restores.supersede(seen.hash());
        let mut pending = PendingWork::new(self);
        let view = self.view(Scope::Metadata);
        let find = || {
            view.find(seen.hash(), |node| node.has_value_of(seen))
                .filter(|found| !self.has_expired(found.node()))
        };
        std::iter::from_fn(find).any(|found| self.try_set_ttl(&view, &mut pending, found, span))
    }

    /// Gives an entry a new time to live, counted from now. Returns false if the entry has changed.
    fn try_set_ttl<'s>(
        &self,
        view: &View<'s>,
        pending: &mut PendingWork<'s>,
        found: Found<'_>,
        span: Span,
    ) -> bool {
        if span == Span::ZERO && !self.loads.has_stale_window() {
            // Removal is a compare-and-swap on the slot, so it cannot succeed along with a concurrent removal or
            // overwrite.
            return self.remove_found(view, pending, found, RemovalCause::Expired);
        }
        let now = if span == Span::FOREVER { self.now_if_timed() } else { self.now_for_deadline() };
        if let Some(refresh) = found.node().refresh_state() {
            refresh.set_own_ttl(span);
            if let Some(due) = self.refresh_due_for(now, now.plus(span)) {
                refresh.move_due(due);
            }
        }
        let is_set = ShardWriter::new(view, pending, now).set_deadline(found, now.plus(span));
        // Pairs with the fence in `forward_deadline`: either a write that keeps this entry's deadline sees the
        // new one, or we see that the entry has been replaced, and try again.
        fence(SeqCst);
        let is_current =
            || view.find(found.node().hash(), |node| node.has_value_of(found.node())).is_some();
        is_set && (!self.has_kept_deadlines.load(Relaxed) || is_current())
    }

    fn try_set_pinned<'s>(
        &self,
        view: &View<'s>,
        pending: &mut PendingWork<'s>,
        found: Found<'_>,
        pinned: bool,
    ) -> PinOutcome {
        let weight = found.node().weight();
        if found.mark().is_pinned() == pinned {
            return PinOutcome::Done;
        }
        let (change, mark) = match pinned {
            true => (PinChange { from: Charge::NONE, to: Charge::entry(weight) }, Mark::Pinned),
            false => (PinChange::ending(weight), Mark::Queued),
        };
        if !self.budget.reserve(change) {
            return PinOutcome::NoRoom;
        }
        if !self.budget.repin(Some(change), || view.set_mark(found, mark)) {
            return PinOutcome::Raced;
        }
        if pinned {
            let mut writer = ShardWriter::new(view, pending, Moment::START);
            writer.give_first_timer(found.node());
            // Its ticket is now of no use, so this call does its share of compaction, as a removal does.
            writer.pending.note_retired(&mut writer.shard);
        } else if found.mark() == Mark::PinnedUnqueued {
            ShardWriter::new(view, pending, Moment::START).requeue(found.node().ticket());
        }
        PinOutcome::Done
    }
}
