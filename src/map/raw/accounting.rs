//! Applying a managed map's capacity and expiry, through a *record* of each entry in an engine.
//!
//! Eviction and expiry try for an entry's lock through [`RemovalHooks`]. They never wait for it, though they do take the
//! mutex of the table's segment.

use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::lock::{Lock, Mode, Refusal};
use super::node::NodePtr;
use super::table::{DrainOutcome, Table, mark_wanted};
use crate::engine::{Access, Engine, Purpose, Record, RemovalHooks, SavedDeadlines};
use crate::sys::hash::KeyHash;
use crate::sys::sync::{AtomicPtr, Relaxed, thread};

pub(super) type Records = Engine<(), EntryPointer>;

/// The value of a record. It is cleared before the entry is unlinked, so under the mutex of the entry's segment,
/// it is either null or an entry that is linked.
#[derive(Default)]
pub(super) struct EntryPointer(AtomicPtr<Lock>);

impl EntryPointer {
    #[inline]
    fn get(&self) -> Option<NodePtr> {
        NonNull::new(self.0.load(Relaxed))
    }

    pub(super) fn take(&self) -> Option<NodePtr> {
        NonNull::new(self.0.swap(ptr::null_mut(), Relaxed))
    }
}

/// The hooks close an entry's lock when they succeed, so it is absent until the engine's listener unlinks it.
pub(super) struct LockToRemove(pub(super) Arc<Table>);

impl LockToRemove {
    /// Closes the entry if `try_lock` takes its lock. That is also given a function which [drains](Table::drain) the entry.
    fn close_if(
        &self,
        hash: KeyHash,
        pointer: &EntryPointer,
        try_lock: impl FnOnce(NodePtr, &Lock, &dyn Fn() -> DrainOutcome) -> bool,
    ) -> bool {
        let segment = self.0.lock(hash);
        let Some(entry) = pointer.get() else { return false };
        // SAFETY: we hold the mutex, so the entry is linked.
        let (lock, drain) = unsafe { (entry.as_ref(), || self.0.drain(&segment, entry)) };
        let is_locked = try_lock(entry, lock, &drain);
        if is_locked {
            lock.close();
        }
        is_locked
    }
}

impl RemovalHooks<EntryPointer> for LockToRemove {
    fn try_evict(&self, hash: KeyHash, pointer: &EntryPointer) -> bool {
        self.close_if(hash, pointer, |_, lock, drain| match lock.try_lock_to_remove(false) {
            Err(Refusal::Biased) if drain() == DrainOutcome::Drained => {
                lock.try_lock_to_remove(false).is_ok()
            }
            Err(Refusal::Biased) => {
                lock.cancel_draining();
                false
            }
            locked => locked.is_ok(),
        })
    }

    /// Fails if the entry has been given a new value since it was seen to expire. If its lock is held, the holder is
    /// to remove it after unlocking.
    fn try_expire(
        &self,
        hash: KeyHash,
        pointer: &EntryPointer,
        is_expired: &dyn Fn() -> bool,
    ) -> bool {
        self.close_if(hash, pointer, |entry, lock, drain| {
            // The first try also keeps the entry from being biased again.
            let mut locked = lock.try_lock_to_remove(true);
            if locked == Err(Refusal::Biased) && drain_or_defer(entry, drain) {
                locked = lock.try_lock_to_remove(true);
            }
            if locked.is_err() {
                return false;
            }
            let is_expired = is_expired();
            if !is_expired {
                // It has just been found alive, so a removal that was deferred is not needed.
                let _ = lock.unlock(Mode::Write);
            }
            is_expired
        })
    }
}

/// Returns true once the entry has no hold, or false once a hold is marked, whose guard then tries the removal again.
fn drain_or_defer(entry: NodePtr, drain: &dyn Fn() -> DrainOutcome) -> bool {
    loop {
        match drain() {
            DrainOutcome::Drained => return true,
            DrainOutcome::StillHeld if mark_wanted(entry) => return false,
            // A search tells nobody of its end. Like the holder of a mutex, it runs no user code and ends soon.
            DrainOutcome::StillHeld | DrainOutcome::SearchStalled => thread::yield_now(),
        }
    }
}

/// Takes from the engine an entry of a map that is being consumed, and returns its deadlines, which are
/// [`SavedDeadlines::PASSED`] if it has expired. Returns `None` if the entry has no record, as when the engine is
/// already removing it.
pub(super) fn disown(records: &Records, hash: KeyHash, entry: NodePtr) -> Option<SavedDeadlines> {
    let is_entry = |pointer: &EntryPointer| pointer.get() == Some(entry);
    records
        .inspect_record(hash, is_entry, |pointer, deadlines| pointer.take().map(|_| deadlines))?
}

/// Whether an entry is alive, and if so counts the access.
///
/// # Safety
///
/// The entry has a record, and the caller holds the entry's lock.
pub(super) unsafe fn access_record(
    records: &Records,
    entry: NodePtr,
    access: Access,
    purpose: Purpose,
) -> bool {
    // SAFETY: the caller's promise.
    let hash = unsafe { entry.as_ref() }.hash();
    records.access_record(hash, |pointer| pointer.get() == Some(entry), access, purpose)
}

/// # Safety
///
/// The entry has a record, and the caller holds the entry's lock for as long as it uses the result.
pub(super) unsafe fn record_of(records: &Records, entry: NodePtr) -> Record<'_, EntryPointer> {
    // SAFETY: the caller's promise.
    unsafe { Record::find(records, entry.as_ref().hash(), |pointer| pointer.get() == Some(entry)) }
}

/// # Safety
///
/// The entry has no record, and the caller holds its write lock for as long as it uses the result.
pub(super) unsafe fn add_record(records: &Records, entry: NodePtr) -> Record<'_, EntryPointer> {
    // SAFETY: the caller's promise.
    unsafe {
        Record::add(records, entry.as_ref().hash(), EntryPointer(AtomicPtr::new(entry.as_ptr())))
    }
}
