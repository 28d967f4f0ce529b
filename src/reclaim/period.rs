//! Grace periods: when each starts, when it has passed, and what is to be freed then.
//!
//! A period has passed once crossbeam-epoch has run the function that was deferred at its start, and
//! no glance is older than it. When one has passed, so have all before it.

use std::ptr;

use crossbeam_utils::CachePadded;

use super::glance::Perches;
use crate::sync::{AcqRel, Acquire, AtomicPtr, AtomicU64, AtomicUsize, Canary, Relaxed, Release};

/// How many series of periods there can be.
pub(super) const SERIES: usize = 64;

/// A wait for every pin that existed when it started. The low bits name its series, so
/// that a glance at one cache does not hold up another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Period(pub(super) u64);

impl Period {
    pub(super) fn is_in_series_of(self, other: Self) -> bool {
        self.0 % SERIES as u64 == other.0 % SERIES as u64
    }
}

/// Memory that is to be freed once a period has passed.
struct Bequest {
    period: Period,
    free: Box<dyn FnOnce() + Send>,
    next: *mut Self,
    canary: Canary,
}

pub(super) struct Periods {
    pub(super) perches: &'static Perches,
    /// Every glance reads it.
    started: CachePadded<AtomicU64>,
    /// The latest that is older than no guard of the epoch.
    unpinned: AtomicU64,
    /// The latest that is known to be older than no glance.
    unwatched: AtomicU64,
    /// A stack of boxes. It is only ever taken whole, so no address in it can come round again.
    bequests: AtomicPtr<Bequest>,
    /// Those on the stack, and those that some thread has in hand.
    bequeathed: AtomicUsize,
}

impl Periods {
    pub(super) fn new(series: usize, perches: &'static Perches) -> Self {
        let first = || AtomicU64::new((SERIES + series) as u64);
        Self {
            perches,
            started: first().into(),
            unpinned: first(),
            unwatched: first(),
            bequests: AtomicPtr::new(ptr::null_mut()),
            bequeathed: AtomicUsize::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn latest(&self) -> Period {
        // Acquire: pairs with `start`, so we see all that was unlinked before this period. The fence
        // of a glance or a survey would do too, but ThreadSanitizer does not see fences.
        Period(self.started.load(Acquire))
    }

    pub(super) fn start(&self) -> Period {
        // AcqRel: pairs with itself, so what was unlinked before any earlier period started is
        // also unlinked before this one, and this one passing can stand for them all.
        let number = self.started.fetch_add(SERIES as u64, AcqRel) + SERIES as u64;
        // Loom switches threads only before an access, and the next one comes after a fence.
        #[cfg(all(test, loom))]
        self.started.load(Relaxed);
        Period(number)
    }

    /// Notes that every guard of the epoch from before `period` has ended.
    pub(super) fn note_unpinned(&self, period: Period) {
        raise(&self.unpinned, period);
        self.pay_bequests();
    }

    pub(super) fn unpinned(&self) -> Period {
        // Acquire: pairs with the Release in `raise`, so every earlier guard's reads have finished.
        Period(self.unpinned.load(Acquire))
    }

    pub(super) fn has_passed(&self, period: Period) -> bool {
        // Acquire: pairs with the Release in `raise`, so every earlier glance has finished.
        self.unpinned() >= period
            && (self.unwatched.load(Acquire) >= period.0 || self.survey() >= period)
    }

    /// Looks at every thread's glance, on behalf of all the periods so far.
    fn survey(&self) -> Period {
        let oldest = self.perches.oldest_in_use(self.latest());
        raise(&self.unwatched, oldest);
        oldest
    }

    pub(super) fn is_settled(&self) -> bool {
        self.has_passed(self.latest()) && self.bequeathed.load(Relaxed) == 0
    }

    /// Has `free` run on some thread once `period` has passed.
    pub(super) fn bequeath(&self, period: Period, free: Box<dyn FnOnce() + Send>) {
        self.bequeathed.fetch_add(1, Relaxed);
        self.push(Box::new(Bequest { period, free, next: ptr::null_mut(), canary: Canary::new() }));
    }

    fn push(&self, bequest: Box<Bequest>) {
        let bequest = Box::into_raw(bequest);
        let link = |top| {
            // SAFETY: the box is ours until the exchange succeeds.
            unsafe { (*bequest).next = top };
            Some(bequest)
        };
        // Release: pairs with the Acquire in `take_bequests`.
        let _ = self.bequests.fetch_update(Release, Relaxed, link);
    }

    fn take_bequests(&self) -> impl Iterator<Item = Box<Bequest>> + use<> {
        let mut next = self.bequests.load(Relaxed);
        if !next.is_null() {
            // Acquire: pairs with the Release in `push`.
            next = self.bequests.swap(ptr::null_mut(), Acquire);
        }
        std::iter::from_fn(move || {
            // SAFETY: the swap gave us every box on the stack.
            let bequest = (!next.is_null()).then(|| unsafe { Box::from_raw(next) })?;
            bequest.canary.check();
            next = bequest.next;
            Some(bequest)
        })
    }

    /// Frees what was waiting for a period that has passed.
    pub(super) fn pay_bequests(&self) {
        for bequest in self.take_bequests() {
            if self.has_passed(bequest.period) {
                (bequest.free)();
                self.bequeathed.fetch_sub(1, Relaxed);
            } else {
                self.push(bequest);
            }
        }
    }
}

/// Not `fetch_max`, which ThreadSanitizer does not see.
fn raise(latest: &AtomicU64, to: Period) {
    // Release: pairs with the Acquire loads in `has_passed`.
    let _ = latest.fetch_update(Release, Relaxed, |latest| Some(latest.max(to.0)));
}
