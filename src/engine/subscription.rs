//! What a cache knows of the bus that it is on. `doubt.rs` acts on it.

#![cfg_attr(not(feature = "bus"), allow(dead_code))]

use std::sync::Arc;

use crate::sys::memory::ForkGeneration;
use crate::sys::sync::{AtomicBool, AtomicU32, Relaxed, SeqCst, fence};
use crate::sys::time::Span;

/// Whether a bus hears its peers. All of its caches share one.
pub(crate) struct Subscription {
    is_live: AtomicBool,
    /// How long a doubted value stays fresh.
    pub(crate) stall_timeout: Span,
    /// The process that has the bus's threads. A forked child hears nothing.
    pub(crate) generation: ForkGeneration,
}

impl Subscription {
    pub(crate) fn new(stall_timeout: Span) -> Self {
        Self { is_live: AtomicBool::new(false), stall_timeout, generation: ForkGeneration::track() }
    }

    /// After this is set to false, each cache must be told of a gap.
    pub(crate) fn set_live(&self, is_live: bool) {
        self.is_live.store(is_live, Relaxed);
    }

    pub(crate) fn is_live(&self) -> bool {
        // Pairs with the fence in `Doubt::count_gap`. If the caller has linked a placeholder, either the gap finds that, or
        // the caller finds that the subscription has ended.
        fence(SeqCst);
        self.is_live.load(Relaxed) && !self.generation.is_inherited()
    }

    /// The stall time-out, if there is no subscription now.
    #[cfg(any(feature = "http", feature = "shared-tier"))]
    pub(crate) fn doubt(&self) -> Option<Span> {
        (!self.is_live()).then_some(self.stall_timeout)
    }
}

pub(super) struct Doubt {
    pub(super) subscription: Arc<Subscription>,
    /// How many gaps have begun.
    pub(super) gaps: AtomicU32,
}

impl Doubt {
    pub(super) fn new(subscription: Arc<Subscription>) -> Self {
        Self { subscription, gaps: AtomicU32::new(0) }
    }

    pub(super) fn count_gap(&self) {
        // Pairs with the fence in `Subscription::is_live`: whoever sees the new count sees the subscription's end.
        fence(SeqCst);
        self.gaps.fetch_add(1, Relaxed);
    }
}
