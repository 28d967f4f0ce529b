//! A *hold* is a read lock that does not write its entry. It is the entry's address, in a word of a hazard slot.
//!
//! | Who | May write a hold's word | How |
//! |---|---|---|
//! | the search that is in its slot | if it is idle, and the entry is [biased](crate::map::raw::lock) | a plain store, before the search ends |
//! | its guard, on any thread | to end it | a plain store, or a swap |
//! | a thread that waits for the entry | to mark it as *wanted* | a compare-and-swap |
//!
//! Holds have words of their own, so however many guards are kept or leaked, they leave every slot free for searches. A
//! reader that finds no idle word is counted in the entry's lock instead.
//!
//! A bias takes more reads when more slots are in use, so that the reads pay for the writer's scan.

use super::hazard::{Announcement, Hazard, IDLE, persists, slots_in_use};
use crate::map::raw::node::NodePtr;
use crate::sys::memory::rarely;
use crate::sys::sync::{
    AcqRel, Acquire, AtomicU64, Relaxed, Release, SeqCst, fence, store_over_exchanges,
};

/// Set beside the address once someone must be told of the hold's end.
const WANTED: u64 = 1;

#[inline(always)]
fn address_of(node: NodePtr) -> u64 {
    node.addr().get() as u64
}

/// A word that holds an entry. It has no destructor, and is released once.
#[derive(Clone, Copy)]
pub(in crate::map::raw) struct Hold(&'static AtomicU64);

impl Hold {
    /// Holds an entry that `search` has found to be biased, unless its slot has no room.
    #[inline(always)]
    pub(super) fn try_new(search: &Hazard, node: NodePtr) -> Option<Self> {
        // Acquire and Release: a writer that sees this hold so learns that the word's last one has ended.
        let is_idle = |word: &&AtomicU64| word.load(Acquire) == IDLE;
        let [first, others @ ..] = &search.0.holds;
        let word = if is_idle(&first) {
            first
        } else {
            rarely();
            others.iter().find(is_idle)?
        };
        word.store(address_of(node), Release);
        Some(Self(word))
    }

    /// Ends the hold with no locked instruction, unless it is wanted. A mark that is being made just now may be lost.
    #[inline(always)]
    pub(in crate::map::raw) fn try_release_quickly(self) -> bool {
        let is_unwanted = self.0.load(Relaxed) & WANTED == 0;
        if is_unwanted {
            // Release: pairs with the load in `persists`, so our reads come before the next write.
            store_over_exchanges(self.0, IDLE, Release);
        }
        is_unwanted
    }

    /// Ends the hold, and returns whether it was wanted.
    pub(in crate::map::raw) fn release(self) -> bool {
        // Release as above. Acquire: pairs with `mark_wanted`, so we see why the entry is wanted.
        self.0.swap(IDLE, AcqRel) & WANTED != 0
    }
}

/// What a scan has found of an entry that is draining.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::map::raw) enum DrainOutcome {
    /// It has no hold, and no hold can begin.
    Drained,
    /// It has holds, and no more can begin.
    StillHeld,
    /// A stalled search may have seen the bias, and so may yet begin a hold.
    SearchStalled,
}

/// Marks the stalled searches that may have seen a bias which the caller has just ended. `reader` is how a search for
/// that entry announces itself.
pub(super) fn suspect_searches(reader: Announcement) {
    // Pairs with the fence of a search: either we see the search or its hold, or it sees that the bias has ended.
    fence(SeqCst);
    for slot in slots_in_use() {
        slot.suspect(reader);
    }
}

/// Scans for the holds of an entry that is draining, after [`suspect_searches`]. Later searches do not count, since on a
/// busy machine one of those is nearly always stalled.
pub(super) fn find_holds(node: NodePtr, reader: Announcement) -> DrainOutcome {
    let mut outcome = DrainOutcome::Drained;
    for slot in slots_in_use() {
        // The search comes first, since it makes its hold before it ends.
        if slot.has_suspect(reader) {
            return DrainOutcome::SearchStalled;
        }
        if slot.holds.iter().any(|word| persists(word, |held| held & !WANTED == address_of(node))) {
            outcome = DrainOutcome::StillHeld;
        }
    }
    outcome
}

/// Marks one hold of an entry as wanted, and returns false if there is none. The caller scans again when that ends.
pub(in crate::map::raw) fn mark_wanted(node: NodePtr) -> bool {
    let mark = |held| (held & !WANTED == address_of(node)).then_some(held | WANTED);
    // Release: pairs with `Hold::release`.
    all_words().any(|word| word.fetch_update(Release, Relaxed, mark).is_ok())
}

/// The holds of all maps' entries, by address.
pub(super) struct AllHolds(Vec<(u64, Hold)>);

impl AllHolds {
    /// Returns `None` if there are none.
    pub(super) fn list() -> Option<Self> {
        let words = all_words().map(|word| (word.load(Relaxed) & !WANTED, Hold(word)));
        let mut holds = Vec::from_iter(words.filter(|(address, _)| *address != IDLE));
        holds.sort_unstable_by_key(|(address, _)| *address);
        (!holds.is_empty()).then_some(Self(holds))
    }

    /// Ends the holds of a node, whose memory could otherwise never be written again.
    ///
    /// # Safety
    ///
    /// The node has been allocated since before the list was made, and every guard of it had been leaked by then.
    pub(super) unsafe fn forget(&self, node: NodePtr) {
        let first = self.0.partition_point(|(address, _)| *address < address_of(node));
        for (_, hold) in
            self.0[first..].iter().take_while(|(address, _)| *address == address_of(node))
        {
            hold.release();
        }
    }
}

fn all_words() -> impl Iterator<Item = &'static AtomicU64> {
    slots_in_use().iter().flat_map(|slot| &slot.holds)
}
