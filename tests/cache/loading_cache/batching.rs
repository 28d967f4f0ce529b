//! Which keys share a call, and what becomes of them when it goes wrong.

use std::time::Duration;

use secondhand::{Cache, LoadError, ManualClock, Op};

use super::{Source, answer, ask, at_once, failed, poll, value};
use crate::support::{eventually, manual, ms};

#[test]
fn a_lone_miss_starts_at_once_and_others_go_when_their_batch_is_full_or_the_calls_have_ended() {
    let source = Source::default();
    let cache = source.attach(Cache::builder()).build();
    let mut callers = vec![ask(&cache, 0)];
    let lone = source.call([0]);
    callers.extend((1..=13).map(|key| ask(&cache, key)));
    let same = [ask(&cache, 0), ask(&cache, 13)];
    source.call(1..=10).answer(100);
    assert!(source.try_call().is_none());
    lone.answer(100);
    source.call(11..=13).answer(100);
    assert!(callers.into_iter().map(value).eq((100..=113).map(Some)));
    assert_eq!(same.map(value), [Some(100), Some(113)]);
}

#[test]
fn a_hung_call_holds_up_other_keys_only_for_the_delay() {
    let source = Source::default();
    let cache = source.attach(manual(&ManualClock::new())).batch(10, ms(1)).build();
    let mut hung = Vec::new();
    for key in 0..3 {
        let caller = ask(&cache, key);
        eventually("the next call begins", || {
            source.try_call().map(|call| hung.push(call)).is_some()
        });
        drop(caller);
    }
    assert!(hung.iter().map(|call| &call.keys).eq(&[[0], [1], [2]]));
}

#[test]
fn the_limit_on_calls_holds_for_full_batches() {
    let source = Source::default();
    let cache =
        source.attach(Cache::builder()).batch(10, Duration::ZERO).max_concurrent_loads(2).build();
    let keys = Vec::from_iter(0..35);
    let mut all = Box::pin(cache.get_many_async(&keys));
    assert!(poll(&mut all).is_none());
    let (first, second) = (source.call(0..10), source.call(10..20));
    assert!(source.try_call().is_none());
    second.answer(0);
    let third = source.call(20..30);
    assert!(source.try_call().is_none());
    [first, third].into_iter().for_each(|call| call.answer(0));
    source.call(30..35).answer(0);
    assert!(
        poll(&mut all)
            .unwrap()
            .into_iter()
            .map(|answer| answer.unwrap().into_value().unwrap())
            .eq(0..35)
    );
}

#[test]
fn get_many_answers_for_each_key_in_order() {
    let source = Source::default();
    let cache = source.attach(Cache::builder()).build();
    cache.cache().insert(0, 7);
    let mut all = Box::pin(cache.get_many_async(&[3, 0, 1, 2, 3]));
    assert!(poll(&mut all).is_none());
    source.call([3, 1, 2]).end(Ok(vec![(1, Err("bad row")), (3, Ok(30))]));
    let answers = Vec::from_iter(
        poll(&mut all).unwrap().into_iter().map(|result| result.map(|it| it.into_value())),
    );
    assert_eq!(
        answers,
        [Ok(Some(30)), Ok(Some(7)), Err(failed("bad row")), Ok(None), Ok(Some(30))]
    );
}

#[test]
fn a_later_write_wins_over_a_load_that_is_running_or_queued() {
    let source = Source::default();
    let cache = source.attach(Cache::builder()).build();
    let running = ask(&cache, 1);
    let call = source.call([1]);
    let (before, overwritten) = (ask(&cache, 2), ask(&cache, 3));
    cache.cache().invalidate(&1);
    cache.cache().invalidate(&2);
    cache.cache().insert(3, 33);
    let after = ask(&cache, 2);
    call.answer(10);
    source.call([2, 3]).answer(10);
    assert_eq!([running, before, after, overwritten].map(value), [11, 12, 12, 13].map(Some));
    assert_eq!(cache.cache().get_many(&[1, 2, 3]), [None, Some(12), Some(33)]);
}

#[test]
fn read_ahead_is_stored_unless_its_key_was_touched_during_the_call() {
    let source = Source::default();
    let cache = source.attach(Cache::builder().record_stats()).build();
    let entries = cache.cache();
    entries.insert(2, 0);
    let _caller = ask(&cache, 1);
    let call = source.call([1]);
    entries.invalidate(&3);
    entries.insert(4, 0);
    entries.evict(9);
    entries.insert(2, 0);
    entries.compute(5, |_| Op::Remove);
    entries.update(&6, |_| Ok::<_, ()>(Op::Remove)).unwrap();
    call.end(Ok((1..100).map(|key| (key, Ok(key))).collect()));
    assert_eq!(entries.get_many(&[1, 2, 3, 4, 5, 6]), [Some(1), Some(0), None, None, None, None]);
    // Keys whose hashes share a stripe with those lose their read-ahead too.
    assert!(entries.len() > 85, "only {} were stored", entries.len());

    let _caller = ask(&cache, 200);
    let call = source.call([200]);
    entries.clear();
    call.end(Ok(vec![(201, Ok(0))]));
    assert!(entries.is_empty());

    // An earlier write is no obstacle.
    let _caller = ask(&cache, 200);
    source.call([200]).end(Ok(vec![(3, Ok(3))]));
    assert_eq!(entries.get(&3), Some(3));
}

#[test]
fn a_failure_or_a_panic_reaches_every_key_of_its_call_and_leaves_them_usable() {
    let source = Source::default();
    let cache = source.attach(Cache::builder().record_stats()).max_concurrent_loads(1).build();
    for expected in [failed("down"), LoadError::Panicked] {
        let callers = [ask(&cache, 1), ask(&cache, 2), ask(&cache, 2)];
        let call = source.call([1, 2]);
        if expected == LoadError::Panicked {
            drop(call)
        } else {
            call.end(Err("down"))
        }
        source.run();
        assert!(callers.into_iter().all(|caller| answer(caller).unwrap_err() == expected));
    }
    let callers = [ask(&cache, 1), ask(&cache, 2)];
    source.call([1, 2]).answer(0);
    assert_eq!((callers.map(value), cache.cache().stats().panics), ([Some(1), Some(2)], 1));
}

#[test]
fn a_weigher_that_panics_for_one_value_costs_the_others_nothing() {
    let source = Source::default();
    let cache = source.attach(Cache::builder().weigher(|_, value| u64::from(12 / value))).build();
    let (bad, good) = (ask(&cache, 1), ask(&cache, 2));
    source.call([1, 2]).end(Ok(vec![(1, Ok(0)), (2, Ok(2))]));
    assert_eq!((answer(bad).unwrap_err(), value(good)), (LoadError::Panicked, Some(2)));
    let again = ask(&cache, 1);
    source.call([1]).answer(0);
    assert_eq!(value(again), Some(1));
}

#[test]
fn callers_take_over_from_a_task_that_is_dropped_and_give_up_on_a_spawner_that_drops_all() {
    for has_started in [false, true] {
        let source = Source::default();
        let cache = source.attach(Cache::builder()).max_concurrent_loads(1).build();
        let mut callers = [ask(&cache, 1), ask(&cache, 2), ask(&cache, 2)];
        let _call = has_started.then(|| source.call([1, 2]));
        source.drop_tasks();
        assert!(callers.iter_mut().all(|caller| poll(caller).is_none()));
        source.call([1, 2]).answer(0);
        assert_eq!(callers.map(value), [1, 2, 2].map(Some));
    }
    let cache =
        Cache::<u32, u32>::builder().loader_async(drop, async |key| Ok::<_, ()>(key)).build();
    assert_eq!(cache.get(&1).unwrap_err(), LoadError::Cancelled);
}

#[test]
fn a_load_outlives_its_callers_and_then_lets_the_cache_go() {
    let (source, owner) = (Source::default(), std::sync::Arc::new(()));
    let in_listener = std::sync::Arc::clone(&owner);
    let cache = source
        .attach(Cache::builder().on_removal(move |_, _, _| _ = &*in_listener.clone()))
        .build();
    drop(ask(&cache, 1));
    source.call([1]).answer(0);
    assert_eq!(at_once(&cache, 1).into_value(), Some(1));
    drop(ask(&cache, 2));
    drop(cache);
    source.call([2]).answer(0);
    assert_eq!(std::sync::Arc::strong_count(&owner), 1);
}

#[test]
fn loads_that_nobody_waits_for_do_not_pile_up_behind_the_limit() {
    let source = Source::default();
    let cache = source
        .attach(Cache::builder())
        .batch(usize::MAX, Duration::MAX)
        .max_concurrent_loads(1)
        .build();
    drop(ask(&cache, 0));
    let slow = source.call([0]);
    (1..=70_000).for_each(|key| drop(ask(&cache, key)));
    slow.answer(0);
    source.call(70_001 - (1 << 16)..=70_000).answer(0);
}
