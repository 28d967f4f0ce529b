//! Adding a key that was absent, without ever adding it twice.
//!
//! **Into a slot.** An insert reserves a free slot by setting its tag, and then fills it. Changes to
//! the control word are in one order, so of two inserts of one key the later sees the earlier's
//! tag. It finds either the earlier's node, and gives up, or an empty slot, which it *vetoes*.
//!
//! **Into the spill.** An insert opens the spill, announces itself in the control word's filter,
//! vetoes as above, and replaces the open array. A slot insert that reserves after the announcement
//! sees the filter, and finds in the spill either the node or the open flag.
//!
//! An insert that is vetoed, or finds the spill open, goes by the spill. There all contend for one
//! word, and one of them always wins: so two inserts cannot veto each other for ever.

use std::ptr::NonNull;

use super::control::Control;
use super::find::{Found, Vacancy};
use super::spill::Spill;
use super::table::{Home, SPILLED};
use super::word::{Mark, Word};
use super::{Link, View};
use crate::hash::KeyHash;

/// Where an insert put its node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Linked {
    Slot,
    /// Its bucket was full or contended: the table may be due to grow.
    Spill,
    /// As that, and with more company than a table of the right size gives.
    LongSpill,
}

const LONG_SPILL: usize = 4;

/// Why an attempt did not link its node.
enum Obstacle {
    /// A node with the same hash has arrived since the search, and may have the same key.
    Rival,
    /// The bucket is being moved.
    Resize,
    /// The node must go in the spill.
    Crowd,
}

/// A node on its way in.
#[derive(Clone, Copy)]
struct Newcomer<'a> {
    hash: KeyHash,
    word: Word,
    strangers: &'a [NonNull<()>],
}

impl<N: Link> View<'_, N> {
    /// Links `node`, whose key and hash `vacancy` was found for. Returns it if the key may have
    /// been inserted since: search again.
    #[inline(always)]
    pub(crate) fn insert(&self, vacancy: &Vacancy<'_>, node: N, mark: Mark) -> Result<Linked, N> {
        let hash = N::hash(node.get());
        let word = Word::new(N::address(node.get()), mark);
        let newcomer = Newcomer { hash, word, strangers: &vacancy.strangers };
        let linked = match self.insert_in_slot(vacancy.home, vacancy.control, newcomer) {
            Ok(()) => Some(Linked::Slot),
            Err(obstacle) => self.get_past(obstacle, vacancy.home, newcomer),
        };
        let Some(linked) = linked else { return Err(node) };
        std::mem::forget(node);
        Ok(linked)
    }

    /// Goes on with an insert until it is linked or meets a rival.
    #[cold]
    #[inline(never)]
    fn get_past<'p>(
        &'p self,
        mut obstacle: Obstacle,
        mut home: Home<'p>,
        newcomer: Newcomer<'_>,
    ) -> Option<Linked> {
        loop {
            let attempt = match obstacle {
                Obstacle::Rival => return None,
                Obstacle::Crowd => self.insert_in_spill(home, newcomer),
                Obstacle::Resize => {
                    self.move_bucket(home);
                    let control;
                    (home, control) = self.home(newcomer.hash);
                    self.insert_in_slot(home, control, newcomer).map(|()| Linked::Slot)
                }
            };
            match attempt {
                Ok(linked) => return Some(linked),
                Err(next) => obstacle = next,
            }
        }
    }

    #[inline(always)]
    fn insert_in_slot(
        &self,
        home: Home<'_>,
        mut control: Control,
        newcomer: Newcomer<'_>,
    ) -> Result<(), Obstacle> {
        let slot = loop {
            let slot = control.free_slot().ok_or(Obstacle::Crowd)?;
            match home.exchange_control(control, control.with_tag(slot, newcomer.hash)) {
                Ok(()) => break slot,
                Err(now) if now.is_moved() => return Err(Obstacle::Resize),
                Err(now) => control = now,
            }
        };
        let is_alone =
            control.candidates(newcomer.hash).next().is_none() && !control.may_spill(newcomer.hash);
        let obstacle = match if is_alone { Ok(()) } else { self.clear_way(home, control, newcomer) }
        {
            Err(obstacle) => obstacle,
            Ok(()) => {
                let empty = home.slot(slot);
                if empty.is_fillable() && home.exchange_slot(slot, empty, newcomer.word).is_ok() {
                    return Ok(());
                }
                // Vetoed or frozen. If frozen, the spill is too, or soon will be.
                Obstacle::Crowd
            }
        };
        Self::give_up(home, slot);
        Err(obstacle)
    }

    #[cold]
    fn give_up(home: Home<'_>, slot: usize) {
        // Only we may lift a veto on our slot. Failure means that there is none, or it is frozen.
        let _ = home.exchange_slot(slot, Word::VETOED, Word::EMPTY);
        home.free_slot(slot);
    }

    /// Makes sure that no insert that came before our reservation has added our key, or can.
    #[inline(never)]
    fn clear_way(
        &self,
        home: Home<'_>,
        before: Control,
        newcomer: Newcomer<'_>,
    ) -> Result<(), Obstacle> {
        if before.may_spill(newcomer.hash) {
            let spill = home.spill(&self.guard);
            if spill.is_open() {
                return Err(Obstacle::Crowd);
            }
            Self::check_spill(home, spill, newcomer)?;
        }
        Self::veto_slots(home, before, newcomer)
    }

    fn veto_slots(home: Home<'_>, tags: Control, newcomer: Newcomer<'_>) -> Result<(), Obstacle> {
        tags.candidates(newcomer.hash).try_for_each(|slot| {
            let mut word = home.slot(slot);
            while word.is_fillable() {
                word = home.exchange_slot(slot, word, Word::VETOED).err().unwrap_or(Word::VETOED);
            }
            Self::check_rival(Found::new(home, slot, word), newcomer)
        })
    }

    fn check_spill<'p>(
        home: Home<'p>,
        spill: Spill<'p>,
        newcomer: Newcomer<'_>,
    ) -> Result<(), Obstacle> {
        spill
            .words()
            .iter()
            .try_for_each(|word| Self::check_rival(Found::new(home, SPILLED, *word), newcomer))
    }

    fn check_rival(found: Option<Found<'_, N>>, newcomer: Newcomer<'_>) -> Result<(), Obstacle> {
        let is_rival = found.is_some_and(|found| {
            found.hash() == newcomer.hash
                && newcomer.strangers.binary_search(&found.address()).is_err()
        });
        if is_rival { Err(Obstacle::Rival) } else { Ok(()) }
    }

    #[cold]
    fn insert_in_spill(&self, home: Home<'_>, newcomer: Newcomer<'_>) -> Result<Linked, Obstacle> {
        loop {
            let spill = home.spill(&self.guard);
            if spill.word().is_frozen() {
                return Err(Obstacle::Resize);
            }
            Self::check_spill(home, spill, newcomer)?;
            let Some(open) = Self::open_spill(home, spill) else { continue };
            let tags = Self::announce(home, newcomer.hash);
            Self::veto_slots(home, tags, newcomer)?;
            let words = open.words().iter().copied().chain([newcomer.word]);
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
    fn open_spill<'p>(home: Home<'p>, spill: Spill<'p>) -> Option<Spill<'p>> {
        if spill.is_open() {
            return Some(spill);
        }
        // An empty array gives the opening an address of its own, which cannot come round again.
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

    /// Puts `hash` in the filter, and returns the tags as they were at that moment.
    fn announce(home: Home<'_>, hash: KeyHash) -> Control {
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
