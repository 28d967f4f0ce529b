//! Growing and shrinking the table a few buckets at a time, while reads and writes continue.
//!
//! To move a bucket is to freeze its words, fill the buckets that take over from it, and mark it as
//! moved. Any number of threads may do so at once, so a stalled one holds nobody up. They all read
//! the same frozen words, and so try the same exchanges, each from zero. A word that has been
//! filled is never zero again, which makes a late helper harmless.

use std::ops::Range;

use super::control::Control;
use super::find::Found;
use super::spill::Spill;
use super::table::{BucketRef, Table};
use super::view::View;
use super::word::Word;
use crate::sys::fingerprints::SLOTS;
use crate::sys::hash::KeyHash;
use crate::sys::memory;
use crate::sys::sync::{AcqRel, Acquire, IS_CHECKED, Relaxed, Release, sized};

/// The table shrinks when it is this many times larger than it need be.
const MAX_SLACK: usize = sized(4, 2);
/// The most by which one resize changes the table, which bounds the work of moving one bucket.
const MAX_FACTOR: usize = 16;
/// Checking that a bucket has moved is this many times cheaper than moving it.
const CHECKS_PER_MOVE: usize = 32;

impl View<'_> {
    #[inline]
    pub(crate) fn is_resizing(&self) -> bool {
        !self.root().next.load(Relaxed).is_null()
    }

    /// Starts a resize if the table is too small for `entries`.
    pub(crate) fn grow_for(&self, entries: usize) {
        let table = self.root();
        let needed = self.index.sizes.buckets_for(entries);
        if needed > table.len() {
            Self::start_resize(table, needed.min(table.len().saturating_mul(MAX_FACTOR)));
        }
    }

    /// Whether the table is far too large for `entries`.
    pub(crate) fn is_oversized_for(&self, entries: usize) -> bool {
        self.buckets_needed(entries) <= self.root().len() / MAX_SLACK
    }

    pub(crate) fn bucket_count(&self) -> usize {
        self.root().len()
    }

    fn buckets_needed(&self, entries: usize) -> usize {
        self.index.sizes.buckets_for(entries.max(self.index.reserved.load(Relaxed)))
    }

    /// Starts a resize if the table is far too large for `entries`.
    pub(crate) fn shrink_for(&self, entries: usize) {
        let table = self.root();
        let needed = self.buckets_needed(entries);
        if needed <= table.len() / MAX_SLACK {
            Self::start_resize(table, (needed * MAX_SLACK / 2).max(table.len() / MAX_FACTOR));
        }
    }

    /// A table that has stopped being the root has a successor, so only the root gets one here.
    fn start_resize(table: &Table, buckets: usize) {
        if table.next().is_none() {
            let next = Table::allocate(buckets).as_ptr();
            // Release: pairs with the Acquire in `Table::next`.
            if table.next.compare_exchange(std::ptr::null_mut(), next, Release, Relaxed).is_err() {
                // SAFETY: the table was never shared.
                unsafe { Table::free(next) }
            }
        }
    }

    /// Moves about `buckets` buckets. Returns false if there was no resize to help.
    #[inline(never)]
    pub(crate) fn help_resize(&self, buckets: usize) -> bool {
        // Acquire: as in `View::root`.
        let root = self.index.root.load(Acquire);
        // SAFETY: as in `View::root`.
        let table = unsafe { &*root };
        if table.next().is_none() {
            return false;
        }
        let progress = &table.progress;
        let buckets = buckets.min(table.len());
        let span = |start: usize, len: usize| start..start.saturating_add(len).min(table.len());
        if progress.assigned.load(Relaxed) < table.len() {
            self.move_buckets(table, span(progress.assigned.fetch_add(buckets, Relaxed), buckets));
            if progress.assigned.load(Relaxed) < table.len() {
                return true;
            }
        }
        // Every bucket has a helper, but some of those may have stalled: go over them all again.
        let next = span(progress.verified.load(Relaxed), buckets.saturating_mul(CHECKS_PER_MOVE));
        self.move_buckets(table, next.clone());
        // AcqRel: pairs with itself, so whoever reaches the end has seen every move.
        let _ = progress
            .verified
            .fetch_update(AcqRel, Relaxed, |verified| Some(verified.max(next.end)));
        // Release: pairs with the Acquire in `View::root`.
        if next.end == table.len()
            && self
                .index
                .root
                .compare_exchange(root, table.next.load(Relaxed), Release, Relaxed)
                .is_ok()
        {
            // SAFETY: our exchange made the table unreachable, and freeing it frees no node.
            unsafe { self.guard.retire(root, Table::free) }
        }
        true
    }

    fn move_buckets(&self, table: &Table, numbers: Range<usize>) {
        for home in numbers.clone().map(|number| table.home_at(number)) {
            // A move reads each node's hash, and would otherwise wait for those of one bucket at a time.
            if !IS_CHECKED && home.number() + 1 < numbers.end {
                let next = table.home_at(home.number() + 1);
                (0..SLOTS)
                    .filter_map(|slot| next.slot(slot).node())
                    .for_each(|node| memory::prefetch(node.as_ptr()));
            }
            if !home.control().is_moved() {
                self.move_bucket(home);
            }
        }
    }

    /// Moves `home`, and the neighbours that merge with it, to the next table.
    #[cold]
    pub(super) fn move_bucket(&self, home: BucketRef<'_>) {
        let old = home.table;
        let new = home.table.successor();
        let merged = (old.len() / new.len()).max(1);
        let split = (new.len() / old.len()).max(1);
        let group = home.number() / merged;
        let sources = (group * merged..(group + 1) * merged).map(|number| old.home_at(number));

        // Once any source has moved the targets are complete, and its nodes may have been freed.
        // While none has, all their nodes are still in the index, and our guard holds them.
        if !sources.clone().any(|source| source.control().is_moved()) {
            sources.clone().for_each(|source| source.freeze(&self.guard));
            for target in (group * split..(group + 1) * split).map(|number| new.home_at(number)) {
                let nodes = sources.clone().flat_map(|source| {
                    source
                        .words(&self.guard)
                        .filter_map(move |(at, word)| Found::new(source, at, word))
                });
                let entries = nodes.map(|found| (found.hash(), found.word.thawed()));
                fill(
                    target,
                    entries.filter(|(hash, _)| new.home(*hash).number() == target.number()),
                );
            }
        }
        sources.for_each(|source| source.mark_moved());
    }
}

/// Gives `target` its first contents. A failed exchange means that another helper has made it.
fn fill(target: BucketRef<'_>, mut entries: impl Iterator<Item = (KeyHash, Word)>) {
    let mut control = Control(0);
    for (slot, (hash, word)) in (0..SLOTS).zip(&mut entries) {
        control = control.with_fingerprint(slot, hash);
        let _ = target.exchange_slot(slot, Word::FRESH, word);
    }
    let mut spilled = Vec::new();
    if control.free_slot().is_none() {
        for (hash, word) in entries {
            control.0 |= Control::filter_bit(hash);
            spilled.push(word);
        }
    }
    if !spilled.is_empty() {
        let spill = Spill::allocate(spilled.len(), spilled.into_iter());
        if target.exchange_spill(Word::FRESH, spill.word()).is_err() {
            // SAFETY: the array was never shared.
            unsafe { spill.free() }
        }
    }
    if control.0 != 0 {
        let _ = target.exchange_control(Control(0), Control(control.0 | Control::FILLED));
    }
}
