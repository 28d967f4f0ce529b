//! Serving a value after it has expired, while its source is failing or slow.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::Poll;
use std::time::Duration;

use secondhand::RemovalCause::Expired;
use secondhand::{Builder, Cache, Fetched, Inserted, ManualClock, Op, Options, Sweeper};

use crate::loading::permit;
use crate::support::{Log, eventually, manual, ms, on_threads, poll_once};

type Numbers = Cache<u64, u64>;
type Loaded = Result<Option<u64>, &'static str>;

const DOWN: Loaded = Err("down");

/// A cache in which key 1 has just expired with the value 10, and stays for a second more.
fn expired(
    configure: impl FnOnce(Builder<u64, u64>) -> Builder<u64, u64>,
) -> (Numbers, ManualClock, Log<u64, u64>) {
    let (clock, log) = (ManualClock::new(), Log::new());
    let builder = manual(&clock).time_to_live(ms(100)).stale_on_error(ms(1_000)).record_stats();
    let cache = configure(builder.on_removal(log.listener())).build();
    cache.insert(1, 10);
    clock.advance(ms(100));
    (cache, clock, log)
}

fn is_stale(cache: &Numbers, key: u64) -> bool {
    cache.fetch(&key, || DOWN).is_ok_and(|fetched| fetched.is_stale())
}

#[test]
fn only_fetch_serves_a_stale_value_and_only_within_the_window() {
    for is_swept in [false, true] {
        let (cache, clock, log) = expired(|builder| builder);
        for step in [0, 999] {
            clock.advance(ms(step));
            if is_swept {
                cache.run_pending_tasks();
                assert_eq!(cache.remove_expired(), 0);
            }
            assert_eq!((cache.get(&1), cache.peek(&1), cache.iter().count()), (None, None, 0));
            assert_eq!(cache.try_get_or_insert_with(&1, || Err("down")), Err(Arc::new("down")));
            assert!(cache.get_all_or_load([&1], |_| Err::<[_; 0], _>("down")).is_err());
            assert!(!cache.set_ttl(&1, ms(5)));
            assert_eq!(cache.fetch(&1, || DOWN), Ok(Fetched::Stale(10)));
            assert_eq!((cache.weight(), log.len()), (1, 0));
        }
        clock.advance(ms(1));
        if is_swept {
            cache.run_pending_tasks();
            assert_eq!(log.len(), 1);
        }
        assert_eq!(cache.fetch(&1, || DOWN), Err(Arc::new("down")));
        assert_eq!(
            (cache.weight(), log.take(), cache.stats().stale_answers),
            (0, vec![(1, 10, Expired)], 2)
        );
    }
}

#[test]
fn the_window_follows_whichever_deadline_passed() {
    type Expire = fn(&Numbers, &ManualClock);
    let ways: [Expire; 5] = [
        |_, clock| clock.advance(ms(50)),
        |cache, clock| _ = (clock.advance(ms(40)), cache.get(&1), clock.advance(ms(50))),
        |cache, clock| _ = (cache.set_ttl(&1, ms(7)), clock.advance(ms(7))),
        |cache, _| assert!(cache.set_ttl(&1, ms(0))),
        |cache, clock| {
            _ = (clock.advance(ms(9)), cache.insert_with(1, 10, Options::new().ttl(ms(0))))
        },
    ];
    for expire in ways {
        let clock = ManualClock::new();
        let cache = manual(&clock).time_to_idle(ms(50)).stale_on_error(ms(1_000)).build();
        cache.insert(1, 10);
        expire(&cache, &clock);
        clock.advance(ms(999));
        assert!(is_stale(&cache, 1));
        clock.advance(ms(1));
        assert!(!is_stale(&cache, 1));
    }
}

#[test]
fn the_source_is_retried_with_backoff_and_not_by_every_caller() {
    let (cache, clock, log) =
        expired(|builder| builder.stale_on_error(Duration::MAX).retry_backoff(ms(10), ms(80)));
    let mut calls = Vec::new();
    for now in 0..1_000 {
        assert_eq!(cache.fetch(&1, || (calls.push(now), DOWN).1), Ok(Fetched::Stale(10)));
        clock.advance(ms(1));
    }
    let pauses = Vec::from_iter(calls.windows(2).map(|pair| pair[1] - pair[0]));
    for (pause, most) in pauses.iter().zip([10, 20, 40].into_iter().chain(std::iter::repeat(80))) {
        assert!((most / 2..=most).contains(pause), "{pauses:?}");
    }
    assert!(pauses.len() > 10 && pauses[3..].iter().any(|pause| *pause != pauses[3]), "{pauses:?}");

    clock.advance(ms(80));
    assert_eq!(cache.fetch(&1, || Ok::<_, ()>(Some(11))), Ok(Fetched::Fresh(11)));
    assert_eq!(
        (cache.get_with_ttl(&1), log.take()),
        (Some((11, Some(ms(100)))), vec![(1, 10, Expired)])
    );
}

#[test]
fn a_crowd_makes_one_call_to_a_failing_source() {
    for _ in 0..50 {
        let ((cache, ..), calls) = (expired(|builder| builder), AtomicU64::new(0));
        on_threads(8, |_| {
            assert_eq!(
                cache.fetch(&1, || (calls.fetch_add(1, SeqCst), DOWN).1),
                Ok(Fetched::Stale(10))
            )
        });
        assert_eq!(calls.into_inner(), 1);
    }
}

#[test]
fn callers_wait_for_the_first_load_but_not_for_a_retry() {
    let (cache, clock, _) = expired(|builder| builder);
    let first = permit(&cache, 1);
    let mut waiter = Box::pin(cache.fetch_async(&1, pending::<Loaded>()));
    assert!(poll_once(waiter.as_mut()).is_pending());
    drop(first);
    assert_eq!(poll_once(waiter.as_mut()), Poll::Ready(Ok(Fetched::Stale(10))));
    clock.advance(ms(100));
    let retry = permit(&cache, 1);
    assert_eq!(cache.fetch(&1, || -> Loaded { unreachable!() }), Ok(Fetched::Stale(10)));
    assert_eq!(retry.insert(11), Inserted::New);
}

#[test]
fn a_slow_load_is_answered_with_the_stale_value() {
    let (cache, clock, _) =
        expired(|builder| builder.sweeper(Sweeper::Shared).stale_on_slow_load(ms(20)));
    let slow = permit(&cache, 1);
    std::thread::scope(|scope| {
        let blocked = scope.spawn(|| cache.fetch(&1, || -> Loaded { unreachable!() }));
        let awaiting =
            scope.spawn(|| pollster::block_on(cache.fetch_async(&1, pending::<Loaded>())));
        eventually("both have missed", || cache.stats().misses == 3);
        clock.advance(ms(19));
        assert!(
            poll_once(Box::pin(cache.fetch_async(&1, pending::<Loaded>())).as_mut()).is_pending()
        );
        clock.advance(ms(1));
        assert_eq!(
            [blocked.join().unwrap(), awaiting.join().unwrap()],
            [Ok(Fetched::Stale(10)), Ok(Fetched::Stale(10))]
        );
    });
    assert!(is_stale(&cache, 1), "a later caller does not wait at all");
    assert_eq!((slow.insert(11), cache.get(&1)), (Inserted::New, Some(11)));
}

#[test]
fn an_async_leader_cancels_its_slow_load_unless_there_is_no_stale_value() {
    let (cache, clock, _) = expired(|builder| builder.stale_on_slow_load(ms(20)));
    let mut leaders = [&1, &2].map(|key| Box::pin(cache.fetch_async(key, pending::<Loaded>())));
    assert!(leaders.iter_mut().all(|leader| poll_once(leader.as_mut()).is_pending()));
    clock.advance(ms(20));
    assert_eq!(poll_once(leaders[0].as_mut()), Poll::Ready(Ok(Fetched::Stale(10))));
    assert!(poll_once(leaders[1].as_mut()).is_pending());
    assert_eq!(cache.fetch(&1, || -> Loaded { unreachable!() }), Ok(Fetched::Stale(10)));
    assert_eq!(cache.stats().load_failures, 1);
}

#[test]
fn a_source_that_is_always_slow_still_replaces_the_stale_value() {
    let (cache, clock, _) = expired(|builder| builder.stale_on_slow_load(ms(20)));
    // Starts a fetch whose loader needs three polls, and lets it become slow before the second.
    let slow_fetch = || {
        let mut polls = 0;
        let load = std::future::poll_fn(move |_| {
            polls += 1;
            if polls < 3 { Poll::Pending } else { Poll::Ready(Loaded::Ok(Some(11))) }
        });
        let mut fetch = Box::pin(cache.fetch_async(&1, load));
        assert!(poll_once(fetch.as_mut()).is_pending());
        clock.advance(ms(20));
        (poll_once(fetch.as_mut()), fetch)
    };
    assert_eq!(slow_fetch().0, Poll::Ready(Ok(Fetched::Stale(10))));
    clock.advance(ms(100));
    let (when_slow, mut retry) = slow_fetch();
    assert!(when_slow.is_pending() && is_stale(&cache, 1));
    assert_eq!(poll_once(retry.as_mut()), Poll::Ready(Ok(Fetched::Fresh(11))));
    assert_eq!(cache.get(&1), Some(11));
}

#[test]
fn the_system_clock_ends_the_wait_for_a_slow_load() {
    let cache = Numbers::builder().stale_on_error(Duration::MAX).stale_on_slow_load(ms(1)).build();
    cache.insert_with(1, 10, Options::new().ttl(ms(0)));
    assert_eq!(
        pollster::block_on(cache.fetch_async(&1, pending::<Loaded>())),
        Ok(Fetched::Stale(10))
    );
}

#[test]
fn a_write_or_removal_ends_the_window_and_supersedes_the_load() {
    type Write = fn(&Numbers);
    let writes: [(Write, Option<u64>); 8] = [
        (|cache| assert_eq!(cache.insert(1, 2), Inserted::New), Some(2)),
        (|cache| assert_eq!(cache.insert_if_absent(1, 2), Inserted::New), Some(2)),
        (|cache| _ = cache.update(&1, |old| Ok::<_, ()>(Op::Insert(old.unwrap_or(2)))), Some(2)),
        (|cache| _ = cache.update(&1, |_| Ok::<_, ()>(Op::Remove)), None),
        (|cache| assert_eq!(cache.remove(&1), None), None),
        (|cache| cache.invalidate_keys(|_| true), None),
        (|cache| cache.retain(|_, _| true), None),
        (Cache::clear, None),
    ];
    for (write, expected) in writes {
        let (cache, _, log) = expired(|builder| builder);
        let loading = permit(&cache, 1);
        write(&cache);
        assert_eq!(
            (loading.insert(9), cache.get(&1), log.take()),
            (Inserted::Superseded, expected, vec![(1, 10, Expired)])
        );

        let (cache, ..) = expired(|builder| builder);
        let failed = cache.fetch(&1, || (write(&cache), DOWN).1);
        assert_eq!(failed, Err(Arc::new("down")));
    }
}

#[test]
fn a_load_outlasts_the_stale_value_that_it_was_to_replace() {
    type End = fn(&Numbers, &ManualClock);
    let ends: [End; 3] = [
        |cache, clock| _ = (clock.advance(ms(1_000)), cache.run_pending_tasks()),
        |cache, _| assert_eq!(cache.evict(1), 1),
        |_, clock| clock.advance(ms(1_000)),
    ];
    for end in ends {
        let (cache, clock, log) = expired(|builder| builder);
        let loading = permit(&cache, 1);
        end(&cache, &clock);
        let mut waiter = Box::pin(cache.fetch_async(&1, pending::<Loaded>()));
        assert!(poll_once(waiter.as_mut()).is_pending());
        assert_eq!(loading.insert(11), Inserted::New);
        assert_eq!(poll_once(waiter.as_mut()), Poll::Ready(Ok(Fetched::Fresh(11))));
        assert_eq!((cache.get(&1), cache.len(), log.take()), (Some(11), 1, vec![(1, 10, Expired)]));
    }
}

#[test]
fn an_absence_takes_the_place_of_a_stale_value() {
    for absence_ttl in [0, 5] {
        let (cache, _, log) = expired(|builder| builder.absence_ttl(ms(absence_ttl)));
        assert_eq!(cache.fetch(&1, || Ok::<_, ()>(None)), Ok(Fetched::Absent));
        assert!(!is_stale(&cache, 1));
        assert_eq!(
            (cache.len(), log.take()),
            (usize::from(absence_ttl > 0), vec![(1, 10, Expired)])
        );
    }
}

#[test]
fn stale_values_are_evicted_unless_they_are_being_served_and_lose_their_pins() {
    let (cache, clock, _) = expired(|builder| builder.max_capacity(100));
    (2..=100).for_each(|key| _ = cache.insert_with(key, 0, Options::new().pinned()));
    clock.advance(ms(100));
    (0..20).flat_map(|_| 200..280).for_each(|key| _ = cache.get_or_insert_with(&key, || 0));
    assert_eq!(cache.iter().count(), 80);
    assert_eq!(cache.insert_with(0, 0, Options::new().weight(100)), Inserted::New);

    let (cache, ..) = expired(|builder| builder.max_capacity(100));
    for key in 2..5_000 {
        assert!(is_stale(&cache, 1), "at key {key}");
        cache.insert(key, 0);
    }
    assert_eq!(cache.len(), 100);
}

#[test]
fn a_panic_in_the_loader_reaches_its_caller_and_keeps_the_stale_value() {
    let (cache, ..) = expired(|builder| builder);
    let panics = || -> Loaded { std::panic::resume_unwind(Box::new(())) };
    assert!(std::panic::catch_unwind(|| cache.fetch(&1, panics)).is_err());
    assert_eq!(cache.fetch(&1, panics), Ok(Fetched::Stale(10)));
}
