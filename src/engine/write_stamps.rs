//! Which keys may have been written since a [watch](super::write_watch) began, in a fixed amount of memory.
//!
//! Each watch has a number, and a write stamps the latest number on its key's stripe.

use crate::sys::hash::KeyHash;
use crate::sys::sync::{AtomicU64, Relaxed, sized};

const STRIPES: usize = sized(1_024, 1);

pub(super) struct WriteStamps {
    latest_watch: AtomicU64,
    /// The latest watch that a write to every key, such as `clear`, has overlapped.
    all: AtomicU64,
    stripes: [AtomicU64; STRIPES],
}

impl WriteStamps {
    pub(super) fn new() -> Self {
        let zero = || AtomicU64::new(0);
        Self { latest_watch: zero(), all: zero(), stripes: std::array::from_fn(|_| zero()) }
    }

    fn stripe(&self, hash: KeyHash) -> &AtomicU64 {
        &self.stripes[hash.0 as usize & (STRIPES - 1)]
    }

    /// Notes a write to one key, or to all of them.
    pub(super) fn stamp(&self, hash: Option<KeyHash>) {
        let stamp = hash.map_or(&self.all, |hash| self.stripe(hash));
        let latest = self.latest_watch.load(Relaxed);
        let _ = stamp.fetch_update(Relaxed, Relaxed, |old| (old < latest).then_some(latest));
    }

    /// Returns the number of a watch that begins now.
    pub(super) fn next_watch(&self) -> u64 {
        self.latest_watch.fetch_add(1, Relaxed) + 1
    }

    /// Whether a key may have been written since a watch began. The caller has begun a load of it. The fence at that
    /// load's start pairs with the one of the guard that a write takes after it has left its stamp.
    pub(super) fn is_written_since(&self, watch: u64, hash: KeyHash) -> bool {
        self.stripe(hash).load(Relaxed).max(self.all.load(Relaxed)) >= watch
    }
}
