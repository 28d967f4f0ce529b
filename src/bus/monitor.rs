//! The state of a bus's connection, its counts, and its problems.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::problem::{Problem, ProblemKind};
use crate::sync::lock;

pub(super) type Reporter = Box<dyn Fn(&Problem) + Send + Sync>;

/// What a [`Bus`](super::Bus) has done. An invalidation is a key, or an order to clear.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The caches that are on the bus now.
    pub caches: usize,
    /// Invalidations that the broker has not taken yet.
    pub queued: u64,
    /// Invalidations that it has taken.
    pub published: u64,
    /// Invalidations from others that have been applied, once for each cache.
    pub received: u64,
    /// Subscriptions that have been made.
    pub connections: u64,
    /// Attempts to send or subscribe that failed, and subscriptions that were lost.
    pub failures: u64,
    /// Times that peers were told to clear, because a key could not be queued.
    pub overflows: u64,
    /// Times that a sender's sequence skipped a number.
    pub gaps: u64,
    /// Messages that were malformed, oversized, of an unknown version, or had an unreadable key.
    pub rejected: u64,
    /// Messages for a name that no cache here has.
    pub unclaimed: u64,
}

#[derive(Default)]
struct State {
    is_connected: bool,
    is_closed: bool,
    stats: Stats,
    last_problem: Option<Problem>,
}

pub(super) struct Monitor {
    state: Mutex<State>,
    changed: Condvar,
    reporter: Option<Reporter>,
}

impl Monitor {
    pub(super) fn new(reporter: Option<Reporter>) -> Self {
        Self { state: Mutex::default(), changed: Condvar::new(), reporter }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut lock(&self.state));
        self.changed.notify_all();
    }

    fn wait_until(&self, timeout: Duration, holds: fn(&State) -> bool) -> bool {
        let waited =
            self.changed.wait_timeout_while(lock(&self.state), timeout, |state| !holds(state));
        holds(&waited.unwrap_or_else(PoisonError::into_inner).0)
    }

    pub(super) fn set_connected(&self, is_connected: bool) {
        self.change(|state| {
            state.is_connected = is_connected;
            state.stats.connections += u64::from(is_connected);
        });
    }

    pub(super) fn wait_until_connected(&self, timeout: Duration) -> bool {
        self.wait_until(timeout, |state| state.is_connected)
    }

    pub(super) fn close(&self) {
        self.change(|state| state.is_closed = true);
    }

    pub(super) fn is_closed(&self) -> bool {
        lock(&self.state).is_closed
    }

    pub(super) fn wait_until_closed(&self, timeout: Duration) -> bool {
        self.wait_until(timeout, |state| state.is_closed)
    }

    pub(super) fn count(&self, count: impl FnOnce(&mut Stats)) {
        count(&mut lock(&self.state).stats);
    }

    pub(super) fn stats(&self) -> Stats {
        lock(&self.state).stats
    }

    pub(super) fn report(&self, problem: Problem) {
        use ProblemKind::*;

        let mut state = lock(&self.state);
        *match problem.kind() {
            Subscription | Publication => &mut state.stats.failures,
            Overflow | UnsendableKey => &mut state.stats.overflows,
            Gap => &mut state.stats.gaps,
            UnreadableKey | Malformed | Oversized | UnknownVersion => &mut state.stats.rejected,
        } += 1;
        state.last_problem = Some(problem.clone());
        drop(state);
        if let Some(reporter) = &self.reporter {
            let _ = catch_unwind(AssertUnwindSafe(|| reporter(&problem)));
        }
    }

    pub(super) fn last_problem(&self) -> Option<Problem> {
        lock(&self.state).last_problem.clone()
    }
}
