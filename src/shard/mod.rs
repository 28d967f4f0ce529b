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
use crate::node::{Node, Pool, Stamp};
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
    pub(crate) garbage: advisory::AtomicUsize,
    pub(crate) refreshes: advisory::AtomicUsize,
    /// The complement of the wheel's next deadline, so that zero is never. It is always current.
    next_due: advisory::AtomicU64,
}

impl Gauges {
    pub(crate) fn has_timers_due(&self, now: Moment) -> bool {
        Deadline(!self.next_due.load(Relaxed)).has_passed(now)
    }
}

pub(crate) struct State<K, V> {
    pub(crate) rings: Rings,
    pub(crate) wheel: Wheel,
    pub(crate) garbage: Garbage<Node<K, V>>,
    pub(crate) pool: Pool<K, V>,
    /// The hashes of entries that are due for refresh, oldest first.
    pub(crate) refreshes: VecDeque<KeyHash>,
    /// Nodes retired and timers replaced since the last round of chores.
    pub(crate) mess: usize,
    /// The weight of those nodes.
    pub(crate) mess_weight: u64,
    /// How much mess calls for the next round.
    pub(crate) mess_limit: usize,
    serial: u32,
}

impl<K, V> State<K, V> {
    /// A stamp and a timer number that this shard has not given out lately.
    #[inline]
    pub(crate) fn next_serial(&mut self) -> (Stamp, TimerId) {
        self.serial = self.serial.wrapping_add(1);
        (Stamp(self.serial as u16), TimerId(self.serial))
    }

    /// Gives back the room that a burst left unused, and all but `spares` spare nodes.
    pub(crate) fn shrink(&mut self, spares: usize) {
        self.pool.trim(spares);
        self.garbage.shrink();
        self.rings.shrink();
        self.wheel.shrink();
        self.refreshes.shrink_to(2 * self.refreshes.len());
    }
}

impl<K, V> Shard<K, V> {
    fn new(number: usize) -> Self {
        let state = State {
            rings: Rings::default(),
            wheel: Wheel::default(),
            garbage: Garbage::default(),
            pool: Pool::default(),
            refreshes: VecDeque::new(),
            mess: 0,
            mess_weight: 0,
            mess_limit: LEAST_BATCH,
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
        gauges.garbage.store(state.garbage.len(), Relaxed);
        gauges.refreshes.store(state.refreshes.len(), Relaxed);
        self.show_next_due();
    }

    #[inline]
    pub(crate) fn show_next_due(&self) {
        self.shard.gauges.next_due.store(!self.wheel.next_due().0, Relaxed);
    }
}
