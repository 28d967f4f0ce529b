//! Stale values across a restart.

use std::time::Duration;

use secondhand::{Builder, Cache, Fetched, Lookup, ManualClock, Options, RemovalCause, Sweeper};

use super::{At, saved, secs};
use crate::support::{Exact, Log, manual, ms};

type Numbers = Cache<u32, u32>;

fn with_window(clock: &ManualClock, window: Duration) -> Builder<u32, u32> {
    manual(clock).clock(Exact(clock.clone())).stale_on_error(window)
}

fn restored(builder: Builder<u32, u32>, snapshot: &[u8]) -> Numbers {
    let cache = builder.build();
    let restored = cache.restore(snapshot).unwrap();
    assert_eq!(restored.stored, cache.len());
    cache
}

fn in_outage(cache: &Numbers, key: u32) -> Option<Fetched<u32>> {
    cache.fetch(&key, || Err::<Option<u32>, _>(())).ok()
}

/// A snapshot of key 1, which had ten seconds to live and is saved at this `age`.
fn saved_at_age(clock: &ManualClock, window: Duration, age: Duration) -> Vec<u8> {
    let cache = with_window(clock, window).time_to_live(secs(10)).build();
    cache.insert(1, 1);
    clock.advance(age);
    saved(&cache)
}

/// Checks that key 1 is stale for exactly `left`, and is then swept.
#[track_caller]
fn assert_stale_for(cache: &Numbers, clock: &ManualClock, left: Duration) {
    assert_eq!((cache.get(&1), cache.iter().count()), (None, 0));
    assert!(!cache.set_ttl(&1, secs(99)));
    clock.advance(left - ms(1));
    cache.run_pending_tasks();
    assert_eq!(in_outage(cache, 1), Some(Fetched::Stale(1)));
    clock.advance(ms(1));
    cache.run_pending_tasks();
    assert_eq!((cache.len(), in_outage(cache, 1)), (0, None));
}

#[test]
fn a_stale_value_keeps_the_rest_of_the_shorter_window() {
    let never = Duration::MAX;
    for (old_window, new_window, left) in [
        (secs(60), secs(60), 35),
        (secs(60), secs(40), 15),
        (secs(60), never, 35),
        (never, secs(40), 15),
    ] {
        let clock = ManualClock::new();
        let snapshot = saved_at_age(&clock, old_window, secs(30));
        clock.advance(secs(5));
        let cache = restored(with_window(&clock, new_window), &snapshot);
        assert_stale_for(&cache, &clock, secs(left));
    }
}

#[test]
fn a_value_that_expires_on_disk_is_stale_from_its_deadline() {
    for (on_disk, left) in [(6, 60), (26, 40)] {
        let clock = ManualClock::new();
        let snapshot = saved_at_age(&clock, secs(60), secs(4));
        clock.advance(secs(on_disk));
        let cache = restored(with_window(&clock, secs(60)), &snapshot);
        assert_stale_for(&cache, &clock, secs(left));
    }
}

#[test]
fn a_value_is_skipped_if_the_new_cache_has_no_window_left_for_it() {
    for (age, on_disk, new_window) in
        [(30, 0, 0), (30, 0, 20), (30, 40, 99), (4, 6, 0), (4, 66, 60)]
    {
        let clock = ManualClock::new();
        let snapshot = saved_at_age(&clock, secs(60), secs(age));
        clock.advance(secs(on_disk));
        let cache = with_window(&clock, secs(new_window)).build();
        let restored = cache.restore(&snapshot[..]).unwrap();
        assert_eq!((restored.stored, restored.skipped, cache.len()), (0, 1, 0));
    }
}

#[test]
fn restarts_in_a_row_do_not_lengthen_the_window() {
    for window in [secs(100), Duration::MAX] {
        let clock = ManualClock::new();
        let mut snapshot = saved_at_age(&clock, window, secs(30));
        for _ in 0..3 {
            clock.advance(secs(5));
            let cache = restored(with_window(&clock, window), &snapshot);
            clock.advance(secs(5));
            cache.run_pending_tasks();
            snapshot = saved(&cache);
        }
        assert_stale_for(&restored(with_window(&clock, secs(60)), &snapshot), &clock, secs(10));
    }
}

#[test]
fn a_stale_value_stays_stale_if_the_new_clock_is_behind_or_has_just_started() {
    let clock = ManualClock::new();
    let snapshot = saved_at_age(&clock, secs(60), secs(30));
    let builder = Cache::builder().clock(At(0)).sweeper(Sweeper::Manual).stale_on_error(secs(60));
    let cache = restored(builder, &snapshot);
    assert_eq!((cache.get(&1), in_outage(&cache, 1)), (None, Some(Fetched::Stale(1))));
}

#[test]
fn a_value_is_saved_however_it_became_stale_and_loses_its_pin() {
    let ways: [fn(&Numbers, &ManualClock); 3] = [
        |_, clock| clock.advance(secs(10)),
        |cache, clock| {
            clock.advance(secs(10));
            cache.run_pending_tasks();
        },
        |cache, _| assert!(cache.set_ttl(&1, Duration::ZERO)),
    ];
    for way in ways {
        let clock = ManualClock::new();
        let old = with_window(&clock, secs(60)).time_to_idle(secs(10)).build();
        old.insert_with(1, 1, Options::new().pinned());
        way(&old, &clock);
        let snapshot = saved(&old);
        let builder = with_window(&clock, secs(60));
        assert_eq!(restored(builder.clone(), &snapshot).evict(1), 1);
        assert_stale_for(&restored(builder, &snapshot), &clock, secs(60));
    }
}

#[test]
fn a_save_keeps_a_stale_value_that_is_being_loaded_and_nothing_that_cannot_be_served() {
    let clock = ManualClock::new();
    let builder = with_window(&clock, secs(60)).absence_ttl(secs(999));
    let old = builder.clone().build();
    for (key, ttl) in [(1, 50), (2, 50), (3, 1)] {
        old.insert_with(key, key, Options::new().ttl(secs(ttl)));
    }
    clock.advance(secs(55));
    assert_eq!(old.fetch(&2, || Ok::<_, ()>(None)), Ok(Fetched::Absent));
    let loads = [1, 4].map(|key| old.get_or_reserve(&key));
    assert!(loads.iter().all(|load| matches!(load, Lookup::Miss(_))));
    clock.advance(secs(10));

    let mut snapshot = Vec::new();
    assert_eq!(old.save(&mut snapshot).unwrap(), 1);
    let cache = restored(builder, &snapshot);
    assert_eq!([2, 3, 4].map(|key| in_outage(&cache, key)), [None, None, None]);
    assert_stale_for(&cache, &clock, secs(45));
}

#[test]
fn a_restored_stale_value_gives_way_to_the_source_and_is_reported_once() {
    let clock = ManualClock::new();
    let snapshot = saved_at_age(&clock, secs(60), secs(30));
    let log = Log::new();
    let builder = with_window(&clock, secs(60)).absence_ttl(secs(9)).on_removal(log.listener());
    let cache = restored(builder.clone(), &snapshot);
    assert_eq!(cache.fetch(&1, || Ok::<_, ()>(Some(2))), Ok(Fetched::Fresh(2)));
    assert_eq!(log.take(), [(1, 1, RemovalCause::Expired)]);

    let knows_better = builder.build();
    assert_eq!(knows_better.fetch(&1, || Ok::<_, ()>(None)), Ok(Fetched::Absent));
    assert_eq!(knows_better.restore(&snapshot[..]).unwrap().skipped, 1);
    assert_eq!(in_outage(&knows_better, 1), Some(Fetched::Absent));
}

#[test]
fn a_smaller_cache_gets_the_stale_values_that_were_in_use() {
    let clock = ManualClock::new();
    let old = with_window(&clock, secs(60)).time_to_live(secs(10)).build();
    (0..100).for_each(|key| _ = old.insert(key, key));
    clock.advance(secs(10));
    let in_use = [3, 14, 15];
    for key in in_use.repeat(3) {
        in_outage(&old, key);
    }
    let cache = restored(with_window(&clock, secs(60)).max_capacity(3), &saved(&old));
    assert_eq!(
        in_use.map(|key| in_outage(&cache, key)),
        in_use.map(|key| Some(Fetched::Stale(key)))
    );
}
