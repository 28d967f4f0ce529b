//! Stealing old tickets from other shards, so that entries leave in about the order that one ring would give.
//!
//! Once there are two shards, each keeps only the ends of its rings under its own claim. The middle has a claim
//! of its own, which is held only for a moment, so a thread that stalls with a shard hides few tickets.
//!
//! Each ticket notes how many pushes its kind of ring had seen, which gives its age. Without the split, a stalled thread
//! would hide all its tickets, and the others would evict young entries in place of old ones. A batch is 1/32 of all the
//! tickets of its kind, from 8 to 256.

use super::set::Shards;
use super::state::{Claimed, Shard};
use crate::engine::policy::{AdaptiveState, Queue, Rings};

/// How hard a shard looks for tickets when its own ring is empty.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StealEffort {
    /// It believes the other shards' gauges, which lag, and tries each claim once.
    Quick,
    /// It asks every shard, and retries a claim that is taken.
    Thorough,
}

impl Shards {
    /// Readies the next batch of a ring of `own`, which steals tickets from the next shard in turn if they
    /// are much older than its own. If it has none, any shard will do.
    #[inline(never)]
    pub(crate) fn rebalance(
        &self,
        own: &mut Claimed<'_>,
        adaptive: &AdaptiveState,
        queue: Queue,
        effort: StealEffort,
    ) {
        if own.rings.needs_shared_tickets(queue) {
            own.split_again(queue);
        }
        let opened = self.opened();
        let is_empty = own.rings.is_empty(queue);
        let effort = if is_empty { effort } else { StealEffort::Quick };
        for _ in 0..opened {
            let other = self.get(own.rings.neighbour(queue));
            let is_other = other.number != own.shard.number;
            if is_other
                && (effort == StealEffort::Thorough
                    || own.rings.should_steal_from(adaptive, queue, &other.gauges.rings))
                && own.steal(other, adaptive, queue, effort)
            {
                return;
            }
            own.rings.advance_neighbour(queue, opened);
            if is_other && !is_empty {
                return;
            }
        }
    }
}

impl Claimed<'_> {
    /// Runs `work` on all the rings, with the tickets that are shared put back in them.
    pub(crate) fn with_whole_rings<R>(&mut self, work: impl FnOnce(&mut Rings) -> R) -> R {
        self.with_whole_ring(Queue::Cold, |shard| {
            shard.with_whole_ring(Queue::Probation, |shard| {
                shard.with_whole_ring(Queue::Main, |shard| work(&mut shard.rings))
            })
        })
    }

    /// Shares a ring's newly filled runs, takes back tickets for its hand, and learns how many were stolen.
    pub(crate) fn split_again(&mut self, queue: Queue) {
        self.with_whole_ring(queue, |_| ());
    }

    /// Runs `work` while a ring is whole, and then shares its middle again. If another shard is stealing from
    /// the middle just now, `work` has only the two ends.
    pub(crate) fn with_whole_ring<R>(
        &mut self,
        queue: Queue,
        work: impl FnOnce(&mut Self) -> R,
    ) -> R {
        let shard = self.shard;
        let mut shared =
            self.rings.are_split().then(|| shard.claim_shared_tickets(queue)).flatten();
        if let Some(shared) = &mut shared {
            self.rings.join(queue, shared);
        }
        let result = work(self);
        if let Some(shared) = &mut shared {
            self.rings.split(queue, shared);
        }
        result
    }

    /// Runs `read` while a ring is whole. Returns false instead if another shard is stealing from its middle just now.
    pub(crate) fn try_read_whole_ring(&mut self, queue: Queue, read: impl FnOnce(&Rings)) -> bool {
        if !self.rings.are_split() {
            read(&self.rings);
            return true;
        }
        let Some(mut shared) = self.shard.claim_shared_tickets(queue) else { return false };
        self.rings.join(queue, &mut shared);
        read(&self.rings);
        self.rings.split(queue, &mut shared);
        true
    }

    /// Takes a batch of tickets that are older than any of ours, and returns whether there were any.
    fn steal(
        &mut self,
        other: &Shard,
        adaptive: &AdaptiveState,
        queue: Queue,
        effort: StealEffort,
    ) -> bool {
        let claimed = match effort {
            StealEffort::Quick => other.claim_if_idle(),
            StealEffort::Thorough => other.claim_with_retries(),
        };
        match claimed {
            Some(mut other) => {
                let has_stolen = other.with_whole_ring(queue, |other| {
                    self.rings.steal(queue, other.rings.ring_mut(queue))
                });
                other.publish(adaptive);
                has_stolen
            }
            None => other
                .claim_shared_tickets(queue)
                .is_some_and(|mut theirs| self.rings.steal(queue, &mut theirs)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::node::{NodeType, Stamp, Ticket};
    use crate::engine::policy::{Laps, Policy};
    use crate::sys::hash::KeyHash;

    /// Two shards. The first has tickets in main, with the hashes `0..tickets`.
    fn two_shards(tickets: u32) -> (Shards, AdaptiveState) {
        let shards = Shards::new(NodeType::of::<u8, u8>(), 2);
        let adaptive = AdaptiveState::new(Policy::Clock);
        let mut first = shards.claim();
        drop(shards.claim());
        adaptive.set_batches(&mut first.rings, shards.opened(), 0);
        for number in 0..tickets {
            let ticket = Ticket { hash: KeyHash(number), stamp: Stamp::new(0) };
            first.rings.push(&adaptive, ticket, Laps::NONE);
            first.publish(&adaptive);
        }
        drop(first);
        (shards, adaptive)
    }

    /// The hashes of the next tickets that the hand of `own` would meet.
    fn pop(
        shards: &Shards,
        own: &mut Claimed<'_>,
        adaptive: &AdaptiveState,
        most: usize,
    ) -> Vec<u32> {
        let next = || {
            if own.rings.is_rebalance_due(Queue::Main) || own.rings.is_empty(Queue::Main) {
                shards.rebalance(own, adaptive, Queue::Main, StealEffort::Thorough);
            }
            own.rings.pop(Queue::Main).map(|noted| noted.ticket.hash.0)
        };
        std::iter::from_fn(next).take(most).collect()
    }

    #[cfg(not(loom))]
    #[test]
    fn a_stalled_shard_hides_only_the_ends_of_its_ring() {
        let (shards, adaptive) = two_shards(1_000);
        let [mut stalled, mut thief] =
            [0, 1].map(|n| shards.get(n).claim_for_maintenance().unwrap());
        let stolen = pop(&shards, &mut thief, &adaptive, usize::MAX);
        assert!(stolen.len() > 900 && stolen.is_sorted(), "{stolen:?}");

        let kept = pop(&shards, &mut stalled, &adaptive, usize::MAX);
        assert_eq!(kept, Vec::from_iter((0..1_000).filter(|number| !stolen.contains(number))));
    }

    #[cfg(loom)]
    #[test]
    fn a_thief_and_an_owner_take_each_ticket_once() {
        crate::sys::sync::model(3, || {
            let shared = std::sync::Arc::new(two_shards(10));
            let ((shards, adaptive), theirs) = (&*shared, std::sync::Arc::clone(&shared));
            let mut owner = shards.get(0).claim_for_maintenance().unwrap();
            let thief = loom::thread::spawn(move || {
                let (shards, adaptive) = &*theirs;
                let mut own = crate::engine::shard::IfBusy::Wait.claim(shards.get(1)).unwrap();
                pop(shards, &mut own, adaptive, 3)
            });
            let mut taken = pop(shards, &mut owner, adaptive, 3);
            taken.extend(thief.join().unwrap());
            taken.extend(pop(shards, &mut owner, adaptive, usize::MAX));
            taken.sort_unstable();
            assert_eq!(taken, Vec::from_iter(0..10));
        });
    }
}
