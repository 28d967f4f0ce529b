//! The pauses between attempts to reach a server.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use super::hub::Hub;

const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How long a connection must last for its loss to count as a first failure.
const STEADY: Duration = Duration::from_secs(10);

pub(super) struct Backoff(Duration);

impl Backoff {
    pub(super) const FIRST: Self = Self(SHORTEST_PAUSE);

    pub(super) fn reset_if_steady(&mut self, connected_at: Instant) {
        if connected_at.elapsed() > STEADY {
            *self = Self::FIRST;
        }
    }

    /// Pauses for a time that is partly random, so that nodes do not all come back at once.
    pub(super) fn pause(&mut self, hub: &Hub) {
        let share = 0.5 + f64::from(RandomState::new().hash_one(()) as u8) / 512.0;
        hub.monitor.wait_until_closed(self.0.mul_f64(share));
        self.0 = (self.0 * 2).min(LONGEST_PAUSE);
    }
}
