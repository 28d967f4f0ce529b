//! Copying the tickets out of every shard's rings, beside the writers that use them.
//!
//! It copies a few tickets under each claim, and so neither holds up a shard nor needs memory for all of them.
//!
//! A busy shard is waited for, since one shard may hold every ticket. A claim spans no user code, so the holder is never
//! the calling thread. But the holder may have stalled, or may not exist in a forked child, so the wait is bounded.

use std::time::Duration;

use super::RawEngine;
use super::node::Ticket;
use super::policy::{ListCursor, Position, Queue};
use super::shard::Shard;
use crate::sys::sync::{sized, thread};

/// About how many tickets are copied under one claim.
const TICKETS_PER_CLAIM: usize = sized(512, 2);
/// How often a busy shard is tried before the reader pauses.
const QUICK_ATTEMPTS: usize = sized(64, 1);
/// A pause lets a writer run that the system has descheduled, which yielding does not ensure.
const PAUSE: Duration = Duration::from_millis(1);
/// A shard counts as stalled once it has been busy for this many pauses in a row.
const PAUSES_UNTIL_STALLED: usize = sized(1_000, 0);

/// Reads the tickets of one cache, any number of times.
pub(super) struct TicketReader<'e> {
    engine: &'e RawEngine,
    has_met_stall: bool,
}

impl<'e> TicketReader<'e> {
    pub(super) fn new(engine: &'e RawEngine) -> Self {
        Self { engine, has_met_stall: false }
    }

    /// Whether a stalled shard has hidden any tickets. The reader does not pause again after that.
    pub(super) fn has_met_stall(&self) -> bool {
        self.has_met_stall
    }

    /// Calls `visit` for each ticket, with no shard claimed. A ticket that moves meanwhile may be seen twice. One that is
    /// stolen, or whose shard has stalled, may be missed.
    pub(super) fn visit(&mut self, visit: &mut dyn FnMut(Ticket, Position)) {
        let engine = self.engine;
        let mut listed = Vec::new();
        for queue in Queue::COLDEST_FIRST {
            for shard in engine.shards.iter() {
                let mut cursor = ListCursor::START;
                // Writers could otherwise keep this going for ever.
                let most_claims = 2 * (engine.adaptive.tickets() / TICKETS_PER_CLAIM) + 4;
                for _ in 0..most_claims {
                    self.retry(|| try_list(shard, queue, &mut cursor, &mut listed));
                    let has_ended = listed.len() < TICKETS_PER_CLAIM;
                    for (ticket, position) in listed.drain(..) {
                        visit(ticket, position);
                    }
                    if has_ended {
                        break;
                    }
                }
            }
        }
    }

    /// Calls `attempt` until it returns true, or its shard counts as stalled.
    fn retry(&mut self, mut attempt: impl FnMut() -> bool) {
        for _ in 0..QUICK_ATTEMPTS {
            if attempt() {
                return;
            }
            thread::yield_now();
        }
        let pauses = if self.has_met_stall { 0 } else { PAUSES_UNTIL_STALLED };
        for _ in 0..pauses {
            std::thread::sleep(PAUSE);
            if attempt() {
                return;
            }
        }
        self.has_met_stall = true;
    }
}

/// Appends the next tickets of a ring to `listed`. Returns false if another thread holds any part of the ring.
fn try_list(
    shard: &Shard,
    queue: Queue,
    cursor: &mut ListCursor,
    listed: &mut Vec<(Ticket, Position)>,
) -> bool {
    let Some(mut claimed) = shard.claim_with_retries() else { return false };
    claimed.try_read_whole_ring(queue, |rings| rings.list(queue, cursor, TICKETS_PER_CLAIM, listed))
}

#[cfg(all(test, not(loom), not(secondhand_steps)))]
mod tests {
    use std::sync::mpsc::{self, RecvTimeoutError};

    use super::*;
    use crate::{Cache, Sweeper};

    type Numbers = Cache<u32, ()>;

    /// Keys 0 to 1,999 from coldest to hottest, in the first of two shards.
    fn two_shards() -> Numbers {
        let cache = Cache::builder().max_capacity(4_000).sweeper(Sweeper::Manual).build();
        std::thread::scope(|scope| {
            scope.spawn(|| drop([cache.engine.shards.claim(), cache.engine.shards.claim()]));
        });
        (0..2_000).for_each(|key| _ = cache.insert(key, ()));
        cache
    }

    fn keys(entries: Vec<(u32, ())>) -> Vec<u32> {
        entries.into_iter().map(|(key, ())| key).collect()
    }

    /// Starts `list` while `claim` is held, and releases that long after the quick attempts have run out.
    fn list_beside<Claim>(claim: Claim, list: impl FnOnce() -> Vec<u32> + Send) -> Vec<u32> {
        let (sender, listed) = mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(move || sender.send(list()));
            assert_eq!(listed.recv_timeout(20 * PAUSE), Err(RecvTimeoutError::Timeout));
            drop(claim);
            listed.recv().unwrap()
        })
    }

    #[test]
    fn a_listing_waits_for_a_busy_shard() {
        let cache = two_shards();
        let claim = || cache.engine.shards.get(0).claim_for_maintenance().unwrap();
        assert_eq!(list_beside(claim(), || keys(cache.hottest(3))), [1_999, 1_998, 1_997]);
        assert_eq!(list_beside(claim(), || keys(cache.coldest(3))), [0, 1, 2]);
    }

    #[test]
    fn a_listing_waits_for_a_thief_in_the_middle_of_a_ring() {
        let cache = two_shards();
        let shard = cache.engine.shards.get(0);
        let claims = Queue::ALL.map(|queue| shard.claim_shared_tickets(queue).unwrap());
        assert_eq!(list_beside(claims, || keys(cache.coldest(2_000))), Vec::from_iter(0..2_000));
    }

    #[cfg(feature = "serde")]
    #[test]
    fn a_save_waits_for_a_busy_shard() {
        let cache = two_shards();
        let claim = cache.engine.shards.get(0).claim_for_maintenance().unwrap();
        let kept = list_beside(claim, || {
            let mut snapshot = Vec::new();
            cache.save(&mut snapshot).unwrap();
            let smaller = Numbers::new(200);
            smaller.restore(&snapshot[..]).unwrap();
            keys(smaller.coldest(200))
        });
        assert_eq!(kept, Vec::from_iter(1_800..2_000));
    }

    #[test]
    fn the_entries_of_a_stalled_shard_are_ranked_by_their_uses() {
        let cache = two_shards();
        (0..3).for_each(|_| _ = cache.get(&7));
        let _stalled = cache.engine.shards.get(0).claim_for_maintenance().unwrap();
        // These go to the other shard, which then has enough tickets to fill the list.
        (2_000..2_010).for_each(|key| _ = cache.insert(key, ()));
        assert_eq!(keys(cache.hottest(1)), [7]);
    }

    #[test]
    fn a_reader_waits_out_only_one_stall() {
        let cache = two_shards();
        let mut reader = TicketReader { engine: &cache.engine, has_met_stall: true };
        let mut attempts = 0;
        reader.retry(|| {
            attempts += 1;
            false
        });
        assert_eq!(attempts, QUICK_ATTEMPTS);
    }
}
