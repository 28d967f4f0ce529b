//! Epoch collectors, one for each cache, and the grace periods measured on them.
//!
//! crossbeam's default collector is not used: any guard in the process would halt our reclamation,
//! and other crates' destructors would run inside our pins. Each cache borrows one of [`SEATS`]
//! collectors, which a thread finds by index in a fixed array. Caches beyond that number share.

use std::cell::OnceCell;
use std::ptr::NonNull;
use std::sync::Arc;

use crossbeam_epoch::{Collector, Guard, LocalHandle};

use crate::sync::{
    AcqRel, Acquire, AtomicU64, Mutex, Relaxed, Release, lock, per_process, per_thread, sized,
};

const SEATS: usize = if cfg!(loom) { 2 } else { 64 };

/// Flushes without visible progress after which some thread is taken to be holding a pin. Three
/// suffice unless bags of other garbage are queued first, of which each flush runs eight.
const PATIENCE: usize = sized(8, 3);

per_process! {
    static REGISTRY: Mutex<Vec<Seat>> = Mutex::new(Vec::new());
}

per_thread! {
    /// This thread's registration with each seat's collector.
    static HANDLES: [OnceCell<LocalHandle>; SEATS] = [const { OnceCell::new() }; SEATS];
}

#[derive(Default)]
struct Seat {
    collector: Collector,
    periods: Arc<Periods>,
    caches: usize,
}

/// Grace periods are numbered as they start. When one has passed, so have all before it.
#[derive(Default)]
struct Periods {
    started: AtomicU64,
    passed: AtomicU64,
}

/// A wait for every pin that existed when it started.
#[derive(Clone, Copy)]
pub(super) struct Grace(u64);

/// One cache's share of a collector.
pub(crate) struct Domain {
    seat: usize,
    collector: Collector,
    periods: Arc<Periods>,
}

impl Domain {
    pub(crate) fn new() -> Self {
        let mut seats = lock(&REGISTRY);
        if seats.len() < SEATS && seats.iter().all(|seat| seat.caches > 0) {
            seats.push(Seat::default());
        }
        let emptiest = seats.iter_mut().enumerate().min_by_key(|(_, seat)| seat.caches);
        let (index, seat) = emptiest.expect("there is always a seat");
        seat.caches += 1;
        Self { seat: index, collector: seat.collector.clone(), periods: Arc::clone(&seat.periods) }
    }

    #[inline(always)]
    pub(crate) fn pin(&self) -> Pin {
        // The closure is kept tiny so that the thread-local access is inlined.
        let handle =
            HANDLES.try_with(|handles| handles[self.seat % SEATS].get().map(NonNull::from));
        match handle {
            // SAFETY: this thread's handles are alive, and it cannot end during the call.
            Ok(Some(handle)) => Pin(unsafe { handle.as_ref() }.pin()),
            _ => Pin(self.register_and_pin()),
        }
    }

    #[cold]
    #[inline(never)]
    fn register_and_pin(&self) -> Guard {
        HANDLES
            .try_with(|handles| handles[self.seat].get_or_init(|| self.collector.register()).pin())
            // The thread is ending. This registration lasts as long as the guard.
            .unwrap_or_else(|_| self.collector.register().pin())
    }

    /// Starts a grace period, and sends what this thread has deferred on its way.
    pub(super) fn start_grace(&self, pin: &Pin) -> Grace {
        debug_assert!(pin.0.collector() == Some(&self.collector));
        // AcqRel: pairs with itself, so what was unlinked before any earlier period started is
        // also unlinked before this one, and this one passing can stand for them all.
        let number = self.periods.started.fetch_add(1, AcqRel) + 1;
        // Loom switches threads only before an access, and the next one comes after a fence.
        #[cfg(all(test, loom))]
        self.periods.started.load(Relaxed);
        let periods = Arc::clone(&self.periods);
        // Release: pairs with the Acquire in `has_passed`.
        // Not `fetch_max`, which ThreadSanitizer does not see.
        pin.0.defer(move || {
            periods.passed.fetch_update(Release, Relaxed, |passed| Some(passed.max(number)))
        });
        pin.flush();
        Grace(number)
    }

    /// Makes sure that what this thread has deferred is freed by the next [`Domain::settle`].
    pub(crate) fn flush(&self, pin: &Pin) {
        self.start_grace(pin);
    }

    pub(super) fn has_passed(&self, grace: Grace) -> bool {
        // Acquire: pairs with the Release in `start_grace`, so every earlier reader has finished.
        self.periods.passed.load(Acquire) >= grace.0
    }

    /// Whether every grace period that has started has passed.
    pub(crate) fn is_settled(&self) -> bool {
        self.has_passed(Grace(self.periods.started.load(Relaxed)))
    }

    /// Pushes the epoch on until every grace period started so far has passed. Returns false, and
    /// does not wait, if a pin is in the way.
    pub(crate) fn settle(&self) -> bool {
        let latest = Grace(self.periods.started.load(Relaxed));
        let (mut passed, mut fruitless) = (0, 0);
        while !self.has_passed(latest) {
            if fruitless == PATIENCE {
                return false;
            }
            self.pin().flush();
            let before = std::mem::replace(&mut passed, self.periods.passed.load(Relaxed));
            fruitless = if passed > before { 1 } else { fruitless + 1 };
        }
        true
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // Loom would explore this in every execution, and no model reuses a seat.
        if cfg!(loom) {
            return;
        }
        self.flush(&self.pin());
        let settled = self.settle();
        let seat = &mut lock(&REGISTRY)[self.seat];
        // Only a leaked guard can hold up a collector that no other cache uses. Its seat stays
        // taken, so that new caches keep clear of it.
        if settled || seat.caches > 1 {
            seat.caches -= 1;
        }
    }
}

/// While this lives, nothing that its thread can reach in the domain is freed.
pub(crate) struct Pin(Guard);

impl Pin {
    /// Tries once to move the epoch on, and runs what is due.
    pub(super) fn flush(&self) {
        self.0.flush();
    }

    /// Runs `free` on some thread, once every pin that exists now has ended.
    ///
    /// # Safety
    ///
    /// What `free` frees is unreachable for new pins of this domain. `free` is sound on any thread
    /// at any later time, runs no user code and does not panic.
    pub(crate) unsafe fn defer(&self, free: impl FnOnce()) {
        // SAFETY: the caller's promise.
        unsafe { self.0.defer_unchecked(free) }
    }
}
