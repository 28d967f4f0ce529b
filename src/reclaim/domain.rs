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
use crate::sync::{IS_CHECKED, Mutex, lock, per_process, per_thread, sized};

const SEATS: usize = if cfg!(loom) { 2 } else { SERIES };

/// Flushes without visible progress after which some thread is taken to be in the epoch. Three
/// suffice unless bags of other garbage are queued first, of which each flush runs eight.
const PATIENCE: usize = sized(8, 3);

per_process! {
    /// Each seat, and the number of caches on it.
    static REGISTRY: Mutex<Vec<(Seat, usize)>> = Mutex::new(Vec::new());
}

per_thread! {
    /// This thread's registration with each seat's collector.
    static HANDLES: [OnceCell<LocalHandle>; SEATS] = [const { OnceCell::new() }; SEATS];
}

#[derive(Clone)]
struct Seat {
    number: usize,
    collector: Collector,
    periods: Arc<Periods>,
}

impl Seat {
    #[inline(never)]
    fn enter_epoch(&self) -> Guard {
        let register = || {
            self.periods.perches.find_one();
            self.collector.register()
        };
        HANDLES
            .try_with(|handles| handles[self.number].get_or_init(register).pin())
            // The thread is ending. This registration lasts as long as the guard.
            .unwrap_or_else(|_| self.collector.register().pin())
    }

    fn settle(&self) -> bool {
        let (latest, mut unpinned) = (self.periods.latest(), self.periods.unpinned());
        let (mut flushes, mut fruitless) = (0, 0);
        while unpinned < latest {
            if fruitless == PATIENCE {
                return false;
            }
            self.enter_epoch().flush();
            flushes += 1;
            let before = std::mem::replace(&mut unpinned, self.periods.unpinned());
            fruitless = if unpinned > before { 1 } else { fruitless + 1 };
        }
        // A bag takes 2 KiB, and running it defers its own freeing, which no period waits for.
        if !IS_CHECKED {
            (0..flushes.max(PATIENCE)).for_each(|_| self.enter_epoch().flush());
        }
        self.periods.pay_bequests();
        self.periods.has_passed(latest)
    }
}

/// One cache's share of a collector.
pub(crate) struct Domain(Seat);

impl Domain {
    pub(crate) fn new() -> Self {
        let mut seats = lock(&REGISTRY);
        // An empty seat that does not settle has a pin that outlived its cache, and may be leaked.
        let is_clear = |seat: &Seat| seat.periods.is_settled() || seat.settle();
        let clear = seats.iter().position(|(seat, caches)| *caches == 0 && is_clear(seat));
        let burden = |&number: &usize| (seats[number].1 == 0, seats[number].1);
        let number = match clear {
            Some(number) => number,
            None if seats.len() < SEATS => seats.len(),
            None => (0..SEATS).min_by_key(burden).expect("there are seats"),
        };
        if number == seats.len() {
            let perches =
                seats.first().map_or_else(Perches::new_for_ever, |(seat, _)| seat.periods.perches);
            let periods = Arc::new(Periods::new(number, perches));
            seats.push((Seat { number, collector: Collector::new(), periods }, 0));
        }
        let (seat, caches) = &mut seats[number];
        *caches += 1;
        Self(seat.clone())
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
        Glance::begin(|| self.0.periods.latest()).map(|glance| Pin::by_glance(self, glance))
    }

    /// Pins by the epoch alone, which leaves the perch to this thread's other calls.
    #[inline(always)]
    pub(crate) fn pin_epoch(&self) -> Pin<'_> {
        Pin::by_epoch(self, self.enter_epoch())
    }

    #[inline(always)]
    pub(super) fn enter_epoch(&self) -> Guard {
        self.0.enter_epoch()
    }

    pub(super) fn periods(&self) -> &Arc<Periods> {
        &self.0.periods
    }

    /// About the most threads that have used any cache at one time.
    pub(crate) fn most_threads(&self) -> usize {
        self.0.periods.perches.len()
    }

    /// Whether every grace period that has started has passed.
    pub(crate) fn is_settled(&self) -> bool {
        self.0.periods.is_settled()
    }

    /// Pushes the epoch on until every grace period started so far has passed. Returns false, and
    /// does not wait, if a pin is in the way.
    pub(crate) fn settle(&self) -> bool {
        self.0.settle()
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // Loom would explore this in every execution, and no model reuses a seat.
        if cfg!(loom) {
            return;
        }
        self.pin_epoch().flush();
        self.settle();
        lock(&REGISTRY)[self.0.number].1 -= 1;
    }
}
