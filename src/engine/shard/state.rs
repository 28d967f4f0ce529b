//! One shard: what its holder may change, and what others can see of it.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use crate::engine::claim::{Claim, Claimable, Role};
use crate::engine::node::{NodeType, Priority, SharedHandles, Stamp, Unlinked};
use crate::engine::policy::{AdaptiveState, Queue, Ring, RingGauges, Rings};
use crate::engine::reclaim::{Garbage, Retired, Urgency};
use crate::engine::wheel::{TimerId, Wheel};
use crate::outcome::RemovalCause;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Relaxed, advisory, sized, thread};
use crate::sys::time::{Deadline, Moment};

/// The fewest retired nodes and replaced timers that call for a round of maintenance.
pub(crate) const LEAST_BATCH: usize = sized(32, 3);

/// Values that are stored inline take memory until they are reused, so large ones get short batches.
pub(crate) fn longest_batch(ty: &NodeType) -> usize {
    (128 << 10) / ty.size() + 1
}

const CLAIM_TRIES: usize = sized(16, 1);

#[repr(align(128))]
pub(crate) struct Shard {
    pub(crate) number: usize,
    state: Claimable<ShardState>,
    pub(crate) gauges: Gauges,
    /// All but the ends of each ring, where other shards can steal them while this one is claimed.
    shared_tickets: [Claimable<Ring>; Queue::COUNT],
}

/// Counts of what a shard holds, which other threads read without claiming it. They are published once a batch, so they
/// lag.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Gauges {
    pub(crate) rings: RingGauges,
    pub(crate) timers: advisory::AtomicUsize,
    /// Nodes with values that the cache or a `Ref` has yet to drop.
    pub(crate) undropped: advisory::AtomicUsize,
    /// Nodes with nothing left to drop, whose memory a reader may still be using.
    pub(crate) unfreed: advisory::AtomicUsize,
    pub(crate) has_backlog: advisory::AtomicBool,
    pub(crate) refreshes: advisory::AtomicUsize,
    /// The complement of the wheel's next deadline, so that zero is never. It is always current.
    next_due: advisory::AtomicU64,
}

impl Gauges {
    pub(crate) fn retired(&self) -> usize {
        self.undropped.load(Relaxed) + self.unfreed.load(Relaxed)
    }

    pub(crate) fn has_timers_due(&self, now: Moment) -> bool {
        Deadline(!self.next_due.load(Relaxed)).has_passed(now)
    }
}

/// The nodes that an operation has taken out, and has yet to run user code for.
#[derive(Default)]
pub(crate) struct RemovedNodes {
    pub(crate) notices: Vec<(Unlinked, RemovalCause)>,
    /// Those that need no notice, and that are not left to wait in the garbage.
    pub(crate) values: Vec<Retired>,
    pub(crate) urgency: Urgency,
}

pub(crate) struct ShardState {
    pub(crate) rings: Rings,
    pub(crate) wheel: Wheel,
    pub(crate) garbage: Garbage,
    pub(crate) shared_handles: SharedHandles,
    /// Empty, and kept so that a write with a listener need not allocate.
    pub(crate) spare_removed: Option<Box<RemovedNodes>>,
    /// The hashes of entries that are due for refresh, oldest first, in a queue for each priority.
    pub(crate) refreshes: [VecDeque<KeyHash>; Priority::HIGHEST_FIRST.len()],
    /// Nodes retired and timers replaced since the last round of maintenance.
    pub(crate) retired: usize,
    /// How many of those call for the next round, and how many values may wait in the garbage.
    pub(crate) batch_len: usize,
    /// When a writer that needs room next looks for expired entries in other shards.
    pub(crate) next_expiry_search: Deadline,
    pub(crate) prefetches_victims: bool,
    serial: u32,
    last_timer: u32,
}

impl ShardState {
    /// A stamp that this shard has not given out lately.
    #[inline]
    pub(crate) fn next_stamp(&mut self) -> Stamp {
        self.serial = self.serial.wrapping_add(1);
        Stamp::new(self.serial)
    }

    /// Likewise a timer number, which is never [`TimerId::NONE`].
    #[inline]
    pub(crate) fn next_timer(&mut self) -> TimerId {
        self.last_timer = self.last_timer.wrapping_add(1).max(1);
        TimerId(self.last_timer)
    }
}

impl Shard {
    pub(super) fn new(ty: &'static NodeType, number: usize) -> Self {
        // Shards start far apart, so that they seldom give one key the same number.
        let serial = (number as u32).wrapping_mul(0x9E37_79B9);
        let state = ShardState {
            rings: Rings::default(),
            wheel: Wheel::default(),
            garbage: Garbage::new(ty),
            spare_removed: None,
            shared_handles: SharedHandles::default(),
            refreshes: Default::default(),
            retired: 0,
            batch_len: LEAST_BATCH.min(longest_batch(ty)),
            next_expiry_search: Deadline::PASSED,
            prefetches_victims: false,
            serial,
            last_timer: serial,
        };
        let shared_tickets = Queue::ALL.map(|_| Claimable::new(Ring::default()));
        Self { number, state: Claimable::new(state), gauges: Gauges::default(), shared_tickets }
    }

    #[inline]
    pub(super) fn try_claim(&self, role: Role) -> Result<Claimed<'_>, Role> {
        self.state.try_claim(role).map(|state| Claimed { shard: self, state })
    }

    /// Claims this shard if it is free. A writer that collides with this claim does not change its usual shard.
    pub(crate) fn claim_for_maintenance(&self) -> Option<Claimed<'_>> {
        self.try_claim(Role::Maintenance).ok()
    }

    /// As [`Shard::claim_for_maintenance`], for a shard that is often in use.
    pub(super) fn claim_if_idle(&self) -> Option<Claimed<'_>> {
        self.state.seems_free().then(|| self.claim_for_maintenance())?
    }

    pub(crate) fn claim_shared_tickets(&self, queue: Queue) -> Option<Claim<'_, Ring>> {
        self.shared_tickets[queue as usize].try_claim(Role::Maintenance).ok()
    }

    /// Claims this shard if it comes free within about the time that a write takes.
    pub(crate) fn claim_with_retries(&self) -> Option<Claimed<'_>> {
        (0..CLAIM_TRIES).find_map(|_| self.claim_for_maintenance())
    }
}

/// What to do about a shard that is claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfBusy {
    /// Try for a moment, and then go on without it.
    Skip,
    /// A claim spans no user code, so it is never this thread's, and it ends soon.
    Wait,
}

impl IfBusy {
    pub(crate) fn claim(self, shard: &Shard) -> Option<Claimed<'_>> {
        loop {
            let claimed = shard.claim_with_retries();
            if claimed.is_some() || !self.waits() {
                return claimed;
            }
        }
    }

    /// Returns whether to try again, and if so first lets other threads run.
    pub(crate) fn waits(self) -> bool {
        if self == Self::Wait {
            thread::yield_now();
        }
        self == Self::Wait
    }
}

/// A shard that this thread has to itself.
pub(crate) struct Claimed<'s> {
    pub(crate) shard: &'s Shard,
    state: Claim<'s, ShardState>,
}

impl Deref for Claimed<'_> {
    type Target = ShardState;

    #[inline]
    fn deref(&self) -> &ShardState {
        &self.state
    }
}

impl DerefMut for Claimed<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut ShardState {
        &mut self.state
    }
}

impl Claimed<'_> {
    /// Gives back the room that a burst left unused.
    pub(crate) fn shrink(&mut self) {
        self.with_whole_rings(Rings::shrink);
        let state = &mut *self.state;
        state.spare_removed = None;
        state.garbage.shrink();
        state.wheel.shrink();
        state.refreshes.iter_mut().for_each(|queue| queue.shrink_to(2 * queue.len()));
    }

    /// Brings the gauges and the cache-wide counts up to date.
    #[inline(never)]
    pub(crate) fn publish(&mut self, adaptive: &AdaptiveState) {
        for queue in Queue::ALL {
            if self.rings.has_tickets_to_share(queue) {
                self.split_again(queue);
            }
        }
        let state = &mut *self.state;
        let gauges = &self.shard.gauges;
        adaptive.publish(&mut state.rings);
        state.rings.publish_to(&gauges.rings);
        gauges.timers.store(state.wheel.len(), Relaxed);
        let garbage = state.garbage.counts();
        gauges.undropped.store(garbage.values + garbage.referenced, Relaxed);
        gauges.unfreed.store(garbage.waiting, Relaxed);
        gauges.refreshes.store(state.refreshes.iter().map(VecDeque::len).sum(), Relaxed);
        self.publish_next_due();
    }

    #[inline]
    pub(crate) fn publish_next_due(&self) {
        self.shard.gauges.next_due.store(!self.wheel.next_due().0, Relaxed);
    }
}
