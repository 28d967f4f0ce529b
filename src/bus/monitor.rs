//! The state of a bus's connection, its counts, and its problems.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::problem::{Problem, ProblemKind};
use super::watched::Watched;

pub(super) type Reporter = Arc<dyn Fn(&Problem) + Send + Sync>;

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
    /// Times that the broker went silent on a subscription that stayed open.
    pub stalls: u64,
}

#[derive(Default)]
struct State {
    is_connected: bool,
    is_closed: bool,
    subscribed_at: Option<Instant>,
    stats: Stats,
    last_problem: Option<Problem>,
}

pub(super) struct Monitor {
    state: Watched<State>,
    reporter: Option<Reporter>,
}

impl Monitor {
    pub(super) fn new(reporter: Option<Reporter>) -> Self {
        Self { state: Watched::default(), reporter }
    }

    /// Notes that a subscription begins, and returns whether there was one before it.
    pub(super) fn begin_subscription(&self) -> bool {
        self.state.lock().subscribed_at.replace(Instant::now()).is_some()
    }

    /// When the latest subscription began.
    #[cfg(feature = "shared-tier")]
    pub(super) fn subscribed_at(&self) -> Option<Instant> {
        self.state.lock().subscribed_at
    }

    pub(super) fn set_connected(&self, is_connected: bool) {
        self.state.change(|state| state.is_connected = is_connected);
    }

    pub(super) fn wait_until_connected(&self, timeout: Duration) -> bool {
        self.state.wait_until(timeout, |state| state.is_connected)
    }

    pub(super) async fn wait_until_connected_async(&self, timeout: Duration) -> bool {
        self.state.wait_until_async(timeout, |state| state.is_connected).await
    }

    pub(super) fn close(&self) {
        self.state.change(|state| state.is_closed = true);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }

    pub(super) fn wait_until_closed(&self, timeout: Duration) -> bool {
        self.state.wait_until(timeout, |state| state.is_closed)
    }

    pub(super) fn count(&self, count: impl FnOnce(&mut Stats)) {
        count(&mut self.state.lock().stats);
    }

    pub(super) fn stats(&self) -> Stats {
        self.state.lock().stats
    }

    pub(super) fn report(&self, problem: Problem) {
        use ProblemKind::*;

        let mut state = self.state.lock();
        match problem.kind() {
            Subscription | Publication => state.stats.failures += 1,
            Overflow | UnsendableKey => state.stats.overflows += 1,
            Stall => state.stats.stalls += 1,
            Gap => state.stats.gaps += 1,
            UnreadableKey | Malformed | Oversized | UnknownVersion => state.stats.rejected += 1,
            // The tier has its own counts.
            TierUnavailable | TierValue => {}
        }
        state.last_problem = Some(problem.clone());
        drop(state);
        let report = || {
            #[cfg(feature = "tracing")]
            tracing::warn!(target: "secondhand", kind = ?problem.kind(), "{problem}");
            if let Some(reporter) = &self.reporter {
                reporter(&problem);
            }
        };
        let _ = catch_unwind(AssertUnwindSafe(report));
    }

    pub(super) fn last_problem(&self) -> Option<Problem> {
        self.state.lock().last_problem.clone()
    }
}
