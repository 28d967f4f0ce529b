//! Searching for one node. A search writes nothing.

use std::marker::PhantomData;
use std::ptr::NonNull;

use super::control::Control;
use super::table::{Bucket, Home, SPILLED};
use super::word::{Mark, Word};
use super::{Link, View};
use crate::hash::KeyHash;
use crate::memory;

/// A node that was in the index at some moment of a search, and where it was.
pub(crate) struct Found<'p, N> {
    pub(super) bucket: &'p Bucket,
    /// A slot number, or [`SPILLED`].
    pub(super) place: usize,
    pub(super) word: Word,
    /// Of the node that `word` holds.
    address: NonNull<()>,
    borrows: PhantomData<&'p N>,
}

impl<N> Clone for Found<'_, N> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<N> Copy for Found<'_, N> {}

impl<'p, N: Link> Found<'p, N> {
    /// What `word` holds, which was read from `place` under the guard that `home` borrows.
    #[inline(always)]
    pub(super) fn new(home: Home<'p>, place: usize, word: Word) -> Option<Self> {
        word.node().map(|address| Self {
            bucket: home.bucket,
            place,
            word,
            address,
            borrows: PhantomData,
        })
    }

    #[inline(always)]
    pub(crate) fn address(self) -> NonNull<()> {
        self.address
    }

    #[inline(always)]
    pub(crate) fn node(self) -> N::Ref<'p> {
        // SAFETY: a node that is reached under a guard outlives that guard.
        unsafe { N::borrow(self.address()) }
    }

    #[inline]
    pub(crate) fn mark(self) -> Mark {
        self.word.mark()
    }

    #[inline(always)]
    pub(super) fn hash(self) -> KeyHash {
        N::hash(self.node())
    }
}

/// Evidence that a key was absent, with which it can be inserted without comparing keys again.
pub(crate) struct Vacancy<'p> {
    pub(super) home: Home<'p>,
    pub(super) control: Control,
    /// The nodes with the key's hash that hold other keys, sorted. Nearly always there are none.
    /// The guard keeps their addresses from being reused.
    pub(super) strangers: Vec<NonNull<()>>,
}

/// What one look at a bucket of the root table showed.
pub(crate) enum Probe<'p, N> {
    Found(Found<'p, N>),
    Vacant(Vacancy<'p>),
    /// The bucket has moved, or another key has this hash: ask [`View::seek`].
    Unsure,
}

impl<N: Link> View<'_, N> {
    /// As [`View::seek`], for a writer, and for the cases that make up nearly all searches.
    #[inline(always)]
    pub(crate) fn probe<'p>(
        &'p self,
        hash: KeyHash,
        has_key: impl FnOnce(N::Ref<'p>) -> bool,
    ) -> Probe<'p, N> {
        let home = self.root().home(hash);
        // So that the line comes once, and not first for reading and then for writing.
        memory::prefetch_for_write(home.bucket);
        let control = home.control();
        match self.search_in(home, control, hash, |_| true) {
            Some(found) if has_key(found.node()) => Probe::Found(found),
            None if !control.is_moved() => {
                Probe::Vacant(Vacancy { home, control, strangers: Vec::new() })
            }
            _ => Probe::Unsure,
        }
    }

    /// Finds the node with this hash that `is_wanted` accepts.
    #[inline(always)]
    pub(crate) fn find<'p>(
        &'p self,
        hash: KeyHash,
        mut is_wanted: impl FnMut(N::Ref<'p>) -> bool,
    ) -> Option<Found<'p, N>> {
        self.search(hash, |found| is_wanted(found.node()))
    }

    /// As [`View::find`], for a caller that may go on to insert the key.
    #[inline(always)]
    pub(crate) fn seek<'p>(
        &'p self,
        hash: KeyHash,
        mut has_key: impl FnMut(N::Ref<'p>) -> bool,
    ) -> Result<Found<'p, N>, Vacancy<'p>> {
        let (home, control) = self.home(hash);
        let mut strangers = Vec::new();
        let found = self.search_in(home, control, hash, |found| {
            let has_key = has_key(found.node());
            if !has_key {
                insert_sorted(&mut strangers, found.address());
            }
            has_key
        });
        found.ok_or(Vacancy { home, control, strangers })
    }

    /// As [`View::find`], for a caller that looks at marks too.
    #[inline(always)]
    pub(crate) fn search<'p>(
        &'p self,
        hash: KeyHash,
        is_wanted: impl FnMut(Found<'p, N>) -> bool,
    ) -> Option<Found<'p, N>> {
        let (home, control) = self.home(hash);
        self.search_in(home, control, hash, is_wanted)
    }

    #[inline(always)]
    fn search_in<'p>(
        &'p self,
        home: Home<'p>,
        control: Control,
        hash: KeyHash,
        mut is_wanted: impl FnMut(Found<'p, N>) -> bool,
    ) -> Option<Found<'p, N>> {
        for slot in control.candidates(hash) {
            if let Some(found) = Found::<N>::new(home, slot, home.slot(slot))
                && found.hash() == hash
                && is_wanted(found)
            {
                return Some(found);
            }
        }
        // A moved bucket has no tags, but a stalled writer may still set bits of its filter.
        if control.may_spill(hash) && !control.is_moved() {
            for word in home.spill(&self.guard).words() {
                if let Some(found) = Found::<N>::new(home, SPILLED, *word)
                    && found.hash() == hash
                    && is_wanted(found)
                {
                    return Some(found);
                }
            }
        }
        None
    }

    /// Starts to load the bucket of `hash`, to change it soon.
    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, hash: KeyHash) {
        if !crate::sync::IS_CHECKED {
            memory::prefetch_for_write(self.root().home(hash).bucket);
        }
    }

    /// Starts to load the node that most likely has `hash`. Its bucket should be loaded already.
    #[inline(always)]
    pub(crate) fn prefetch_node(&self, hash: KeyHash) {
        if !crate::sync::IS_CHECKED {
            let home = self.root().home(hash);
            if let Some(slot) = home.control().candidates(hash).next() {
                memory::prefetch(home.slot(slot).0);
            }
        }
    }
}

#[cold]
fn insert_sorted(addresses: &mut Vec<NonNull<()>>, address: NonNull<()>) {
    addresses.insert(addresses.partition_point(|other| *other < address), address);
}
