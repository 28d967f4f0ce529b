//! The reader-writer lock in each entry of a map.
//!
//! One word holds the lock and the key's hash, so one exchange both checks that a node is still the one
//! that was wanted and locks it. A *closed* lock can never be taken: its node has left the map, or has yet
//! to enter it.
//!
//! While a writer holds the lock, other threads change the word only under the mutex of its segment. So a
//! writer that has that mutex can use plain stores. Readers are never held up by a waiting writer, so a thread may read one
//! entry twice. Every acquisition is Acquire and every release Release, and they pair with each other.
//!
//! # Read bias
//!
//! A reader is either *counted* in the word, or has a [*hold*](super::table::Hold), which leaves the word alone. The idea
//! is that of BRAVO (Dice and Kogan, USENIX ATC 2019), applied to each entry.
//!
//! | Bias | New readers | Holds may exist | It ends when |
//! |---|---|---|---|
//! | none, with a *streak* of 0 to 3 | are counted | no | a read advances a streak of 3. A write restarts the streak. |
//! | biased | take holds | yes | a thread that wants to write makes it draining |
//! | draining | are counted | yes | a scan finds no hold, or the thread gives up and makes it biased again |
//!
//! Only a thread that has the segment's mutex makes a lock draining, scans for its holds, or ends the draining. So no hold
//! can begin between a scan and its conclusion. No streak advances while the word shows a waiter or a pending removal,
//! so that a new bias does not put those off for ever.

use super::wait::{PreparedWait, WaitQueue};
use crate::sys::hash::KeyHash;
use crate::sys::sync::{
    AcqRel, Acquire, AtomicU64, Canary, Relaxed, Release, fence, store_over_exchanges,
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
/// The three bits of the bias hold a streak from `000` to `011`, which a further step carries to `BIASED`.
const BIAS: u64 = 0b111 << 5;
const STREAK: u64 = 0b001 << 5;
const BIASED: u64 = 0b100 << 5;
const DRAINING: u64 = 0b101 << 5;
/// The bit that those two share. It is never set together with `WRITER`.
const MAY_HAVE_HOLDS: u64 = BIASED;
const READER: u64 = 1 << 8;
const READERS: u64 = (1 << 32) - READER;
const HASH: u64 = u64::MAX << 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Read,
    Write,
}

impl Mode {
    /// The bits of the word that keep this mode out, and whose holders wake a waiter.
    #[inline]
    fn conflicts(self) -> u64 {
        if self == Self::Read { WRITER } else { WRITER | READERS }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Bias {
    Unbiased,
    Biased,
    Draining,
}

/// Why a lock was not taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refusal {
    Busy,
    /// Nothing but its bias keeps a writer out.
    Biased,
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

    /// Reads the word once, for a reader. One load checks both the hash and the bias, since the node may be reused at any time.
    #[inline(always)]
    pub(super) fn observe(&self, hash: KeyHash) -> Observed<'_> {
        self.canary.check();
        // Acquire: pairs with the last writer's release, since a hold makes no other access to the word.
        let word = self.word.load(Acquire);
        Observed { lock: self, word, state: word ^ unlocked(hash) }
    }

    /// Takes the lock, if it is open and has this hash. A reader is counted.
    #[inline(always)]
    pub(super) fn try_lock(&self, hash: KeyHash, mode: Mode) -> Result<(), Refusal> {
        let in_the_way =
            if mode == Mode::Read { WRITER } else { WRITER | READERS | MAY_HAVE_HOLDS };
        let mut word = self.peek();
        while word & (HASH | in_the_way) == unlocked(hash) {
            assert!(
                mode == Mode::Write || word & READERS != READERS,
                "too many guards of one entry"
            );
            let locked = word + if mode == Mode::Read { READER } else { WRITER };
            match self.word.compare_exchange(word, locked, Acquire, Relaxed) {
                Ok(_) => return Ok(()),
                Err(current) => word = current,
            }
        }
        Err(Self::refusal(word, hash))
    }

    #[inline(always)]
    fn refusal(word: u64, hash: KeyHash) -> Refusal {
        if word & (HASH | CLOSED) != unlocked(hash) {
            Refusal::NoMatch
        } else if word & (WRITER | READERS) == 0 {
            Refusal::Biased
        } else {
            Refusal::Busy
        }
    }

    /// Releases a write lock with no locked instruction, unless someone is waiting. One who comes just now may be missed.
    /// The lock's map has no expiry, so no removal can be pending.
    #[inline(always)]
    pub(super) fn try_unlock_write_quickly(&self) -> bool {
        let word = self.peek();
        if word & PARKED == 0 {
            store_over_exchanges(&self.word, word & HASH, Release);
        }
        word & PARKED == 0
    }

    /// Releases the lock of a writer or of a counted reader.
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
            after_release(queue, word)
        }
    }

    pub(super) fn downgrade(&self) {
        let downgrade = |word| Some((word & !(PARKED | BIAS)) + READER - WRITER);
        let (Ok(word) | Err(word)) = self.word.fetch_update(Release, Relaxed, downgrade);
        // We still hold it, so a pending removal stays for the last reader.
        if word & PARKED != 0 {
            self.wait_queue().wake();
        }
    }

    /// Forgets guards that were leaked. It is for one who has the map to itself.
    pub(super) fn force_unlock(&self) {
        self.word.store(self.peek() & HASH, Relaxed);
    }

    #[inline]
    pub(super) fn wait_queue(&self) -> WaitQueue {
        WaitQueue::of(self)
    }
}

/// A lock's word, as a reader has seen it.
pub(super) struct Observed<'l> {
    lock: &'l Lock,
    word: u64,
    /// The word, with no bit of `HASH` set if the hash is the reader's.
    state: u64,
}

impl Observed<'_> {
    /// Whether the lock was open, had the reader's hash and was biased. If so, a search that is announced may take a hold.
    #[inline(always)]
    pub(super) fn is_biased(&self) -> bool {
        self.state & (HASH | BIAS | WRITER) == BIASED
    }

    /// Makes one try to count a reader, if the lock had nothing but a streak and a few readers. That also advances the
    /// streak if `should_advance` says to.
    #[inline(always)]
    pub(super) fn try_count_reader(&self, should_advance: impl FnOnce() -> bool) -> bool {
        const MANY_READERS: u64 = 1 << 31;
        if self.state & (HASH | MANY_READERS | MAY_HAVE_HOLDS | REMOVAL_PENDING | PARKED | WRITER)
            != 0
        {
            return false;
        }
        let counted = self.word + if should_advance() { READER + STREAK } else { READER };
        self.lock.word.compare_exchange(self.word, counted, Acquire, Relaxed).is_ok()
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
            self.wait_queue().wake();
        }
    }

    /// For the writer: notes that a vacant entry now has a value.
    #[inline]
    pub(super) fn clear_vacant(&self) {
        self.word.store(self.peek() & !VACANT, Relaxed);
    }

    /// Locks for writing, if nobody can be holding it. Otherwise, with `or_defer`, it leaves the removal to the last writer
    /// or counted reader.
    pub(super) fn try_lock_to_remove(&self, or_defer: bool) -> Result<(), Refusal> {
        self.canary.check();
        let is_free = |word| word & (WRITER | READERS | MAY_HAVE_HOLDS) == 0;
        let lock_or_defer = |word| {
            if is_free(word) {
                Some(word | WRITER)
            } else {
                or_defer.then_some(word | REMOVAL_PENDING)
            }
        };
        // Release: pairs with the fence in `after_release`, so a holder that revisits sees the expiry.
        let (Ok(word) | Err(word)) = self.word.fetch_update(AcqRel, Relaxed, lock_or_defer);
        if is_free(word) { Ok(()) } else { Err(Self::refusal(word, hash_in(word))) }
    }

    /// Keeps new holds from beginning, and returns the bias that the lock had.
    pub(super) fn start_draining(&self) -> Bias {
        let drain = |word| (word & BIAS == BIASED).then_some(word & !BIAS | DRAINING);
        match self.word.fetch_update(Relaxed, Relaxed, drain) {
            Ok(_) => Bias::Biased,
            Err(word) if word & BIAS == DRAINING => Bias::Draining,
            Err(_) => Bias::Unbiased,
        }
    }

    /// Ends the bias of a lock that is draining and has no hold.
    pub(super) fn finish_draining(&self) {
        // Release: the next writer, who may be another thread, so learns that the holds have ended.
        self.word.fetch_and(!BIAS, Release);
    }

    /// Gives a lock that is draining its bias again, unless another thread still wants to write.
    pub(super) fn cancel_draining(&self) {
        let is_unwanted = |word| word & (BIAS | PARKED | REMOVAL_PENDING) == DRAINING;
        let restore = |word| is_unwanted(word).then_some(word & !BIAS | BIASED);
        let _ = self.word.fetch_update(Relaxed, Relaxed, restore);
    }

    /// Gets ready to sleep until the writer or the counted readers that keep `mode` out have gone, or the lock is closed.
    #[cold]
    pub(super) fn prepare_wait(&self, mode: Mode) -> PreparedWait {
        // A failed update is only a load, and may be stale: then the caller merely tries again.
        let park = |word| (word & mode.conflicts() != 0).then_some(word | PARKED);
        self.wait_queue().prepare(|| self.word.fetch_update(Relaxed, Relaxed, park).is_ok())
    }

    /// Notes that a writer is about to wait for the holds of a lock that is draining.
    pub(super) fn note_waiting_writer(&self) {
        self.word.fetch_or(PARKED, Relaxed);
    }
}

/// Does what a lock that held `word` asked of its last holder.
#[cold]
#[inline(never)]
fn after_release(queue: WaitQueue, word: u64) -> UnlockOutcome {
    if word & PARKED != 0 {
        queue.wake();
    }
    if word & REMOVAL_PENDING == 0 {
        return UnlockOutcome::Done;
    }
    // Acquire: pairs with the Release in `try_lock_to_remove`.
    fence(Acquire);
    UnlockOutcome::RemovalPending(hash_in(word))
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::{DRAINING, Lock, Mode, UnlockOutcome, unlocked};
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
            let is_locked = lock.try_lock_to_remove(true).is_ok();
            assert_ne!(is_locked, holder.join().unwrap());
        });
    }

    #[test]
    fn a_writer_sees_what_the_thread_that_ended_the_bias_had_seen() {
        model(3, || {
            let shared = Arc::new((Lock::closed(), AtomicBool::new(false)));
            let ((lock, have_holds_ended), theirs) = (&*shared, Arc::clone(&shared));
            lock.word.store(unlocked(KeyHash(1)) | DRAINING, Relaxed);
            let drainer = loom::thread::spawn(move || {
                theirs.1.store(true, Relaxed);
                theirs.0.finish_draining();
            });
            assert!(
                lock.try_lock(KeyHash(1), Mode::Write).is_err() || have_holds_ended.load(Relaxed)
            );
            drainer.join().unwrap();
        });
    }
}
