//! A cache's shards, and how a writer gets one without waiting.
//!
//! Shards are opened as writers collide. When all are claimed a writer opens another, even beyond the configured
//! number, so that it can always make progress. Shards stay until the cache is dropped.
//!
//! Until a cache has had two writers at once, a write gives the sweeper a moment to release the only shard, which keeps the
//! order of eviction exact. After one such wait has timed out, no write waits again.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use super::state::{Claimed, Shard};
use crate::engine::claim::Role;
use crate::engine::node::NodeType;
use crate::sys::memory::LazyArray;
use crate::sys::sync::{AcqRel, Acquire, AtomicUsize, IS_CHECKED, per_thread, thread};

const LONGEST_WAIT: Duration = Duration::from_millis(2);

per_thread! {
    /// The number of the shard that this thread wrote to last, in whichever cache.
    static USUAL: Cell<usize> = Cell::new(0);
}

pub(crate) struct Shards {
    /// At least 1. A shard below this is built by whoever first asks for it.
    opened: CachePadded<AtomicUsize>,
    configured: usize,
    ty: &'static NodeType,
    shards: LazyArray<Shard>,
}

impl Shards {
    pub(crate) fn new(ty: &'static NodeType, configured: usize) -> Self {
        Self { opened: AtomicUsize::new(1).into(), configured, ty, shards: LazyArray::default() }
    }

    pub(crate) fn configured(&self) -> usize {
        self.configured
    }

    #[inline]
    pub(crate) fn opened(&self) -> usize {
        // Acquire: pairs with the exchange in `open`, and so with any `iter` before that.
        self.opened.load(Acquire)
    }

    pub(crate) fn get(&self, number: usize) -> &Shard {
        self.shards.cell(number).get_or_init(|| Shard::new(self.ty, number))
    }

    /// The open shards. Whoever opens one that is missed here sees what the caller did before.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Shard> {
        // AcqRel: pairs with the same in `open`.
        (0..self.opened.fetch_add(0, AcqRel)).map(|number| self.get(number))
    }

    /// As [`Shards::iter`], for a caller that can do without that guarantee. It writes nothing.
    pub(crate) fn iter_relaxed(&self) -> impl Iterator<Item = &Shard> {
        (0..self.opened()).map(|number| self.get(number))
    }

    /// Claims this thread's usual shard, or else another.
    #[inline(always)]
    pub(crate) fn claim(&self) -> Claimed<'_> {
        let usual = USUAL.try_with(Cell::get).unwrap_or(0);
        let shard = self.shards.get_quickly(usual).unwrap_or_else(|| self.nearest_to(usual));
        shard
            .try_claim(Role::Writer)
            .unwrap_or_else(|holder| self.claim_other(shard.number, holder))
    }

    #[inline(never)]
    fn nearest_to(&self, number: usize) -> &Shard {
        self.get(number % self.opened())
    }

    #[cold]
    #[inline(never)]
    fn claim_other(&self, taken: usize, holder: Role) -> Claimed<'_> {
        let mut opened = self.opened();
        if (holder, opened) == (Role::Maintenance, 1)
            && let Some(claimed) = self.wait_for_maintenance()
        {
            return claimed;
        }
        if holder == Role::Writer && opened < self.configured {
            opened = self.open(opened);
        }
        let claimed = loop {
            // Newest first, so that a shard which was just opened is the one that is taken.
            let mut others = (taken + 1..opened).rev().chain((0..=taken).rev());
            match others.find_map(|number| self.get(number).try_claim(holder).ok()) {
                Some(claimed) => break claimed,
                None => opened = self.open(opened),
            }
        };
        if holder == Role::Writer {
            let _ = USUAL.try_with(|usual| usual.set(claimed.shard.number));
        }
        claimed
    }

    /// Gives maintenance of the only shard a moment to end, so that a lone writer keeps one exact
    /// order of eviction. If that fails a second shard is opened, so it fails once at most.
    fn wait_for_maintenance(&self) -> Option<Claimed<'_>> {
        let start = Instant::now();
        while !IS_CHECKED && start.elapsed() < LONGEST_WAIT {
            match self.get(0).try_claim(Role::Writer) {
                Err(Role::Maintenance) => thread::yield_now(),
                other => return other.ok(),
            }
        }
        None
    }

    /// Opens one more shard than `opened`, unless someone else has. Returns how many are open.
    fn open(&self, opened: usize) -> usize {
        // AcqRel: pairs with the same in `iter`.
        self.opened
            .compare_exchange(opened, opened + 1, AcqRel, Acquire)
            .map_or_else(|more| more, |_| opened + 1)
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::Shards;
    use crate::sys::sync::{AtomicBool, Relaxed, model};

    #[test]
    fn whoever_opens_a_shard_that_a_sweep_misses_sees_its_start() {
        model(3, || {
            let shared = Arc::new((
                Shards::new(crate::engine::node::NodeType::of::<u8, u8>(), 2),
                AtomicBool::new(false),
            ));
            let ((shards, has_started), theirs) = (&*shared, Arc::clone(&shared));
            let sweep = loom::thread::spawn(move || {
                theirs.1.store(true, Relaxed);
                theirs.0.iter().size_hint().0
            });
            shards.open(1);
            let is_seen = has_started.load(Relaxed);
            assert!(sweep.join().unwrap() == 2 || is_seen);
        });
    }
}
