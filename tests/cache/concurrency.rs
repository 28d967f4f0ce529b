//! The promises, with many threads at once.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Cache, Inserted, ManualClock, Op, Options, Sweeper};

use crate::support::{Log, Modulo, ms, on_threads};

#[test]
fn n_entries_from_many_threads_fit_in_capacity_n() {
    for _ in 0..20 {
        let cache = Cache::new(8 * 1_000);
        on_threads(8, |thread| (0..1_000).for_each(|key| _ = cache.insert((thread, key), ())));
        assert_eq!((cache.len(), cache.iter().count()), (8_000, 8_000));
    }
}

#[test]
fn nothing_is_evicted_while_all_keys_fit() {
    let cache = Cache::builder().max_capacity(4).record_stats().build();
    on_threads(8, |thread| {
        for step in 0..50_000 {
            cache.insert((step + thread) % 4, ());
            cache.invalidate(&(step % 4));
        }
    });
    assert_eq!(cache.stats().evicted, 0);
}

#[test]
fn writers_overshoot_within_the_bound_and_the_limit_holds_when_they_stop() {
    let cache = Cache::builder().max_capacity(500).sweeper(Sweeper::Manual).build();
    let most_entries = AtomicU64::new(0);
    on_threads(16, |thread| {
        let mut rng = StdRng::seed_from_u64(thread);
        for _ in 0..30_000 {
            let key = if rng.random() { rng.random_range(0..300) } else { rng.random::<u64>() };
            cache.insert(key, ());
            most_entries.fetch_max(cache.weight(), SeqCst);
        }
    });
    assert!(most_entries.into_inner() <= 500 + 16 * 32);
    cache.run_pending_tasks();
    assert_eq!((cache.len(), cache.iter().count()), (500, 500));
    cache.clear();
    assert_eq!((cache.len(), cache.weight(), cache.iter().count()), (0, 0, 0));
}

#[test]
fn compute_loses_no_update() {
    let cache = Cache::new(10);
    on_threads(16, |_| {
        for _ in 0..10_000 {
            cache.compute("count", |count| Op::Insert(count.map_or(1, |count| count + 1)));
        }
    });
    assert_eq!(cache.get("count"), Some(160_000));
}

#[test]
fn one_of_many_racing_inserts_finds_each_key_absent() {
    for (modulus, keys) in [(u64::MAX, 30_000), (16, 1_000)] {
        let (cache, wins) = (Cache::builder().hasher(Modulo(modulus)).build(), AtomicU64::new(0));
        on_threads(4, |thread| {
            let won = (0..keys).filter(|key| cache.insert_if_absent(*key, thread) == Inserted::New);
            wins.fetch_add(won.count() as u64, SeqCst);
        });
        assert_eq!((wins.into_inner(), cache.len() as u64), (keys, keys));
    }
}

#[test]
fn readers_miss_nothing_while_the_table_grows_and_shrinks() {
    let cache: Cache<u64, u64> = (0..50).map(|key| (key, key)).collect();
    let done = AtomicBool::new(false);
    on_threads(4, |thread| {
        if thread == 0 {
            for _ in 0..10 {
                (100..10_000).for_each(|key| _ = cache.insert(key, key));
                cache.retain(|key, _| *key < 100);
            }
            done.store(true, SeqCst);
        }
        while !done.load(SeqCst) {
            assert!((0..50).all(|key| cache.get(&key) == Some(key)));
            assert!((0..50).all(|key| cache.insert(key, key) == Inserted::Replaced));
            assert_eq!(cache.keys().filter(|key| *key < 50).count(), 50);
        }
    });
}

#[test]
fn each_value_is_present_or_was_reported_once_under_its_own_key() {
    const THREADS: u64 = 8;
    const WRITES: u64 = 10_000;
    let key_of = |id: u64| id.wrapping_mul(0x9E37_79B9) % 300;
    let (clock, log) = (ManualClock::new(), Log::new());
    let cache =
        Cache::builder().max_capacity(200).clock(clock.clone()).on_removal(log.listener()).build();
    on_threads(THREADS, |thread| {
        let mut rng = StdRng::seed_from_u64(thread);
        for id in thread * WRITES..(thread + 1) * WRITES {
            let options = Options::new().weight(rng.random_range(1..4));
            let options =
                if rng.random() { options.ttl(ms(rng.random_range(0..5))) } else { options };
            assert!(cache.insert_with(key_of(id), id, options).is_stored());
            let key = rng.random_range(0..300);
            match rng.random_range(0..1_000) {
                0 => cache.clear(),
                1..20 => clock.advance(ms(1)),
                20..100 => _ = cache.set_ttl(&key, ms(2)),
                100..200 => _ = cache.invalidate(&key),
                _ => assert!(cache.get(&key).is_none_or(|id| key_of(id) == key)),
            }
        }
    });
    clock.advance(ms(5));
    cache.run_pending_tasks();
    assert_eq!(
        cache.weight(),
        cache.keys().map(|key| cache.get_ref(&key).unwrap().weight()).sum::<u64>()
    );
    let mut all: Vec<_> =
        cache.iter().chain(log.take().iter().map(|notice| (notice.0, notice.1))).collect();
    all.sort_unstable_by_key(|(_, id)| *id);
    assert!(all.into_iter().eq((0..THREADS * WRITES).map(|id| (key_of(id), id))));
}

#[test]
fn an_insert_finishes_while_readers_keep_every_entry_hot() {
    let cache: Cache<u64, ()> = Cache::new(200);
    let done = AtomicBool::new(false);
    on_threads(3, |thread| {
        if thread == 0 {
            let all_stored = (0..20_000).all(|key| cache.insert(key % 400, ()).is_stored());
            done.store(true, SeqCst);
            assert!(all_stored);
        }
        while !done.load(SeqCst) {
            (0..400).for_each(|key| _ = cache.get(&key));
        }
    });
    assert_eq!(cache.len(), 200);
}
