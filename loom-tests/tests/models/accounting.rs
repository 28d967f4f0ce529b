//! Shards, tickets, notices and the budget.

use crate::harness::Hashing::Spread;
use crate::harness::*;

fn tickets(cache: &Small) -> usize {
    cache.shard_stats().iter().map(|shard| shard.probation + shard.main).sum()
}

#[test]
fn a_writer_goes_on_when_every_shard_is_taken() {
    model(|| {
        let cache = builder(Spread).shards(1).build();
        race(&cache, |cache| cache.insert(1, 1), |cache| cache.insert(2, 2));
        assert_eq!((tickets(&cache), cache.evict(3)), (2, 2));
    });
}

#[test]
fn two_writers_in_a_full_cache_keep_to_the_limit() {
    model(|| {
        let cache = holding(builder(Spread).shards(1).max_capacity(1).initial_capacity(1), [1]);
        race(&cache, |cache| cache.insert(2, 2), |cache| cache.insert(3, 3));
        cache.run_pending_tasks();
        assert!(matches!(contents(&cache)[..], [] | [(2, 2)] | [(3, 3)]));
    });
}

#[test]
fn nothing_is_evicted_while_everything_fits() {
    model(|| {
        let log = Log::default();
        let cache = holding(builder(Spread).max_capacity(2).on_removal(log.listener()), [1, 2]);
        race(&cache, |cache| cache.invalidate(&1), |cache| cache.insert(1, 9));
        assert!(log.sorted().iter().all(|(_, cause)| *cause != RemovalCause::Evicted));
    });
}

#[test]
fn a_stale_ticket_against_its_key_coming_back() {
    model(|| {
        let cache = holding(builder(Spread), [1]);
        let come_back = |cache: &Small| (cache.invalidate(&1), cache.insert(1, 2)).0;
        let (evicted, removed) = race(&cache, |cache| cache.evict(1), come_back);
        let left = contents(&cache).len();
        assert_eq!(evicted + usize::from(removed) + left, 2);
        assert_eq!(cache.evict(2), left);
    });
}

#[test]
fn one_notice_for_a_value_that_two_threads_take_out() {
    model(|| {
        let log = Log::default();
        let cache = holding(builder(Spread).on_removal(log.listener()), [1]);
        let (inserted, evicted) = race(&cache, |cache| cache.insert(1, 2), |cache| cache.evict(1));
        use RemovalCause::{Evicted, Replaced};
        match inserted {
            Inserted::New => assert_eq!(log.sorted(), [(1, Evicted)]),
            _ => assert_eq!((log.sorted(), evicted), (vec![(1, Replaced), (2, Evicted)], 1)),
        }
    });
}

#[test]
fn the_weight_is_exact_after_racing_overwrites() {
    model(|| {
        let cache = holding(
            builder(Spread).max_capacity(100).weigher(|_, value: &u8| u64::from(*value)),
            [5],
        );
        race(&cache, |cache| cache.insert(5, 2), |cache| cache.insert(5, 9));
        assert_eq!(Some(cache.weight()), cache.peek(&5).map(u64::from));
    });
}

#[test]
fn weight_in_a_stripe_is_counted_when_the_limit_comes_near() {
    model_with(2, || {
        let cache =
            builder(Spread).max_capacity(10).weigher(|_, value: &u8| u64::from(*value)).build();
        race(&cache, |cache| cache.insert(1, 1), |cache| cache.insert(2, 10));
        cache.run_pending_tasks();
        assert!(cache.weight() <= 10);
    });
}

#[test]
fn a_shrink_against_an_insert() {
    model_with(2, || {
        let cache = holding(builder(Spread).max_capacity(10), [1]);
        race(&cache, |cache| cache.insert(2, 2), |cache| cache.set_capacity(1));
        cache.run_pending_tasks();
        assert_eq!(contents(&cache).len(), 1);
    });
}

#[test]
fn pinning_against_eviction() {
    model(|| {
        let cache = holding(builder(Spread), [1]);
        let (pinned, evicted) =
            race(&cache, |cache| cache.set_pinned(&1, true), |cache| cache.evict(1));
        assert_eq!((cache.contains_key(&1), evicted), (pinned, usize::from(!pinned)));
    });
}

#[test]
fn unpinning_against_the_hand_leaves_one_ticket() {
    model(|| {
        let cache = holding(builder(Spread), [1]);
        cache.set_pinned(&1, true);
        let (_, evicted) =
            race(&cache, |cache| cache.set_pinned(&1, false), |cache| cache.evict(1));
        assert!(evicted == 1 || tickets(&cache) == 1);
    });
}
