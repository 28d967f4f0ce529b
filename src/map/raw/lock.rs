//! The reader-writer lock in each entry of a map.
//!
//! One word holds the lock and the key's hash, so one exchange both checks that a node is still the one
//! that was wanted and locks it. A *closed* lock can never be taken: its node has left the map, or has yet
//! to enter it.
//!
//! While a writer holds the lock, other threads change the word only under the mutex of its segment. So a
//! writer that has that mutex can use plain stores.
//!
//! A waiter sleeps in a process-wide table, by the lock's address, and searches again when it wakes. So the
//! node may be freed meanwhile. Whoever releases the lock likewise touches only its address afterwards.
//! Readers are never held up by a waiting writer, so a thread may read one entry twice.
//!
//! Every acquisition is Acquire and every release Release, and they pair with each other.

use std::sync::PoisonError;

use crate::sys::hash::KeyHash;
use crate::sys::sync::{
    AcqRel, Acquire, AtomicU64, Canary, Condvar, Mutex, MutexGuard, Relaxed, Release, array_of,
    fence, lock, per_process, sized,
};

const WRITER: u64 = 1;
/// It is set only together with `WRITER`.
const CLOSED: u64 = 1 << 1;
/// Someone may be asleep, waiting for this lock.
const PARKED: u64 = 1 << 2;
/// The entry expired while it was locked, and the last holder to unlock must remove it.
const REMOVAL_PENDING: u64 = 1 << 3;
/// The entry has yet to get its first value. It is set only together with `WRITER`.
const VACANT: u64 = 1 << 4;
const READER: u64 = 1 << 5;
const READERS: u64 = (1 << 32) - READER;
/// The top bit of the count of readers, which keeps that from running into the hash.
const TOO_MANY_READERS: u64 = 1 << 31;
const HASH: u64 = u64::MAX << 32;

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
    /// The bits of the word that keep this mode out.
    #[inline]
    fn conflicts(self) -> u64 {
        if self == Self::Read { WRITER } else { WRITER | READERS }
    }
}

/// Why a lock was not taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    Busy,
    /// The lock is closed, or has another hash.
    NoMatch,
}

/// Whether the caller that has just unlocked an entry must remove it, because it expired meanwhile.
#[must_use]
#[derive(PartialEq, Eq)]
pub(super) enum UnlockOutcome {
    Done,
    RemovalPending(KeyHash),
}

#[inline]
fn hash_in(word: u64) -> KeyHash {
    KeyHash((word >> 32) as u32)
}

#[inline]
fn unlocked(hash: KeyHash) -> u64 {
    u64::from(hash.0) << 32
}

pub(super) struct Lock {
    word: AtomicU64,
    pub(super) canary: Canary,
}

impl Lock {
    #[inline]
    pub(super) fn closed() -> Self {
        Self { word: AtomicU64::new(CLOSED | WRITER), canary: Canary::new() }
    }

    #[inline]
    fn peek(&self) -> u64 {
        self.canary.check();
        self.word.load(Relaxed)
    }

    /// The key's hash. It is steady for one who holds the lock or the segment's mutex.
    #[inline]
    pub(super) fn hash(&self) -> KeyHash {
        hash_in(self.peek())
    }

    /// The key's hash, unless the lock is closed.
    #[inline]
    pub(super) fn hash_if_open(&self) -> Option<KeyHash> {
        let word = self.peek();
        (word & CLOSED == 0).then(|| hash_in(word))
    }

    #[inline]
    pub(super) fn is_vacant(&self) -> bool {
        self.peek() & VACANT != 0
    }

    /// Takes the lock, if it is open and has this hash.
    #[inline(always)]
    pub(super) fn try_lock(&self, hash: KeyHash, mode: Mode) -> Result<(), Refusal> {
        let mut word = self.peek();
        while word & (HASH | TOO_MANY_READERS | mode.conflicts()) == unlocked(hash) {
            let locked = word + if mode == Mode::Read { READER } else { WRITER };
            match self.word.compare_exchange(word, locked, Acquire, Relaxed) {
                Ok(_) => return Ok(()),
                Err(current) => word = current,
            }
        }
        if word & (HASH | CLOSED) != unlocked(hash) {
            return Err(Refusal::NoMatch);
        }
        assert!(word & mode.conflicts() != 0, "too many guards of one entry");
        Err(Refusal::Busy)
    }

    #[inline]
    pub(super) fn unlock(&self, mode: Mode) -> UnlockOutcome {
        let queue = self.wait_queue();
        let word = match mode {
            Mode::Read => self.word.fetch_sub(READER, Release),
            Mode::Write => self.word.swap(self.word.load(Relaxed) & HASH, Release),
        };
        if word & (PARKED | REMOVAL_PENDING) == 0 || word & READERS > READER {
            UnlockOutcome::Done
        } else {
            queue.wake(word)
        }
    }

    pub(super) fn downgrade(&self) {
        let downgrade = |word| Some((word & !PARKED) + READER - WRITER);
        let (Ok(word) | Err(word)) = self.word.fetch_update(Release, Relaxed, downgrade);
        // We still hold it, so a pending removal stays for the last reader.
        let _ = self.wait_queue().wake(word);
    }

    /// Forgets guards that were leaked. It is for one who has the map to itself.
    pub(super) fn force_unlock(&self) {
        self.word.store(self.peek() & HASH, Relaxed);
    }

    #[inline]
    fn wait_queue(&self) -> WaitQueue {
        WaitQueue((std::ptr::from_ref(self).addr() / 16) & (WAIT_QUEUE_COUNT - 1))
    }
}

/// The caller of each of these holds the mutex of the lock's segment.
impl Lock {
    /// Opens a closed lock, which the caller then holds for writing.
    #[inline]
    pub(super) fn open(&self, hash: KeyHash, is_vacant: bool) {
        self.word.store(unlocked(hash) | WRITER | if is_vacant { VACANT } else { 0 }, Relaxed);
    }

    /// For the writer: closes the lock, and has its waiters search again.
    #[inline]
    pub(super) fn close(&self) {
        let word = self.peek();
        self.word.store(word & (HASH | VACANT) | CLOSED | WRITER, Relaxed);
        if word & PARKED != 0 {
            let _ = self.wait_queue().wake(word);
        }
    }

    /// For the writer: notes that a vacant entry now has a value.
    #[inline]
    pub(super) fn clear_vacant(&self) {
        self.word.store(self.peek() & !VACANT, Relaxed);
    }

    /// Locks for writing, if nobody holds it. Otherwise, with `or_defer`, it leaves the removal to the
    /// last holder.
    pub(super) fn try_lock_to_remove(&self, or_defer: bool) -> bool {
        self.canary.check();
        let is_free = |word| word & Mode::Write.conflicts() == 0;
        let lock_or_defer = |word| {
            if is_free(word) {
                Some(word | WRITER)
            } else {
                or_defer.then_some(word | REMOVAL_PENDING)
            }
        };
        // Release: pairs with the fence in `WaitQueue::wake`, so a holder that revisits sees the expiry.
        self.word.fetch_update(AcqRel, Relaxed, lock_or_defer).is_ok_and(is_free)
    }

    /// Gets ready to sleep until the lock may be had in `mode`, or is closed.
    #[cold]
    pub(super) fn prepare_wait(&self, mode: Mode) -> PreparedWait {
        // The flag is set under the queue's mutex, which whoever sees it takes before waking us.
        let (mutex, condvar) = &WAIT_QUEUES[self.wait_queue().0];
        let guard = lock(mutex);
        // A failed update is only a load, and may be stale: then the caller merely tries again.
        let park = |word| (word & mode.conflicts() != 0).then_some(word | PARKED);
        PreparedWait(self.word.fetch_update(Relaxed, Relaxed, park).ok().map(|_| (guard, condvar)))
    }
}

/// The index in `WAIT_QUEUES` of the queue in which a lock's waiters sleep.
#[derive(Clone, Copy)]
struct WaitQueue(usize);

impl WaitQueue {
    /// Wakes the waiters, if the lock had any while it held `word`.
    #[cold]
    #[inline(never)]
    fn wake(self, word: u64) -> UnlockOutcome {
        if word & PARKED != 0 {
            let (mutex, condvar) = &WAIT_QUEUES[self.0];
            drop(lock(mutex));
            condvar.notify_all();
        }
        if word & REMOVAL_PENDING == 0 {
            return UnlockOutcome::Done;
        }
        // Acquire: pairs with the Release in `try_lock_to_remove`.
        fence(Acquire);
        UnlockOutcome::RemovalPending(hash_in(word))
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
            None => crate::sys::sync::spin_loop(),
        }
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{Lock, Mode, UnlockOutcome};
    use crate::sys::hash::KeyHash;
    use crate::sys::sync::{AtomicBool, Relaxed, model};

    #[test]
    fn a_holder_that_is_told_a_removal_is_pending_sees_why() {
        model(3, || {
            let shared = Arc::new((Lock::closed(), AtomicBool::new(false)));
            let ((lock, has_expired), theirs) = (&*shared, Arc::clone(&shared));
            lock.open(KeyHash(1), false);
            let holder = loom::thread::spawn(move || {
                let is_told = theirs.0.unlock(Mode::Write) != UnlockOutcome::Done;
                assert!(!is_told || theirs.1.load(Relaxed));
                is_told
            });
            has_expired.store(true, Relaxed);
            let is_locked = lock.try_lock_to_remove(true);
            assert_ne!(is_locked, holder.join().unwrap());
        });
    }
}
