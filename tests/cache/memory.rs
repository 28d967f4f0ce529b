//! Limits in bytes, and budgets that several caches share.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{
    Cache, Inserted, ManualClock, MemoryBudget, MemoryLimit, Options, Refresh, Refreshed,
};

use crate::support::{Tally, eventually, manual, on_threads, seeds};

/// Every entry takes about a kilobyte, and the usual budget holds about 1,000.
const KB: u64 = 1_000;
const LIMIT: u64 = 1_000 * KB;

type Numbers = Cache<u64, u64>;

fn sharing(limit: impl Into<MemoryLimit>) -> Numbers {
    Cache::builder().max_memory_with(limit, |_, _| 912).build()
}

fn share_of(cache: &Numbers) -> f64 {
    cache.capacity().unwrap() as f64 / LIMIT as f64
}

/// Asks each cache for keys at random from its own number of them, or not at all if that is 0.
fn run(budget: &MemoryBudget, rounds: usize, load: &[(&Numbers, u64)]) {
    let mut random = StdRng::seed_from_u64(rounds as u64);
    for _ in 0..rounds {
        for (cache, keys) in load.iter().filter(|(_, keys)| *keys > 0) {
            (0..200)
                .for_each(|_| _ = cache.get_or_insert_with(&random.random_range(0..*keys), || 0));
        }
        budget.rebalance();
    }
}

#[test]
fn a_limit_counts_spare_capacity_and_what_is_behind_an_arc_and_refuses_what_cannot_fit() {
    let cache = Cache::<u64, Arc<Vec<u8>>>::builder().max_memory(LIMIT).build();
    cache.insert(1, Arc::new(Vec::with_capacity(10_000)));
    assert!((10_000..11_000).contains(&cache.weight()) && cache.capacity() == Some(LIMIT));
    assert_eq!(cache.insert(2, Arc::new(vec![0; LIMIT as usize])), Inserted::TooHeavy);
    let huge = Numbers::builder().max_memory_with(u64::MAX, |_, _| usize::MAX).build();
    assert!(huge.insert(1, 1).is_stored());
}

#[test]
#[should_panic(expected = "takes the place of `max_capacity`")]
fn a_capacity_beside_a_limit_is_refused() {
    let _ = Numbers::builder().max_memory(LIMIT).max_capacity(10).build();
}

#[test]
fn caches_that_come_and_go_and_a_new_limit_divide_the_budget_at_once() {
    let budget = MemoryBudget::new(LIMIT);
    let first = sharing(&budget);
    (0..2_000).for_each(|key| _ = first.insert(key, key));
    assert_eq!(first.capacity(), Some(LIMIT));
    let second = Cache::<String, String>::builder().max_memory(&budget).build();
    assert!(first.weight() <= LIMIT / 2 && second.capacity() == Some(LIMIT / 2));
    budget.set_limit(LIMIT / 2);
    assert!(first.weight() <= LIMIT / 4 && budget.limit() == LIMIT / 2);
    second.set_capacity(KB);
    assert_eq!((first.capacity(), second.capacity()), (Some(LIMIT / 2 - KB), Some(KB)));
    drop(second);
    assert_eq!(first.capacity(), Some(LIMIT / 2));
    for limit in [0, u64::MAX, 1, LIMIT] {
        budget.set_limit(limit);
        let other = sharing(budget.share().floor(u64::MAX).miss_cost(f64::NAN));
        assert!(first.capacity().unwrap().checked_add(other.capacity().unwrap()).unwrap() <= limit);
    }
    assert_eq!(first.capacity(), Some(LIMIT));
}

#[test]
fn memory_goes_to_the_cache_that_it_helps_and_stays_there() {
    let budget = MemoryBudget::new(LIMIT);
    let (useful, scanned) = (sharing(&budget), sharing(&budget));
    let load = [(&useful, 800), (&scanned, u64::MAX)];
    run(&budget, 400, &load);
    assert!(share_of(&useful) > 0.78, "{}", share_of(&useful));
}

#[test]
fn a_steady_load_does_not_make_the_shares_swing() {
    for keys in [[1_500, 1_500], [300, 3_000], [600, 5_000]] {
        let budget = MemoryBudget::new(LIMIT);
        let (first, second) = (sharing(&budget), sharing(&budget));
        let load = [(&first, keys[0]), (&second, keys[1])];
        run(&budget, 400, &load);
        let shares = Vec::from_iter((0..40).map(|turn| {
            run(&budget, 20 + turn, &load);
            share_of(&first)
        }));
        let [least, most] =
            [f64::min, f64::max].map(|pick| shares.iter().copied().reduce(pick).unwrap());
        assert!(most - least < 0.1, "{keys:?}: {shares:?}");
    }
}

#[test]
fn an_idle_cache_gives_back_all_but_its_floor_and_its_pins_and_gets_it_again() {
    let budget = MemoryBudget::new(LIMIT);
    let (busy, idle, floored) =
        (sharing(&budget), sharing(&budget), sharing(budget.share().floor(200 * KB)));
    (10_000..10_100)
        .for_each(|key| assert!(idle.insert_with(key, 0, Options::new().pinned()).is_stored()));
    run(&budget, 50, &[(&idle, 600), (&floored, 600)]);
    run(&budget, 400, &[(&busy, 2_000)]);
    assert_eq!(floored.capacity(), Some(200 * KB));
    assert!(
        (0.11..0.13).contains(&share_of(&idle)) && idle.insert(1, 1).is_stored(),
        "{}",
        share_of(&idle)
    );
    run(&budget, 400, &[(&idle, 2_000)]);
    assert!(share_of(&idle) > 0.7, "{}", share_of(&idle));
}

#[test]
fn dearer_misses_get_more_memory() {
    let budget = MemoryBudget::new(LIMIT);
    let (dear, cheap) = (sharing(budget.share().miss_cost(10.0)), sharing(&budget));
    run(&budget, 400, &[(&dear, 2_000), (&cheap, 2_000)]);
    assert!(share_of(&dear) > 0.75, "{}", share_of(&dear));
}

#[test]
fn a_cache_gets_room_for_an_entry_that_it_keeps_refusing_with_no_call_to_the_budget() {
    let budget = MemoryBudget::new(LIMIT);
    let _other = sharing(&budget);
    let large = Numbers::builder().max_memory_with(&budget, |_, _| 600 * KB as usize).build();
    eventually("it fits", || large.get(&1).is_some() || large.insert(1, 1).is_stored());
}

#[test]
fn a_squeezed_cache_of_small_entries_gets_room_for_a_large_one_beside_a_busy_neighbour() {
    let budget = MemoryBudget::new(64 * LIMIT);
    let weigh = |_: &u64, bytes: &u64| *bytes as usize;
    let [busy, small] =
        [(); 2].map(|()| Numbers::builder().max_memory_with(&budget, weigh).build());
    (1..2_000).for_each(|key| _ = small.insert(key, 0));
    let mut random = StdRng::seed_from_u64(0);
    let mut work = || {
        (0..20)
            .for_each(|_| _ = busy.get_or_insert_with(&random.random_range(0..4_000), || 32 * KB));
        budget.rebalance();
    };
    eventually("it is squeezed", || (work(), small.capacity() < Some(3 * LIMIT)).1);
    let mut hits = 0;
    eventually("it keeps the large one", || {
        work();
        let is_hit = (0..20)
            .map(|_| small.get(&0).ok_or_else(|| small.insert(0, 4 * LIMIT)))
            .all(|found| found.is_ok());
        hits = if is_hit { hits + 1 } else { 0 };
        hits == 200
    });
}

#[test]
fn absences_earn_memory_as_values_do() {
    let budget = MemoryBudget::new(LIMIT / 4);
    let absences =
        Numbers::builder().max_memory(&budget).absence_ttl(std::time::Duration::MAX).build();
    let _idle = sharing(&budget);
    eventually("they all fit", || {
        (0..2_000).for_each(|key| _ = absences.fetch(&key, || Ok::<_, ()>(None)));
        absences.len() == 2_000
    });
}

#[test]
fn pins_keep_their_room_from_a_new_cache_and_gain_none_by_themselves() {
    let budget = MemoryBudget::new(LIMIT);
    let pinning = sharing(&budget);
    let pin = |key| pinning.insert_with(key, 0, Options::new().pinned());
    (0..800).for_each(|key| assert!(pin(key).is_stored()));
    let other = sharing(&budget);
    for key in 800..900 {
        pin(key);
        run(&budget, 1, &[(&other, 2_000)]);
    }
    assert!(pinning.len() == 800 && pinning.capacity() == Some(pinning.weight()), "{pinning:?}");
}

#[test]
fn a_floor_a_ceiling_or_a_passing_cache_leaves_no_trace_in_the_shares() {
    let budget = MemoryBudget::new(LIMIT);
    let (floored, other) = (sharing(budget.share().floor(LIMIT / 2)), sharing(&budget));
    (0..5).for_each(|_| drop(sharing(&budget)));
    other.set_capacity(0);
    (0..5_000).for_each(|key| _ = other.get_or_insert_with(&key, || 0));
    budget.rebalance();
    other.set_capacity(u64::MAX);
    assert_eq!([&floored, &other].map(share_of), [0.5; 2]);
    assert!(format!("{budget:?}").contains("500000"));
}

#[test]
fn misses_that_no_insert_follows_count_too() {
    let budget = MemoryBudget::new(LIMIT);
    let (tokens, scanned) = (sharing(&budget), sharing(&budget));
    for token in 0..100_000 {
        let _ = (
            tokens.insert(token + 700, 0),
            tokens.remove(&token),
            scanned.get_or_insert_with(&token, || 0),
        );
        if token % 100 == 0 {
            budget.rebalance();
        }
    }
    assert!(share_of(&tokens) > 0.68, "{}", share_of(&tokens));
}

#[test]
fn the_shares_never_exceed_the_limit_and_a_dropped_cache_drops_its_values_at_once() {
    let budget = MemoryBudget::new(LIMIT);
    for seed in seeds(2) {
        on_threads(3, |thread| {
            let mut random = StdRng::seed_from_u64(3 * seed + thread);
            for _ in 0..20 {
                let tally = Tally::default();
                let share = budget.share().floor(random.random_range(0..LIMIT));
                let cache =
                    Cache::builder().max_memory_with(share, |_, _| 10 * KB as usize).build();
                (0..500).for_each(|_| {
                    _ = cache.get(&random.random_range(0..200)).map(drop).ok_or_else(|| {
                        cache.insert(random.random_range(0..200), Arc::new(tally.value()))
                    })
                });
                budget.set_limit(random.random_range(0..LIMIT));
                drop(cache);
                assert_eq!(tally.alive(), 0);
            }
        });
    }

    // A listener runs in the middle of each move, and may itself change the budget.
    budget.set_limit(LIMIT);
    let caches = Arc::new(Mutex::new(Vec::<Numbers>::new()));
    let (theirs, for_listener) = (Arc::clone(&caches), budget.clone());
    let check = move |key: &u64, _: &u64, _| {
        let caches = theirs.lock().unwrap().clone();
        assert!(caches.iter().map(|cache| cache.capacity().unwrap()).sum::<u64>() <= LIMIT);
        if key.is_multiple_of(100) {
            drop(sharing(&for_listener));
        }
    };
    let first = Numbers::builder().max_memory_with(&budget, |_, _| 912).on_removal(check).build();
    (0..999).for_each(|key| _ = first.local().insert(key, key));
    caches.lock().unwrap().push(first.clone());
    let second = sharing(&budget);
    assert!(
        first.stats().panics == 0
            && first.capacity().unwrap() + second.capacity().unwrap() <= LIMIT
    );
    caches.lock().unwrap().clear();
}

#[test]
fn a_share_of_the_system_is_in_proportion_and_must_be_a_share() {
    let [whole, quarter] =
        [1.0, 0.25].map(|share| MemoryBudget::share_of_system(share).unwrap().limit());
    assert!(whole > 16 << 20 && quarter == whole / 4);
    for share in [25.0, -0.1, f64::NAN] {
        assert!(
            MemoryBudget::share_of_system(share).unwrap_err().to_string().contains("from 0 to 1")
        );
    }
}

#[cfg(feature = "metrics")]
#[test]
fn a_named_cache_reports_its_share() {
    use metrics_util::debugging::{DebugValue, DebuggingRecorder};

    let (recorder, budget) = (DebuggingRecorder::new(), MemoryBudget::new(LIMIT));
    let reported = || match &recorder.snapshotter().snapshot().into_vec()[..] {
        [(key, _, _, DebugValue::Gauge(level))]
            if key.key().name() == "secondhand_memory_share_bytes" =>
        {
            level.0 as u64
        }
        other => panic!("{other:?}"),
    };
    metrics::with_local_recorder(&recorder, || {
        let named = Numbers::builder().name("rows").max_memory(&budget).build();
        assert_eq!(reported(), LIMIT);
        let _other = sharing(&budget);
        assert_eq!(reported(), LIMIT / 2);
        drop(named);
        assert_eq!(reported(), 0);
    });
}

#[cfg(feature = "serde")]
#[test]
fn a_loading_cache_on_a_budget_weighs_what_it_restores_again() {
    let (unlimited, mut snapshot) = (Numbers::unbounded(), Vec::new());
    (0..2_000).for_each(|key| _ = unlimited.insert(key, key));
    unlimited.save(&mut snapshot).unwrap();
    let budget = MemoryBudget::new(LIMIT);
    let rows =
        Numbers::builder().max_memory_with(&budget, |_, _| 912).loader(Ok::<u64, ()>).build();
    rows.cache().restore(&snapshot[..]).unwrap();
    assert!(rows.get(&5_000).is_ok() && (950..1_050).contains(&rows.cache().len()));
}

#[test]
fn a_refreshed_value_is_weighed_with_the_tags_that_it_keeps() {
    let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
    let add_one = async |_: u64, old: u64| Refreshed::Value(old + 1);
    let refresh = Refresh::after_async(second, pollster::block_on, add_one).min_hits(0);
    let cache: Numbers = manual(&clock).max_memory(LIMIT).allow_tags().refresh(refresh).build();
    cache.insert_with(1, 0, Options::new().tag("a").tag("b").tag("c"));
    let weight = cache.weight();
    clock.advance(second);
    cache.run_pending_tasks();
    assert_eq!((cache.peek(&1), cache.weight()), (Some(1), weight));
}

#[test]
fn an_absence_weighs_all_of_a_large_key() {
    let builder = Cache::<String, u64>::builder().absence_ttl(Duration::from_secs(3_600));
    let cache = builder.max_memory(LIMIT).build();
    cache.fetch(&"x".repeat(100_000), || Ok::<_, ()>(None)).unwrap();
    assert!((100 * KB..101 * KB).contains(&cache.weight()), "{}", cache.weight());
}
