//! The reclamation state of one cache, and the guards that its calls hold.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use crossbeam_epoch::Collector;

use super::slot::{Announcement, CallOutcome, OccupiedSlot, OwnedSlot, Scope, Slot, Slots};
use crate::sys::hash::KeyHash;
use crate::sys::memory::{OnceBox, Stack};
use crate::sys::sync::{AtomicPtr, Relaxed, advisory, sized};

/// Rounds of flushes that free nothing, after which a call is taken to have crossbeam-epoch pinned.
/// A bag waits for two epochs, and freeing it defers the bag's own memory in turn.
const FRUITLESS_FLUSHES: usize = sized(6, 3);

/// A table or history that is to be freed once the calls that could reach it have ended.
struct DeferredFree {
    /// What a scan after its unlink saw.
    calls: Vec<Announcement>,
    free: Box<dyn FnOnce() + Send>,
}

/// Caches share nothing here, so a guard on one never holds up another.
#[derive(Default)]
pub(crate) struct Domain {
    pub(super) slots: Slots,
    /// crossbeam-epoch's default collector would run other crates' destructors inside our calls.
    collector: OnceBox<Collector>,
    has_retired_spills: advisory::AtomicBool,
    deferred: Stack<DeferredFree>,
    /// How many are on that stack, or in the hands of a thread that is going through it.
    deferred_len: advisory::AtomicUsize,
    /// The sum of the allowances of all [`Garbage`](super::Garbage).
    pub(super) allowances: advisory::AtomicU64,
}

impl Domain {
    #[inline]
    pub(crate) fn guard(&self, scope: Scope) -> Guard<'_> {
        self.try_guard(scope)
            .unwrap_or_else(|| Guard::new(self, self.slots.occupy_any(scope), scope))
    }

    /// As [`Domain::guard`], if this thread's usual slot is idle. It makes no call.
    #[inline]
    pub(crate) fn try_guard(&self, scope: Scope) -> Option<Guard<'_>> {
        Some(Guard::new(self, self.slots.try_occupy_usual(scope)?, scope))
    }

    /// A guard in two parts, of which the one with a destructor does not borrow the domain.
    ///
    /// # Safety
    ///
    /// The guard is not dropped, and nothing that is read under it outlives the other part.
    pub(crate) unsafe fn split_guard(&self, scope: Scope) -> (ManuallyDrop<Guard<'_>>, OwnedSlot) {
        let guard = ManuallyDrop::new(self.guard(scope));
        // SAFETY: the caller's promise.
        let slot = unsafe { self.slots.take_over(&guard.slot) };
        (guard, slot)
    }

    /// How many slots a scan reads.
    pub(crate) fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn close_idle_slots(&self) {
        self.slots.close_idle();
    }

    /// The wrapping sum of all that has been [counted](Guard::count) under this number.
    pub(crate) fn sum(&self, counter: usize) -> u64 {
        self.slots
            .iter()
            .map(|slot| slot.counters[counter].load(Relaxed))
            .fold(0, u64::wrapping_add)
    }

    pub(crate) fn ended_calls(&self, outcome: CallOutcome) -> u64 {
        let counts = self.slots.iter().map(|slot| slot.ended_calls[outcome as usize].load(Relaxed));
        counts.fold(0, u64::wrapping_add)
    }

    /// Frees the tables and histories whose grace period is over. Returns whether none is left.
    pub(crate) fn collect_tables(&self) -> bool {
        let is_running = |(then, now): (&Announcement, _)| !then.is_idle() && *then == now;
        for deferred in self.deferred.take_all() {
            if deferred.calls.iter().zip(self.slots.scan()).any(is_running) {
                self.deferred.push(deferred);
            } else {
                (deferred.free)();
                self.deferred_len.fetch_sub(1, Relaxed);
            }
        }
        self.deferred_len.load(Relaxed) == 0
    }

    /// Moves crossbeam-epoch on for as long as that frees spill arrays. Returns whether none is left.
    pub(crate) fn collect_spills(&self) -> bool {
        if !self.has_retired_spills.swap(false, Relaxed) {
            return true;
        }
        let deferred = || self.slots.iter().filter_map(Slot::deferred).sum::<usize>();
        let mut fewest = deferred();
        let mut fruitless = 0;
        while fruitless < FRUITLESS_FLUSHES {
            let participants = self.slots.iter().filter(|slot| slot.deferred().is_some());
            for slot in participants.filter_map(|slot| slot.try_occupy(Scope::Metadata)) {
                Guard::new(self, slot, Scope::Metadata).pin_epoch().0.flush();
            }
            // A slot that is closed has flushed what it deferred, and any other may collect that.
            self.guard(Scope::Metadata).pin_epoch().0.flush();
            let left = deferred();
            (fewest, fruitless) = if left < fewest { (left, 0) } else { (fewest, fruitless + 1) };
        }
        self.has_retired_spills.fetch_or(fewest > 0, Relaxed);
        fewest == 0
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // Guards borrow the domain, so the calls that these waited for read nothing more.
        self.deferred.take_all().for_each(|deferred| (deferred.free)());
    }
}

/// While this lives, the tables and nodes that are reached under it stay allocated, and the keys and
/// values in its scope stay alive.
pub(crate) struct Guard<'d> {
    domain: &'d Domain,
    slot: OccupiedSlot<'d>,
    /// A hash is in scope if, with this mask, it has these bits.
    scope: (u32, u32),
    stays_on_its_thread: PhantomData<*const ()>,
}

impl<'d> Guard<'d> {
    #[inline(always)]
    fn new(domain: &'d Domain, slot: OccupiedSlot<'d>, scope: Scope) -> Self {
        let scope = match scope {
            Scope::Metadata => (0, 1),
            Scope::Key(hash) => (u32::MAX, hash.0),
            Scope::AllKeys => (0, 0),
        };
        Self { domain, slot, scope, stays_on_its_thread: PhantomData }
    }

    /// Whether the keys and values of nodes with this hash may be read.
    #[inline]
    pub(crate) fn protects(&self, hash: KeyHash) -> bool {
        hash.0 & self.scope.0 == self.scope.1
    }

    #[inline]
    pub(crate) fn end(self, outcome: CallOutcome) {
        self.slot.end(outcome);
    }

    /// Adds to one of the counters in this guard's slot.
    #[inline]
    pub(crate) fn count(&self, counter: usize, amount: u64) {
        let counter = &self.slot.slot.counters[counter];
        counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    /// Keeps the spill arrays that are read from now on, for as long as this guard lives.
    #[inline]
    pub(crate) fn protect_spills(&self) {
        self.pin_epoch();
    }

    #[inline(never)]
    fn pin_epoch(&self) -> (&crossbeam_epoch::Guard, &Arc<()>) {
        self.slot.pin_epoch(self.domain.collector.get_or_init(Collector::new))
    }

    /// Runs `free` on some thread, once every guard that now protects spills has ended.
    ///
    /// # Safety
    ///
    /// What `free` frees is read only by such guards, and is unreachable for later ones. `free` is
    /// sound on any thread at any later time, runs no user code and does not panic.
    pub(crate) unsafe fn retire_spill(&self, free: impl FnOnce()) {
        let (epoch, token) = self.pin_epoch();
        let token = Arc::clone(token);
        if !self.domain.has_retired_spills.load(Relaxed) {
            self.domain.has_retired_spills.store(true, Relaxed);
        }
        // SAFETY: the caller's promise.
        unsafe { epoch.defer_unchecked(move || (free(), drop(token))) }
    }

    /// Runs `free` on some thread, once every guard that exists now has ended.
    ///
    /// # Safety
    ///
    /// `memory` is unreachable for later guards, and `free` is as for [`Guard::retire_spill`].
    pub(crate) unsafe fn retire<T: 'static>(&self, memory: *mut T, free: unsafe fn(*mut T)) {
        let domain = self.domain;
        domain.collect_tables();
        // It is here only to make the pointer `Send`.
        let memory = AtomicPtr::new(memory);
        // SAFETY: the caller's promise.
        let free = Box::new(move || unsafe { free(memory.load(Relaxed)) });
        let calls = domain.slots.scan().collect();
        domain.deferred_len.fetch_add(1, Relaxed);
        domain.deferred.push(DeferredFree { calls, free });
    }
}
