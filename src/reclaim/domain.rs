//! Epoch collectors, one for each cache, and the grace periods measured on them.
//!
//! crossbeam's default collector is not used: any guard in the process would halt our reclamation,
//! and other crates' destructors would run inside our pins. Each cache borrows one of [`SEATS`]
//! collectors, which a thread finds by index in a fixed array. Caches beyond that number share.

use std::cell::OnceCell;
use std::sync::Arc;

use crossbeam_epoch::{Collector, Guard, LocalHandle};

use super::glance::{Glance, Perches};
use super::period::{Periods, SERIES};
use super::pin::Pin;
use crate::sync::{Mutex, lock, per_process, per_thread, sized};

const SEATS: usize = if cfg!(loom) { 2 } else { SERIES };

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

struct Seat {
    collector: Collector,
    periods: Arc<Periods>,
    caches: usize,
}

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
            let perches =
                seats.first().map_or_else(Perches::new_for_ever, |seat| seat.periods.perches);
            let periods = Arc::new(Periods::new(seats.len(), perches));
            seats.push(Seat { collector: Collector::new(), periods, caches: 0 });
        }
        let emptiest = seats.iter_mut().enumerate().min_by_key(|(_, seat)| seat.caches);
        let (index, seat) = emptiest.expect("there is always a seat");
        seat.caches += 1;
        Self { seat: index, collector: seat.collector.clone(), periods: Arc::clone(&seat.periods) }
    }

    /// Pins by a glance if this thread's perch is free, and otherwise by the epoch.
    #[inline(always)]
    pub(crate) fn pin(&self) -> Pin<'_> {
        self.try_glance().unwrap_or_else(|| {
            crate::memory::rarely();
            self.pin_epoch()
        })
    }

    #[inline(always)]
    pub(crate) fn try_glance(&self) -> Option<Pin<'_>> {
        Glance::begin(|| self.periods.latest()).map(|glance| Pin::by_glance(self, glance))
    }

    /// Pins by the epoch alone, which leaves the perch to this thread's other calls.
    #[inline(always)]
    pub(crate) fn pin_epoch(&self) -> Pin<'_> {
        Pin::by_epoch(self, self.enter_epoch())
    }

    #[inline(never)]
    pub(super) fn enter_epoch(&self) -> Guard {
        let register = || {
            self.periods.perches.find_one();
            self.collector.register()
        };
        HANDLES
            .try_with(|handles| handles[self.seat].get_or_init(register).pin())
            // The thread is ending. This registration lasts as long as the guard.
            .unwrap_or_else(|_| self.collector.register().pin())
    }

    pub(super) fn periods(&self) -> &Arc<Periods> {
        &self.periods
    }

    /// Whether every grace period that has started has passed.
    pub(crate) fn is_settled(&self) -> bool {
        self.periods.is_settled()
    }

    /// Pushes the epoch on until every grace period started so far has passed. Returns false, and
    /// does not wait, if a pin is in the way.
    pub(crate) fn settle(&self) -> bool {
        let (latest, mut unpinned, mut fruitless) =
            (self.periods.latest(), self.periods.unpinned(), 0);
        while unpinned < latest {
            if fruitless == PATIENCE {
                return false;
            }
            self.enter_epoch().flush();
            let before = std::mem::replace(&mut unpinned, self.periods.unpinned());
            fruitless = if unpinned > before { 1 } else { fruitless + 1 };
        }
        self.periods.pay_bequests();
        self.periods.has_passed(latest)
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // Loom would explore this in every execution, and no model reuses a seat.
        if cfg!(loom) {
            return;
        }
        self.pin_epoch().flush();
        let settled = self.settle();
        let seat = &mut lock(&REGISTRY)[self.seat];
        // Only a leaked guard can hold up a collector that no other cache uses. Its seat stays
        // taken, so that new caches keep clear of it.
        if settled || seat.caches > 1 {
            seat.caches -= 1;
        }
    }
}
