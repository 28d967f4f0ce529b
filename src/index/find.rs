//! Searching for one node. A search writes nothing.

use std::marker::PhantomData;
use std::ptr::NonNull;

use super::table::{Home, Place};
use super::word::{Mark, Word};
use super::{Link, View};
use crate::hash::KeyHash;
use crate::memory;

/// A node that was in the index at some moment of a search, and where it was.
pub(crate) struct Found<'p, N> {
    pub(super) home: Home<'p>,
    pub(super) place: Place<'p>,
    /// Always holds a node.
    pub(super) word: Word,
    borrows: PhantomData<&'p N>,
}

impl<N> Clone for Found<'_, N> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<N> Copy for Found<'_, N> {}

impl<'p, N: Link> Found<'p, N> {
    /// What `word` holds, which was read from `place` under the pin that `home` borrows.
    #[inline(always)]
    pub(super) fn new(home: Home<'p>, place: Place<'p>, word: Word) -> Option<Self> {
        word.node().map(|_| Self { home, place, word, borrows: PhantomData })
    }

    #[inline(always)]
    pub(crate) fn address(self) -> NonNull<()> {
        // SAFETY: `new` checked that the word holds a node.
        unsafe { self.word.node().unwrap_unchecked() }
    }

    #[inline(always)]
    pub(crate) fn node(self) -> N::Ref<'p> {
        // SAFETY: a node that is reached under a pin outlives that pin.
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
    /// The nodes with the key's hash that hold other keys, sorted. Nearly always there are none.
    /// The pin keeps their addresses from being reused.
    pub(super) strangers: Vec<NonNull<()>>,
    pinned: PhantomData<&'p ()>,
}

impl<N: Link> View<'_, N> {
    /// Finds the node with this hash that `is_wanted` accepts, if it is in a slot of the root
    /// table. `Err` says that [`View::find`] must be asked.
    #[inline(always)]
    pub(crate) fn find_quickly<'p>(
        &'p self,
        hash: KeyHash,
        mut is_wanted: impl FnMut(N::Ref<'p>) -> bool,
    ) -> Result<Option<N::Ref<'p>>, ()> {
        let home = self.root().home(hash);
        let control = home.control();
        for slot in control.candidates(hash) {
            if let Some(found) = Found::<N>::new(home, Place::Slot(slot), home.slot(slot))
                && found.hash() == hash
                && is_wanted(found.node())
            {
                return Ok(Some(found.node()));
            }
        }
        if control.is_moved() | control.may_spill(hash) { Err(()) } else { Ok(None) }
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
        let mut strangers = Vec::new();
        let found = self.search(hash, |found| {
            let has_key = has_key(found.node());
            if !has_key {
                strangers.push(found.address());
            }
            has_key
        });
        found.ok_or_else(|| {
            strangers.sort_unstable();
            Vacancy { strangers, pinned: PhantomData }
        })
    }

    /// As [`View::find`], for a caller that looks at marks too.
    #[inline(always)]
    pub(crate) fn search<'p>(
        &'p self,
        hash: KeyHash,
        mut is_wanted: impl FnMut(Found<'p, N>) -> bool,
    ) -> Option<Found<'p, N>> {
        let (home, control) = self.home(hash);
        let mut wanted = |place, word| {
            Found::<N>::new(home, place, word)
                .filter(|&found| found.hash() == hash && is_wanted(found))
        };
        for slot in control.candidates(hash) {
            if let Some(found) = wanted(Place::Slot(slot), home.slot(slot)) {
                return Some(found);
            }
        }
        if control.may_spill(hash) {
            let spill = home.spill();
            for (at, word) in spill.words().iter().enumerate() {
                if let Some(found) = wanted(Place::Spilled(spill, at), *word) {
                    return Some(found);
                }
            }
        }
        None
    }

    /// Starts to load the bucket of `hash`, to change it soon.
    #[inline]
    pub(crate) fn prefetch_bucket(&self, hash: KeyHash) {
        if !cfg!(loom) {
            memory::prefetch_for_write(self.root().home(hash).bucket);
        }
    }

    /// Starts to load the node that most likely has `hash`. Its bucket should be loaded already.
    #[inline]
    pub(crate) fn prefetch_node(&self, hash: KeyHash) {
        if !cfg!(loom) {
            let home = self.root().home(hash);
            if let Some(slot) = home.control().candidates(hash).next() {
                memory::prefetch(home.slot(slot).0);
            }
        }
    }
}
