//! Replacing, marking and removing a node that has been found.
//!
//! Each is one exchange, which fails if the node or its mark has changed since the search. The
//! caller then searches again.

use super::control::Control;
use super::find::Found;
use super::spill::Spill;
use super::table::{Home, Place};
use super::word::{Mark, Word};
use super::{Link, View};
use crate::reclaim::Unlinked;

impl<N: Link> View<'_, N> {
    /// Puts `node`, which has the same key and hash, in the place of `old`.
    #[inline(always)]
    pub(crate) fn replace(&self, old: Found<'_, N>, node: N, mark: Mark) -> Result<Unlinked<N>, N> {
        if !self.exchange(old, Word::new(N::address(node.get()), mark)) {
            return Err(node);
        }
        std::mem::forget(node);
        // SAFETY: our exchange took the node out, so its ownership passes to us alone.
        Ok(Unlinked::new(unsafe { N::from_address(old.address()) }))
    }

    #[inline(always)]
    pub(crate) fn remove(&self, old: Found<'_, N>) -> Option<Unlinked<N>> {
        if !self.exchange(old, Word::EMPTY) {
            return None;
        }
        match old.place {
            Place::Slot(slot) => old.home.free_slot(slot),
            Place::Spilled(..) => Self::refilter(old.home),
        }
        // SAFETY: our exchange took the node out, so its ownership passes to us alone.
        Some(Unlinked::new(unsafe { N::from_address(old.address()) }))
    }

    pub(crate) fn set_mark(&self, found: Found<'_, N>, mark: Mark) -> bool {
        self.exchange(found, Word::new(found.address(), mark))
    }

    #[inline(always)]
    fn exchange(&self, old: Found<'_, N>, new: Word) -> bool {
        match old.place {
            Place::Slot(slot) if !old.word.is_frozen() => {
                old.home.exchange_slot(slot, old.word, new).is_ok()
            }
            place => self.exchange_rarely(old.home, place, new),
        }
    }

    #[cold]
    fn exchange_rarely(&self, home: Home<'_>, place: Place<'_>, new: Word) -> bool {
        match place {
            Place::Spilled(spill, at) if !spill.word().is_frozen() => {
                let (before, after) = (&spill.words()[..at], &spill.words()[at + 1..]);
                let kept = new.node().map(|_| new);
                let len = before.len() + usize::from(kept.is_some()) + after.len();
                let words = before.iter().copied().chain(kept).chain(after.iter().copied());
                let copy = if len == 0 { Spill::EMPTY } else { Spill::allocate(len, words) };
                self.replace_spill(home, spill, copy)
            }
            _ => {
                self.move_bucket(home);
                false
            }
        }
    }

    /// Installs `new`, which is not yet shared, and disposes of whichever array is left over.
    pub(super) fn replace_spill(&self, home: Home<'_>, old: Spill<'_>, new: Spill<'_>) -> bool {
        let replaced = home.exchange_spill(old.word(), new.word()).is_ok();
        if replaced {
            // SAFETY: our exchange made the array unreachable, and freeing it frees no node.
            unsafe { self.pin.defer(move || old.free()) }
        } else {
            // SAFETY: the array was never shared.
            unsafe { new.free() }
        }
        replaced
    }

    /// Drops from the filter the hashes that have left the spill, unless an insert gets in the way.
    #[cold]
    fn refilter(home: Home<'_>) {
        const OURS: u64 = Control::REFILTERING | Control::UNDISTURBED;
        let before = home.control();
        let mut control = Control(before.0 | OURS);
        if before.0 & Control::REFILTERING != 0 || home.exchange_control(before, control).is_err() {
            return;
        }
        // An insert that announced itself before our exchange has opened or replaced this array.
        // One that does so later clears `UNDISTURBED`.
        let spill = home.spill();
        let filter = spill.words().iter().enumerate().fold(0, |filter, (at, word)| {
            let found = Found::<N>::new(home, Place::Spilled(spill, at), *word);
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
