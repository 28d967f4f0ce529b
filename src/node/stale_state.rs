//! What an entry needs in order to stay, as a stale value, after it has expired.
//!
//! A stale entry keeps its key's slot, so the placeholder of a load cannot have it. The placeholder is
//! *attached* to the entry instead, and counts as being in the index while it is. Whoever unlinks the entry takes the
//! placeholder too, unless that very exchange gives the placeholder the slot. Before such an exchange the
//! attachment is *frozen*, so that nobody can detach the placeholder or attach another.

use std::ptr::{self, NonNull};

use super::borrowed::NodeRef;
use super::owned::{OwnedNode, Unlinked};
use crate::expiry::{Backoff, Deadline, Failures, Moment};
use crate::sync::{AcqRel, Acquire, AtomicPtr, AtomicU64, Relaxed, Release, advisory, fence};

/// The low bit of the attachment.
const FROZEN: usize = 1;
/// Frozen, with no placeholder.
const CLOSED: *mut () = ptr::without_provenance_mut(FROZEN);

fn placeholder_in(word: *mut ()) -> Option<NonNull<()>> {
    NonNull::new(word.map_addr(|address| address & !FROZEN))
}

pub(crate) enum Attachment<'p> {
    Open,
    Placeholder(NodeRef<'p>),
    /// The entry has left the index, or is about to.
    Closed,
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
    /// A [`RetryState`], with the failures in place of the deadline's low bits. Only the leader of the
    /// attached load writes it, so the attachment and the flight's mutex order the writes.
    retry: advisory::AtomicU64,
    /// Null or a placeholder that the entry owns, with the [`FROZEN`] bit.
    attached: AtomicPtr<()>,
}

impl StaleState {
    pub(super) fn new(expired_at: Deadline) -> Self {
        Self {
            expired_at: AtomicU64::new(expired_at.0),
            retry: 0.into(),
            attached: AtomicPtr::new(ptr::null_mut()),
        }
    }

    /// Keeps a deadline that the caller is about to exchange for [`Deadline::PASSED`].
    #[cold]
    pub(crate) fn record_expiry(&self, deadline: Deadline) {
        self.expired_at.swap(deadline.0, Relaxed);
        // Pairs with the fence in `expired_at`, by way of the caller's exchange.
        fence(Release);
    }

    /// When the entry expired, for a caller that has seen that it did.
    pub(crate) fn expired_at(&self) -> Option<Deadline> {
        // Pairs with the fence in `record_expiry`.
        fence(Acquire);
        Some(Deadline(self.expired_at.load(Relaxed))).filter(|at| *at != Deadline::NEVER)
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

    /// Attaches a placeholder for the entry's key, or hands it back unless the attachment is open.
    pub(crate) fn attach(&self, placeholder: OwnedNode) -> Result<(), OwnedNode> {
        let address = placeholder.node().address().as_ptr();
        // Release publishes the node, to every load below. Acquire pairs with `detach`, so the
        // new leader sees the last one's failure.
        if self.attached.compare_exchange(ptr::null_mut(), address, AcqRel, Relaxed).is_err() {
            return Err(placeholder);
        }
        std::mem::forget(placeholder);
        Ok(())
    }

    /// # Safety
    ///
    /// The caller holds a guard of the entry's cache during `'p`.
    pub(crate) unsafe fn attachment<'p>(&self) -> Attachment<'p> {
        // Acquire: pairs with the exchange in `attach`.
        let word = self.attached.load(Acquire);
        match placeholder_in(word) {
            // SAFETY: a placeholder that is taken from here is retired like any node, so it outlives the guard.
            Some(address) => Attachment::Placeholder(unsafe { NodeRef::at(address) }),
            None if word == CLOSED => Attachment::Closed,
            None => Attachment::Open,
        }
    }

    /// Freezes the attachment, and returns the address of its placeholder if it has one.
    pub(crate) fn freeze(&self) -> Option<NonNull<()>> {
        let freeze = |word: *mut ()| Some(word.map_addr(|address| address | FROZEN));
        // Acquire: pairs with the exchange in `attach`.
        self.attached.fetch_update(Acquire, Acquire, freeze).ok().and_then(placeholder_in)
    }

    /// Takes `placeholder` away if it is attached and not frozen, and leaves room for another.
    pub(crate) fn detach(&self, placeholder: NodeRef<'_>) -> Option<Unlinked> {
        let address = placeholder.address();
        // Release: pairs with the Acquire in `attach`.
        self.attached.compare_exchange(address.as_ptr(), ptr::null_mut(), Release, Relaxed).ok()?;
        // SAFETY: our exchange took the node out, so its ownership passes to us alone.
        Some(unsafe { Unlinked::at(address) })
    }

    /// Takes whichever placeholder is attached, and lets no other take its place.
    ///
    /// # Safety
    ///
    /// The caller has unlinked the entry. If it gave the placeholder the slot, it does not use the result.
    pub(crate) unsafe fn close(&self) -> Option<Unlinked> {
        // Acquire: pairs with the exchange in `attach`.
        // SAFETY: the entry owned the placeholder, and the caller owns the entry.
        placeholder_in(self.attached.swap(CLOSED, Acquire))
            .map(|address| unsafe { Unlinked::at(address) })
    }
}
