//! What the user has chosen for a tier.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) timeout: Duration,
    pub(super) lease: Duration,
    pub(super) max_value_bytes: usize,
}

impl Settings {
    /// How long a request may wait for those ahead of it, before lookups stop joining the queue.
    pub(super) fn longest_queueing(&self) -> Duration {
        self.timeout * 4
    }

    /// How long a process keeps its lease, if its loader does not return.
    pub(super) fn longest_lease(&self) -> Duration {
        self.lease * 10
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_millis(500),
            lease: Duration::from_secs(3),
            max_value_bytes: 1 << 20,
        }
    }
}
