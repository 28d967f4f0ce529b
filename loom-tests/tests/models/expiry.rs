//! Expiry, once it has been seen, is final.

use std::time::Duration;

use crate::harness::Hashing::Spread;
use crate::harness::*;

const LIFE: Duration = Duration::from_secs(10);

type Settings = Builder<u8, u8, Hashing>;

/// Runs `operation` on key 1 while another thread lets its time run out and then looks at it.
/// Returns the operation's result, whether the key was seen, and the cache.
fn against_the_deadline<R: Send + 'static>(
    limit: fn(Settings, Duration) -> Settings,
    operation: fn(&Small) -> R,
) -> (R, bool, Small) {
    let clock = ManualClock::new();
    let cache = holding(limit(builder(Spread).clock(clock.clone()), LIFE), [1]);
    clock.advance(LIFE / 2);
    let (result, seen) = race(&cache, operation, |cache| {
        clock.advance(LIFE / 2);
        cache.contains_key(&1)
    });
    (result, seen, cache)
}

#[test]
fn a_late_touch_revives_nothing() {
    model(|| {
        let (_, seen, cache) = against_the_deadline(Builder::time_to_idle, |cache| cache.get(&1));
        assert_eq!(cache.contains_key(&1), seen);
    });
}

#[test]
fn a_late_set_ttl_revives_nothing() {
    model(|| {
        let (set, seen, cache) =
            against_the_deadline(Builder::time_to_live, |cache| cache.set_ttl(&1, LIFE));
        assert_eq!((seen, cache.contains_key(&1)), (set, set));
    });
}

#[test]
fn an_overwrite_replaces_only_what_nobody_has_seen_expire() {
    model(|| {
        let (inserted, seen, _) =
            against_the_deadline(Builder::time_to_live, |cache| cache.insert(1, 2));
        assert!(seen || inserted == Inserted::New);
    });
}

#[test]
fn the_last_of_two_set_ttls_has_a_timer() {
    model(|| {
        let clock = ManualClock::new();
        let cache = holding(builder(Spread).clock(clock.clone()).time_to_live(3 * LIFE), [1]);
        race(&cache, |cache| cache.set_ttl(&1, LIFE), |cache| cache.set_ttl(&1, 2 * LIFE));
        clock.advance(cache.get_with_ttl(&1).unwrap().1.unwrap());
        assert_eq!(cache.remove_expired(), 1);
    });
}

#[test]
fn an_old_timer_against_an_overwrite() {
    model(|| {
        let (clock, log) = (ManualClock::new(), Log::default());
        let builder =
            builder(Spread).clock(clock.clone()).time_to_live(LIFE).on_removal(log.listener());
        let cache = holding(builder, [1]);
        clock.advance(LIFE);
        race(&cache, |cache| cache.insert(1, 2), Small::remove_expired);
        assert_eq!(
            (contents(&cache), log.sorted()),
            (vec![(1, 2)], vec![(1, RemovalCause::Expired)])
        );
    });
}

#[test]
fn a_distant_deadline_against_a_walk() {
    model(|| {
        let clock = ManualClock::new();
        let cache = holding(builder(Spread).clock(clock.clone()).time_to_live(LIFE), [1]);
        // A walk is due, which will find no other deadline and so plan no further walk.
        clock.advance(LIFE - LIFE / 100);
        race(&cache, |cache| cache.insert(2, 2), Small::remove_expired);
        clock.advance(LIFE);
        cache.remove_expired();
        assert_eq!(cache.len(), 0);
    });
}

#[test]
fn a_first_timer_against_set_ttl() {
    model(|| {
        let clock = ManualClock::new();
        let cache = holding(builder(Spread).clock(clock.clone()).time_to_live(LIFE), [1]);
        clock.advance(LIFE - LIFE / 100);
        race(&cache, |cache| cache.set_ttl(&1, LIFE / 1_000), Small::remove_expired);
        clock.advance(LIFE / 1_000);
        assert_eq!(cache.remove_expired(), 1);
    });
}
