//! Counts the bytes that the test program has allocated.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static HEAP: AtomicUsize = AtomicUsize::new(0);

static LARGEST: AtomicUsize = AtomicUsize::new(0);

static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[allow(unsafe_code)]
// SAFETY: each call is passed on to the system allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(HEAP.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        LARGEST.fetch_max(layout.size(), Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HEAP.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Returns a function that says how far the heap has grown since now.
pub fn heap_since_now() -> impl Fn() -> usize {
    let before = HEAP.load(Relaxed);
    move || HEAP.load(Relaxed).saturating_sub(before)
}

/// The largest allocation since this was last called.
#[allow(dead_code, reason = "not every test program asks")]
pub fn take_largest_block() -> usize {
    LARGEST.swap(0, Relaxed)
}

/// The most by which the heap grows while `work` runs.
#[allow(dead_code, reason = "not every test program asks")]
pub fn peak_growth(work: impl FnOnce()) -> usize {
    let before = HEAP.load(Relaxed);
    PEAK.store(before, Relaxed);
    work();
    PEAK.load(Relaxed) - before
}
