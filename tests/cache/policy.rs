//! Which entries stay.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use foldhash::fast::FixedState;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Builder, Cache, Policy, Sweeper};

use crate::support::{Log, on_threads};

/// Gets each key, inserts it on a miss, and returns the share that hit.
fn replay(cache: &Cache<u64, (), impl BuildHasher>, keys: impl Iterator<Item = u64>) -> f64 {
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
fn writes_that_nobody_reads_do_not_flush_the_hot_keys_however_rare_reads_become() {
    for writes_per_read in [300, u64::MAX] {
        let cache = repeatable(1_000).build();
        replay(&cache, laps(0..800, 4));
        for key in 10_000..110_000 {
            cache.insert(key, ());
            if key % writes_per_read == 0 {
                cache.get(&(key % 800));
            }
        }
        assert!(replay(&cache, 0..800) > 0.95);
    }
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

/// A cache whose every run makes the same choices.
fn repeatable(capacity: u64) -> Builder<u64, (), FixedState> {
    Cache::builder().max_capacity(capacity).sweeper(Sweeper::Manual).hasher(FixedState::default())
}

#[test]
fn keys_that_are_written_once_and_read_once_later_are_kept_until_then() {
    for lag in [50, 500, 2_000, 4_500] {
        let cache = repeatable(10_000).build();
        let hits = (0..100_000 + lag).filter(|&key| {
            cache.insert(key, ());
            key >= lag && cache.get(&(key - lag)).is_some()
        });
        let hits = hits.count();
        assert!(hits > 90_000, "{hits} hits at a lag of {lag}");
    }
}

#[test]
fn polling_for_evicted_keys_moves_the_policy_no_more_than_one_miss_of_each() {
    let [never, once, often] = [0, 1, 100].map(|polls| {
        let cache = repeatable(1_000).build();
        replay(&cache, 0..1_500);
        laps(1_300..1_400, polls).for_each(|key| _ = cache.get(&key));
        replay(&cache, 2_000..4_000);
        cache.shard_stats()[0].probation
    });
    assert!(never < once && once == often && often < 700, "{never}, {once}, {often}");
}

/// The share of reads that hit among 700 keys of weight 1,000, while values that are never read arrive.
fn hot_hits_beside(one_off_weight: u64, builder: Builder<u64, (), FixedState>) -> f64 {
    let cache =
        builder.weigher(move |key, _| if *key < 700 { 1_000 } else { one_off_weight }).build();
    let mut rng = StdRng::seed_from_u64(1);
    replay(&cache, 0..700);
    let rounds = (1_000..1_500).map(|one_off| {
        cache.insert(one_off, ());
        replay(&cache, (0..100).map(|_| rng.random_range(0..700)))
    });
    rounds.sum::<f64>() / 500.0
}

#[test]
fn heavy_values_that_are_never_read_cost_the_hot_keys_only_their_room() {
    for (weight, least) in [(20_000, 0.95), (200_000, 0.95), (500_000, 0.65)] {
        let hits = hot_hits_beside(weight, repeatable(1_000_000));
        assert!(hits > least, "{hits} beside values of weight {weight}");
    }
    assert_eq!(hot_hits_beside(500_000, repeatable(1_000_000).max_entry_weight(499_999)), 1.0);
}

#[test]
fn a_heavy_value_that_is_read_often_stays() {
    let cache = repeatable(100_000).weigher(|key, _| if *key == 0 { 30_000 } else { 100 }).build();
    replay(&cache, 1..2_000);
    assert!(replay(&cache, (2_000..12_000).flat_map(|key| [0, key])) > 0.49);
}

#[test]
fn hottest_and_coldest_of_any_number_are_the_ends_of_the_whole_order() {
    let cache = repeatable(3_000).build();
    replay(&cache, (0..20_000u64).map(|step| step * step % 9_001));
    let pinned = cache.coldest(1)[0].0;
    cache.set_pinned(&pinned, true);
    cache.invalidate(&cache.hottest(2)[1].0);
    let all = cache.coldest(usize::MAX);
    assert_eq!((all.len(), all[2_998].0), (2_999, pinned));
    for count in [0, 1, 2, 100, 2_998, 2_999, 3_000] {
        assert!(cache.coldest(count).iter().eq(all.iter().take(count)), "{count}");
        assert!(cache.hottest(count).iter().eq(all.iter().rev().take(count)), "{count}");
    }
}

#[test]
fn hottest_lists_each_key_once_beside_a_writer() {
    let cache = repeatable(5_000).build();
    replay(&cache, laps(0..5_000, 2));
    let is_done = AtomicBool::new(false);
    on_threads(2, |thread| {
        if thread == 0 {
            let keys = (0u64..).map(|step| step.wrapping_mul(step) % 9_001);
            replay(&cache, keys.take_while(|_| !is_done.load(SeqCst)));
            return;
        }
        let lists = [(); 20].map(|()| cache.hottest(2_000));
        is_done.store(true, SeqCst);
        for list in lists {
            assert_eq!(HashSet::<(u64, ())>::from_iter(list).len(), 2_000);
        }
    });
}
