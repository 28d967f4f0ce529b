//! Evicting with no new entry to make room for: on request, or because the capacity has been lowered.

use super::EvictionReason;
use crate::engine::RawEngine;
use crate::engine::budget::{Charge, Evictor};
use crate::engine::commit::ShardWriter;
use crate::engine::reclaim::Scope;
use crate::outcome::RemovalCause;

/// How many entries `evict` and a shrink remove under one claim.
const VICTIMS_PER_CLAIM: usize = 64;

impl RawEngine {
    pub(crate) fn set_capacity(&self, capacity: u64) {
        let shrink = self.budget.start_shrink();
        self.store_capacity(capacity);
        self.evict_to_capacity();
        drop(shrink);
        self.release_memory();
    }

    /// The first step of [`RawEngine::set_capacity`], which runs no user code.
    pub(crate) fn store_capacity(&self, capacity: u64) {
        let before = self.budget.capacity();
        self.budget.set_capacity(capacity);
        if before.is_none_or(|before| capacity < before) {
            self.index.forget_reservation();
        }
    }

    /// The other steps, after [`RawEngine::store_capacity`].
    #[cfg(feature = "memory")]
    pub(crate) fn shrink_to_capacity(&self) {
        let shrink = self.budget.start_shrink();
        self.evict_to_capacity();
        drop(shrink);
        self.release_memory();
    }

    fn evict_to_capacity(&self) {
        if self.budget.is_over() {
            self.remove_expired();
        }
        self.evict_too_heavy();
        self.evict_excess(Evictor::Caller);
    }

    /// Evicts the entries that could not fit even alone. In the usual order, they might push out all the others first.
    fn evict_too_heavy(&self) {
        let room = self.budget.room_beside_pinned();
        if room == 0 || !self.budget.is_over() || !self.budget.reset_heaviest_if_above(room) {
            return;
        }
        self.remove_where(
            Scope::Metadata,
            RemovalCause::Evicted,
            &|_, a, b| a.stamp() == b.stamp(),
            &mut |_, found| {
                let weight = found.node().weight();
                let is_too_heavy = weight > room && !found.mark().is_pinned();
                if !is_too_heavy {
                    self.budget.note_weight(weight);
                }
                is_too_heavy
            },
        );
    }

    /// Evicts until the limit holds, or until only pinned entries are left.
    pub(in crate::engine) fn evict_excess(&self, evictor: Evictor) {
        while self.budget.is_over()
            && self.with_writer(|writer, _, _| {
                writer.evict_excess(VICTIMS_PER_CLAIM, EvictionReason::Drain, evictor)
            })
        {}
    }

    pub(crate) fn evict(&self, wanted: usize) -> usize {
        let mut evicted = 0;
        while evicted < wanted {
            let quota = (wanted - evicted).min(VICTIMS_PER_CLAIM);
            let done = self.with_writer(|writer, _, _| writer.drain(quota));
            evicted += done;
            if done < quota {
                break;
            }
        }
        evicted
    }
}

impl ShardWriter<'_, '_> {
    /// Evicts up to `most` entries, and returns how many.
    fn drain(&mut self, most: usize) -> usize {
        let budget = &self.engine.budget;
        let stripe = self.stripe();
        let victims = std::iter::from_fn(|| self.evict_one(EvictionReason::Drain)).take(most);
        let evicted = victims.map(|freed| budget.credit(-Charge::entry(freed), stripe)).count();
        self.publish();
        evicted
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::time::Duration;

    use crate::{Cache, Options, Sweeper};

    #[test]
    fn a_victim_that_has_only_just_expired_counts_as_expired_although_the_writers_time_is_behind() {
        let cache = Cache::builder().sweeper(Sweeper::Manual).record_stats().build();
        let earlier = cache.engine.time.now();
        cache.insert_with(1, (), Options::new().ttl(Duration::from_nanos(1)));
        let written = cache.engine.time.now();
        while cache.engine.time.now() == written {}
        cache.engine.with_writer(|writer, _, _| {
            writer.now = earlier;
            writer.drain(1)
        });
        assert_eq!((cache.stats().expired, cache.stats().evicted), (1, 0));
    }
}
