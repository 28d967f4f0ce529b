//! Entries whose deadlines are too far off to need a timer at first still expire on time.

use std::collections::HashMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Cache, Inserted, ManualClock, Options, RemovalCause};

use crate::support::{Log, eventually, manual, ms, seeds};

const HOUR: Duration = Duration::from_secs(3_600);

#[test]
fn writes_that_have_no_deadline_expire_other_entries() {
    for keys in [1, 10_000] {
        let clock = ManualClock::new();
        let cache = manual(&clock).record_stats().build();
        cache.insert(100, ());
        (0..100).for_each(|key| _ = cache.insert_with(key, (), Options::new().ttl(HOUR)));
        clock.advance(HOUR);
        (0..200).for_each(|write| _ = cache.insert(100 + write % keys, ()));
        assert_eq!(cache.stats().expired, 100);
    }
}

#[test]
fn an_overwrite_with_an_earlier_deadline_expires_on_time() {
    for earlier_writes in 100..110 {
        let clock = ManualClock::new();
        let cache = manual(&clock).time_to_live(2 * HOUR).build();
        (0..earlier_writes).for_each(|_| _ = cache.insert(1, ()));
        cache.insert_with(1, (), Options::new().ttl(HOUR));
        clock.advance(HOUR);
        assert_eq!(cache.remove_expired(), 1);
    }
}

#[test]
fn a_late_walk_costs_a_full_cache_few_live_entries() {
    let clock = ManualClock::new();
    let cache = manual(&clock).max_capacity(50_000).time_to_live(24 * HOUR).record_stats().build();
    (0..49_900).for_each(|key| _ = cache.insert(key, ()));
    (49_900..50_000).for_each(|key| _ = cache.insert_with(key, (), Options::new().ttl(HOUR)));
    clock.advance(HOUR);
    (50_000..50_100).for_each(|key| _ = cache.insert(key, ()));
    assert!(cache.stats().evicted <= 10, "{:?}", cache.stats());
}

#[test]
fn exactly_the_expired_entries_go_whatever_their_lives_and_however_the_clock_jumps() {
    for seed in seeds(16) {
        let mut rng = StdRng::seed_from_u64(seed);
        let clock = ManualClock::new();
        let stale_for = if seed % 2 == 0 { Duration::ZERO } else { ms(5_000) };
        let cache = manual(&clock).stale_on_error(stale_for).build();
        let mut now = Duration::ZERO;
        let mut deadlines = HashMap::new();
        for step in 0..4_000 {
            let key = rng.random_range(0..1_500);
            let octave = rng.random_range(0..28);
            let span = ms(rng.random_range(1..=1 << octave));
            match rng.random_range(0..40) {
                0 => {
                    clock.advance(span / 64);
                    now += span / 64;
                }
                1 => {
                    if rng.random() {
                        cache.run_pending_tasks();
                    } else {
                        cache.remove_expired();
                    }
                    deadlines.retain(|_, deadline| *deadline + stale_for > now);
                    assert_eq!(cache.len(), deadlines.len(), "seed {seed}, step {step}");
                }
                2..5 => {
                    if cache.set_ttl(&key, span) {
                        deadlines.insert(key, now + span);
                    }
                }
                5..8 => _ = cache.set_pinned(&key, true),
                8..16 => {
                    let load = || {
                        deadlines.insert(key, now + span);
                        Ok::<_, ()>(((), Options::new().ttl(span)))
                    };
                    cache.get_or_load(&key, load).unwrap();
                }
                _ => {
                    cache.insert_with(key, (), Options::new().ttl(span));
                    deadlines.insert(key, now + span);
                }
            }
        }
    }
}

#[test]
fn the_sweeper_finds_each_in_turn_with_no_further_calls() {
    let clock = ManualClock::new();
    let log = Log::new();
    let cache = Cache::builder().clock(clock.clone()).on_removal(log.listener()).build();
    for hours in (1..=5).rev() {
        cache.insert_with(hours, (), Options::new().ttl(HOUR * hours));
    }
    for hours in 1..=5 {
        clock.advance(HOUR);
        eventually("the entry is reported", || log.len() > 0);
        assert_eq!(log.take(), [(hours, (), RemovalCause::Expired)]);
    }
}

#[test]
fn the_sweeper_wakes_for_one_on_the_real_clock() {
    let cache = Cache::builder().time_to_live(ms(1_200)).build();
    cache.insert(1, ());
    eventually("the entry has gone", || cache.is_empty());
}

#[test]
fn a_time_to_idle_that_reads_have_extended_is_followed() {
    let clock = ManualClock::new();
    let cache = manual(&clock).time_to_idle(HOUR).build();
    (0..100).for_each(|key| _ = cache.insert(key, ()));
    clock.advance(HOUR / 2);
    (0..40).for_each(|key| _ = cache.get(&key));
    for expired in [60, 40] {
        clock.advance(HOUR / 2);
        assert_eq!(cache.remove_expired(), expired);
    }
}

#[test]
fn with_no_sweeper_writes_alone_remove_them() {
    let clock = ManualClock::new();
    let cache = manual(&clock).time_to_live(HOUR).build();
    (0..1_000).for_each(|key| _ = cache.insert(key, ()));
    clock.advance(HOUR);
    (0..1_000).for_each(|_| _ = cache.insert(-1, ()));
    assert_eq!(cache.len(), 1);
}

#[test]
fn a_write_that_needs_room_finds_the_few_that_have_expired() {
    let clock = ManualClock::new();
    let cache = manual(&clock).max_capacity(5_000).record_stats().build();
    for key in 0..5_000 {
        let ttl = if key % 1_000 == 999 { HOUR } else { 2 * HOUR };
        cache.insert_with(key, (), Options::new().ttl(ttl));
    }
    clock.advance(HOUR);
    (5_000..5_005).for_each(|key| _ = cache.insert(key, ()));
    assert_eq!((cache.stats().expired, cache.stats().evicted), (5, 0));
}

#[test]
fn a_pinned_one_that_has_expired_leaves_its_room() {
    let clock = ManualClock::new();
    let cache = manual(&clock).max_capacity(1).time_to_live(HOUR).build();
    cache.insert_with(1, (), Options::new().pinned());
    assert_eq!(cache.insert(2, ()), Inserted::NoRoom);
    clock.advance(HOUR);
    assert_eq!(cache.insert(2, ()), Inserted::New);
}

#[test]
fn a_deadline_from_the_coarse_clock_is_never_late_and_barely_early() {
    let cache = Cache::builder().time_to_live(HOUR).build();
    let start = std::time::Instant::now();
    cache.insert(1, ());
    let left = cache.get_with_ttl(&1).unwrap().1.unwrap();
    assert!(left <= HOUR && left + start.elapsed() + ms(250) >= HOUR, "{left:?}");
}
