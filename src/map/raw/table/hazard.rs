//! Hazard pointers: a search announces the segment that it reads, so that nothing in there is freed under it.
//!
//! A search announces and then reads. A writer unlinks and then scans the announcements. Each has a `SeqCst`
//! fence in between, so either the scan sees the search, or the search sees the unlink.
//!
//! All maps share one array of slots, so a map pays nothing for them. A search is a few instructions
//! that run no user code and never wait. No thread owns a slot: it only remembers the one that it used last.

use std::cell::Cell;

use crossbeam_utils::CachePadded;

use crate::sys::sync::{
    Acquire, AtomicU64, AtomicUsize, Relaxed, Release, SeqCst, array_of, exchange_then_fence,
    fence, parallelism, per_process, per_thread, sized, spin_loop, thread, thread_number,
};

const SLOT_COUNT: usize = sized(256, 3);
const IDLE: u64 = 0;
/// How many times a scan looks at a slot, in the hope that the search there ends.
const LOOKS: usize = sized(32, 1);

per_process! {
    static SLOTS: [CachePadded<AtomicU64>; SLOT_COUNT] = array_of![CachePadded::new(AtomicU64::new(IDLE)); SLOT_COUNT];
}

per_process! {
    /// Raised before a thread first uses a slot, so it covers every slot that a scan must see.
    static SLOTS_IN_USE: AtomicUsize = AtomicUsize::new(0);
}

per_thread! {
    static USUAL_SLOT: Cell<usize> = Cell::new(usize::MAX);
}

fn address_of<T>(target: &T) -> u64 {
    std::ptr::from_ref(target).addr() as u64
}

/// An announcement, which stands until this is dropped.
pub(super) struct Hazard(&'static AtomicU64);

impl Hazard {
    #[inline(always)]
    pub(super) fn announce<T>(target: &T) -> Self {
        let address = address_of(target);
        Self::try_slot(USUAL_SLOT.with(Cell::get), address)
            .unwrap_or_else(|| Self::in_any_slot(address))
    }

    #[inline(always)]
    fn try_slot(number: usize, address: u64) -> Option<Self> {
        let slot = SLOTS.get(number)?;
        // The fence pairs with the one in `Searches::scan`.
        exchange_then_fence(slot, IDLE, address).then(|| Self(slot))
    }

    /// Takes any idle slot, which becomes this thread's usual one.
    #[cold]
    #[inline(never)]
    fn in_any_slot(address: u64) -> Self {
        let first = thread_number() % sized(2 * parallelism(), 1).min(SLOT_COUNT);
        loop {
            for number in (first..SLOT_COUNT).chain(0..first) {
                let _ =
                    SLOTS_IN_USE.fetch_update(Relaxed, Relaxed, |used| Some(used.max(number + 1)));
                if let Some(hazard) = Self::try_slot(number, address) {
                    USUAL_SLOT.with(|usual| usual.set(number));
                    return hazard;
                }
            }
            thread::yield_now();
        }
    }
}

impl Drop for Hazard {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the load in `is_searching`, so our reads come before any free.
        self.0.store(IDLE, Release);
    }
}

/// The slots in which a scan saw a search that may still be running.
pub(super) struct Searches {
    slots: Vec<usize>,
    targets: [u64; 2],
}

impl Searches {
    /// Every search of one of `targets` that can reach what the caller has unlinked.
    pub(super) fn scan<T>(targets: [&T; 2]) -> Self {
        // Pairs with the fence in `Hazard::try_slot`.
        fence(SeqCst);
        let targets = targets.map(address_of);
        let slots = (0..SLOTS_IN_USE.load(Relaxed)).filter(|slot| is_searching(*slot, targets));
        Self { slots: slots.collect(), targets }
    }

    /// Each slot need only be seen once without such a search, so a steady stream of them holds up nothing.
    pub(super) fn have_ended(&mut self) -> bool {
        self.slots.retain(|slot| is_searching(*slot, self.targets));
        self.slots.is_empty()
    }
}

/// It waits a moment for the search to end, but not for a thread that is stalled.
fn is_searching(slot: usize, targets: [u64; 2]) -> bool {
    (0..LOOKS).all(|look| {
        if look > 0 {
            spin_loop();
        }
        targets.contains(&SLOTS[slot].load(Acquire))
    })
}

#[cfg(all(test, not(loom), not(secondhand_steps)))]
mod tests {
    use super::{Hazard, Searches};

    #[test]
    fn a_scan_waits_for_the_searches_that_it_saw_and_not_for_later_ones() {
        let segment = Box::new(1);
        let other_segment = Box::new(2);
        let earlier = Hazard::announce(&*segment);
        let _elsewhere = Hazard::announce(&*other_segment);
        let mut searches = Searches::scan([&*segment, &*segment]);
        let _later = Hazard::announce(&*segment);
        assert!(!searches.have_ended());
        drop(earlier);
        assert!(searches.have_ended());
    }
}
