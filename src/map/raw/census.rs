//! How many entries of a map have values.

use crate::sync::{Acquire, AtomicUsize, Relaxed, Release, Striped, sized};

/// Arrivals and departures are counted apart, and departures are read first. So the length may
/// include entries that are coming or going, but never leaves out one that stays.
pub(super) struct Census(Striped<[AtomicUsize; 2]>);

impl Default for Census {
    fn default() -> Self {
        Self(Striped::new(sized(16, 1)))
    }
}

impl Census {
    pub(super) fn arrive(&self) {
        self.0.own()[0].fetch_add(1, Relaxed);
    }

    pub(super) fn depart(&self) {
        // Release: pairs with the Acquire in `len`, which then sees this entry's arrival.
        self.0.own()[1].fetch_add(1, Release);
    }

    pub(super) fn len(&self) -> usize {
        // Acquire: pairs with the Release in `depart`.
        let sum = |which: usize| {
            self.0
                .iter()
                .fold(0, |sum: usize, counts| sum.wrapping_add(counts[which].load(Acquire)))
        };
        let departures = sum(1);
        sum(0).wrapping_sub(departures)
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::Census;
    use crate::sync::{model, spawn};

    #[test]
    fn an_entry_that_stays_is_counted_while_another_comes_and_goes() {
        model(3, || {
            let census = Arc::new(Census::default());
            census.arrive();
            let theirs = Arc::clone(&census);
            let counter = spawn(move || assert!(matches!(theirs.len(), 1 | 2)));
            census.arrive();
            census.depart();
            counter.join().unwrap();
        });
    }
}
