//! The reader-writer lock in each entry of a map, which also guards comparisons of its key.
//!
//! A *comparer* may read the key whoever holds the lock. Before a writer moves the key out it
//! *closes* the lock to new comparers, and waits for those that are in.
//!
//! A waiter sleeps in a process-wide table, by the lock's address, and searches again when it wakes.
//! So it needs no guard meanwhile, and the entry may be freed. Whoever releases the lock likewise
//! touches only its address afterwards. Readers are never held up by a waiting writer, so a thread
//! may read one entry twice.
//!
//! Every acquisition is Acquire and every release Release, and they pair with each other.

use std::sync::PoisonError;

use crate::sync::{
    AcqRel, Acquire, AtomicU64, Condvar, IS_CHECKED, Mutex, MutexGuard, Relaxed, Release, array_of,
    fence, lock, per_process, sized, spin_loop,
};

const WRITER: u64 = 1;
/// The key is being moved, or has gone.
const CLOSED: u64 = 1 << 1;
/// Someone may be asleep, waiting for this lock.
const PARKED: u64 = 1 << 2;
/// The entry expired while it was locked, and the last holder to unlock must remove it.
const REMOVAL_PENDING: u64 = 1 << 3;
/// The entry has no value. Only the writer changes this.
const VACANT: u64 = 1 << 4;
const COMPARER: u64 = 1 << 5;
const READER: u64 = 1 << 29;
const COMPARERS: u64 = READER - COMPARER;
const READERS: u64 = !(READER - 1);
/// Half of what each field can count, which leaves room for comparers to become readers.
const TOO_MANY: u64 = READER >> 1 | 1 << 63;

const SPINS: usize = 60;
/// A power of two.
const WAIT_QUEUE_COUNT: usize = sized(64, 1);

per_process! {
    static WAIT_QUEUES: [(Mutex<()>, Condvar); WAIT_QUEUE_COUNT] = array_of![(Mutex::new(()), Condvar::new()); WAIT_QUEUE_COUNT];
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Read,
    Write,
}

impl Mode {
    #[inline]
    fn is_blocked_by(self, state: u64) -> bool {
        state & if self == Self::Read { WRITER } else { WRITER | READERS } != 0
    }
}

/// Whether the caller that has just unlocked an entry must remove it, because it expired meanwhile.
#[must_use]
#[derive(PartialEq, Eq)]
pub(super) enum UnlockOutcome {
    Done,
    RemovalPending,
}

#[repr(transparent)]
pub(super) struct Lock(AtomicU64);

impl Lock {
    /// Makes a lock that the caller holds for writing.
    pub(super) fn held(is_vacant: bool) -> Self {
        Self(AtomicU64::new(WRITER | if is_vacant { VACANT } else { 0 }))
    }

    /// Starts a comparison, unless the lock is closed.
    #[inline]
    pub(super) fn compare(&self) -> Option<Comparer<'_>> {
        // A closed lock is not touched, or those who keep trying could keep its writer waiting.
        let enter = |state| (state & (CLOSED | TOO_MANY) == 0).then_some(state + COMPARER);
        match self.0.fetch_update(Acquire, Relaxed, enter) {
            Ok(state) => Some(Comparer { lock: self, state: state + COMPARER }),
            Err(state) if state & CLOSED != 0 => None,
            Err(_) => panic!("too many guards of one entry"),
        }
    }

    #[inline]
    pub(super) fn unlock_read(&self) -> UnlockOutcome {
        let queue = self.wait_queue();
        let state = self.0.fetch_sub(READER, Release);
        if state & (PARKED | REMOVAL_PENDING) == 0 || state & READERS != READER {
            UnlockOutcome::Done
        } else {
            queue.wake(state)
        }
    }

    #[inline]
    pub(super) fn unlock_write(&self) -> UnlockOutcome {
        let queue = self.wait_queue();
        let unlock = |state| Some(state & !(WRITER | CLOSED | PARKED | REMOVAL_PENDING));
        let (Ok(state) | Err(state)) = self.0.fetch_update(Release, Relaxed, unlock);
        if state & (PARKED | REMOVAL_PENDING) == 0 {
            UnlockOutcome::Done
        } else {
            queue.wake(state)
        }
    }

    pub(super) fn downgrade(&self) {
        let downgrade = |state| Some((state & !PARKED) + READER - WRITER);
        let (Ok(state) | Err(state)) = self.0.fetch_update(Release, Relaxed, downgrade);
        // We still hold it, so a pending removal stays for the last reader.
        let _ = self.wait_queue().wake(state);
    }

    /// Locks for writing and closes, if nobody holds it. Otherwise, with `or_defer`, it
    /// leaves the removal to the last holder.
    pub(super) fn try_lock_to_remove(&self, or_defer: bool) -> bool {
        let lock_or_defer = |state| {
            if Mode::Write.is_blocked_by(state) {
                or_defer.then_some(state | REMOVAL_PENDING)
            } else {
                Some(state | WRITER | CLOSED)
            }
        };
        // Release: pairs with the fence in `WaitQueue::wake`, so a holder that revisits sees the expiry.
        self.0
            .fetch_update(AcqRel, Relaxed, lock_or_defer)
            .is_ok_and(|state| !Mode::Write.is_blocked_by(state))
    }

    /// For the writer: shuts out comparers, and waits until those that were in have left.
    pub(super) fn close(&self) {
        // Those who wait for the lock must search again, since it may never be released.
        let _ = self.wait_queue().wake(self.0.fetch_or(CLOSED, Relaxed));
        while self.0.load(Acquire) & COMPARERS != 0 {
            self.prepare_wait_while(|state| state & COMPARERS != 0).wait();
        }
    }

    /// For the writer: lets comparers in again.
    pub(super) fn reopen(&self) {
        self.0.fetch_and(!CLOSED, Release);
    }

    /// For the writer: notes that the value has been taken out, or put in.
    pub(super) fn toggle_vacant(&self) {
        self.0.fetch_xor(VACANT, Relaxed);
    }

    /// For the writer, or one who has the entry to itself.
    pub(super) fn has_value(&self) -> bool {
        self.0.load(Relaxed) & VACANT == 0
    }

    /// For one who has the entry to itself.
    pub(super) fn is_closed(&self) -> bool {
        self.0.load(Relaxed) & CLOSED != 0
    }

    /// Forgets guards that were leaked. It is for one who has the map to itself.
    pub(super) fn force_unlock(&self) {
        self.0.store(0, Relaxed);
    }

    /// Gets ready to sleep until the lock may be had in `mode`, or is closed.
    #[cold]
    pub(super) fn prepare_wait(&self, mode: Mode) -> PreparedWait {
        self.prepare_wait_while(|state| mode.is_blocked_by(state) && state & CLOSED == 0)
    }

    fn prepare_wait_while(&self, must_wait: impl Fn(u64) -> bool) -> PreparedWait {
        for _ in (0..SPINS).filter(|_| !IS_CHECKED) {
            if !must_wait(self.0.load(Relaxed)) {
                return PreparedWait(None);
            }
            spin_loop();
        }
        // The flag is set under the queue's mutex, which whoever sees it takes before waking us.
        let (mutex, condvar) = &WAIT_QUEUES[self.wait_queue().0];
        let guard = lock(mutex);
        // A failed update is only a load, and may be stale: then the caller merely tries again.
        let is_parked = self
            .0
            .fetch_update(Relaxed, Relaxed, |state| must_wait(state).then_some(state | PARKED));
        PreparedWait(is_parked.ok().map(|_| (guard, condvar)))
    }

    #[inline]
    fn wait_queue(&self) -> WaitQueue {
        WaitQueue((std::ptr::from_ref(self).addr() / 16) & (WAIT_QUEUE_COUNT - 1))
    }
}

/// The index in `WAIT_QUEUES` of the queue in which a lock's waiters sleep.
#[derive(Clone, Copy)]
struct WaitQueue(usize);

impl WaitQueue {
    /// Wakes the waiters, if the lock had any while it was in `state`.
    #[cold]
    #[inline(never)]
    fn wake(self, state: u64) -> UnlockOutcome {
        if state & PARKED != 0 {
            let (mutex, condvar) = &WAIT_QUEUES[self.0];
            drop(lock(mutex));
            condvar.notify_all();
        }
        if state & REMOVAL_PENDING == 0 {
            return UnlockOutcome::Done;
        }
        // Acquire: pairs with the Release in `try_lock_to_remove`.
        fence(Acquire);
        UnlockOutcome::RemovalPending
    }
}

/// A wait that no longer refers to its lock.
#[must_use]
pub(super) struct PreparedWait(Option<(MutexGuard<'static, ()>, &'static Condvar)>);

impl PreparedWait {
    /// Returns when it is worth trying again.
    pub(super) fn wait(self) {
        match self.0 {
            Some((guard, condvar)) => {
                drop(condvar.wait(guard).unwrap_or_else(PoisonError::into_inner))
            }
            None => spin_loop(),
        }
    }
}

/// The right to read the key. It is held under a guard.
pub(super) struct Comparer<'l> {
    lock: &'l Lock,
    /// As last seen.
    state: u64,
}

impl Comparer<'_> {
    /// Ends the comparison, and takes the lock if it is to be had.
    #[inline(always)]
    pub(super) fn try_lock(mut self, mode: Mode) -> bool {
        while !mode.is_blocked_by(self.state) {
            let locked = self.state - COMPARER + if mode == Mode::Read { READER } else { WRITER };
            match self.lock.0.compare_exchange(self.state, locked, Acquire, Relaxed) {
                Ok(_) => {
                    std::mem::forget(self);
                    return true;
                }
                Err(state) => self.state = state,
            }
        }
        false
    }
}

impl Drop for Comparer<'_> {
    #[inline]
    fn drop(&mut self) {
        let state = self.lock.0.fetch_sub(COMPARER, Release);
        if state & CLOSED != 0 {
            let _ = self.lock.wait_queue().wake(state);
        }
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{Lock, UnlockOutcome};
    use crate::sync::{AtomicBool, Relaxed, model};

    #[test]
    fn a_holder_that_is_told_a_removal_is_pending_sees_why() {
        model(3, || {
            let shared = Arc::new((Lock::held(false), AtomicBool::new(false)));
            let ((lock, has_expired), theirs) = (&*shared, Arc::clone(&shared));
            let holder = loom::thread::spawn(move || {
                let is_told = theirs.0.unlock_write() == UnlockOutcome::RemovalPending;
                assert!(!is_told || theirs.1.load(Relaxed));
                is_told
            });
            has_expired.store(true, Relaxed);
            let is_locked = lock.try_lock_to_remove(true);
            assert_ne!(is_locked, holder.join().unwrap());
        });
    }
}
