//! One budget.

use secondhand::{Cache, Inserted, ManualClock, Options, Policy, RemovalCause, Sweeper};

use crate::support::{Log, manual, ms};

fn weighed_by_value(capacity: u64) -> Cache<u64, u64> {
    Cache::builder().max_capacity(capacity).shards(64).weigher(|_, weight: &u64| *weight).build()
}

#[test]
fn n_entries_fit_in_capacity_n_and_one_more_evicts_one() {
    for policy in [Policy::Adaptive, Policy::Clock] {
        for capacity in [1, 2, 3, 63, 64, 1_000, 20_000] {
            let cache = Cache::builder().max_capacity(capacity).policy(policy).build();
            (0..capacity).for_each(|key| _ = cache.insert(key, ()));
            assert!((0..capacity).all(|key| cache.contains_key(&key)));
            for key in capacity..2 * capacity {
                cache.insert(key, ());
                assert!(cache.contains_key(&key), "an insert evicted its own entry");
                assert_eq!(cache.len() as u64, capacity);
            }
            assert_eq!(cache.iter().count() as u64, capacity);
        }
    }
}

#[test]
fn a_value_heavier_than_the_cache_is_refused_and_takes_the_old_one_with_it() {
    let log = Log::new();
    let cache = Cache::builder()
        .max_capacity(1_000)
        .shards(64)
        .weigher(|_, weight: &u64| *weight)
        .on_removal(log.listener())
        .build();
    cache.insert(0, 5);
    assert_eq!(cache.insert(1, 600), Inserted::New);
    assert_eq!(cache.insert(1, 1_001), Inserted::TooHeavy);
    assert_eq!((cache.get(&1), cache.weight()), (None, 5));
    assert_eq!(log.take(), [(1, 600, RemovalCause::Replaced)]);
}

#[test]
fn an_entry_as_heavy_as_the_cache_fits() {
    let cache = weighed_by_value(1_000);
    (0..1_000).for_each(|key| _ = cache.insert(key, 1));
    assert_eq!(cache.insert(0, 1_000), Inserted::Replaced);
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(0, 1_000)]);
    cache.insert(1, 1);
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, 1)]);
}

#[test]
fn eviction_stops_as_soon_as_the_entry_fits() {
    let cache = weighed_by_value(100);
    (0..10).for_each(|key| _ = cache.insert(key, 10));
    cache.insert(10, 25);
    assert_eq!((cache.len(), cache.weight()), (8, 95));
    cache.insert(11, 5);
    assert_eq!((cache.len(), cache.weight()), (9, 100));
}

#[test]
fn only_capacity_zero_misses_and_each_bound_holds() {
    for capacity in 0..=2 {
        let cache = Cache::new(capacity);
        assert_eq!(cache.insert(1, ()).is_stored(), capacity > 0);
        assert_eq!(cache.get(&1).is_some(), capacity > 0);
    }
    let cache = Cache::new(0);
    for capacity in [10, 0, 1_000, 3, 0] {
        cache.set_capacity(capacity);
        assert!(cache.len() as u64 <= capacity);
        (0..2_000).for_each(|key| _ = cache.insert(key, ()));
        assert_eq!((cache.len() as u64, cache.capacity()), (capacity, Some(capacity)));
    }
}

#[test]
fn a_million_values_of_weight_zero_are_bounded() {
    let cache = weighed_by_value(100);
    (0..1_000_000).for_each(|key| _ = cache.insert(key, 0));
    assert_eq!((cache.len(), cache.weight()), (100, 100));
}

#[test]
fn the_largest_weights_do_not_overflow() {
    let cache = weighed_by_value(u64::MAX);
    for key in 0..10 {
        assert_eq!(cache.insert(key, u64::MAX), Inserted::New);
        assert_eq!((cache.len(), cache.weight()), (1, u64::MAX));
    }
    cache.insert(10, u64::MAX / 2);
    cache.insert(11, u64::MAX / 2 + 1);
    assert_eq!((cache.len(), cache.weight()), (2, u64::MAX));

    let unbounded = Cache::unbounded();
    (0..4).for_each(|key| {
        _ = unbounded.insert_with(key, (), Options::new().weight(u64::MAX).pinned())
    });
    assert_eq!((unbounded.len(), unbounded.weight()), (4, u64::MAX));
    unbounded.clear();
    assert_eq!(unbounded.weight(), 0);
}

#[test]
fn evict_takes_as_many_as_it_can() {
    let cache = Cache::builder().sweeper(Sweeper::Manual).build();
    (0..500).for_each(|key| _ = cache.insert(key, ()));
    assert_eq!((cache.evict(0), cache.evict(200), cache.len()), (0, 200, 300));
    assert_eq!((cache.evict(usize::MAX), cache.len()), (300, 0));
}

#[test]
fn a_value_above_the_greatest_entry_weight_is_refused_and_evicts_nothing() {
    let builder = Cache::builder().max_capacity(10).max_entry_weight(4);
    let cache = builder.weigher(|_: &u64, weight: &u64| *weight).build();
    assert_eq!([1, 2].map(|key| cache.insert(key, 4)), [Inserted::New; 2]);
    assert_eq!(cache.insert(3, 5), Inserted::TooHeavy);
    assert_eq!(cache.get_or_insert_with(&3, || 5), 5);
    assert_eq!([1, 2, 3].map(|key| cache.get(&key)), [Some(4), Some(4), None]);
    assert_eq!(cache.insert(1, 5), Inserted::TooHeavy);
    assert_eq!((cache.get(&1), cache.weight()), (None, 4));

    let builder = secondhand::Map::builder().max_entry_weight(4);
    let map = builder.weigher(|_: &u64, weight: &u64| *weight).build();
    [(1, 4), (2, 5), (3, 4)].into_iter().for_each(|(key, weight)| _ = map.insert(key, weight));
    *map.get_mut(&3).unwrap() += 1;
    assert_eq!([1, 2, 3].map(|key| map.contains_key(&key)), [true, false, false]);
}

#[test]
fn a_lowered_capacity_evicts_what_cannot_fit_before_anything_else() {
    // The heavy entry is alone too heavy, or is too heavy beside a pinned one.
    for (pinned, heavy) in [(1, 600_000), (90_000, 450_000)] {
        let cache =
            Cache::builder().max_capacity(2_000_000).weigher(|_, weight: &u64| *weight).build();
        cache.insert_with(1_000, pinned, Options::new().pinned());
        (0..100).for_each(|key| _ = cache.insert(key, 4_000));
        cache.insert(100, 1);
        cache.insert(100, heavy);
        cache.set_capacity(500_000);
        assert_eq!((cache.len(), cache.contains_key(&100)), (101, false));

        // What it learnt of the other weights on the way still holds.
        cache.set_pinned(&1_000, false);
        cache.insert(1_000, 1);
        cache.insert(200, 1);
        cache.set_capacity(3_000);
        assert_eq!(cache.weight(), 2);
    }
}

#[test]
fn a_lowered_capacity_removes_an_expired_pin_before_a_live_entry() {
    let clock = ManualClock::new();
    let cache = manual(&clock).max_capacity(1_000).build();
    let options = Options::new();
    cache.insert_with(1, (), options.weight(400).pinned().ttl(ms(1)));
    cache.insert_with(2, (), options.weight(300));
    clock.advance(ms(1));
    cache.set_capacity(500);
    assert!(cache.contains_key(&2));
}
