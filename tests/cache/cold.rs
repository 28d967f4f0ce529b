//! Calls through a cold handle leave the other entries in place.

use std::convert::Infallible;
use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::fast::FixedState;
use secondhand::{Cache, Lookup, ManualClock, Op, Options, Policy};

use crate::support::{manual, ms, on_threads};

type Blocks = Cache<u64, u64>;

const SCANNED: Range<u64> = 10_000..16_000;

fn fill(cache: &Cache<u64, u64, impl BuildHasher>, keys: Range<u64>) {
    for key in keys {
        cache.insert(key, key);
    }
}

fn count_present(cache: &Cache<u64, u64, impl BuildHasher>, keys: Range<u64>) -> usize {
    keys.filter(|key| cache.contains_key(key)).count()
}

fn load_all(cache: &Blocks, keys: Range<u64>, loaded: &mut usize) {
    let keys = Vec::from_iter(keys);
    let load = |missing: Vec<u64>| {
        *loaded += missing.len();
        Ok::<_, Infallible>(missing.into_iter().map(|key| (key, key)))
    };
    assert_eq!(cache.get_all_or_load(&keys, load).unwrap().len(), keys.len());
}

#[test]
fn a_scan_that_reads_ahead_keeps_the_hot_blocks_and_loads_each_of_its_own_once() {
    for policy in [Policy::Adaptive, Policy::Clock] {
        for window in [4, 50] {
            let cache: Blocks = Cache::builder().max_capacity(2_000).policy(policy).build();
            load_all(&cache, 0..1_000, &mut 0);
            let scan = cache.cold();
            let mut loaded = 0;
            for first in SCANNED {
                load_all(&scan, first..first + window, &mut loaded);
            }
            assert_eq!(count_present(&cache, 0..1_000), 1_000);
            assert_eq!(loaded, SCANNED.count() + window as usize - 1);
        }
    }
}

#[test]
fn every_way_to_store_and_read_is_cold_through_a_cold_handle() {
    let ways: [fn(&Blocks, u64); 10] = [
        |scan, key| _ = scan.insert(key, key),
        |scan, key| _ = scan.insert_with(key, key, Options::new().ttl(ms(9))),
        |scan, key| _ = scan.local().clone().insert_if_absent(key, key),
        |scan, key| _ = scan.compute(key, |_| Op::Insert(key)),
        |scan, key| _ = scan.update(&key, |_| Ok::<_, Infallible>(Op::Insert(key))),
        |scan, key| _ = scan.get_or_insert_with(&key, || key),
        |scan, key| _ = pollster::block_on(scan.get_or_insert_with_async(&key, async { key })),
        |scan, key| _ = scan.fetch(&key, || Ok::<_, Infallible>(Some(key))),
        |scan, key| _ = scan.fetch(&key, || Ok::<_, Infallible>((None, Options::new().ttl(ms(9))))),
        |scan, key| {
            if let Lookup::Miss(permit) = scan.get_or_reserve(&key) {
                permit.insert(key);
            }
        },
    ];
    for (number, store) in ways.into_iter().enumerate() {
        let cache: Blocks = manual(&ManualClock::new()).max_capacity(640).build();
        fill(&cache, 0..640);
        let scan = cache.cold();
        for key in 10_000..12_000 {
            for _ in 0..3 {
                store(&scan, key);
                scan.get(&key);
                scan.get_ref(&key);
                scan.get_with_ttl(&key);
                scan.get_many([&key]);
                scan.pin().get(&key);
                scan.compute(key, |_| Op::Keep);
            }
        }
        assert_eq!(count_present(&cache, 0..640), 620, "way {number}");
        assert_eq!(cache.shard_stats()[0].cold, 20, "way {number}");
    }
}

#[test]
fn a_cold_entry_that_is_used_stays_and_the_others_give_their_room_back() {
    let cache: Blocks = manual(&ManualClock::new()).max_capacity(640).build();
    fill(&cache, 0..640);
    for key in 1_000..1_020 {
        cache.insert_with(key, key, Options::new().cold());
    }
    assert_eq!(cache.get(&1_005), Some(1_005));
    cache.insert(1_006, 0);
    let coldest = Vec::from_iter(cache.coldest(6).into_iter().map(|(key, _)| key));
    assert_eq!(coldest, [1_000, 1_001, 1_002, 1_003, 1_004, 1_007]);

    fill(&cache, 2_000..2_020);
    assert_eq!(
        Vec::from_iter((1_000..1_020).filter(|key| cache.contains_key(key))),
        [1_005, 1_006]
    );
}

#[test]
fn blocks_that_are_stored_cold_and_then_read_once_keep_the_hot_ones() {
    let cache: Blocks = manual(&ManualClock::new()).max_capacity(3_200).build();
    fill(&cache, 0..3_200);
    for key in SCANNED {
        cache.cold().insert(key, key);
        assert_eq!(cache.get(&key), Some(key));
    }
    assert!(count_present(&cache, 0..3_200) > 3_000);
}

#[test]
fn deleting_the_blocks_of_scanned_files_does_not_wear_the_hot_ones_away() {
    let cache: Blocks = manual(&ManualClock::new()).max_capacity(32_000).build();
    fill(&cache, 0..32_000);
    for first in (100_000..).step_by(1_500).take(60) {
        fill(&cache.cold(), first..first + 1_500);
        (first + 600..first + 1_300).for_each(|key| _ = cache.invalidate(&key));
    }
    assert!(count_present(&cache, 0..32_000) >= 30_990);
}

#[test]
fn a_cold_entry_outlasts_a_few_ordinary_inserts() {
    let cache: Blocks = manual(&ManualClock::new()).max_capacity(3_200).build();
    fill(&cache, 0..4_000);
    cache.cold().insert(10_000, 0);
    fill(&cache, 4_000..4_090);
    assert!(cache.contains_key(&10_000));
    fill(&cache, 4_090..4_110);
    assert!(!cache.contains_key(&10_000));
}

#[test]
fn cold_blocks_take_their_share_by_weight_and_sixteen_fit_if_they_are_large() {
    for (hot, cold, expected) in
        [(100, 190, 10_000), (100, 400, 10_000), (400, 25, 10_000), (100, 3_200, 51_200)]
    {
        let builder =
            manual(&ManualClock::new()).max_capacity(320_000).hasher(FixedState::default());
        let cache = builder.weigher(move |key, _| if *key < 10_000 { hot } else { cold }).build();
        fill(&cache, 0..320_000 / hot);
        fill(&cache.cold(), SCANNED);
        let taken = count_present(&cache, SCANNED) as u64 * cold;
        assert!(taken.abs_diff(expected) < expected / 3, "{taken} for {cold} beside {hot}");
    }
}

#[test]
fn a_scan_does_not_displace_recent_keys_that_the_policy_has_learnt_to_keep() {
    let cache: Blocks = manual(&ManualClock::new()).max_capacity(1_000).build();
    let scan = cache.cold();
    let hits = (0..20_000).filter(|&key| {
        cache.insert(key, key);
        fill(&scan, 100_000 + 3 * key..100_003 + 3 * key);
        cache.get(&key.wrapping_sub(800)).is_some() && key >= 10_000
    });
    assert!(hits.count() > 9_900);
}

#[test]
fn a_cold_read_is_in_the_statistics_but_does_not_restart_the_time_to_idle() {
    let clock = ManualClock::new();
    let cache: Blocks = manual(&clock).time_to_idle(ms(10)).record_stats().build();
    cache.insert(1, 1);
    clock.advance(ms(9));
    assert_eq!([1, 2].map(|key| cache.cold().get(&key)), [Some(1), None]);
    assert_eq!((cache.stats().hits, cache.stats().misses), (1, 1));
    clock.advance(ms(1));
    assert_eq!(cache.get(&1), None);
}

#[test]
fn a_cold_update_restarts_the_time_to_idle_only_if_it_stores_a_value() {
    let clock = ManualClock::new();
    let cache: Blocks = manual(&clock).time_to_idle(ms(10)).build();
    fill(&cache, 0..3);
    clock.advance(ms(9));
    let scan = cache.cold();
    scan.compute(0, |_| Op::Keep);
    scan.update(&1, |_| Ok::<_, ()>(Op::Keep)).unwrap();
    scan.compute(2, |_| Op::Insert(7));
    clock.advance(ms(1));
    assert_eq!(Vec::from_iter(cache.keys()), [2]);
}

#[test]
fn a_cold_entry_can_be_pinned() {
    let cache: Blocks = manual(&ManualClock::new()).max_capacity(100).build();
    let scan = cache.cold();
    scan.insert_with(1, 1, Options::new().pinned());
    scan.insert(2, 2);
    assert!(scan.set_pinned(&2, true));
    fill(&scan, SCANNED);
    assert_eq!((count_present(&cache, 1..3), cache.len()), (2, 100));
}

#[test]
fn scans_on_several_threads_keep_the_hot_blocks() {
    let cache: Blocks = Cache::new(20_000);
    fill(&cache, 0..10_000);
    on_threads(4, |thread| {
        let scan = cache.cold();
        for key in (thread + 1) << 32..((thread + 1) << 32) + 30_000 {
            scan.get_or_insert_with(&key, || key);
            scan.get(&key);
            scan.get(&key);
        }
    });
    // A writer that can reach no cold entry just then evicts another.
    let kept = count_present(&cache, 0..10_000);
    assert!(kept > 9_500, "{kept}");
}
