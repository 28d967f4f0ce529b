//! How many entries of a map have values.

use crate::sync::{Acquire, AtomicUsize, Relaxed, Release, Striped, sized};

/// Insertions and removals are counted apart, and removals are read first. So the length may
/// include entries that are coming or going, but never leaves out one that stays.
pub(super) struct EntryCount(Striped<[AtomicUsize; 2]>);

impl Default for EntryCount {
    fn default() -> Self {
        Self(Striped::new(sized(16, 1)))
    }
}

impl EntryCount {
    pub(super) fn increment(&self) {
        self.0.own()[0].fetch_add(1, Relaxed);
    }

    pub(super) fn decrement(&self) {
        // Release: pairs with the Acquire in `len`, which then sees this entry's insertion.
        self.0.own()[1].fetch_add(1, Release);
    }

    pub(super) fn len(&self) -> usize {
        // Acquire: pairs with the Release in `decrement`.
        let sum = |which: usize| {
            self.0
                .iter()
                .fold(0, |sum: usize, counts| sum.wrapping_add(counts[which].load(Acquire)))
        };
        let removals = sum(1);
        sum(0).wrapping_sub(removals)
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::EntryCount;
    use crate::sync::{model, spawn};

    #[test]
    fn an_entry_that_stays_is_counted_while_another_comes_and_goes() {
        model(3, || {
            let entry_count = Arc::new(EntryCount::default());
            entry_count.increment();
            let theirs = Arc::clone(&entry_count);
            let counter = spawn(move || assert!(matches!(theirs.len(), 1 | 2)));
            entry_count.increment();
            entry_count.decrement();
            counter.join().unwrap();
        });
    }
}
