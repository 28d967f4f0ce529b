//! The slots in which calls announce what they may read.
//!
//! A call occupies a slot and then reads the index. A scan comes after an unlink and then reads the
//! slots. Each has a `SeqCst` fence in between, so either the scan sees the call, or the call sees
//! the unlink.
//!
//! No thread owns a slot. It only remembers which one it used last, so nested calls, thread-local
//! destructors and forked processes need nothing special, and an idle thread costs nothing.
//!
//! A scan reads only the first `len` slots, so the idle ones at the end are *closed* after a burst of calls. Only the
//! occupant of the last slot lowers `len`, and whoever occupies a closed slot raises it before reading anything. So `len`
//! covers every call that may be reading.
//!
//! The memory of closed slots stays, since no guard protects a slot itself. Slots belong to a cache, so a guard on one cache
//! cannot hold up another. A slot counts its calls anyway, so statistics cost a hit nothing more.
//!
//! A slot that one thread owned would make a hit slightly faster, but every scan would then read a slot for each thread.
//! Linux's `membarrier` would allow a guard with no fence, but writers would interrupt every core.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use crossbeam_epoch::{Collector, LocalHandle};

use crate::sys::hash::KeyHash;
use crate::sys::memory::{LazyArray, OnceBox};
use crate::sys::sync::{
    Acquire, AtomicU64, AtomicUsize, Relaxed, Release, SeqCst, UnsafeCell, advisory,
    exchange_then_fence, fence, parallelism, per_process, per_thread,
};

/// The keys and values that a call may read. Every call may read tables and the metadata of nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    Metadata,
    Key(KeyHash),
    AllKeys,
}

impl Scope {
    /// What a slot holds while a call with this scope occupies it.
    #[inline]
    fn word(self) -> u64 {
        match self {
            Self::Metadata => 1,
            Self::AllKeys => 2,
            Self::Key(hash) => u64::from(hash.0) * 4 + 3,
        }
    }
}

/// What a slot holds when no call occupies it. No scope has these words.
const IDLE: u64 = 0;
const CLOSING: u64 = 4;
const CLOSED: u64 = 8;

/// What a slot held at one moment. Once it holds anything else, the call that was there has ended.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Announcement {
    word: u64,
    earlier_calls: u64,
}

impl Announcement {
    pub(super) fn is_idle(self) -> bool {
        self.word == IDLE
    }

    /// The inverse of [`Scope::word`].
    pub(super) fn scope(self) -> Option<Scope> {
        let key = Scope::Key(KeyHash((self.word / 4) as u32));
        [key, Scope::Metadata, Scope::AllKeys].into_iter().find(|scope| scope.word() == self.word)
    }

    /// Whether the call may read the key and value of a node with this hash.
    #[inline]
    pub(super) fn protects(self, hash: KeyHash) -> bool {
        self.word == Scope::Key(hash).word() || self.word == Scope::AllKeys.word()
    }
}

/// How a call ended. Each outcome has its own counter in the slot, which gives the hit and miss statistics.
#[derive(Clone, Copy)]
pub(crate) enum CallOutcome {
    Hit,
    Miss,
    Other,
}

/// How many other counters a slot has.
pub(crate) const COUNTERS: usize = 18;

#[repr(C, align(64))]
pub(super) struct Slot {
    word: AtomicU64,
    /// Tells a call from the next one with the same scope, so that a hot key is not protected for ever.
    /// There is a count for each [`CallOutcome`], so that a read counts its hit or miss with the same store.
    pub(super) ended_calls: [AtomicU64; 3],
    /// Only the occupant writes them, so counting takes no locked instruction and no further cache line.
    pub(super) counters: [advisory::AtomicU64; COUNTERS],
    /// This guard, and the handle below, are touched only by the call that occupies the slot.
    epoch_guard: UnsafeCell<Option<crossbeam_epoch::Guard>>,
    /// A handle, and a token of which each function that was deferred through it holds a clone.
    participant: OnceBox<(LocalHandle, Arc<()>)>,
}

// SAFETY: the word orders one occupant's accesses before the next one's. crossbeam-epoch's handle and
// guard need only that: they have unsynchronised counters, and nothing that is tied to a thread. That holds for the
// versions which Cargo.toml allows.
unsafe impl Send for Slot {}
// SAFETY: as above.
unsafe impl Sync for Slot {}

impl Slot {
    #[inline]
    pub(super) fn try_occupy(&self, scope: Scope) -> Option<OccupiedSlot<'_>> {
        self.try_occupy_from(IDLE, scope)
    }

    #[inline]
    fn try_occupy_from(&self, vacant: u64, scope: Scope) -> Option<OccupiedSlot<'_>> {
        // The fence pairs with the one in `Slots::scan`.
        exchange_then_fence(&self.word, vacant, scope.word())
            .then(|| OccupiedSlot { slot: self, has_pinned_epoch: Cell::new(false) })
    }

    /// # Safety
    ///
    /// The caller occupies the slot, and reads nothing more on the strength of that.
    #[inline]
    unsafe fn vacate(&self, may_have_pinned_epoch: bool, outcome: CallOutcome) {
        if may_have_pinned_epoch {
            // SAFETY: the caller's promise.
            unsafe { self.unpin_epoch() }
        }
        // Release: each pairs with a load in `announcement`, so our reads come before any drop or free.
        let ended = &self.ended_calls[outcome as usize];
        ended.store(ended.load(Relaxed).wrapping_add(1), Release);
        self.word.store(IDLE, Release);
    }

    /// # Safety
    ///
    /// As for [`Slot::vacate`].
    #[inline(never)]
    unsafe fn unpin_epoch(&self) {
        // SAFETY: the caller's promise.
        self.epoch_guard.with_mut(|guard| unsafe { *guard = None });
    }

    pub(super) fn announcement(&self) -> Announcement {
        // Acquire: pairs with the stores in `vacate`. The word comes first, so the count is never older
        // than its call. If it is newer, that call has ended, and at worst the next one is waited for.
        let word = self.word.load(Acquire);
        if matches!(word, IDLE | CLOSING | CLOSED) {
            return Announcement::default();
        }
        let counts = self.ended_calls.iter().map(|ended| ended.load(Acquire));
        let earlier_calls = counts.fold(0, u64::wrapping_add);
        Announcement { word, earlier_calls }
    }

    /// How many functions that were deferred to crossbeam-epoch here have yet to run, if it was ever pinned.
    pub(super) fn deferred(&self) -> Option<usize> {
        self.participant.get().map(|(_, token)| Arc::strong_count(token) - 1)
    }
}

/// A slot that one call has to itself, until this is dropped.
pub(super) struct OccupiedSlot<'s> {
    pub(super) slot: &'s Slot,
    has_pinned_epoch: Cell<bool>,
}

impl OccupiedSlot<'_> {
    /// As dropping it, with the call counted under `outcome`.
    #[inline]
    pub(super) fn end(self, outcome: CallOutcome) {
        let this = ManuallyDrop::new(self);
        // SAFETY: as in `drop`, which does not run.
        unsafe { this.slot.vacate(this.has_pinned_epoch.get(), outcome) }
    }

    /// Pins crossbeam-epoch for the rest of the call. Returns its guard, and the slot's token.
    pub(super) fn pin_epoch(&self, collector: &Collector) -> (&crossbeam_epoch::Guard, &Arc<()>) {
        self.has_pinned_epoch.set(true);
        let (handle, token) =
            self.slot.participant.get_or_init(|| (collector.register(), Arc::default()));
        // SAFETY: we occupy the slot, `self` is not `Sync`, and nothing borrows a guard that is `None`.
        let guard = self.slot.epoch_guard.with_mut(|guard| unsafe {
            (*guard).as_ref().unwrap_or_else(|| (*guard).insert(handle.pin()))
        });
        (guard, token)
    }
}

impl Drop for OccupiedSlot<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we occupy the slot, and all that was read under it borrowed `self`.
        unsafe { self.slot.vacate(self.has_pinned_epoch.get(), CallOutcome::Other) }
    }
}

/// Vacates a slot when it is dropped, which may be after the slot's cache has been.
pub(crate) struct OwnedSlot(Arc<Slot>);

impl Drop for OwnedSlot {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the promise that was made to `Slots::take_over`.
        unsafe { self.0.vacate(true, CallOutcome::Other) }
    }
}

per_thread! {
    /// The number of the slot that this thread occupied last, in whichever cache.
    static USUAL: Cell<usize> = Cell::new(usize::MAX);
}

per_thread! {
    /// The one before that. A thread that nests its calls alternates between the two.
    static PREVIOUS: Cell<usize> = Cell::new(usize::MAX);
}

per_process! {
    static NEXT_NUMBER: advisory::AtomicUsize = advisory::AtomicUsize::new(0);
}

/// One cache's slots: two for each core, and more if all of those are occupied at once.
#[derive(Default)]
pub(super) struct Slots {
    slots: LazyArray<Slot>,
    /// How many slots a scan reads.
    len: AtomicUsize,
    /// The most that `len` has been. A closed slot keeps its counters.
    made: advisory::AtomicUsize,
}

impl Slots {
    #[inline]
    pub(super) fn try_occupy_usual(&self, scope: Scope) -> Option<OccupiedSlot<'_>> {
        self.slots.get_quickly(USUAL.with(Cell::get))?.try_occupy(scope)
    }

    /// Occupies any idle slot, which becomes this thread's usual one.
    #[cold]
    #[inline(never)]
    pub(super) fn occupy_any(&self, scope: Scope) -> OccupiedSlot<'_> {
        // The range doubles when it is full, so a thread that holds many guards finds idle slots at once.
        let first = least_slots();
        let len = self.len().max(first).next_power_of_two();
        let usual = Some(USUAL.with(Cell::get)).filter(|usual| *usual < len);
        let usual = usual.unwrap_or_else(|| NEXT_NUMBER.fetch_add(1, Relaxed) % first);
        let previous = Some(PREVIOUS.with(Cell::get)).filter(|previous| *previous < len);
        let others = (usual + 1..len).chain(0..usual).chain(len..);
        let mut numbers = [usual].into_iter().chain(previous).chain(others);
        let occupied = numbers.find_map(|number| {
            let occupied = self.try_occupy_or_open(number, scope)?;
            USUAL.with(|cell| cell.set(number));
            if number != usual {
                PREVIOUS.with(|cell| cell.set(usual));
            }
            Some(occupied)
        });
        occupied.expect("the numbers do not end")
    }

    fn try_occupy_or_open(&self, number: usize, scope: Scope) -> Option<OccupiedSlot<'_>> {
        let slot = self.get_or_make(number);
        slot.try_occupy(scope).or_else(|| {
            let opened = slot.try_occupy_from(CLOSED, scope)?;
            let _ = self.len.fetch_update(Relaxed, Relaxed, |len| Some(len.max(number + 1)));
            // Pairs with the fence in `scan`.
            fence(SeqCst);
            Some(opened)
        })
    }

    fn get_or_make(&self, number: usize) -> &Slot {
        self.slots.cell(number).get_or_init(|| {
            self.made.fetch_max(number + 1, Relaxed);
            Slot {
                word: AtomicU64::new(CLOSED),
                ended_calls: Default::default(),
                counters: Default::default(),
                epoch_guard: UnsafeCell::new(None),
                participant: OnceBox::default(),
            }
        })
    }

    /// Closes the idle slots at the end, so that a scan costs what the calls that are running make it cost.
    pub(super) fn close_idle(&self) {
        for len in (least_slots() + 1..=self.len()).rev() {
            let slot = self.get_or_make(len - 1);
            let take = |word| matches!(word, IDLE | CLOSED).then_some(CLOSING);
            // Acquire: pairs with the Release in `vacate`.
            if slot.word.fetch_update(Acquire, Relaxed, take).is_err() {
                return;
            }
            if let Some((handle, _)) = slot.participant.get() {
                handle.pin().flush();
            }
            // Release: pairs with the Acquire in `scan`, which so learns that the slot's last call has ended.
            let is_last = self.len.compare_exchange(len, len - 1, Release, Relaxed).is_ok();
            // Release: pairs with the fence of the call that opens the slot, which so raises `len` after this.
            slot.word.store(CLOSED, Release);
            if !is_last {
                return;
            }
        }
    }

    /// Moves the duty to vacate the slot that this thread has just occupied to the result.
    ///
    /// # Safety
    ///
    /// `occupied` is never dropped, and nothing that was read under it outlives the result.
    pub(super) unsafe fn take_over(&self, occupied: &OccupiedSlot<'_>) -> OwnedSlot {
        let slot = self.slots.cell(USUAL.with(Cell::get)).share();
        let slot = slot.filter(|slot| std::ptr::eq(&**slot, occupied.slot));
        OwnedSlot(slot.expect("the usual slot is the latest"))
    }

    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().take(self.made.load(Relaxed)).flatten()
    }

    /// Each slot's announcement, in order. Every call that can reach what has been unlinked is there.
    pub(super) fn scan(&self) -> impl Iterator<Item = Announcement> {
        // Pairs with the fence in `Slot::try_occupy`.
        fence(SeqCst);
        // Acquire: pairs with the Release in `close_idle`.
        let slots = self.slots.iter().take(self.len.load(Acquire));
        slots.map(|slot| slot.map(Slot::announcement).unwrap_or_default())
    }
}

/// How many slots threads are first spread over. These are never closed.
fn least_slots() -> usize {
    (2 * parallelism()).next_power_of_two()
}
