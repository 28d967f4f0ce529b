//! What an entry needs in order to stay, as a stale value, after it has expired: when that was, how its loads
//! have gone, and the word that holds an attached placeholder. `index::attach` has the rules for that word.

use std::ptr::{self, NonNull};

use crate::sys::sync::{AcqRel, Acquire, AtomicPtr, AtomicU64, Relaxed, Release, advisory, fence};
use crate::sys::time::{Backoff, Deadline, Failures, Moment, Span};

/// Nothing can be attached or detached any more.
const FROZEN: usize = 0b01;
/// The placeholder has taken the entry's slot. Its address stays, for those who found the entry just before.
const DISOWNED: usize = 0b10;

fn placeholder_in(word: *mut ()) -> Option<NonNull<()>> {
    NonNull::new(word.map_addr(|address| address & !(FROZEN | DISOWNED)))
}

/// How the loads since an entry expired have gone.
#[derive(Clone, Copy)]
pub(crate) struct RetryState {
    pub(crate) failures: Failures,
    pub(crate) retry_at: Deadline,
}

pub(crate) struct StaleState {
    /// The deadline that passed, or [`Deadline::NEVER`] until one has been seen to.
    expired_at: AtomicU64,
    /// How long the entry stays after that.
    window: Span,
    /// A [`RetryState`], with the failures in place of the deadline's low bits. Only the leader of the
    /// attached load writes it, so the attachment and the flight's mutex order the writes.
    retry: advisory::AtomicU64,
    /// Null or the address of a placeholder, with the bits above.
    attached: AtomicPtr<()>,
    /// Whether the entry expired while it was pinned and had no ticket. Its mark publishes this.
    pub(crate) needs_ticket: advisory::AtomicBool,
    /// Whether a caller has cancelled its load for being slow. The attachment orders it, as it does `retry`.
    pub(crate) has_cancelled_slow_load: advisory::AtomicBool,
    /// Whether a load has been cancelled for any reason. The attachment orders this too.
    pub(crate) has_cancelled_load: advisory::AtomicBool,
}

impl StaleState {
    pub(super) fn new(expired_at: Deadline, window: Span) -> Self {
        Self {
            expired_at: AtomicU64::new(expired_at.0),
            window,
            retry: 0.into(),
            attached: AtomicPtr::new(ptr::null_mut()),
            needs_ticket: false.into(),
            has_cancelled_slow_load: false.into(),
            has_cancelled_load: false.into(),
        }
    }

    /// Keeps a deadline that the caller is about to exchange for [`Deadline::PASSED`].
    #[cold]
    pub(crate) fn record_expiry(&self, deadline: Deadline) {
        self.expired_at.swap(deadline.0, Relaxed);
        // Pairs with the fence in `expired_at`, by way of the caller's exchange.
        fence(Release);
    }

    /// When the stale window ends, for a caller that has seen that the entry expired.
    pub(crate) fn window_end(&self) -> Deadline {
        // Pairs with the fence in `record_expiry`.
        fence(Acquire);
        match Deadline(self.expired_at.load(Relaxed)) {
            Deadline::NEVER => Deadline::PASSED,
            expired_at => expired_at.plus(self.window),
        }
    }

    /// How much of a stale window of `full_window` is used up at `now`, for a caller that has seen the entry to be stale.
    /// An entry that was restored as stale has a shorter window of its own, because the rest was used up before.
    #[cfg(feature = "serde")]
    pub(crate) fn stale_for(&self, full_window: Span, now: Moment) -> Span {
        let used_before = full_window.minus(self.window);
        let used_here = now.since(Moment(self.expired_at.load(Relaxed)));
        Span(used_before.0.saturating_add(used_here.0))
    }

    pub(crate) fn retry(&self) -> RetryState {
        let word = self.retry.load(Relaxed);
        RetryState {
            failures: Failures::from_bits(word),
            retry_at: Deadline(word & !Failures::MASK),
        }
    }

    pub(crate) fn note_failure(&self, now: Moment, backoff: Backoff) {
        let failures = self.retry().failures.one_more();
        let retry_at = now.plus(backoff.pause_after(failures));
        self.retry.store(retry_at.0 & !Failures::MASK | failures.bits(), Relaxed);
    }

    /// The attached placeholder, and whether the attachment is frozen.
    pub(crate) fn attached(&self) -> (Option<NonNull<()>>, bool) {
        // Acquire: pairs with the exchange in `try_attach`.
        let word = self.attached.load(Acquire);
        (placeholder_in(word), word.addr() & FROZEN != 0)
    }

    pub(crate) fn try_attach(&self, placeholder: NonNull<()>) -> bool {
        // Release publishes the node. Acquire pairs with `try_detach`, so the new leader sees the last one's failure.
        self.attached
            .compare_exchange(ptr::null_mut(), placeholder.as_ptr(), AcqRel, Relaxed)
            .is_ok()
    }

    pub(crate) fn try_detach(&self, placeholder: NonNull<()>) -> bool {
        // Release: pairs with the Acquire in `try_attach`.
        self.attached
            .compare_exchange(placeholder.as_ptr(), ptr::null_mut(), Release, Relaxed)
            .is_ok()
    }

    /// Freezes the attachment, and returns its placeholder if it has one.
    pub(crate) fn freeze(&self) -> Option<NonNull<()>> {
        self.change(|word| Some(word.map_addr(|address| address | FROZEN)))
    }

    pub(crate) fn disown(&self) {
        self.change(|word| Some(word.map_addr(|address| address | DISOWNED)));
    }

    /// Freezes the attachment with nothing in it, and returns the placeholder that it owned, if any.
    pub(crate) fn close(&self) -> Option<NonNull<()>> {
        self.change(|word| {
            (word.addr() & DISOWNED == 0).then_some(ptr::without_provenance_mut(FROZEN))
        })
    }

    /// Returns the placeholder from before the change, if there was a change.
    fn change(&self, change: impl FnMut(*mut ()) -> Option<*mut ()>) -> Option<NonNull<()>> {
        // Acquire: pairs with the exchange in `try_attach`.
        self.attached.fetch_update(Acquire, Acquire, change).ok().and_then(placeholder_in)
    }
}
