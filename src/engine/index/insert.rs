//! Adding a key that was absent, without ever adding it twice.
//!
//! **Into a slot.** An insert reserves a free slot by setting its fingerprint, and then fills it. Changes to
//! the control word are in one order, so of two inserts of one key the later sees the earlier's
//! fingerprint. It finds either the earlier's node, and gives up, or an empty slot, which it *vetoes*.
//!
//! **Into the spill.** An insert opens the spill, announces itself in the control word's filter,
//! vetoes as above, and replaces the open array. A slot insert that reserves after the announcement
//! sees the filter, and finds in the spill either the node or the open flag.
//!
//! An insert that is vetoed, or finds the spill open, goes by the spill. There all contend for one
//! word, and one of them always wins: so two inserts cannot veto each other for ever.

use std::mem::{self, ManuallyDrop};
use std::ptr::NonNull;

use super::control::Control;
use super::find::{Found, Vacancy};
use super::spill::Spill;
use super::table::{BucketRef, SPILLED};
use super::view::View;
use super::word::{Mark, Word};
use crate::engine::node::OwnedNode;
use crate::sys::hash::KeyHash;

/// Where an insert put its node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Linked {
    Slot,
    /// Its bucket was full or contended: the table may be due to grow.
    Spill,
    /// As `Spill`, and the spill is longer than is likely in a table of the right size.
    LongSpill,
}

const LONG_SPILL: usize = 4;

/// Why an attempt did not link its node.
enum Conflict {
    /// A node with the same hash has arrived since the search, and may have the same key.
    SameHash,
    /// The bucket's fingerprints have changed since they were read.
    NewFingerprints,
    /// The bucket is being moved.
    Resize,
    /// The node must go in the spill.
    NoSlot,
}

/// A node that is being inserted.
#[derive(Clone, Copy)]
struct PendingInsert<'a> {
    hash: KeyHash,
    word: Word,
    collisions: &'a [NonNull<()>],
}

/// A free slot of a bucket in which no fingerprint and no spill could belong to a key.
pub(crate) struct FreeSlot<'p> {
    home: BucketRef<'p>,
    control: Control,
    hash: KeyHash,
    slot: usize,
}

impl<'p> Vacancy<'p> {
    /// This is only for a vacancy from [`View::first_match`].
    #[inline(always)]
    pub(crate) fn free_slot(self) -> Option<FreeSlot<'p>> {
        let Self { hash, home, control, .. } = self;
        debug_assert!(control.candidates(hash).next().is_none() && control.is_all_in_slots(hash));
        Some(FreeSlot { home, control, hash, slot: control.free_slot()? })
    }
}

impl FreeSlot<'_> {
    /// The fast path of [`View::insert`]. It hands the node back if the bucket has changed at all.
    #[inline(always)]
    pub(crate) fn try_insert(self, node: OwnedNode, mark: Mark) -> Result<(), OwnedNode> {
        let Self { home, control, hash, slot } = self;
        debug_assert!(node.node().hash() == hash, "the slot is for this node's hash");
        let node = ManuallyDrop::new(node);
        let is_linked =
            home.exchange_control(control, control.with_fingerprint(slot, hash)).is_ok()
                && fill_slot(home, slot, Word::new(node.node().address(), mark));
        if is_linked { Ok(()) } else { Err(ManuallyDrop::into_inner(node)) }
    }
}

/// Puts a word in a slot that the caller has reserved. If that is vetoed or frozen, it gives the slot up.
#[inline(always)]
fn fill_slot(home: BucketRef<'_>, slot: usize, word: Word) -> bool {
    let empty = home.slot(slot);
    let is_filled = empty.is_fillable() && home.exchange_slot(slot, empty, word).is_ok();
    if !is_filled {
        release_slot(home, slot);
    }
    is_filled
}

#[cold]
fn release_slot(home: BucketRef<'_>, slot: usize) {
    // Only we may lift a veto on our slot. Failure means that there is none, or it is frozen.
    let _ = home.exchange_slot(slot, Word::VETOED, Word::EMPTY);
    home.free_slot(slot);
}

impl View<'_> {
    /// Links `node`, whose key and hash `vacancy` was found for. Returns it if the key may have
    /// been inserted since: search again.
    pub(crate) fn insert(
        &self,
        vacancy: &Vacancy<'_>,
        node: OwnedNode,
        mark: Mark,
    ) -> Result<Linked, OwnedNode> {
        let Vacancy { hash, mut home, mut control, .. } = *vacancy;
        debug_assert!(node.node().hash() == hash, "the vacancy is for this node's hash");
        let word = Word::new(node.node().address(), mark);
        let pending = PendingInsert { hash, word, collisions: &vacancy.collisions };
        loop {
            let attempt = match self.insert_in_slot(home, control, pending) {
                Err(Conflict::NoSlot) => self.insert_in_spill(home, pending),
                other => other,
            };
            match attempt {
                Ok(linked) => {
                    mem::forget(node);
                    return Ok(linked);
                }
                Err(Conflict::SameHash) => return Err(node),
                Err(Conflict::Resize) => self.move_bucket(home),
                Err(Conflict::NewFingerprints | Conflict::NoSlot) => {}
            }
            (home, control) = self.home(hash);
        }
    }

    #[inline]
    fn insert_in_slot(
        &self,
        home: BucketRef<'_>,
        control: Control,
        pending: PendingInsert<'_>,
    ) -> Result<Linked, Conflict> {
        let slot = control.free_slot().ok_or(Conflict::NoSlot)?;
        if home.exchange_control(control, control.with_fingerprint(slot, pending.hash)).is_err() {
            return Err(Conflict::NewFingerprints);
        }
        if let Err(conflict) = self.exclude_duplicates(home, control, pending) {
            release_slot(home, slot);
            return Err(conflict);
        }
        // If the slot is frozen, the spill is too, or soon will be.
        if fill_slot(home, slot, pending.word) { Ok(Linked::Slot) } else { Err(Conflict::NoSlot) }
    }

    /// Makes sure that no insert that came before our reservation has added our key, or can.
    #[inline]
    fn exclude_duplicates(
        &self,
        home: BucketRef<'_>,
        before: Control,
        pending: PendingInsert<'_>,
    ) -> Result<(), Conflict> {
        if before.may_spill(pending.hash) {
            let spill = home.spill(&self.guard);
            if spill.is_open() {
                return Err(Conflict::NoSlot);
            }
            Self::check_spill(home, spill, pending)?;
        }
        Self::veto_slots(home, before, pending)
    }

    fn veto_slots(
        home: BucketRef<'_>,
        fingerprints: Control,
        pending: PendingInsert<'_>,
    ) -> Result<(), Conflict> {
        fingerprints.candidates(pending.hash).try_for_each(|slot| {
            let mut word = home.slot(slot);
            while word.is_fillable() {
                word = home.exchange_slot(slot, word, Word::VETOED).err().unwrap_or(Word::VETOED);
            }
            Self::check_hash(Found::new(home, slot, word), pending)
        })
    }

    fn check_spill<'p>(
        home: BucketRef<'p>,
        spill: Spill<'p>,
        pending: PendingInsert<'_>,
    ) -> Result<(), Conflict> {
        spill
            .words()
            .iter()
            .try_for_each(|word| Self::check_hash(Found::new(home, SPILLED, *word), pending))
    }

    fn check_hash(found: Option<Found<'_>>, pending: PendingInsert<'_>) -> Result<(), Conflict> {
        let is_new_collision = found.is_some_and(|found| {
            found.hash() == pending.hash
                && pending.collisions.binary_search(&found.node().address()).is_err()
        });
        if is_new_collision { Err(Conflict::SameHash) } else { Ok(()) }
    }

    #[cold]
    fn insert_in_spill(
        &self,
        home: BucketRef<'_>,
        pending: PendingInsert<'_>,
    ) -> Result<Linked, Conflict> {
        loop {
            let spill = home.spill(&self.guard);
            if spill.word().is_frozen() {
                return Err(Conflict::Resize);
            }
            Self::check_spill(home, spill, pending)?;
            let Some(open) = Self::open_spill(home, spill) else { continue };
            let fingerprints = Self::announce(home, pending.hash);
            Self::veto_slots(home, fingerprints, pending)?;
            let words = open.words().iter().copied().chain([pending.word]);
            if self.replace_spill(home, open, Spill::allocate(open.words().len() + 1, words)) {
                return Ok(if open.words().len() < LONG_SPILL {
                    Linked::Spill
                } else {
                    Linked::LongSpill
                });
            }
        }
    }

    /// Sets the open flag. It stays until the array is replaced.
    fn open_spill<'p>(home: BucketRef<'p>, spill: Spill<'p>) -> Option<Spill<'p>> {
        if spill.is_open() {
            return Some(spill);
        }
        // Allocating an empty array gives the open spill a unique address, which rules out the ABA problem.
        let blank = (!spill.has_array()).then(|| Spill::allocate(0, std::iter::empty()));
        let open = blank.unwrap_or(spill).opened();
        if home.exchange_spill(spill.word(), open.word()).is_ok() {
            return Some(open);
        }
        if let Some(blank) = blank {
            // SAFETY: the array was never shared.
            unsafe { blank.free() }
        }
        None
    }

    /// Puts `hash` in the filter, and returns the fingerprints as they were at that moment.
    fn announce(home: BucketRef<'_>, hash: KeyHash) -> Control {
        let mut control = home.control();
        loop {
            let announced = (control.0 | Control::filter_bit(hash)) & !Control::UNDISTURBED;
            // An exchange even if nothing changes: later reservations must see the open spill.
            match home.exchange_control(control, Control(announced)) {
                Ok(()) => return control,
                Err(now) => control = now,
            }
        }
    }
}
