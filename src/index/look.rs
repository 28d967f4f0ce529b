//! The start of a search, with no loop and no call, which is all that most reads need.

use super::find::Found;
use super::{Link, View};
use crate::hash::KeyHash;

/// What the first slot with a hash's tag holds.
pub(crate) enum Sight<'p, N> {
    /// A node that nearly always has the hash.
    Likely(Found<'p, N>),
    Absent,
    /// The bucket has moved, or the slot is changing, or the spill may have the hash.
    Unsure,
}

impl<N: Link> View<'_, N> {
    #[inline(always)]
    pub(crate) fn look(&self, hash: KeyHash) -> Sight<'_, N> {
        let home = self.root().home(hash);
        let control = home.control();
        match control.candidates(hash).next() {
            Some(slot) => {
                Found::new(home, slot, home.slot(slot)).map_or(Sight::Unsure, Sight::Likely)
            }
            None if control.is_all_in_slots(hash) => Sight::Absent,
            None => Sight::Unsure,
        }
    }
}
