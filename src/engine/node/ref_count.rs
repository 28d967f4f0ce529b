//! The count of references to a node, which decides who drops its contents and who frees it.
//!
//! A reference is taken only under a guard that protects the node's contents. So once the cache has
//! waited for those guards, the count can only fall. If it is not zero then, the cache *hands over*
//! the contents, and the last reference drops them. The memory is freed by whoever clears the word.
//!
//! Every change that gives something up is AcqRel, and every load Acquire. They pair with each
//! other, so each holder's reads come before the drop, and the drop comes before the free.

use crate::sys::sync::{AcqRel, Acquire, AtomicU16, Relaxed, sized};

/// The cache has not finished with the node's memory.
const CACHE: u16 = 1;
/// The contents were handed over, and have not been dropped yet.
const HANDED_OVER: u16 = 2;
const ONE: u16 = 4;

/// How many references are counted one by one. The rest of the range is for those that are shared.
pub(super) const MAX_UNSHARED: u16 = sized(1 << 12, 2) as u16;
pub(super) const MAX: u16 = u16::MAX / ONE;

pub(super) struct RefCount(AtomicU16);

impl RefCount {
    #[inline]
    pub(super) fn new(references: u16) -> Self {
        Self(AtomicU16::new(references * ONE + CACHE))
    }

    /// Counts a reference, unless there are `limit` already. The caller's guard publishes this.
    #[inline]
    pub(super) fn try_acquire(&self, limit: u16) -> bool {
        let acquire = |word| (word / ONE < limit).then(|| word + ONE);
        self.0.fetch_update(Relaxed, Relaxed, acquire).is_ok()
    }

    /// Ends a reference, and calls `drop_contents` if that falls to it. Returns whether to free the node.
    #[inline]
    pub(super) fn release(&self, drop_contents: impl FnOnce()) -> bool {
        let mut left = self.0.fetch_sub(ONE, AcqRel) - ONE;
        if left & !CACHE == HANDED_OVER {
            drop_contents();
            left = self.0.fetch_sub(HANDED_OVER, AcqRel) - HANDED_OVER;
        }
        left == 0
    }

    /// Leaves the contents to the references. Returns false if there are none.
    #[inline]
    pub(super) fn try_hand_over(&self) -> bool {
        let hand_over = |word| (word >= ONE).then_some(word | HANDED_OVER);
        self.0.fetch_update(AcqRel, Acquire, hand_over).is_ok()
    }

    /// Undoes a handover. Returns false if there was none, or the last reference has acted on it.
    pub(super) fn try_take_back(&self) -> bool {
        let is_waiting = |word| word >= ONE && word & HANDED_OVER != 0;
        let take_back = |word| is_waiting(word).then(|| word - HANDED_OVER);
        self.0.fetch_update(AcqRel, Acquire, take_back).is_ok()
    }

    #[inline]
    pub(super) fn is_handed_over(&self) -> bool {
        self.0.load(Acquire) & HANDED_OVER != 0
    }

    /// Whether the cache alone has the node.
    #[inline]
    pub(super) fn is_unique(&self) -> bool {
        self.0.load(Acquire) == CACHE
    }

    /// Ends the cache's use of the memory. Returns whether to free it.
    #[inline]
    pub(super) fn release_memory(&self) -> bool {
        self.is_unique() || self.0.fetch_sub(CACHE, AcqRel) == CACHE
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;
    use std::sync::atomic::AtomicUsize;

    use super::*;
    use crate::sys::sync::{Canary, model, spawn};

    struct TestNode {
        refs: RefCount,
        contents: Canary,
        memory: Canary,
        /// Drops and frees. A canary fails the second of either.
        ends: AtomicUsize,
    }

    impl TestNode {
        fn end(&self, part: &Canary) {
            self.memory.check();
            part.kill();
            self.ends.fetch_add(1, Relaxed);
        }
    }

    /// Ends `references` on threads of their own, while the cache lets go of the contents and memory.
    fn race(references: u16, is_cache_dropped: bool) {
        model(3, move || {
            let refs = RefCount::new(references);
            let ends = AtomicUsize::new(0);
            let node =
                Arc::new(TestNode { refs, contents: Canary::new(), memory: Canary::new(), ends });
            let holders = Vec::from_iter((0..references).map(|_| {
                let node = Arc::clone(&node);
                spawn(move || {
                    // A reference that outlives its cache cannot be read through.
                    if is_cache_dropped { &node.memory } else { &node.contents }.check();
                    if node.refs.release(|| node.end(&node.contents)) {
                        node.end(&node.memory);
                    }
                })
            }));
            loom::thread::yield_now();
            if !node.refs.try_hand_over() || (is_cache_dropped && node.refs.try_take_back()) {
                node.end(&node.contents);
            }
            loom::thread::yield_now();
            if node.refs.release_memory() {
                node.end(&node.memory);
            }
            holders.into_iter().for_each(|holder| holder.join().unwrap());
            assert_eq!(node.ends.load(Relaxed), 2);
        });
    }

    #[test]
    fn references_against_a_handover() {
        race(1, false);
        race(2, false);
    }

    #[test]
    fn references_against_the_drop_of_their_cache() {
        race(1, true);
        race(2, true);
    }
}
