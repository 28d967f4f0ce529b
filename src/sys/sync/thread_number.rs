//! Telling threads apart, cheaply.

use std::cell::Cell;

use super::advisory::AtomicUsize;
use super::{Relaxed, per_thread};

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
