//! Absences, outages, slow loads and refresh, for one key and for many.

use std::time::Duration;

use secondhand::{Cache, LoadError, ManualClock, Op, Options};

use super::{Source, answer, ask, at_once, failed, poll, value};
use crate::support::{manual, ms};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn an_answer_says_how_long_its_value_or_absence_has_left() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let cache =
        source.attach(manual(&clock).time_to_live(60 * SECOND).absence_ttl(5 * SECOND)).build();
    let callers = [ask(&cache, 1), ask(&cache, 2)];
    source.call([1, 2]).end(Ok(vec![(1, Ok(1))]));
    assert_eq!(
        callers.map(|it| answer(it).unwrap().time_left()),
        [60, 5].map(|it| Some(it * SECOND))
    );
    clock.advance(2 * SECOND);
    let left = |key| (at_once(&cache, key).into_value(), at_once(&cache, key).time_left());
    assert_eq!([1, 2].map(left), [(Some(1), Some(58 * SECOND)), (None, Some(3 * SECOND))]);

    let own_life =
        |seconds| Ok::<_, ()>((seconds, Options::new().ttl(SECOND.saturating_mul(seconds))));
    let on_system_clock = Cache::<u32, u32>::builder().loader(own_life).build();
    for _ in 0..2 {
        let left = on_system_clock.get(&600).unwrap().time_left().unwrap();
        assert!(left > 500 * SECOND && left <= 600 * SECOND);
    }
    on_system_clock.cache().insert(1, 1);
    assert_eq!(on_system_clock.get(&1).unwrap().time_left(), None);
}

#[test]
fn in_an_outage_each_key_gets_its_stale_value_or_the_error_and_the_source_is_left_alone() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let builder = manual(&clock)
        .time_to_live(SECOND)
        .stale_on_error(99 * SECOND)
        .retry_backoff(SECOND, SECOND);
    let cache = source.attach(builder).build();
    cache.cache().insert(1, 10);
    clock.advance(SECOND);
    let mut both = Box::pin(cache.get_many_async(&[1, 2]));
    assert!(poll(&mut both).is_none());
    source.call([1, 2]).end(Err("down"));
    let [stale, missing] = poll(&mut both).unwrap().try_into().unwrap();
    let stale = stale.unwrap();
    assert_eq!(
        (stale.value(), stale.is_stale(), stale.time_left()),
        (Some(&10), true, Some(Duration::ZERO))
    );
    assert_eq!(missing.unwrap_err(), failed("down"));
    assert!(at_once(&cache, 1).is_stale() && source.try_call().is_none());

    clock.advance(SECOND);
    let retrying = ask(&cache, 1);
    assert!(at_once(&cache, 1).is_stale());
    source.call([1]).answer(0);
    assert!(!answer(retrying).unwrap().is_stale());
}

#[test]
fn callers_leave_a_slow_load_with_stale_values_and_it_still_fills_the_cache() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let builder =
        manual(&clock).time_to_live(SECOND).stale_on_error(99 * SECOND).stale_on_slow_load(ms(50));
    let cache = source.attach(builder).build();
    cache.cache().clone().extend([(1, 10), (2, 20)]);
    clock.advance(SECOND);
    let mut both = Box::pin(cache.get_many_async(&[1, 2]));
    assert!(poll(&mut both).is_none());
    let call = source.call([1, 2]);
    clock.advance(ms(50));
    assert!(poll(&mut both).unwrap().iter().all(|answer| answer.as_ref().unwrap().is_stale()));
    call.answer(0);
    assert_eq!(cache.cache().get_many(&[1, 2]), [Some(1), Some(2)]);
}

#[test]
fn a_hung_call_times_out_and_frees_its_keys_and_its_place() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let cache = source.attach(manual(&clock)).max_concurrent_loads(1).build();
    let caller = ask(&cache, 1);
    let hung = source.call([1]);
    let behind = ask(&cache, 2);
    clock.advance(300 * SECOND);
    source.call([2]).answer(0);
    assert!(hung.reply.is_closed());
    assert_eq!((answer(caller).unwrap_err(), value(behind)), (LoadError::TimedOut, Some(2)));
}

#[test]
fn entries_are_refreshed_at_a_share_of_their_own_lives_in_shared_calls() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let builder = manual(&clock)
        .expire_after(|key: &u32, _| Some(if *key < 10 { 10 * SECOND } else { 100 * SECOND }));
    let cache = source.attach(builder).refresh_before_expiry(0.2).build();
    let entries = cache.cache();
    entries.clone().extend([1, 2, 3, 4, 11].map(|key| (key, 0)));
    entries.get_many(&[1, 2, 3, 11]);
    let due_after = |span| {
        clock.advance(span);
        entries.run_pending_tasks();
        source.try_call().map(|mut call| {
            call.keys.sort_unstable();
            call
        })
    };
    assert!(due_after(8 * SECOND - ms(1)).is_none());
    let call = due_after(ms(1)).unwrap();
    assert_eq!(call.keys, [1, 2, 3]);
    entries.insert(3, 33);
    call.end(Ok(vec![(1, Ok(1)), (3, Ok(3))]));
    assert_eq!(entries.peek(&3), Some(33));
    assert_eq!((entries.get_with_ttl(&1), entries.peek(&2)), (Some((1, Some(10 * SECOND))), None));
    entries.invalidate(&1);

    assert!(due_after(72 * SECOND - ms(1)).is_none());
    // A miss and a refresh that wait together share a call.
    let first = ask(&cache, 20);
    let running = source.call([20]);
    assert!(due_after(ms(1)).is_none());
    let second = ask(&cache, 21);
    running.answer(0);
    source.call([21, 11]).answer(0);
    assert_eq!(([first, second].map(value), entries.peek(&11)), ([Some(20), Some(21)], Some(11)));
}

#[test]
fn a_refresh_follows_a_deadline_that_is_changed_or_kept() {
    let (source, clock) = (Source::default(), ManualClock::new());
    let cache =
        source.attach(manual(&clock).time_to_live(100 * SECOND)).refresh_before_expiry(0.5).build();
    let entries = cache.cache();
    entries.insert(1, 0);
    entries.set_ttl(&1, 10 * SECOND);
    entries.insert_with(2, 0, Options::new().ttl(10 * SECOND));
    entries.compute(2, |_| Op::Insert(1));
    entries.insert_with(3, 0, Options::new().ttl(Duration::MAX));
    entries.get_many(&[1, 2, 3]);
    clock.advance(5 * SECOND);
    entries.run_pending_tasks();
    let mut call = source.try_call().unwrap();
    call.keys.sort_unstable();
    assert_eq!(call.keys, [1, 2]);

    // A failure is tried again, and the call is cancelled once nothing is left for it to refresh.
    call.end(Err("down"));
    clock.advance(SECOND);
    entries.run_pending_tasks();
    let retry = source.try_call().unwrap();
    entries.clear();
    entries.run_pending_tasks();
    source.run();
    assert!(retry.reply.is_closed());
}

#[test]
fn a_cold_handle_loads_and_reads_ahead_without_displacing_the_entries_in_use() {
    let with_next = |keys: Vec<u32>| {
        Ok::<_, ()>([0, 1, 2].map(|ahead| (keys[0] + ahead, 0, Options::new().weight(1))))
    };
    let cache = Cache::<u32, u32>::builder()
        .max_capacity(1_000)
        .record_stats()
        .bulk_loader(with_next)
        .build();
    cache.cache().clone().extend((0..900).map(|key| (key, 0)));
    let scan = cache.cold();
    assert!((1_000..10_000).all(|key| scan.get(&key).is_ok()));
    assert!((0..900).all(|key| cache.cache().contains_key(&key)));
    assert_eq!(cache.cache().stats().loads, 3_000);
}
