//! Stale entries and the loads attached to them, cached absences, and alarms.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use crate::harness::Hashing::Spread;
use crate::harness::*;
use crate::loading::permit;

const SECOND: Duration = Duration::from_secs(1);
const DOWN: Result<Option<u8>, ()> = Err(());

/// A cache in which key 1 has just expired, and stays for another second.
fn expired() -> (Small, ManualClock, Log) {
    let (clock, log) = (ManualClock::new(), Log::default());
    let builder = builder(Spread).clock(clock.clone()).time_to_live(SECOND).stale_on_error(SECOND);
    let cache = holding(builder.on_removal(log.listener()), [1]);
    clock.advance(SECOND);
    (cache, clock, log)
}

#[test]
fn the_time_of_expiry_is_kept_for_whoever_sees_the_entry_expired() {
    model_with(2, || {
        let (cache, ..) = expired();
        let fetched = race(&cache, Small::remove_expired, |cache| cache.fetch(&1, || DOWN)).1;
        assert_eq!(fetched, Ok(Fetched::Stale(1)));
    });
}

#[test]
fn two_callers_make_one_call_to_a_failing_source() {
    model_with(2, || {
        let ((cache, ..), calls) = (expired(), Arc::new(AtomicU8::new(0)));
        let count = Arc::clone(&calls);
        let fetch = move |cache: &Small| cache.fetch(&1, || (count.fetch_add(1, Relaxed), DOWN).1);
        assert_eq!(
            race(&cache, fetch.clone(), fetch),
            (Ok(Fetched::Stale(1)), Ok(Fetched::Stale(1)))
        );
        assert_eq!(calls.load(Relaxed), 1);
    });
}

#[test]
fn a_load_is_stored_although_its_stale_window_ends() {
    model_with(2, || {
        let (cache, clock, log) = expired();
        let permit = permit(&cache);
        clock.advance(SECOND);
        assert_eq!(race(&cache, |_| permit.insert(2), Small::remove_expired).0, Inserted::New);
        assert_eq!(
            (contents(&cache), log.sorted()),
            (vec![(1, 2)], vec![(1, RemovalCause::Expired)])
        );
    });
}

#[test]
fn a_failed_load_leaves_no_placeholder_when_its_stale_entry_is_evicted() {
    model_with(2, || {
        let (cache, ..) = expired();
        let permit = permit(&cache);
        race(&cache, |_| drop(permit), |cache| cache.evict(1));
        let mut keys = 0;
        cache.invalidate_keys(|_| (keys += 1, false).1);
        assert_eq!((keys, contents(&cache)), (0, vec![]));
    });
}

#[test]
fn a_removal_supersedes_the_load_of_a_stale_entry() {
    static SUPERSEDED: Witness = Witness::new();
    model_with(2, || {
        let (cache, ..) = expired();
        let (permit, _) = race(&cache, permit, |cache| cache.evict(1));
        cache.invalidate(&1);
        assert_eq!(permit.insert(2), Inserted::Superseded);
    });
    model_with(2, || {
        let (cache, ..) = expired();
        let permit = permit(&cache);
        let inserted = race(&cache, |_| permit.insert(2), |cache| cache.invalidate(&1)).0;
        SUPERSEDED.note(inserted == Inserted::Superseded);
        assert_eq!(contents(&cache), []);
    });
    SUPERSEDED.saw("was the load superseded");
}

#[test]
fn an_absence_against_an_insert() {
    model_with(2, || {
        let cache = builder(Spread).clock(ManualClock::new()).absence_ttl(SECOND).build();
        race(
            &cache,
            |cache| cache.fetch(&1, || Ok::<_, ()>(None)).unwrap(),
            |cache| cache.insert(1, 2),
        );
        assert_eq!(contents(&cache), [(1, 2)]);
    });
}

#[test]
fn the_alarm_of_a_slow_load_against_the_sweep_that_rings_it() {
    model_with(2, || {
        let clock = ManualClock::new();
        let builder = builder(Spread).clock(clock.clone()).time_to_live(Duration::ZERO);
        let cache = holding(builder.stale_on_error(9 * SECOND).stale_on_slow_load(SECOND), [1]);
        let _permit = permit(&cache);
        let pass = move |cache: &Small| (clock.advance(SECOND), cache.run_pending_tasks());
        assert_eq!(race(&cache, pass, |cache| cache.fetch(&1, || DOWN)).1, Ok(Fetched::Stale(1)));
    });
}
