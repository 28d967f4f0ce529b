//! The keys that have been written or removed since a restore began, which it must not bring back.
//!
//! A restore is like a load of keys that it does not know yet, so it has no placeholders for a write to displace. While
//! one runs, each write therefore leaves a note before it searches the index. The restore links a placeholder for an
//! entry, and only then reads the notes. So either it finds the note, or the write finds the placeholder.
//!
//! Writers only push onto a lock-free stack. The mutex is for restores that run at the same time.

#![cfg_attr(not(feature = "serde"), allow(dead_code))]

use std::collections::HashSet;

use super::write_stamps::WriteStamps;
use crate::sys::hash::KeyHash;
use crate::sys::memory::{OnceBox, Stack};
use crate::sys::sync::{AtomicBool, Mutex, Relaxed, SeqCst, advisory, fence, lock};

/// With notes of more keys than this, a restore stores nothing further. That bounds their memory.
const MAX_NOTES: i64 = 1 << 20;
const ONE_WATCH: u64 = 1 << 32;

#[derive(Default)]
pub(super) struct Restores {
    /// How many are running, below the number of [watches](super::write_watch). A write so checks for both with one load.
    running: advisory::AtomicU64,
    /// Made for the first watch.
    stamps: OnceBox<WriteStamps>,
    unread_notes: Stack<KeyHash>,
    /// How many notes there are, read or not. A key that is noted again counts again until that is read.
    notes: advisory::AtomicI64,
    /// Whether every key is superseded, as by `clear`.
    is_all_superseded: AtomicBool,
    read_notes: Mutex<HashSet<KeyHash>>,
}

/// A restore that is running.
pub(crate) struct Restore<'s>(&'s Restores);

impl Restores {
    pub(super) fn begin(&self) -> Restore<'_> {
        let mut read_notes = lock(&self.read_notes);
        if !self.are_restoring() {
            // A write that overlapped the end of the last restore may have left a note.
            self.forget(&mut read_notes);
        }
        self.running.fetch_add(1, Relaxed);
        Restore(self)
    }

    fn are_restoring(&self) -> bool {
        !self.running.load(Relaxed).is_multiple_of(ONE_WATCH)
    }

    pub(super) fn begin_watch(&self) -> &WriteStamps {
        self.running.fetch_add(ONE_WATCH, Relaxed);
        self.stamps()
    }

    pub(super) fn stamps(&self) -> &WriteStamps {
        self.stamps.get_or_init(WriteStamps::new)
    }

    pub(super) fn end_watch(&self) {
        self.running.fetch_sub(ONE_WATCH, Relaxed);
    }

    /// Keeps the restores and watches that are running from storing a key. The caller has not taken its guard yet.
    #[inline(always)]
    pub(super) fn supersede(&self, hash: KeyHash) {
        if self.running.load(Relaxed) > 0 {
            self.note(Some(hash));
        }
    }

    /// As [`Restores::supersede`], for every key.
    pub(super) fn supersede_all(&self) {
        self.note(None);
    }

    #[cold]
    #[inline(never)]
    fn note(&self, hash: Option<KeyHash>) {
        if let Some(stamps) = self.stamps.get() {
            stamps.stamp(hash);
        }
        if !self.are_restoring() {
            return;
        }
        match hash {
            Some(hash) if self.notes.fetch_add(1, Relaxed) < MAX_NOTES => {
                self.unread_notes.push(hash)
            }
            _ => self.is_all_superseded.store(true, Relaxed),
        }
    }

    fn forget(&self, read_notes: &mut HashSet<KeyHash>) {
        drop(self.unread_notes.take_all());
        *read_notes = HashSet::new();
        self.notes.store(0, Relaxed);
        self.is_all_superseded.store(false, Relaxed);
    }
}

impl Restore<'_> {
    /// Whether a key with this hash has been written or removed. The caller has linked its placeholder.
    pub(super) fn is_superseded(&self, hash: KeyHash) -> bool {
        // Pairs with the fence of the guard that a write takes after it has left its note.
        fence(SeqCst);
        let mut read_notes = lock(&self.0.read_notes);
        for noted in self.0.unread_notes.take_all() {
            if !read_notes.insert(noted) {
                self.0.notes.fetch_sub(1, Relaxed);
            }
        }
        self.0.is_all_superseded.load(Relaxed) || read_notes.contains(&hash)
    }
}

impl Drop for Restore<'_> {
    fn drop(&mut self) {
        let mut read_notes = lock(&self.0.read_notes);
        if self.0.running.fetch_sub(1, Relaxed) % ONE_WATCH == 1 {
            self.0.forget(&mut read_notes);
        }
    }
}
