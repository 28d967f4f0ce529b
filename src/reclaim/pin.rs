//! What keeps a thread's view of the cache readable, and how it hands over memory to be freed.
//!
//! | Memory | Is read under | Is freed after |
//! |---|---|---|
//! | nodes, tables, the policy's history | any pin | a grace period |
//! | spills | a pin that has [entered the epoch](Pin::enter_epoch) | two epochs |
//!
//! Spills are replaced too often to have a grace period each, and few calls meet one.

use std::cell::OnceCell;
use std::sync::Arc;

use crossbeam_epoch::Guard;

use super::Domain;
use super::glance::Glance;
use super::period::Period;
use crate::sync::{AtomicPtr, Relaxed};

/// While this lives, no grace period of its domain that starts later passes. It is a glance, a guard
/// of the epoch, or both.
pub(crate) struct Pin<'d> {
    domain: &'d Domain,
    _glance: Option<Glance>,
    guard: OnceCell<Guard>,
}

impl<'d> Pin<'d> {
    #[inline(always)]
    pub(super) fn by_glance(domain: &'d Domain, glance: Glance) -> Self {
        Self { domain, _glance: Some(glance), guard: OnceCell::new() }
    }

    #[inline(always)]
    pub(super) fn by_epoch(domain: &'d Domain, guard: Guard) -> Self {
        Self { domain, _glance: None, guard: guard.into() }
    }

    /// Keeps whatever is [deferred](Pin::defer) from now on, for as long as this pin lives.
    #[inline]
    pub(crate) fn enter_epoch(&self) -> &Guard {
        self.guard.get_or_init(|| self.domain.enter_epoch())
    }

    /// Runs `free` on some thread, once every pin that is now in the epoch has ended.
    ///
    /// # Safety
    ///
    /// What `free` frees is read only in this domain's epoch, and is unreachable for pins that enter
    /// it later. `free` is sound on any thread at any later time, runs no user code and does not panic.
    pub(crate) unsafe fn defer(&self, free: impl FnOnce()) {
        // SAFETY: the caller's promise.
        unsafe { self.enter_epoch().defer_unchecked(free) }
    }

    /// Runs `free` on some thread, once every pin that exists now has ended.
    ///
    /// # Safety
    ///
    /// `memory` is unreachable for new pins of this domain, and `free` is as for [`Pin::defer`].
    pub(crate) unsafe fn retire<T: 'static>(&self, memory: *mut T, free: unsafe fn(*mut T)) {
        // It is here only to make the pointer `Send`.
        let memory = AtomicPtr::new(memory);
        // SAFETY: the caller's promise.
        let free = Box::new(move || unsafe { free(memory.load(Relaxed)) });
        let period = self.domain.periods().start();
        self.domain.periods().bequeath(period, free);
        self.await_epoch(period);
    }

    /// Makes sure that what this thread has deferred is freed by the next [`Domain::settle`].
    pub(crate) fn flush(&self) {
        self.start_grace();
    }

    pub(super) fn start_grace(&self) -> Period {
        let period = self.domain.periods().start();
        self.await_epoch(period);
        period
    }

    /// Has crossbeam-epoch say when its guards from before `period` have ended, and tries once to
    /// move the epoch on.
    fn await_epoch(&self, period: Period) {
        let (guard, periods) = (self.enter_epoch(), Arc::clone(self.domain.periods()));
        guard.defer(move || periods.note_unpinned(period));
        guard.flush();
    }
}
