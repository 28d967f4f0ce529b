//! How a writer calls the sweeper, without waiting and nearly always without writing.
//!
//! A sweep resets the alarm, visits every shard, and then sets the alarm to the next deadline that
//! it found. A writer that leaves work in a shard reads the alarm while it has that shard. Either
//! the sweep's visit comes later and finds the work, or it came earlier and the writer sees the
//! reset. So no call is lost.

use std::sync::Arc;

use super::worker::Worker;
use crate::expiry::Deadline;
use crate::sync::{AcqRel, AtomicBool, AtomicU64, Relaxed};

/// Whether a ring was heard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attendance {
    /// A sweep will follow, unless the user has asked for none.
    Arranged,
    /// No thread could be started, so the caller should sweep.
    Unavailable,
}

pub(crate) struct Alarm {
    /// A sweep is to start shortly.
    rung: AtomicBool,
    /// A sweep is to start by this time.
    set_for: AtomicU64,
    worker: Option<Arc<Worker>>,
}

impl Alarm {
    pub(super) fn new(worker: Option<Arc<Worker>>) -> Self {
        Self {
            rung: AtomicBool::new(worker.is_none()),
            set_for: AtomicU64::new(Deadline::NEVER.0),
            worker,
        }
    }

    pub(crate) fn unheard() -> Self {
        Self::new(None)
    }

    /// Whether a sweep will start by `due`, or shortly, even if the alarm is not rung.
    #[inline]
    pub(crate) fn covers(&self, due: Deadline) -> bool {
        self.is_rung() || self.set_for.load(Relaxed) <= due.0
    }

    #[inline]
    pub(super) fn is_rung(&self) -> bool {
        self.rung.load(Relaxed)
    }

    /// Asks for a sweep, which sees all that the caller has done.
    pub(crate) fn ring(&self) -> Attendance {
        let attendance = match &self.worker {
            // AcqRel: pairs with the same in `reset`.
            Some(worker) if !self.rung.swap(true, AcqRel) => worker.wake(),
            _ => Attendance::Arranged,
        };
        if attendance == Attendance::Unavailable {
            // So that the next caller with work is told to sweep too.
            self.rung.store(false, Relaxed);
        }
        attendance
    }

    /// Starts a sweep.
    pub(crate) fn reset(&self) {
        self.set(Deadline::NEVER);
        // AcqRel: pairs with the same in `ring`.
        self.rung.swap(false, AcqRel);
    }

    /// Ends a sweep that left nothing to do before `next_due`.
    pub(crate) fn set(&self, next_due: Deadline) {
        self.set_for.store(next_due.0, Relaxed);
    }
}
