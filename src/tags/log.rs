//! The invalidations of tags that are under way, and the latest that have ended.
//!
//! Work that reads the source takes a [`LogMark`] first. It *overlaps* each invalidation that is under way when it ends, or
//! that is in the log after its mark.

use std::collections::VecDeque;

use super::tag::Tag;
use crate::sys::sync::{Acquire, AtomicU64, Mutex, Release, lock, sized};

/// Work that has overlapped more invalidations than this counts as covered by them.
const MAX_LEN: usize = sized(4_096, 2);

/// How many invalidations had ended at some moment.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogMark(u64);

impl LogMark {
    pub(crate) const END_OF_TIME: Self = Self(u64::MAX);
}

#[derive(Default)]
pub(super) struct Log {
    state: Mutex<State>,
    /// Twice the number that have ended, plus one if any is under way. It changes only under the mutex.
    summary: AtomicU64,
}

#[derive(Default)]
struct State {
    under_way: Vec<Tag>,
    /// Oldest first.
    latest: VecDeque<Tag>,
    ended: u64,
}

/// An invalidation that is under way, until this is dropped.
pub(super) struct UnderWay<'l>(&'l Log, Tag);

impl Log {
    pub(super) fn begin(&self, tag: Tag) -> UnderWay<'_> {
        self.change(|state| state.under_way.push(tag));
        UnderWay(self, tag)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        // Release: pairs with `summary`, so work that takes a later mark sees the source as the invalidator left it.
        self.summary.store(2 * state.ended + u64::from(!state.under_way.is_empty()), Release);
    }

    fn summary(&self) -> u64 {
        // Acquire: pairs with the store in `change`.
        self.summary.load(Acquire)
    }

    pub(super) fn mark(&self) -> LogMark {
        LogMark(self.summary() / 2)
    }

    /// The mark just before the end of the first invalidation since `since` that covers any of `tags`, if there is one.
    pub(super) fn first_cover(&self, since: LogMark, tags: &[Tag]) -> Option<LogMark> {
        if tags.is_empty() || self.summary() == 2 * since.0 {
            return None;
        }
        let covers =
            |invalidated: &Tag| tags.iter().any(|tag| tag == invalidated || *tag == Tag::ANY);
        let state = lock(&self.state);
        let Some(earlier) = (state.latest.len() as u64).checked_sub(state.ended - since.0) else {
            return Some(since);
        };
        match state.latest.range(earlier as usize..).position(covers) {
            Some(place) => Some(LogMark(since.0 + place as u64)),
            None => state.under_way.iter().any(covers).then_some(LogMark(state.ended)),
        }
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.change(|state| {
            let place =
                state.under_way.iter().position(|tag| *tag == self.1).expect("it has begun");
            state.under_way.swap_remove(place);
            if state.latest.len() == MAX_LEN {
                state.latest.pop_front();
            }
            state.latest.push_back(self.1);
            state.ended += 1;
        });
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{Log, LogMark, Tag};
    use crate::sys::sync::{AtomicBool, Relaxed, model};

    #[test]
    fn work_that_begins_after_an_invalidation_sees_the_source_as_that_left_it() {
        model(3, || {
            let shared = Arc::new((Log::default(), AtomicBool::new(false)));
            let ((log, has_changed), theirs) = (&*shared, Arc::clone(&shared));
            let invalidator = loom::thread::spawn(move || {
                theirs.1.store(true, Relaxed);
                drop(theirs.0.begin(Tag::ANY));
            });
            assert!(log.mark() == LogMark::default() || has_changed.load(Relaxed));
            invalidator.join().unwrap();
        });
    }
}
