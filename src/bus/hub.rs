//! The state that a bus's handles and threads share.

use super::monitor::Monitor;
use super::queue::Queue;
use super::registry::Registry;
use crate::memory::ForkGeneration;

/// What the handles and the threads of one bus share.
pub(super) struct Hub {
    pub(super) registry: Registry,
    pub(super) queue: Queue,
    pub(super) monitor: Monitor,
    /// The process that has the threads. In a forked child they may hold any lock here for ever.
    pub(super) generation: ForkGeneration,
}
