//! Replacing, marking and removing a node that has been found.
//!
//! Each is one exchange, which fails only if the node has left or its mark has changed since the
//! search. A node that has merely moved, to a new spill array or a new table, is followed there.

use std::mem::ManuallyDrop;

use super::control::Control;
use super::find::Found;
use super::spill::Spill;
use super::table::{Bucket, BucketRef, SPILLED};
use super::view::View;
use super::word::{Mark, Word};
use crate::engine::node::{OwnedNode, Unlinked};
use crate::engine::wheel::TimerId;
use crate::sys::fingerprints::SLOTS;
use crate::sys::hash::KeyHash;
use crate::sys::time::Deadline;

/// The fast paths of [`View::replace`] and [`View::remove`], which also fail for a node that is in a spill or has moved.
impl Found<'_> {
    #[inline(always)]
    pub(crate) fn try_replace(self, node: OwnedNode, mark: Mark) -> Result<Unlinked, OwnedNode> {
        debug_assert!(node.node().hash() == self.hash(), "the two nodes have one key");
        let node = ManuallyDrop::new(node);
        self.try_unlink(Word::new(node.node().address(), mark))
            .ok_or_else(|| ManuallyDrop::into_inner(node))
    }

    #[inline(always)]
    pub(crate) fn try_remove(self) -> Option<Unlinked> {
        let node = self.try_unlink(Word::EMPTY)?;
        self.bucket.free_slot(self.place);
        Some(node)
    }

    #[inline(always)]
    fn try_unlink(self, new: Word) -> Option<Unlinked> {
        let Self { bucket, place, word, .. } = self;
        let is_ours =
            place < SLOTS && !word.is_frozen() && bucket.exchange_slot(place, word, new).is_ok();
        // SAFETY: our exchange took the node out, so its ownership passes to us alone.
        is_ours.then(|| unsafe { Unlinked::at(self.node().address()) })
    }
}

impl View<'_> {
    /// Puts `node`, which has the same key and hash, in the place of `old`.
    #[inline(always)]
    pub(crate) fn replace(
        &self,
        old: Found<'_>,
        node: OwnedNode,
        mark: Mark,
    ) -> Result<Unlinked, OwnedNode> {
        debug_assert!(node.node().hash() == old.hash(), "the two nodes have one key");
        let node = ManuallyDrop::new(node);
        if !self.exchange(old, Word::new(node.node().address(), mark)) {
            return Err(ManuallyDrop::into_inner(node));
        }
        // SAFETY: our exchange took the node out, so its ownership passes to us alone.
        Ok(unsafe { Unlinked::at(old.node().address()) })
    }

    #[inline(always)]
    pub(crate) fn remove(&self, old: Found<'_>) -> Option<Unlinked> {
        if !self.exchange(old, Word::EMPTY) {
            return None;
        }
        // SAFETY: our exchange took the node out, so its ownership passes to us alone.
        Some(unsafe { Unlinked::at(old.node().address()) })
    }

    pub(crate) fn set_mark(&self, found: Found<'_>, mark: Mark) -> bool {
        self.exchange(found, Word::new(found.node().address(), mark))
    }

    /// Gives a plain node a deadline and a timer. Returns false if it has changed since it was found.
    pub(crate) fn add_deadline(&self, plain: Found<'_>, deadline: (Deadline, TimerId)) -> bool {
        let link = |indirect| self.exchange(plain, Word::new(indirect, plain.mark()));
        // SAFETY: the exchange gives the new node to the index, and takes the plain one from it.
        unsafe { OwnedNode::link_indirect(self.index.ty, plain.node(), deadline, link) }
    }

    #[inline]
    pub(super) fn exchange(&self, old: Found<'_>, new: Word) -> bool {
        Self::exchange_in_slot(old.bucket, old.place, old.word, new)
            || self.follow_and_exchange(old.hash(), old.word, new)
    }

    #[inline]
    fn exchange_in_slot(bucket: &Bucket, place: usize, old: Word, new: Word) -> bool {
        let exchanged =
            place < SLOTS && !old.is_frozen() && bucket.exchange_slot(place, old, new).is_ok();
        if exchanged && new == Word::EMPTY {
            bucket.free_slot(place);
        }
        exchanged
    }

    #[cold]
    #[inline(never)]
    fn follow_and_exchange(&self, hash: KeyHash, old: Word, new: Word) -> bool {
        let old = old.thawed();
        loop {
            let (home, control) = self.home(hash);
            let slot = control
                .candidates(hash)
                .map(|slot| (slot, home.slot(slot)))
                .find(|(_, word)| word.thawed() == old);
            let is_frozen = if let Some((slot, word)) = slot {
                if Self::exchange_in_slot(&home, slot, word, new) {
                    return true;
                }
                word.is_frozen()
            } else {
                let spill = home.spill(&self.guard);
                let Some(at) = spill.words().iter().position(|word| *word == old) else {
                    return false;
                };
                if !spill.word().is_frozen() && self.exchange_in_spill(home, spill, at, new) {
                    return true;
                }
                spill.word().is_frozen()
            };
            if is_frozen {
                self.move_bucket(home);
            }
        }
    }

    fn exchange_in_spill(
        &self,
        home: BucketRef<'_>,
        spill: Spill<'_>,
        at: usize,
        new: Word,
    ) -> bool {
        let before = &spill.words()[..at];
        let after = &spill.words()[at + 1..];
        let kept = new.node().map(|_| new);
        let len = before.len() + usize::from(kept.is_some()) + after.len();
        let words = before.iter().copied().chain(kept).chain(after.iter().copied());
        let copy = if len == 0 { Spill::EMPTY } else { Spill::allocate(len, words) };
        let replaced = self.replace_spill(home, spill, copy);
        if replaced && kept.is_none() {
            self.refilter(home);
        }
        replaced
    }

    /// Installs `new`, which is not yet shared, and disposes of whichever array is left over.
    pub(super) fn replace_spill(
        &self,
        home: BucketRef<'_>,
        old: Spill<'_>,
        new: Spill<'_>,
    ) -> bool {
        let replaced = home.exchange_spill(old.word(), new.word()).is_ok();
        if replaced {
            // SAFETY: our exchange made the array unreachable, and freeing it frees no node.
            unsafe { self.guard.retire_spill(move || old.free()) }
        } else {
            // SAFETY: the array was never shared.
            unsafe { new.free() }
        }
        replaced
    }

    /// Drops from the filter the hashes that have left the spill, unless an insert gets in the way.
    #[cold]
    fn refilter(&self, home: BucketRef<'_>) {
        const OURS: u64 = Control::REFILTERING | Control::UNDISTURBED;
        let before = home.control();
        let mut control = Control(before.0 | OURS);
        if before.0 & Control::REFILTERING != 0 || home.exchange_control(before, control).is_err() {
            return;
        }
        // An insert that announced itself before our exchange has opened or replaced this array.
        // One that does so later clears `UNDISTURBED`.
        let spill = home.spill(&self.guard);
        let filter = spill.words().iter().fold(0, |filter, word| {
            let found = Found::new(home, SPILLED, *word);
            filter | found.map_or(0, |found| Control::filter_bit(found.hash()))
        });
        loop {
            let is_current = !spill.is_open() && control.0 & Control::UNDISTURBED != 0;
            let filtered =
                if is_current { control.0 & !Control::FILTER | filter } else { control.0 };
            match home.exchange_control(control, Control(filtered & !OURS)) {
                Ok(()) => return,
                Err(now) => control = now,
            }
        }
    }
}
