//! Hazard pointers: a search announces the table that it reads, so that nothing in there is freed under it.
//!
//! A search announces and then reads. A writer unlinks a node or ends its bias, and then scans the announcements. Each has
//! a `SeqCst` fence in between, so either the scan sees the search, or the search sees the change.
//!
//! All maps share one array of slots, so a map pays nothing for them. A search is a few instructions
//! that run no user code and never wait. No thread owns a slot: it only remembers the one that it used last.

use std::cell::Cell;

use crossbeam_utils::CachePadded;

use crate::map::raw::lock::Mode;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{
    Acquire, AtomicU64, AtomicUsize, Relaxed, Release, SeqCst, advisory, array_of,
    exchange_then_fence, fence, parallelism, per_process, per_thread, sized, spin_loop,
    store_over_exchanges, thread, thread_number,
};

const SLOT_COUNT: usize = if cfg!(loom) { 3 } else { 1_024 };
/// How many [holds](super::hold) a slot has room for.
const HOLDS_PER_SLOT: usize = sized(3, 1);
pub(super) const IDLE: u64 = 0;
/// How many times a scan looks at a word, in the hope that the search or hold there ends.
const LOOKS: usize = sized(32, 1);
/// A slot lets one counted read in this many advance its entry towards a bias, or fewer if many slots are in use.
const LEAST_READS_PER_ADVANCE: usize = sized(4, 1);

pub(super) struct Slot {
    /// An [`Announcement`], or [`IDLE`].
    search: AtomicU64,
    pub(super) holds: [AtomicU64; HOLDS_PER_SLOT],
    /// Only the search that is in the slot uses this.
    reads_until_advance: advisory::AtomicUsize,
}

per_process! {
    static SLOTS: [CachePadded<Slot>; SLOT_COUNT] = array_of![
        CachePadded::new(Slot {
            search: AtomicU64::new(IDLE),
            holds: array_of![AtomicU64::new(IDLE); HOLDS_PER_SLOT],
            reads_until_advance: advisory::AtomicUsize::new(0),
        });
        SLOT_COUNT
    ];
}

per_process! {
    /// Raised before a thread first uses a slot, so it covers every slot that a scan must see.
    static SLOTS_IN_USE: AtomicUsize = AtomicUsize::new(0);
}

per_thread! {
    static USUAL_SLOT: Cell<Option<&'static Slot>> = Cell::new(None);
}

/// The slots that have been used. After a `SeqCst` fence, that includes the slot of every search which began before it.
pub(super) fn slots_in_use() -> &'static [CachePadded<Slot>] {
    &SLOTS[..SLOTS_IN_USE.load(Relaxed)]
}

/// A table's address.
#[derive(Clone, Copy)]
pub(super) struct TableId(u64);

impl TableId {
    #[inline(always)]
    pub(super) fn of<T>(table: &T) -> Self {
        const { assert!(align_of::<T>() > Announcement::MODE_BITS as usize) };
        Self(std::ptr::from_ref(table).addr() as u64)
    }
}

/// What a search says of itself: its table, the hash that it seeks, and the mode in which it will lock. It is never
/// [`IDLE`]. Two searches that differ may have the same one, which only makes a scan wait longer than it need.
#[derive(Clone, Copy)]
pub(super) struct Announcement(u64);

impl Announcement {
    /// They hold 1 for a reader, 2 for a writer, and both for a reader that is *suspected* of having seen a bias.
    const MODE_BITS: u32 = 0b11;
    const SUSPECTED: u64 = 0b10;

    #[inline(always)]
    pub(super) fn new(table: TableId, hash: KeyHash, mode: Mode) -> Self {
        let mode = if mode == Mode::Read { 1 } else { 2 };
        Self((table.0 + mode) ^ u64::from(hash.0) << 32)
    }

    fn may_be_in(self, table: TableId) -> bool {
        self.0 != IDLE && self.0 as u32 & !Self::MODE_BITS == table.0 as u32
    }
}

impl Slot {
    /// Whether this search is in the slot. It waits a moment for the search to end, but not for a thread that is stalled.
    fn has_search(&self, search: Announcement) -> bool {
        persists(&self.search, |word| {
            word | Announcement::SUSPECTED == search.0 | Announcement::SUSPECTED
        })
    }

    /// Marks this reader's search as suspected, if it is stalled in the slot. The mark ends with the search, so later ones
    /// are told apart from it.
    pub(super) fn suspect(&self, reader: Announcement) {
        if self.has_search(reader) {
            let suspected = reader.0 | Announcement::SUSPECTED;
            let _ = self.search.compare_exchange(reader.0, suspected, Relaxed, Relaxed);
        }
    }

    pub(super) fn has_suspect(&self, reader: Announcement) -> bool {
        persists(&self.search, |word| word == reader.0 | Announcement::SUSPECTED)
    }
}

/// Whether a word of a slot passes `test` for more than a moment.
pub(super) fn persists(word: &AtomicU64, test: impl Fn(u64) -> bool) -> bool {
    (0..LOOKS).all(|look| {
        if look > 0 {
            spin_loop();
        }
        // Acquire: pairs with the Release that ends a search or a hold.
        test(word.load(Acquire))
    })
}

/// A search's announcement, which stands until this is dropped.
pub(super) struct Hazard(pub(super) &'static Slot);

impl Hazard {
    #[inline(always)]
    pub(super) fn announce(search: Announcement) -> Self {
        USUAL_SLOT
            .with(Cell::get)
            .and_then(|slot| Self::try_slot(slot, search))
            .unwrap_or_else(|| Self::in_any_slot(search))
    }

    #[inline(always)]
    fn try_slot(slot: &'static Slot, search: Announcement) -> Option<Self> {
        // The fence pairs with those in `Searches::scan` and `suspect_searches`.
        exchange_then_fence(&slot.search, IDLE, search.0).then(|| Self(slot))
    }

    /// Takes any idle slot, which becomes this thread's usual one.
    #[cold]
    #[inline(never)]
    fn in_any_slot(search: Announcement) -> Self {
        let first = thread_number() % sized(2 * parallelism(), 1).min(SLOT_COUNT);
        loop {
            for number in (first..SLOT_COUNT).chain(0..first) {
                let _ =
                    SLOTS_IN_USE.fetch_update(Relaxed, Relaxed, |used| Some(used.max(number + 1)));
                if let Some(hazard) = Self::try_slot(&SLOTS[number], search) {
                    USUAL_SLOT.with(|usual| usual.set(Some(hazard.0)));
                    return hazard;
                }
            }
            thread::yield_now();
        }
    }

    /// Counts a read that writes its entry's lock, and returns whether it is to advance the entry towards a bias. That is
    /// rarer when more slots are in use, so that reads pay for the longer scan which a write then makes.
    #[inline(always)]
    pub(super) fn should_advance(&self) -> bool {
        let reads = &self.0.reads_until_advance;
        match reads.load(Relaxed).checked_sub(1) {
            Some(left) => {
                reads.store(left, Relaxed);
                false
            }
            None => {
                let pace = if cfg!(loom) { 0 } else { SLOTS_IN_USE.load(Relaxed) };
                reads.store(pace.max(LEAST_READS_PER_ADVANCE) - 1, Relaxed);
                true
            }
        }
    }
}

impl Drop for Hazard {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the load in `persists`, so our reads come before any free, and our hold is seen.
        store_over_exchanges(&self.0.search, IDLE, Release);
    }
}

/// The searches that a scan saw, and that may still be running.
pub(super) struct Searches(Vec<(&'static Slot, Announcement)>);

impl Searches {
    /// Every search of a table that can reach what the caller has unlinked.
    pub(super) fn scan(table: TableId) -> Self {
        // Pairs with the fence in `Hazard::try_slot`.
        fence(SeqCst);
        // Acquire: as in `persists`.
        let seen =
            slots_in_use().iter().map(|slot| (&**slot, Announcement(slot.search.load(Acquire))));
        Self(
            seen.filter(|(slot, search)| search.may_be_in(table) && slot.has_search(*search))
                .collect(),
        )
    }

    /// Each slot need only be seen once without its search, so a steady stream of them holds up nothing.
    pub(super) fn have_ended(&mut self) -> bool {
        self.0.retain(|(slot, search)| slot.has_search(*search));
        self.0.is_empty()
    }
}

#[cfg(all(test, not(loom), not(secondhand_steps)))]
mod tests {
    use super::*;

    #[test]
    fn a_scan_waits_for_the_searches_that_it_saw_and_not_for_later_ones() {
        let tables = [1_u64, 2];
        let [table, other_table] = tables.each_ref().map(TableId::of);
        let search = |table| Hazard::announce(Announcement::new(table, KeyHash(0), Mode::Read));
        let earlier = search(table);
        let _elsewhere = search(other_table);
        let mut searches = Searches::scan(table);
        let _later = search(table);
        assert!(!searches.have_ended());
        drop(earlier);
        assert!(searches.have_ended());
    }
}
