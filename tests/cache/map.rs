//! What `Map` does beyond DashMap. tests/dashmap holds it to what they share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::RemovalCause::{Evicted, Expired, Explicit, Replaced};
use secondhand::dashmap::Entry;
use secondhand::{Cache, ManualClock, Map, Sweeper};

use crate::support::{Log, Modulo, Tally, eventually, ms, on_threads};

#[test]
fn a_guard_holds_up_only_its_own_key_even_when_hashes_collide() {
    for modulus in [1, u64::MAX] {
        let map = Map::with_hasher(Modulo(modulus));
        let (written, vacant) = (map.entry(0u64).or_insert(0), map.entry(1));
        for key in 2..300 {
            assert_eq!(map.insert(key, key), None);
            *map.try_get_mut(&key).unwrap() += 1;
        }
        assert_eq!((map.len(), map.remove(&7).map(|entry| entry.0)), (299, Some(7)));
        assert!(
            map.try_get(&0).is_locked()
                && map.try_get(&1).is_locked()
                && map.try_entry(0).is_none()
        );
        assert!(map.try_get(&7).is_absent());
        map.shrink_to_fit();
        drop((written, vacant));
        assert!(map.try_get(&0).is_present() && map.try_get(&1).is_absent());
    }
}

#[test]
fn two_threads_can_each_hold_one_key_and_write_a_third() {
    let (map, both) = (Map::with_hasher(Modulo(1)), Barrier::new(2));
    on_threads(2, |thread| {
        let _held = map.entry(thread).or_insert(0);
        both.wait();
        *map.entry(9).or_insert(0) += 1;
        both.wait();
    });
    assert_eq!(*map.get(&9).unwrap(), 2);
}

#[test]
fn a_loop_may_insert_and_remove_other_keys() {
    let map: Map<u64, u64> = (0..1_000).map(|key| (key, 0)).collect();
    let mut seen = 0;
    for mut entry in map.iter_mut().filter(|entry| *entry.key() < 1_000) {
        let key = *entry.key();
        *entry = *map.entry(key + 1_000).or_insert_with(|| map.len() as u64);
        drop(entry);
        map.remove(&key).map(|(key, value)| map.insert(key, value));
        seen += 1;
    }
    assert_eq!((seen, map.len()), (1_000, 2_000));
}

#[test]
fn keys_and_values_need_not_be_send_or_static_and_are_dropped_at_once() {
    let (text, value) = (String::from("borrowed"), std::rc::Rc::new(()));
    let map = Map::new();
    map.insert(text.as_str(), value.clone());
    map.insert(&text[1..], value.clone());
    let _other = map.get(&text[1..]);
    map.remove("borrowed");
    assert_eq!(std::rc::Rc::strong_count(&value), 2);
}

#[test]
fn a_panic_in_alter_removes_the_entry_and_leaked_guards_lose_nothing() {
    let (tally, map) = (Tally::default(), Map::new());
    (0..4).for_each(|key| _ = map.insert(key, tally.value()));
    let alter = || map.alter(&0, |_, _| std::panic::resume_unwind(Box::new(())));
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(alter)).is_err());
    assert_eq!((map.len(), tally.alive()), (3, 3));
    std::mem::forget((map.get(&1), map.get_mut(&2), map.entry(9)));
    let view = map.into_read_only();
    assert_eq!((view.len(), view.iter().count(), view.contains_key(&9)), (3, 3, false));
    assert_eq!(view.into_inner().into_iter().take(1).count(), 1);
    assert_eq!(tally.alive(), 0);
}

#[test]
fn a_held_entry_is_not_evicted_and_is_weighed_again_when_let_go() {
    let log = Log::new();
    let builder = Map::builder().max_capacity(10).weigher(|_, weight: &u64| *weight);
    let map = builder.sweeper(Sweeper::Manual).on_removal(log.listener()).build();
    let mut held = map.entry(0).or_insert(1).downgrade();
    (1..100).for_each(|key| _ = map.insert(key, 1));
    assert_eq!((*held, map.len(), log.take().len()), (1, 10, 90));
    drop(held);

    *map.get_mut(&0).unwrap() = 8;
    assert_eq!((map.weight(), map.len(), log.take().len()), (10, 3, 7));
    held = map.get(&0).unwrap();
    assert_eq!((map.insert(200, 11), log.take()), (None, vec![(200, 11, Evicted)]));
    drop(held);
    map.alter(&0, |_, _| 2);
    assert_eq!((map.weight(), map.clone().weight(), map.into_read_only().len()), (4, 4, 3));
}

#[test]
fn the_listener_hears_of_values_that_are_handed_back() {
    let log = Log::new();
    let map = Map::builder().on_removal(log.listener()).build();
    map.insert(1, 1);
    assert_eq!(map.insert(1, 2), Some(1));
    map.entry(1).insert(3);
    assert!(matches!(map.entry(1), Entry::Occupied(entry) if *entry.get() == 3));
    assert_eq!(map.remove(&1), Some((1, 3)));
    map.entry(2).or_insert(4);
    map.clear();
    assert_eq!(
        log.take(),
        [(1, 1, Replaced), (1, 2, Replaced), (1, 3, Explicit), (2, 4, Explicit)]
    );
}

#[test]
fn entries_expire_and_a_held_one_goes_when_it_is_let_go() {
    let (clock, log) = (ManualClock::new(), Log::new());
    let builder = Map::builder().clock(clock.clone()).time_to_live(ms(30)).time_to_idle(ms(20));
    let map = builder.on_removal(log.listener()).build();
    (0..3).for_each(|key| _ = map.insert(key, 0));
    clock.advance(ms(15));
    *map.get_mut(&1).unwrap() += 1;
    map.insert(2, 2);
    clock.advance(ms(10));
    assert_eq!([0, 1, 2].map(|key| map.contains_key(&key)), [false, true, true]);
    let held = map.get(&1).unwrap();
    clock.advance(ms(5));
    map.run_pending_tasks();
    assert_eq!((log.take(), *held), (vec![(2, 0, Replaced), (0, 0, Expired)], 1));
    drop(held);
    assert_eq!(log.take(), [(1, 1, Expired)]);
    clock.advance(ms(5));
    eventually("the sweeper has taken the last", || map.is_empty());
}

#[test]
fn a_value_whose_time_to_live_cannot_be_worked_out_expires_at_once() {
    let log = Log::new();
    let life = |_: &u8, life: &u64| match life {
        0 => std::panic::resume_unwind(Box::new(())),
        _ => Some(ms(*life)),
    };
    let builder = Map::builder().clock(ManualClock::new()).expire_after(life);
    let map = builder.on_removal(log.listener()).build();
    map.insert(1, 0);
    map.insert(2, 5);
    assert_eq!([1, 2].map(|key| map.contains_key(&key)), [false, true]);
    map.run_pending_tasks();
    assert_eq!(log.take(), [(1, 0, Expired)]);
}

#[test]
fn many_threads_lose_no_update_and_no_value() {
    static LEFT: AtomicU64 = AtomicU64::new(0);
    let count = |_: &u64, value: &(u64, _), _| _ = LEFT.fetch_add(value.0, SeqCst);
    let managed = Map::builder()
        .max_capacity(60)
        .weigher(|_, value: &(u64, _)| value.0 % 4)
        .time_to_live(ms(2));
    for (map, is_managed) in [
        (Map::with_hasher(Modulo(40)), false),
        (managed.on_removal(count).hasher(Modulo(40)).build(), true),
    ] {
        let (tally, added) = (Tally::default(), AtomicU64::new(0));
        LEFT.store(0, SeqCst);
        on_threads(8, |thread| {
            let mut rng = StdRng::seed_from_u64(thread);
            for _ in 0..10_000 {
                let key = rng.random_range(0..100);
                let taken = match rng.random_range(0..100) {
                    0..15 => map.remove(&key).map(|entry| entry.1),
                    15..25 => map.insert(key, (0, tally.value())),
                    25..60 => map.view(&key, |stored, _| assert_eq!(*stored, key)).and(None),
                    _ => {
                        map.entry(key).or_insert_with(|| (0, tally.value())).0 += 1;
                        added.fetch_add(1, SeqCst);
                        None
                    }
                };
                LEFT.fetch_add(taken.filter(|_| !is_managed).map_or(0, |value| value.0), SeqCst);
            }
        });
        if !is_managed {
            LEFT.fetch_add(map.iter().map(|value| value.0).sum(), SeqCst);
        }
        map.clear();
        map.run_pending_tasks();
        assert_eq!(
            (LEFT.load(SeqCst), tally.alive(), map.len(), map.weight()),
            (added.into_inner(), 0, 0, 0)
        );
    }
}

#[test]
fn iterators_lock_in_one_order_whatever_the_tables_size() {
    let map: Map<u64, ()> = (0..50).map(|key| (key, ())).collect();
    let order = || Vec::from_iter(map.iter().map(|entry| *entry.key()).filter(|key| *key < 50));
    let before = order();
    (50..5_000).for_each(|key| _ = map.insert(key, ()));
    assert_eq!(order(), before);
}

#[test]
fn the_length_never_leaves_out_an_entry_that_stays() {
    let map: Map<u64, ()> = [(0, ())].into_iter().collect();
    on_threads(3, |thread| {
        for _ in 0..30_000 {
            match thread {
                0 => assert!(!map.is_empty()),
                1 => drop((map.entry(1).into_key(), map.insert(2, ()))),
                _ => drop(map.remove(&2)),
            }
        }
    });
}

#[test]
fn a_managed_map_with_a_leaked_guard_can_be_consumed() {
    let map = Map::builder().max_capacity(9).build();
    map.insert(1, 1);
    std::mem::forget(map.get(&1));
    assert_eq!(Vec::from_iter(map), [(1, 1)]);
}

#[test]
fn a_panic_in_the_drop_of_what_an_entry_did_not_use_leaves_it_unlocked() {
    /// All are equal, and one that is armed panics when it is dropped.
    struct Bomb(bool);

    impl Drop for Bomb {
        fn drop(&mut self) {
            if self.0 {
                std::panic::resume_unwind(Box::new(()));
            }
        }
    }

    impl PartialEq for Bomb {
        fn eq(&self, _: &Self) -> bool {
            true
        }
    }

    impl Eq for Bomb {}

    impl std::hash::Hash for Bomb {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }

    let calls: [fn(&Map<Bomb, Bomb>); 6] = [
        |map| drop(map.entry(Bomb(true)).or_insert(Bomb(false))),
        |map| drop(map.entry(Bomb(false)).or_insert(Bomb(true))),
        |map| drop(map.entry(Bomb(true)).insert(Bomb(false))),
        |map| {
            drop(map.entry(Bomb(false)).or_try_insert_with({
                let bomb = Bomb(true);
                || Ok::<_, ()>(bomb)
            }))
        },
        |map| drop(map.insert(Bomb(true), Bomb(false))),
        |map| {
            let bomb = Bomb(true);
            map.clear();
            drop(map.entry(Bomb(false)).and_modify(|_| drop(bomb)));
        },
    ];
    for (number, call) in calls.into_iter().enumerate() {
        let map = Map::from_iter([(Bomb(false), Bomb(false))]);
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| call(&map))).is_err());
        assert!(!map.try_get(&Bomb(false)).is_locked(), "call {number}");
    }
}

#[test]
fn deeply_nested_maps_and_caches_can_be_shared() {
    type Maps<V> = Map<u8, Map<u8, Map<u8, Map<u8, V>>>>;
    type Caches<V> = Cache<u8, Cache<u8, Cache<u8, Cache<u8, V>>>>;

    let map = Map::<u8, Maps<Maps<Maps<u8>>>>::new();
    let cache = Cache::<u8, Caches<Caches<Caches<u8>>>>::new(1);
    std::thread::scope(|scope| {
        _ = scope.spawn(|| (map.insert(1, Map::new()), cache.insert(1, Cache::new(1))))
    });
    assert_eq!((map.len(), cache.len()), (1, 1));
}

#[test]
fn entries_that_stay_are_found_and_yielded_once_while_the_table_grows_and_shrinks() {
    for round in 0..20 {
        let map: Map<u64, Box<u64>> = (0..50).map(|key| (key, Box::new(key))).collect();
        on_threads(4, |thread| {
            let own = (thread + 1) * 10_000..(thread + 1) * 10_000 + 100 * round;
            for _ in 0..3 {
                own.clone().for_each(|key| assert_eq!(map.insert(key, Box::new(key)), None));
                let mut staying = Vec::from_iter(map.iter().map(|e| **e).filter(|key| *key < 50));
                staying.sort_unstable();
                assert!(staying.into_iter().eq(0..50));
                for key in own.clone() {
                    assert_eq!(map.remove(&key), Some((key, Box::new(key))));
                    assert_eq!(**map.get(&(key % 50)).unwrap(), key % 50);
                }
                map.shrink_to_fit();
            }
        });
        assert_eq!(map.len(), 50);
    }
}

#[test]
fn an_iterator_may_be_dropped_after_its_map() {
    let map = Map::<u8, u8>::from_iter([(1, 1), (2, 1)]);
    let mut values = map.iter();
    assert_eq!(values.next().map(|value| *value), Some(1));
    drop(map);
}

/// Its destructor counts itself, and then panics.
#[derive(PartialEq, Eq, Hash)]
struct Bomb(u64);

static BOMBS_DROPPED: AtomicU64 = AtomicU64::new(0);

impl Drop for Bomb {
    fn drop(&mut self) {
        BOMBS_DROPPED.fetch_add(1, SeqCst);
        std::panic::resume_unwind(Box::new("a destructor has panicked"));
    }
}

#[test]
fn a_key_and_a_value_that_both_panic_as_they_are_dropped_do_not_abort_the_process() {
    type Bombs = Map<Bomb, Bomb>;
    let ways: [fn(Bombs, &ManualClock); 7] = [
        |map, _| drop(map),
        |map, _| _ = map.insert(Bomb(2), Bomb(1)),
        |map, _| _ = map.insert(Bomb(2), Bomb(9)),
        |map, clock| {
            clock.advance(ms(1));
            map.run_pending_tasks();
        },
        |map, clock| {
            clock.advance(ms(1));
            assert_eq!(map.iter_mut().count(), 0);
        },
        |map, clock| {
            clock.advance(ms(1));
            assert_eq!(map.into_iter().count(), 0);
        },
        |map, _| assert!(catch_unwind(AssertUnwindSafe(|| map.clear())).is_err() && map.is_empty()),
    ];
    for (way, dropped) in ways.into_iter().zip([2, 4, 4, 2, 2, 2, 2]) {
        let clock = ManualClock::new();
        let builder = Map::builder().max_capacity(1).weigher(|_, value: &Bomb| value.0);
        let map = builder.time_to_live(ms(1)).clock(clock.clone()).sweeper(Sweeper::Manual).build();
        map.insert(Bomb(1), Bomb(1));
        way(map, &clock);
        assert_eq!(BOMBS_DROPPED.swap(0, SeqCst), dropped);
    }
    drop(Map::<Bomb, Bomb>::from_iter([(Bomb(1), Bomb(1))]));
    assert_eq!(BOMBS_DROPPED.load(SeqCst), 2);
}
