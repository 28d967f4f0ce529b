//! A value for each of several groups of threads, on a cache line of its own.

use crossbeam_utils::CachePadded;

use crate::sys::sync::{parallelism, thread_number};

pub(super) struct Striped<T>(Box<[CachePadded<T>]>);

impl<T: Default> Striped<T> {
    /// Makes four stripes for each core, up to `most`, which is a power of two.
    pub(super) fn new(most: usize) -> Self {
        let stripes = (4 * parallelism()).next_power_of_two().min(most);
        Self((0..stripes).map(|_| CachePadded::default()).collect())
    }
}

impl<T> Striped<T> {
    #[inline]
    pub(super) fn own(&self) -> &T {
        &self.0[thread_number() & (self.0.len() - 1)]
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|stripe| &**stripe)
    }
}
