//! A cache, as the sweeper thread sees it.

use std::sync::Weak;
use std::time::Duration;

use crate::sys::sync::{Relaxed, advisory};

pub(crate) trait Sweep: Send + Sync {
    fn sweep(&self) -> NextSweep;
}

#[derive(Clone, Copy)]
pub(crate) enum NextSweep {
    /// Work is due that did not fit in one sweep.
    Now,
    /// Work is held up by a pin or a claim.
    Soon,
    After(Duration),
    WhenCalled,
}

/// The cache's registration owns this. Requests and timers refer to it weakly, so they lapse when
/// the registration is dropped, and keep no reference of any kind to the cache.
pub(super) struct Task {
    pub(super) id: TaskId,
    pub(super) cache: Weak<dyn Sweep>,
    /// Clears the cache's signal, if it turns out that no thread will serve its request.
    pub(super) cancel_request: Box<dyn Fn() + Send + Sync>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TaskId(u64);

impl TaskId {
    pub(super) fn unique() -> Self {
        static NEXT: advisory::AtomicU64 = advisory::AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}
