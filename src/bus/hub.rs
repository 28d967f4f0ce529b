//! The state that a bus's handles and threads share.

use std::sync::Arc;

use super::monitor::Monitor;
use super::queue::Queue;
use super::registry::Registry;
use crate::engine::Subscription;

/// What the handles and the threads of one bus share.
pub(super) struct Hub {
    pub(super) registry: Registry,
    pub(super) queue: Queue,
    pub(super) monitor: Monitor,
    pub(super) subscription: Arc<Subscription>,
}

impl Hub {
    /// Whether this is a forked child, which has none of the bus's threads. They may hold any lock here for ever.
    pub(super) fn is_inherited(&self) -> bool {
        self.subscription.generation.is_inherited()
    }
}
