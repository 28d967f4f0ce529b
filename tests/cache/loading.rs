//! Single flight, for callers that block.

use std::collections::HashMap;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex, Weak};
use std::task::Poll;

use secondhand::{Cache, Inserted, Lookup, ManualClock, Op, Options, Permit, RemovalCause};

use crate::support::{Log, eventually, manual, ms, on_threads, poll_once};

type Numbers = Cache<u64, u64>;

pub fn permit(cache: &Numbers, key: u64) -> Permit<u64, u64> {
    let Lookup::Miss(permit) = cache.get_or_reserve(&key) else { panic!("{key} is present") };
    permit
}

fn counting() -> Numbers {
    Cache::builder().record_stats().build()
}

#[test]
fn one_loader_runs_for_each_key_however_many_miss_it() {
    let (cache, loads) = (counting(), AtomicU64::new(0));
    on_threads(8, |_| {
        for key in 0..2_000 {
            let load = || (loads.fetch_add(1, SeqCst), std::thread::yield_now(), key + 1).2;
            assert_eq!(cache.get_or_insert_with(&key, load), key + 1);
        }
    });
    assert_eq!((loads.into_inner(), cache.len(), cache.stats().loads), (2_000, 2_000, 2_000));
}

#[test]
fn an_error_is_shared_with_waiters_of_its_type_and_is_not_kept() {
    let cache = counting();
    let mut same = Box::pin(cache.try_get_or_insert_with_async(&1, async { Err("own") }));
    let mut other = Box::pin(cache.try_get_or_insert_with_async(&1, async { Err(0u8) }));
    let error = cache.try_get_or_insert_with(&1, || {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                assert!(
                    poll_once(same.as_mut()).is_pending() && poll_once(other.as_mut()).is_pending()
                )
            });
        });
        Err("shared")
    });
    assert_eq!(poll_once(same.as_mut()), Poll::Ready(error));
    assert_eq!(poll_once(other.as_mut()), Poll::Ready(Err(Arc::new(0))));
    assert_eq!(cache.try_get_or_insert_with(&1, || Ok::<_, ()>(5)), Ok(5));
    assert_eq!((cache.stats().loads, cache.stats().load_failures), (1, 2));
}

#[test]
fn a_loader_sets_its_terms_and_is_timed() {
    let clock = ManualClock::new();
    let cache = manual::<u64, _>(&clock).max_capacity(10).record_stats().build();
    let load = |weight| {
        clock.advance(ms(3));
        Ok::<_, ()>((weight, Options::new().ttl(ms(10)).weight(weight)))
    };
    assert_eq!(cache.get_or_load(&1, || load(4)), Ok(4));
    assert_eq!((cache.get_with_ttl(&1), cache.weight()), (Some((4, Some(ms(10)))), 4));
    assert_eq!((cache.get_or_load(&2, || load(11)), cache.get(&2)), (Ok(11), None));
    clock.advance(ms(7));
    assert_eq!(cache.get_or_load(&1, || load(5)), Ok(5));
    let stats = cache.stats();
    assert_eq!((stats.load_time, stats.expired, stats.refusals, stats.misses), (ms(9), 1, 1, 4));
}

#[test]
fn a_hit_does_not_copy_the_key() {
    #[derive(Hash, PartialEq, Eq)]
    struct Key;

    impl Clone for Key {
        fn clone(&self) -> Self {
            panic!("the key was copied")
        }
    }

    let cache = Cache::new(1);
    cache.insert(Key, 1);
    assert_eq!(cache.get_or_insert_with(&Key, || 2), 1);
}

#[test]
fn loaders_may_nest_but_not_ask_for_their_own_key() {
    fn depth(cache: &Numbers, key: u64) -> u64 {
        cache.get_or_insert_with(&key, || key.checked_sub(1).map_or(0, |key| depth(cache, key) + 1))
    }

    let cache = Cache::new(10);
    assert_eq!(depth(&cache, 100), 100);
    let panic =
        catch_unwind(|| cache.get_or_insert_with(&200, || cache.get_or_insert_with(&200, || 0)))
            .unwrap_err();
    assert!(panic.downcast_ref::<&str>().unwrap().contains("the key that it is itself loading"));
    assert_eq!(cache.get_or_insert_with(&200, || 1), 1);
}

#[test]
fn a_load_in_flight_is_no_entry_and_holds_nothing_up() {
    let log = Log::<u64, u64>::new();
    let cache = Cache::builder().max_capacity(100).on_removal(log.listener()).build();
    let value = cache.get_or_insert_with(&0, || {
        assert_eq!((cache.len(), cache.iter().count(), cache.peek(&0)), (0, 0, None));
        assert!(!cache.set_ttl(&0, ms(1)) && !cache.set_pinned(&0, true));
        assert_eq!((cache.evict(1), cache.remove_expired()), (0, 0));
        (1..=100_000).for_each(|key| assert_eq!(cache.get_or_insert_with(&key, || key), key));
        cache.run_pending_tasks();
        assert_eq!((cache.len(), cache.stats().awaiting_reclamation), (100, 0));
        7
    });
    assert_eq!((value, cache.get(&0), cache.len()), (7, Some(7), 100));
    assert!(log.take().iter().map(|notice| notice.2).eq([RemovalCause::Evicted; 99_901]));
}

#[test]
fn a_later_write_or_removal_wins_over_a_load() {
    type Write = fn(&Numbers);
    let writes: [(Write, Option<u64>); 10] = [
        (|cache| assert!(!cache.invalidate(&1)), None),
        (|cache| assert_eq!(cache.remove(&1), None), None),
        (|cache| assert_eq!(cache.remove_if(&1, |_, _| false), None), None),
        (|cache| _ = cache.compute(1, |_| Op::Remove), None),
        (|cache| cache.retain(|_, _| true), None),
        (Cache::clear, None),
        (
            |cache| {
                assert_eq!(cache.insert_with(1, 2, Options::new().weight(99)), Inserted::TooHeavy)
            },
            None,
        ),
        (|cache| assert_eq!(cache.insert(1, 2), Inserted::New), Some(2)),
        (|cache| assert_eq!(cache.insert_if_absent(1, 2), Inserted::New), Some(2)),
        (|cache| _ = cache.compute(1, |_| Op::Insert(2)), Some(2)),
    ];
    for (write, expected) in writes {
        let log = Log::new();
        let cache = Cache::builder().max_capacity(10).on_removal(log.listener()).build();
        let stale = permit(&cache, 1);
        let mut earlier = Box::pin(cache.get_or_insert_with_async(&1, async { 0 }));
        assert!(poll_once(earlier.as_mut()).is_pending());
        write(&cache);
        let later =
            cache.get_or_reserve_timeout(&1, ms(0)).expect("a later call does not join the load");

        assert_eq!(stale.insert(1), Inserted::Superseded);
        assert_eq!(poll_once(earlier.as_mut()), Poll::Ready(1));
        assert_eq!((cache.get(&1), log.len()), (expected, 0));
        drop(later);
        assert_eq!(
            (cache.get_or_insert_with(&1, || 3), cache.weight()),
            (expected.unwrap_or(3), 1)
        );
    }
}

#[test]
fn one_waiter_takes_over_from_a_loader_that_panics() {
    let (cache, loads) = (counting(), AtomicU64::new(0));
    on_threads(9, |_| {
        let load = || {
            if loads.fetch_add(1, SeqCst) == 0 {
                eventually("all have missed", || cache.stats().misses == 9);
                std::panic::resume_unwind(Box::new(()));
            }
            7
        };
        assert!(matches!(catch_unwind(|| cache.get_or_insert_with(&1, load)), Ok(7) | Err(_)));
    });
    assert_eq!(loads.into_inner(), 2);
}

#[test]
fn a_permit_can_be_waited_for_moved_or_dropped() {
    let cache = Cache::new(10);
    let first = permit(&cache, 1);
    assert!(cache.get_or_reserve_timeout(&1, ms(1)).is_none());
    drop(first);
    let second = permit(&cache, 1);
    assert_eq!(second.key(), &1);
    let filler =
        std::thread::spawn(move || second.insert_with(5, Options::new().weight(3).pinned()));
    assert!(matches!(
        cache.get_or_reserve_timeout(&1, std::time::Duration::MAX),
        Some(Lookup::Hit(5))
    ));
    assert_eq!((filler.join().unwrap(), cache.weight(), cache.evict(1)), (Inserted::New, 3, 0));
}

#[test]
fn a_batch_asks_once_for_just_the_missing_keys() {
    let (cache, asked) = (Cache::new(100_000), Mutex::new(Vec::new()));
    cache.insert(1, 10);
    let load = |keys: Vec<u64>| {
        asked.lock().unwrap().push(keys);
        Ok::<_, ()>([(2, 20), (9, 90)])
    };
    assert_eq!(cache.get_all_or_load(&[1, 2, 3, 2], load), Ok(HashMap::from([(1, 10), (2, 20)])));
    assert_eq!(cache.get_all_or_load(&[1, 2], load).unwrap().len(), 2);
    assert_eq!((asked.into_inner().unwrap(), cache.len()), (vec![vec![2, 3]], 2));

    assert_eq!(cache.get_all_or_load(&[1, 4], |_| Err::<[_; 0], _>("down")), Err(Arc::new("down")));
    let many = Vec::from_iter(10..60_000);
    let found =
        cache.get_all_or_load(&many, |keys| Ok::<_, ()>(keys.into_iter().map(|key| (key, key))));
    assert_eq!((found.unwrap().len(), cache.len()), (many.len(), many.len() + 2));
}

#[test]
fn overlapping_batches_load_each_key_once_and_do_not_deadlock() {
    let (cache, loads, round) = (Numbers::unbounded(), AtomicU64::new(0), Barrier::new(4));
    on_threads(4, |thread| {
        for base in (0..5_000).step_by(50) {
            let mut keys = Vec::from_iter(base..base + 50);
            keys.rotate_left(13 * thread as usize);
            round.wait();
            let found = cache.get_all_or_load(&keys, |keys| {
                loads.fetch_add(keys.len() as u64, SeqCst);
                std::thread::yield_now();
                Ok::<_, ()>(keys.into_iter().map(|key| (key, key)))
            });
            assert_eq!(found, Ok(keys.iter().map(|key| (*key, *key)).collect()));
        }
    });
    assert_eq!(loads.into_inner(), 5_000);
}

#[test]
fn eviction_never_cancels_the_load_of_a_key_that_was_removed_before() {
    let cache = manual(&ManualClock::new()).max_capacity(10).build();
    // Enough for the removed entry to have had every stamp.
    for key in 0..5_000 {
        cache.insert(key, 0);
        cache.invalidate(&key);
        let permit = permit(&cache, key);
        cache.insert(u64::MAX, 0);
        let len = cache.len();
        assert_eq!(cache.evict(10), len, "key {key}");
        assert_eq!(permit.insert(1), Inserted::New, "key {key}");
    }
}

#[test]
fn a_listener_may_load_the_keys_of_the_batch_that_set_it_off() {
    // The listener is set off by an eviction as the batch is stored, or by an expiry as its keys are reserved.
    for old_keys in [[8, 9], [2, 9]] {
        let (clock, heard) = (ManualClock::new(), Arc::new(AtomicU64::new(0)));
        let cache = Arc::new_cyclic(|weak: &Weak<Numbers>| {
            let (weak, heard) = (weak.clone(), Arc::clone(&heard));
            let listener = move |_: &u64, value: &u64, _| {
                if *value == 0 {
                    let cache = weak.upgrade().unwrap();
                    assert_eq!([1, 2].map(|key| cache.get_or_insert_with(&key, || key)), [1, 2]);
                    heard.fetch_add(1, SeqCst);
                }
            };
            manual(&clock).max_capacity(2).on_removal(listener).build()
        });
        _ = old_keys.map(|key| cache.insert_with(key, 0, Options::new().ttl(ms(key))));
        clock.advance(ms(2));
        let found = cache
            .get_all_or_load(&[1, 2], |keys| Ok::<_, ()>(keys.into_iter().map(|key| (key, key))));
        assert_eq!(found, Ok(HashMap::from([(1, 1), (2, 2)])));
        assert!(heard.load(SeqCst) > 0);
    }
}

#[test]
fn a_listener_that_a_loader_sets_off_may_load_that_loaders_key() {
    let cache = Arc::new_cyclic(|weak: &Weak<Numbers>| {
        let weak = weak.clone();
        let listener = move |_: &u64, _: &u64, _| {
            assert_eq!(weak.upgrade().unwrap().get_or_insert_with(&1, || 5), 5)
        };
        Cache::builder().record_stats().on_removal(listener).build()
    });
    cache.insert(2, 0);
    assert_eq!(cache.get_or_insert_with(&1, || (cache.invalidate(&2), 6).1), 6);
    assert_eq!((cache.get(&1), cache.stats().loads, cache.stats().panics), (Some(6), 2, 0));
}

#[test]
fn a_removal_by_key_spares_the_loads_of_other_keys() {
    let cache = Numbers::from_iter([(1, 1), (2, 2)]);
    let (odd, even) = (permit(&cache, 3), permit(&cache, 4));
    cache.invalidate_keys(|key| key % 2 == 1);
    assert_eq!((odd.insert(3), even.insert(4)), (Inserted::Superseded, Inserted::New));
    assert_eq!([1, 2, 3, 4].map(|key| cache.get(&key)), [None, Some(2), None, Some(4)]);
}
