//! Which entries stay.

use secondhand::{Cache, Policy, Sweeper};

use crate::support::{Log, on_threads};

/// Gets each key, inserts it on a miss, and returns the share that hit.
fn replay(cache: &Cache<u64, ()>, keys: impl Iterator<Item = u64>) -> f64 {
    let (mut hits, mut requests) = (0, 0);
    for key in keys {
        requests += 1;
        match cache.get(&key) {
            Some(()) => hits += 1,
            None => _ = cache.insert(key, ()),
        }
    }
    f64::from(hits) / f64::from(requests)
}

fn laps(keys: std::ops::Range<u64>, laps: usize) -> impl Iterator<Item = u64> {
    std::iter::repeat_n(keys, laps).flatten()
}

#[test]
fn plain_clock_evicts_in_insertion_order_with_a_second_chance() {
    let log = Log::new();
    let cache = Cache::builder()
        .sweeper(Sweeper::Manual)
        .max_capacity(4)
        .policy(Policy::Clock)
        .on_removal(log.listener())
        .build();
    (0..4).for_each(|key| _ = cache.insert(key, ()));
    cache.get(&0);
    assert!(cache.peek(&1).is_some());
    (4..9).for_each(|key| _ = cache.insert(key, ()));
    assert_eq!(Vec::from_iter(log.take().iter().map(|notice| notice.0)), [1, 2, 3, 0, 4]);
}

#[test]
fn coldest_lists_what_evict_takes_and_hottest_is_its_reverse() {
    for policy in [Policy::Adaptive, Policy::Clock] {
        let log = Log::new();
        let cache = Cache::builder()
            .sweeper(Sweeper::Manual)
            .max_capacity(300)
            .policy(policy)
            .on_removal(log.listener())
            .build();
        replay(&cache, (0..5_000u64).map(|step| step * step % 701));
        let (coldest, mut hottest) = (cache.coldest(usize::MAX), cache.hottest(300));
        hottest.reverse();
        assert_eq!(coldest, hottest);
        assert_eq!(cache.coldest(7), coldest[..7]);

        log.take();
        (0..300).for_each(|_| assert_eq!(cache.evict(1), 1));
        assert_eq!(Vec::from_iter(log.take().iter().map(|notice| (notice.0, ()))), coldest);
    }
}

#[test]
fn a_scan_does_not_flush_the_hot_keys() {
    let cache = Cache::new(1_000);
    replay(&cache, laps(0..800, 4));
    replay(&cache, 10_000..60_000);
    assert!(replay(&cache, 0..800) > 0.95);
}

#[test]
fn a_loop_larger_than_the_cache_still_hits() {
    assert!(replay(&Cache::new(500), laps(0..1_000, 30)) > 0.4);
}

#[test]
fn a_new_key_is_readable_among_hot_ones_and_a_new_working_set_takes_over() {
    for policy in [Policy::Adaptive, Policy::Clock] {
        let cache = Cache::builder().max_capacity(1_000).policy(policy).build();
        replay(&cache, laps(0..1_000, 10));
        cache.insert(5_000, ());
        assert_eq!(cache.get(&5_000), Some(()));
        replay(&cache, laps(10_000..10_900, 10));
        assert!(replay(&cache, 10_000..10_900) > 0.95);
    }
}

#[test]
fn entries_left_in_other_shards_make_way_for_a_new_working_set() {
    let cache = Cache::builder().max_capacity(2_000).shards(8).sweeper(Sweeper::Manual).build();
    on_threads(8, |thread| _ = replay(&cache, laps(thread * 1_000..thread * 1_000 + 500, 100)));
    replay(&cache, laps(100_000..101_800, 20));
    assert!(replay(&cache, 100_000..101_800) > 0.95);
}
