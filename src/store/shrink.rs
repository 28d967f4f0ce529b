//! Evicting with no insert to make room for: down to the limit, or on demand.

use super::budget::Load;
use super::evict::Purpose;
use super::{Store, Turn};
use crate::reclaim::Scope;

/// How many entries `evict` and a shrink remove in one turn.
const VICTIMS_PER_TURN: usize = 64;

impl<K, V> Store<K, V> {
    pub(crate) fn set_capacity(&self, capacity: u64) {
        let before = self.capacity();
        self.budget.set_capacity(capacity);
        if before.is_none_or(|before| capacity < before) {
            self.index.forget_reservation();
        }
        if before.is_some_and(|before| before.abs_diff(capacity) > before / 8) {
            self.steering.forget(self.view(Scope::Metadata).guard());
        }
        self.shed();
        self.give_back();
    }

    /// Evicts until the limit holds, or until only pinned entries are left.
    pub(super) fn shed(&self) {
        while self.budget.is_over()
            && self.in_turn(|turn| turn.shed(VICTIMS_PER_TURN, Purpose::Drain))
        {}
    }

    pub(crate) fn evict(&self, wanted: usize) -> usize {
        let mut evicted = 0;
        while evicted < wanted {
            let quota = (wanted - evicted).min(VICTIMS_PER_TURN);
            let done = self.in_turn(|turn| turn.drain(quota));
            evicted += done;
            if done < quota {
                break;
            }
        }
        evicted
    }
}

impl<K, V> Turn<'_, '_, K, V> {
    /// Evicts up to `most` entries while the cache is over its limit. Returns whether to go on.
    #[cold]
    #[inline(never)]
    pub(super) fn shed(&mut self, most: usize, purpose: Purpose<'_>) -> bool {
        let budget = &self.store.budget;
        let more = (0..most).all(|_| {
            if !budget.take_excess() {
                return false;
            }
            let freed = self.evict_any(purpose);
            budget.force(Load::UNIT + -freed.map_or(Load::NONE, Load::entry));
            freed.is_some()
        });
        self.publish();
        more
    }

    /// Evicts up to `most` entries, and returns how many.
    fn drain(&mut self, most: usize) -> usize {
        let (budget, stripe) = (&self.store.budget, self.stripe());
        let victims = std::iter::from_fn(|| self.evict_any(Purpose::Drain)).take(most);
        let evicted = victims.map(|freed| budget.credit(-Load::entry(freed), stripe)).count();
        self.publish();
        evicted
    }
}
