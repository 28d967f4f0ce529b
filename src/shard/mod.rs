//! The single-threaded side of a cache: rings, timers, garbage and spare nodes, in shards.
//!
//! Shards go with threads, not keys. Any shard may hold the ticket of any entry, and no reader
//! touches one. No user code runs while a shard is claimed.

mod claim;
mod set;

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use claim::{Claim, Claimable, Role};
pub(crate) use set::Shards;

use crate::expiry::{Deadline, Moment, TimerId, Wheel};
use crate::hash::KeyHash;
use crate::node::{Node, SharedHandles, Stamp};
use crate::policy::{Fronts, Rings, Steering};
use crate::reclaim::Garbage;
use crate::sync::{Relaxed, advisory, sized};

/// The least mess that calls for a round of chores.
pub(crate) const LEAST_BATCH: usize = sized(32, 3);

const VISIT_TRIES: usize = sized(16, 1);

#[repr(align(128))]
pub(crate) struct Shard<K, V> {
    pub(crate) number: usize,
    state: Claimable<State<K, V>>,
    pub(crate) gauges: Gauges,
}

/// What a shard holds, for those who do not claim it. The counts are shown a batch at a time.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Gauges {
    pub(crate) fronts: Fronts,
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

pub(crate) struct State<K, V> {
    pub(crate) rings: Rings,
    pub(crate) wheel: Wheel,
    pub(crate) garbage: Garbage<Node<K, V>>,
    pub(crate) shared_handles: SharedHandles<K, V>,
    /// The hashes of entries that are due for refresh, oldest first.
    pub(crate) refreshes: VecDeque<KeyHash>,
    /// Nodes retired and timers replaced since the last round of chores.
    pub(crate) mess: usize,

    /// How much mess calls for the next round, and how many values may wait in the garbage.
    pub(crate) mess_limit: usize,
    serial: u32,
}

impl<K, V> State<K, V> {
    /// A stamp and a timer number that this shard has not given out lately.
    #[inline]
    pub(crate) fn next_serial(&mut self) -> (Stamp, TimerId) {
        self.serial = self.serial.wrapping_add(1);
        (Stamp::new(self.serial), TimerId(self.serial))
    }

    /// Gives back the room that a burst left unused.
    pub(crate) fn shrink(&mut self) {
        self.garbage.shrink();
        self.rings.shrink();
        self.wheel.shrink();
        self.refreshes.shrink_to(2 * self.refreshes.len());
    }
}

impl<K, V> Shard<K, V> {
    /// Values that are stored inline take memory until they are reused, so large ones get short batches.
    pub(crate) const LONGEST_BATCH: usize = (128 << 10) / Node::<K, V>::SIZE + 1;

    fn new(number: usize) -> Self {
        let state = State {
            rings: Rings::default(),
            wheel: Wheel::default(),
            garbage: Garbage::default(),
            shared_handles: SharedHandles::default(),
            refreshes: VecDeque::new(),
            mess: 0,

            mess_limit: LEAST_BATCH.min(Self::LONGEST_BATCH),
            // Shards start far apart, so that they seldom give one key the same number.
            serial: (number as u32).wrapping_mul(0x9E37_79B9),
        };
        Self { number, state: Claimable::new(state), gauges: Gauges::default() }
    }

    #[inline(always)]
    fn try_claim(&self, role: Role) -> Result<Claimed<'_, K, V>, Role> {
        self.state.try_claim(role).map(|state| Claimed { shard: self, state })
    }

    /// Claims this shard for a short while, if it is free.
    pub(crate) fn visit(&self) -> Option<Claimed<'_, K, V>> {
        self.try_claim(Role::Visitor).ok()
    }

    /// Claims this shard if it comes free within about the time that a write takes.
    pub(crate) fn visit_soon(&self) -> Option<Claimed<'_, K, V>> {
        (0..VISIT_TRIES).find_map(|_| self.visit())
    }
}

/// A shard that this thread has to itself.
pub(crate) struct Claimed<'s, K, V> {
    pub(crate) shard: &'s Shard<K, V>,
    state: Claim<'s, State<K, V>>,
}

impl<K, V> Deref for Claimed<'_, K, V> {
    type Target = State<K, V>;

    #[inline(always)]
    fn deref(&self) -> &State<K, V> {
        &self.state
    }
}

impl<K, V> DerefMut for Claimed<'_, K, V> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut State<K, V> {
        &mut self.state
    }
}

impl<K, V> Claimed<'_, K, V> {
    /// Brings the gauges and the cache-wide counts up to date.
    #[inline(never)]
    pub(crate) fn publish(&mut self, steering: &Steering) {
        let (state, gauges) = (&mut *self.state, &self.shard.gauges);
        steering.publish(&mut state.rings);
        state.rings.show(&gauges.fronts);
        gauges.timers.store(state.wheel.len(), Relaxed);
        let garbage = state.garbage.counts();
        gauges.undropped.store(garbage.values + garbage.referenced, Relaxed);
        gauges.unfreed.store(garbage.waiting, Relaxed);
        gauges.refreshes.store(state.refreshes.len(), Relaxed);
        self.show_next_due();
    }

    #[inline]
    pub(crate) fn show_next_due(&self) {
        self.shard.gauges.next_due.store(!self.wheel.next_due().0, Relaxed);
    }
}
