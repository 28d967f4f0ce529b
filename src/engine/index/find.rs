//! Searching for one node. A search writes nothing.

use std::ptr::NonNull;

use super::control::Control;
use super::table::{Bucket, BucketRef, SPILLED};
use super::view::View;
use super::word::{Mark, Word};
use crate::engine::node::NodeRef;
use crate::sys::hash::KeyHash;
use crate::sys::memory;

/// A node that was in the index at some moment of a search, and where it was.
#[derive(Clone, Copy)]
pub(crate) struct Found<'p> {
    pub(super) bucket: &'p Bucket,
    /// A slot number, or [`SPILLED`].
    pub(super) place: usize,
    pub(super) word: Word,
    /// The address of the node that `word` holds.
    address: NonNull<()>,
}

impl<'p> Found<'p> {
    /// What `word` holds, which was read from `place` under the guard that `home` borrows.
    #[inline]
    pub(super) fn new(home: BucketRef<'p>, place: usize, word: Word) -> Option<Self> {
        word.node().map(|address| Self { bucket: home.bucket, place, word, address })
    }

    #[inline]
    pub(crate) fn node(self) -> NodeRef<'p> {
        // SAFETY: a node that is reached under a guard outlives that guard.
        unsafe { NodeRef::at(self.address) }
    }

    #[inline]
    pub(crate) fn mark(self) -> Mark {
        self.word.mark()
    }

    #[inline]
    pub(super) fn hash(self) -> KeyHash {
        self.node().hash()
    }
}

/// Evidence that a key was absent, with which it can be inserted without comparing keys again.
pub(crate) struct Vacancy<'p> {
    pub(super) hash: KeyHash,
    pub(super) home: BucketRef<'p>,
    pub(super) control: Control,
    /// The nodes with the key's hash that hold other keys, sorted. Nearly always there are none.
    /// The guard keeps their addresses from being reused.
    pub(super) collisions: Vec<NonNull<()>>,
}

/// What the first slot with a hash's fingerprint holds.
pub(crate) enum FirstMatch<'p> {
    /// A node with the whole hash, which nearly always has the key too.
    Found(Found<'p>),
    Absent(Vacancy<'p>),
    /// The fingerprint is another hash's, or the slot is changing, or the bucket has moved or spilled.
    Unknown,
}

impl View<'_> {
    /// The start of a search, with no loop and no call, which is all that most searches need.
    #[inline(always)]
    pub(crate) fn first_match(&self, hash: KeyHash) -> FirstMatch<'_> {
        Self::first_match_in(self.root().home(hash), hash)
    }

    /// As [`View::first_match`], for a caller that will write to the bucket. It prefetches the bucket for writing,
    /// which saves fetching the cache line as shared and then again as exclusive.
    #[inline(always)]
    pub(crate) fn first_match_for_write(&self, hash: KeyHash) -> FirstMatch<'_> {
        let home = self.root().home(hash);
        memory::prefetch_for_write(home.bucket);
        Self::first_match_in(home, hash)
    }

    #[inline(always)]
    fn first_match_in(home: BucketRef<'_>, hash: KeyHash) -> FirstMatch<'_> {
        let control = home.control();
        match control.candidates(hash).next() {
            Some(slot) => match Found::new(home, slot, home.slot(slot)) {
                Some(found) if found.hash() == hash => FirstMatch::Found(found),
                _ => FirstMatch::Unknown,
            },
            None if control.is_all_in_slots(hash) => {
                FirstMatch::Absent(Vacancy { hash, home, control, collisions: Vec::new() })
            }
            None => FirstMatch::Unknown,
        }
    }

    /// Finds the node with this hash that `is_wanted` accepts.
    #[inline]
    pub(crate) fn find<'p>(
        &'p self,
        hash: KeyHash,
        mut is_wanted: impl FnMut(NodeRef<'p>) -> bool,
    ) -> Option<Found<'p>> {
        self.search(hash, |found| is_wanted(found.node()))
    }

    /// As [`View::find`], for a caller that may go on to insert the key.
    #[inline]
    pub(crate) fn seek<'p>(
        &'p self,
        hash: KeyHash,
        mut has_key: impl FnMut(NodeRef<'p>) -> bool,
    ) -> Result<Found<'p>, Vacancy<'p>> {
        let (home, control) = self.home(hash);
        let mut collisions = Vec::new();
        let found = self.search_in(home, control, hash, |found| {
            let has_key = has_key(found.node());
            if !has_key {
                insert_sorted(&mut collisions, found.address);
            }
            has_key
        });
        found.ok_or(Vacancy { hash, home, control, collisions })
    }

    /// As [`View::find`], for a caller that looks at marks too.
    #[inline]
    pub(crate) fn search<'p>(
        &'p self,
        hash: KeyHash,
        is_wanted: impl FnMut(Found<'p>) -> bool,
    ) -> Option<Found<'p>> {
        let (home, control) = self.home(hash);
        self.search_in(home, control, hash, is_wanted)
    }

    /// `home` and `control` come from [`View::home`], so the bucket had not moved.
    #[inline(always)]
    fn search_in<'p>(
        &'p self,
        home: BucketRef<'p>,
        control: Control,
        hash: KeyHash,
        mut is_wanted: impl FnMut(Found<'p>) -> bool,
    ) -> Option<Found<'p>> {
        for slot in control.candidates(hash) {
            if let Some(found) = Found::new(home, slot, home.slot(slot))
                && found.hash() == hash
                && is_wanted(found)
            {
                return Some(found);
            }
        }
        if control.may_spill(hash) {
            for word in home.spill(&self.guard).words() {
                if let Some(found) = Found::new(home, SPILLED, *word)
                    && found.hash() == hash
                    && is_wanted(found)
                {
                    return Some(found);
                }
            }
        }
        None
    }

    /// Starts to load the bucket of `hash`.
    #[inline]
    pub(crate) fn prefetch_bucket(&self, hash: KeyHash) {
        if !crate::sys::sync::IS_CHECKED {
            memory::prefetch(self.root().home(hash).bucket);
        }
    }

    /// Starts to load the node that most likely has `hash`. Its bucket should be loaded already.
    #[inline(always)]
    pub(crate) fn prefetch_node(&self, hash: KeyHash) {
        if !crate::sys::sync::IS_CHECKED {
            Self::prefetch_node_in(self.root().home(hash), hash);
        }
    }

    /// Starts to load the node of a `near` hash, and the bucket of a `far` one for writing.
    #[inline(always)]
    pub(crate) fn prefetch_for_removal(&self, near: KeyHash, far: KeyHash) {
        if !crate::sys::sync::IS_CHECKED {
            let table = self.root();
            memory::prefetch_for_write(table.home(far).bucket);
            Self::prefetch_node_in(table.home(near), near);
        }
    }

    #[inline(always)]
    fn prefetch_node_in(home: BucketRef<'_>, hash: KeyHash) {
        if let Some(slot) = home.control().candidates(hash).next() {
            memory::prefetch(home.slot(slot).0);
        }
    }
}

#[cold]
fn insert_sorted(addresses: &mut Vec<NonNull<()>>, address: NonNull<()>) {
    addresses.insert(addresses.partition_point(|other| *other < address), address);
}
