//! The purges that were made so recently that their server may already have been replaced.
//!
//! An old primary can go on confirming purges after the fleet has begun to use a new one.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::request::{Echo, Purge, Request};

const KEPT_FOR: Duration = Duration::from_secs(30);
const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct History {
    purges: VecDeque<(Instant, Purge)>,
    bytes: usize,
    /// For each sender whose purges did not all fit, one that clears, and when the last of those was made.
    overflowed: HashMap<u128, (Instant, Purge)>,
}

impl History {
    pub(super) fn is_empty(&self) -> bool {
        self.purges.is_empty() && self.overflowed.is_empty()
    }

    pub(super) fn record(&mut self, purge: Purge) {
        self.bytes += purge.bytes();
        self.purges.push_back((Instant::now(), purge));
        while self.bytes > MAX_BYTES
            && let Some((made_at, oldest)) = self.pop()
        {
            self.overflowed.insert(oldest.sender.id, (made_at, Purge { item: None, ..oldest }));
        }
    }

    fn pop(&mut self) -> Option<(Instant, Purge)> {
        self.purges.pop_front().inspect(|(_, purge)| self.bytes -= purge.bytes())
    }

    /// Forgets what is old. The caller has just seen that no partition has moved.
    pub(super) fn forget_old(&mut self) {
        self.overflowed.retain(|_, (made_at, _)| made_at.elapsed() <= KEPT_FOR);
        while self.purges.front().is_some_and(|(made_at, _)| made_at.elapsed() > KEPT_FOR) {
            self.pop();
        }
    }

    /// The requests that make every purge again.
    pub(super) fn into_repeats(self) -> Vec<Request> {
        let purges = self.purges.into_iter().chain(self.overflowed.into_values());
        purges.map(|(_, purge)| Request::Purge(Purge { echo: Echo::Always, ..purge })).collect()
    }
}
