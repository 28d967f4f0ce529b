//! A value for each of several groups of threads, on a cache line of its own.

use std::cell::Cell;

use crossbeam_utils::CachePadded;

use super::advisory::AtomicUsize;
use super::{Relaxed, parallelism, per_thread};

pub(crate) struct Striped<T>(Box<[CachePadded<T>]>);

per_thread! {
    static THREAD_NUMBER: Cell<usize> = Cell::new(0);
}

/// A number for this thread, never 0. Threads get them in turn.
#[inline]
pub(crate) fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(1);
    let number = |known: &Cell<usize>| {
        if known.get() == 0 {
            known.set(THREADS.fetch_add(1, Relaxed));
        }
        known.get()
    };
    THREAD_NUMBER.try_with(number).unwrap_or(usize::MAX)
}

impl<T: Default> Striped<T> {
    /// Makes four stripes for each core, up to `most`, which is a power of two.
    pub(crate) fn new(most: usize) -> Self {
        let stripes = (4 * parallelism()).next_power_of_two().min(most);
        Self((0..stripes).map(|_| CachePadded::default()).collect())
    }
}

impl<T> Striped<T> {
    #[inline]
    pub(crate) fn own(&self) -> &T {
        &self.0[thread_number() & (self.0.len() - 1)]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|stripe| &**stripe)
    }
}
