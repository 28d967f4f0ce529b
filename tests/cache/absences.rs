//! Loaders that answer that there is no such value.

use std::collections::HashMap;
use std::future::pending;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::Poll;
use std::time::Duration;

use secondhand::{Cache, Fetched, Inserted, ManualClock, Op, Options};

use crate::support::{Log, Tally, eventually, manual, ms, on_threads, poll_once};

type Numbers = Cache<u64, u64>;

fn nothing() -> Result<Option<u64>, ()> {
    Ok(None)
}

fn is_cached_as_absent(cache: &Numbers, key: u64) -> bool {
    cache.fetch(&key, || Err::<Option<u64>, _>(())) == Ok(Fetched::Absent)
}

#[test]
fn all_who_wait_share_an_absence_in_single_and_bulk_loads() {
    for leads_in_bulk in [false, true] {
        let cache = Numbers::builder().record_stats().build();
        let mut single =
            Box::pin(cache.fetch_async(&1, async { unreachable!() as Result<Option<u64>, ()> }));
        let mut bulk =
            Box::pin(cache.get_all_or_load_async([&1], |_| pending::<Result<[_; 0], ()>>()));
        let mut needs_value = Box::pin(cache.get_or_insert_with_async(&1, async { 7 }));
        let mut join = || {
            assert!(
                poll_once(single.as_mut()).is_pending() && poll_once(bulk.as_mut()).is_pending()
            );
            assert!(poll_once(needs_value.as_mut()).is_pending());
        };
        let mut load = || std::thread::scope(|scope| _ = scope.spawn(&mut join));
        if leads_in_bulk {
            assert_eq!(
                cache.get_all_or_load([&1], |_| Ok::<_, ()>((load(), []).1)),
                Ok(HashMap::new())
            );
        } else {
            assert_eq!(cache.fetch(&1, || (load(), nothing()).1), Ok(Fetched::Absent));
        }
        assert_eq!(poll_once(single.as_mut()), Poll::Ready(Ok(Fetched::Absent)));
        assert_eq!(poll_once(bulk.as_mut()), Poll::Ready(Ok(HashMap::new())));
        assert_eq!((cache.len(), cache.stats().absences), (0, 1), "by default it is not cached");
        assert_eq!(poll_once(needs_value.as_mut()), Poll::Ready(7));
    }
}

#[test]
fn a_crowd_that_asks_for_an_absent_row_makes_one_load() {
    let (cache, loads) =
        (Numbers::builder().record_stats().absence_ttl(ms(60_000)).build(), AtomicU64::new(0));
    on_threads(20, |thread| {
        let load = || {
            loads.fetch_add(1, SeqCst);
            eventually("all have missed", || cache.stats().misses == 20);
        };
        match thread % 2 {
            0 => assert_eq!(cache.fetch(&1, || (load(), nothing()).1), Ok(Fetched::Absent)),
            _ => assert!(
                cache.get_all_or_load([&1], |_| Ok::<_, ()>((load(), []).1)).unwrap().is_empty()
            ),
        }
    });
    assert_eq!(loads.into_inner(), 1);
}

#[test]
fn an_absence_is_cached_for_its_own_time_and_gets_no_notice() {
    let (clock, log) = (ManualClock::new(), Log::new());
    let builder = manual(&clock).time_to_live(ms(1_000)).absence_ttl(ms(10));
    let cache: Numbers = builder.record_stats().on_removal(log.listener()).build();
    assert_eq!(cache.fetch(&1, nothing), Ok(Fetched::Absent));
    assert_eq!(
        cache.get_all_or_load([&1, &2], |keys| Ok::<_, ()>((assert_eq!(keys, [2]), []).1)),
        Ok(HashMap::new())
    );
    assert_eq!(
        cache.fetch(&3, || Ok::<_, ()>((None, Options::new().ttl(ms(20)).weight(9)))),
        Ok(Fetched::Absent)
    );
    assert_eq!((cache.weight(), cache.stats().hits), (11, 1));
    assert_eq!((cache.get(&1), cache.contains_key(&1), cache.iter().count()), (None, false, 0));
    assert!(
        cache.hottest(9).is_empty() && !cache.set_ttl(&1, ms(99)) && !cache.set_pinned(&1, true)
    );

    clock.advance(ms(9));
    assert_eq!([1, 2, 3].map(|key| is_cached_as_absent(&cache, key)), [true; 3]);
    clock.advance(ms(1));
    assert_eq!([1, 2, 3].map(|key| is_cached_as_absent(&cache, key)), [false, false, true]);
    clock.advance(ms(10));
    cache.run_pending_tasks();
    assert_eq!((cache.weight(), log.len(), cache.stats().expired), (0, 0, 0));
}

#[test]
fn an_absence_gives_way_to_any_write_or_invalidation() {
    type Write = fn(&Numbers);
    let writes: [(Write, Option<u64>); 10] = [
        (|cache| assert_eq!(cache.insert(1, 2), Inserted::New), Some(2)),
        (|cache| assert_eq!(cache.insert_if_absent(1, 2), Inserted::New), Some(2)),
        (|cache| _ = cache.compute(1, |old| Op::Insert(old.map_or(2, |_| 0))), Some(2)),
        (|cache| _ = cache.update(&1, |old| Ok::<_, ()>(Op::Insert(old.unwrap_or(2)))), Some(2)),
        (|cache| assert_eq!(cache.get_or_insert_with(&1, || 2), 2), Some(2)),
        (|cache| assert!(!cache.invalidate(&1)), None),
        (|cache| _ = cache.compute(1, |_| Op::Remove), None),
        (|cache| cache.invalidate_keys(|key| *key == 1), None),
        (|cache| cache.retain(|_, _| true), None),
        (Cache::clear, None),
    ];
    for (write, expected) in writes {
        let log = Log::new();
        let cache =
            manual(&ManualClock::new()).absence_ttl(ms(10)).on_removal(log.listener()).build();
        cache.fetch(&1, nothing).unwrap();
        write(&cache);
        assert!(!is_cached_as_absent(&cache, 1));
        assert_eq!(
            (cache.get(&1), cache.len(), log.len()),
            (expected, expected.into_iter().count(), 0)
        );

        // The same write during the load keeps the absence from being cached.
        cache.clear();
        let loading = cache.fetch(&1, || {
            // A loader may not load its own key.
            if expected.is_none() {
                write(&cache)
            } else {
                _ = cache.insert(1, 2)
            }
            nothing()
        });
        assert_eq!((loading, is_cached_as_absent(&cache, 1)), (Ok(Fetched::Absent), false));
    }
}

#[test]
fn absences_are_evicted_like_entries_and_their_keys_are_dropped() {
    #[derive(Clone)]
    struct Key(u64, #[expect(dead_code)] std::sync::Arc<crate::support::Counted>);

    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
            self.0.hash(state);
        }
    }

    impl PartialEq for Key {
        fn eq(&self, other: &Self) -> bool {
            self.0 == other.0
        }
    }

    impl Eq for Key {}

    let (tally, loads) = (Tally::default(), AtomicU64::new(0));
    let cache =
        manual::<Key, String>(&ManualClock::new()).max_capacity(100).absence_ttl(ms(10)).build();
    let fetch = |key| {
        cache.fetch(&Key(key, tally.value().into()), || {
            Ok::<_, ()>((loads.fetch_add(1, SeqCst), None).1)
        })
    };
    for key in 1..=5_000 {
        assert_eq!((fetch(key), fetch(0)), (Ok(Fetched::Absent), Ok(Fetched::Absent)));
    }
    cache.run_pending_tasks();
    assert_eq!((cache.len(), tally.alive(), loads.load(SeqCst)), (100, 100, 5_001));
    drop(cache);
    assert_eq!(tally.alive(), 0);
}

#[test]
fn absences_count_their_bytes_against_a_weighers_capacity() {
    let builder = Cache::<String, Vec<u8>>::builder().absence_ttl(Duration::MAX);
    let cache = builder.max_capacity(1 << 20).weigher(|_, body| body.len() as u64).build();
    for key in (0..20_000).map(|number| format!("{number:0100}")) {
        cache.fetch(&key, || Ok::<_, ()>(None)).unwrap();
    }
    assert!((2_000..5_000).contains(&cache.len()), "{} absences", cache.len());
}

#[test]
fn an_absence_takes_a_small_share_of_a_capacity_that_is_not_in_bytes() {
    let cache =
        Numbers::builder().max_capacity(100).weigher(|_, _| 10).absence_ttl(Duration::MAX).build();
    (0..9).for_each(|key| _ = cache.insert(key, 0));
    cache.fetch(&99, nothing).unwrap();
    assert!(is_cached_as_absent(&cache, 99) && cache.weight() == 91);
}

#[test]
fn an_absence_has_the_weight_that_its_loader_gives_it() {
    let cache = Numbers::builder().absence_ttl(Duration::MAX).build();
    cache.fetch(&1, || Ok::<_, ()>((None, Options::new().weight(200)))).unwrap();
    assert_eq!(cache.weight(), 200);
    cache.insert(1, 0);
    assert_eq!(cache.weight(), 1);
}

#[test]
fn an_expired_pin_does_not_keep_out_an_absence() {
    let clock = ManualClock::new();
    let cache: Numbers = manual(&clock).max_capacity(1).absence_ttl(ms(100)).build();
    cache.insert_with(0, 0, Options::new().pinned().ttl(ms(1)));
    let slowly = || {
        clock.advance(ms(1));
        nothing()
    };
    assert!(cache.fetch(&1, slowly).is_ok() && is_cached_as_absent(&cache, 1));
}

#[test]
fn an_absence_that_finds_no_room_has_no_time_left() {
    let builder = manual(&ManualClock::new()).max_capacity(1).absence_ttl(ms(100));
    let rows = builder.loader(|_: u64| nothing()).build();
    rows.cache().insert_with(0, 0_u64, Options::new().pinned());
    assert_eq!(rows.get(&1).unwrap().time_left(), Some(Duration::ZERO));
}
