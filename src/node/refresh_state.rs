//! How far an entry is on its way to being refreshed.
//!
//! ```text
//! Fresh --its timer, enough reads--> Due --a worker--> Running --kept--> Fresh
//!   \--too few--> Unread --the last read needed--/        \--failed--> Failed
//! ```
//!
//! The phase and the reads still needed are one word, so exactly one thread makes an entry due.
//! The word guards no other data, so its accesses are relaxed.

use super::meta::RefreshMeta;
use crate::expiry::{Deadline, Moment, Span};
use crate::sync::{AtomicU64, Relaxed};

const FRESH: u64 = 0;
const UNREAD: u64 = 1;
const DUE: u64 = 2;
const RUNNING: u64 = 3;
const FAILED: u64 = 4;
/// The phase is the word's remainder by this, and the reads still needed are its quotient.
const ONE_READ: u64 = 8;

/// Stands for no time to live of the entry's own. As a span it is as good as for ever.
const NO_OWN_TTL: u64 = u64::MAX - 1;

pub(crate) struct RefreshState {
    state: AtomicU64,
    due: AtomicU64,
    own_ttl: AtomicU64,
}

fn fresh(min_hits: u64) -> u64 {
    min_hits.min(u64::MAX / ONE_READ) * ONE_READ + FRESH
}

impl RefreshState {
    pub(super) fn new(meta: RefreshMeta) -> Self {
        Self {
            state: AtomicU64::new(fresh(meta.min_hits)),
            due: AtomicU64::new(meta.due.0),
            own_ttl: AtomicU64::new(meta.own_ttl.map_or(NO_OWN_TTL, |span| span.0)),
        }
    }

    /// When the entry's timer must fire for it, which once it has fired is never.
    pub(crate) fn due(&self) -> Deadline {
        if self.state.load(Relaxed) % ONE_READ == FRESH {
            Deadline(self.due.load(Relaxed))
        } else {
            Deadline::NEVER
        }
    }

    pub(crate) fn own_ttl(&self) -> Option<Span> {
        Some(Span(self.own_ttl.load(Relaxed))).filter(|span| span.0 != NO_OWN_TTL)
    }

    pub(crate) fn set_own_ttl(&self, span: Span) {
        self.own_ttl.store(span.0, Relaxed);
    }

    /// Counts a read, while any are needed. Returns true if that has made the entry due.
    #[inline]
    pub(crate) fn count_read(&self) -> bool {
        const LAST: u64 = ONE_READ + UNREAD;
        let read = |state: u64| if state == LAST { Some(DUE) } else { state.checked_sub(ONE_READ) };
        self.state.fetch_update(Relaxed, Relaxed, read) == Ok(LAST)
    }

    /// Notes that the time for a refresh has come, if it has. Returns true if the entry is now due.
    pub(crate) fn comes_due_by(&self, now: Moment) -> bool {
        let come = |state| match state {
            FRESH => Some(DUE),
            _ => (state % ONE_READ == FRESH).then_some(state + UNREAD),
        };
        self.due().has_passed(now) && self.state.fetch_update(Relaxed, Relaxed, come) == Ok(FRESH)
    }

    pub(crate) fn is_due(&self) -> bool {
        self.state.load(Relaxed) == DUE
    }

    /// Takes a due entry for a worker.
    pub(crate) fn start(&self) -> bool {
        self.state.compare_exchange(DUE, RUNNING, Relaxed, Relaxed).is_ok()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.state.load(Relaxed) == RUNNING
    }

    /// Ends a refresh that kept the value.
    pub(crate) fn restart(&self, meta: RefreshMeta) {
        self.due.store(meta.due.0, Relaxed);
        self.state.store(fresh(meta.min_hits), Relaxed);
    }

    /// Ends a refresh that failed. The entry is left to expire.
    pub(crate) fn give_up(&self) {
        self.state.store(FAILED, Relaxed);
    }
}
