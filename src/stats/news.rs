//! Telling the first count after a report from the rest, so that only it calls the sweeper.
//!
//! A report sets the flag and then reads the counts, and a caller counts and then reads the flag.
//! All four accesses are `SeqCst`, so either the report has the count or the caller asks for another.

use crate::sync::{AtomicBool, SeqCst, between_seq_cst};

pub(super) struct News {
    /// Whether nothing has been counted since the last report began.
    is_current: AtomicBool,
}

impl News {
    pub(super) fn none() -> Self {
        Self { is_current: AtomicBool::new(true) }
    }

    /// Notes that something has been counted. Returns true if the caller must ask for a report.
    #[inline]
    pub(super) fn note(&self) -> bool {
        between_seq_cst();
        self.is_current.load(SeqCst) && self.is_current.swap(false, SeqCst)
    }

    pub(super) fn start_report(&self) {
        self.is_current.swap(true, SeqCst);
        between_seq_cst();
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::sync::{AtomicU64, model, spawn};

    #[test]
    fn a_count_is_in_this_report_or_asks_for_another() {
        model(3, || {
            let shared = Arc::new((News::none(), AtomicU64::new(0), AtomicBool::new(false)));
            let (theirs, (news, count, has_asked)) = (Arc::clone(&shared), &*shared);
            assert!(news.note());
            let counter = spawn(move || {
                let (news, count, has_asked) = &*theirs;
                count.fetch_add(1, SeqCst);
                has_asked.store(news.note(), SeqCst);
            });
            loom::thread::yield_now();
            news.start_report();
            let reported = count.load(SeqCst);
            counter.join().unwrap();
            assert!(reported == 1 || has_asked.load(SeqCst));
        });
    }
}
