//! Telling the first count after a report from the rest, so that only it wakes the sweeper.
//!
//! A report sets the flag and then reads the counts, and a caller counts and then reads the flag.
//! Each has a `SeqCst` fence between, so either the report has the count or the caller asks for another.

use crate::sys::sync::{AtomicBool, Relaxed, SeqCst, fence};

pub(super) struct ReportFlag {
    /// Whether nothing has been counted since the last report began.
    is_current: AtomicBool,
}

impl ReportFlag {
    pub(super) fn new() -> Self {
        Self { is_current: AtomicBool::new(true) }
    }

    /// Notes that something has been counted. Returns true if the caller must ask for a report.
    #[inline]
    pub(super) fn note(&self) -> bool {
        fence(SeqCst);
        self.is_current.load(Relaxed) && self.is_current.swap(false, Relaxed)
    }

    pub(super) fn start_report(&self) {
        self.is_current.swap(true, Relaxed);
        fence(SeqCst);
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::sys::sync::{AtomicU64, model, spawn};

    #[test]
    fn a_count_is_in_this_report_or_asks_for_another() {
        model(3, || {
            let shared = Arc::new((ReportFlag::new(), AtomicU64::new(0), AtomicBool::new(false)));
            let (theirs, (flag, count, has_asked)) = (Arc::clone(&shared), &*shared);
            assert!(flag.note());
            let counter = spawn(move || {
                let (flag, count, has_asked) = &*theirs;
                count.store(1, Relaxed);
                has_asked.store(flag.note(), SeqCst);
            });
            loom::thread::yield_now();
            flag.start_report();
            let reported = count.load(Relaxed);
            counter.join().unwrap();
            assert!(reported == 1 || has_asked.load(SeqCst));
        });
    }
}
