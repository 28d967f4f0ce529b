//! What `Map` promises holds for entries that are read so often that their readers write nothing.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use secondhand::RemovalCause::{Evicted, Expired};
use secondhand::{ManualClock, Map, Sweeper};

use crate::support::{Log, Modulo, ms, on_threads};

/// Reads a key often enough for that, however many threads the other tests are running.
fn read_often<V>(map: &Map<u64, V, impl BuildHasher>, key: u64) {
    assert!((0..2_000).all(|_| map.contains_key(&key)));
}

#[test]
fn a_reader_keeps_out_only_the_writers_of_its_own_key() {
    for modulus in [1, u64::MAX] {
        let map = Map::with_hasher(Modulo(modulus));
        for key in 0..3 {
            map.insert(key, key);
            read_often(&map, key);
        }
        let guard = map.get(&0).unwrap();
        assert!(map.try_get_mut(&0).is_locked() && map.try_entry(0).is_none());
        assert!(map.try_get(&0).is_present());
        *map.get_mut(&1).unwrap() += 1;
        assert_eq!(map.remove(&2), Some((2, 2)));
        drop(guard);
        assert!(map.try_get_mut(&0).is_present());
    }
}

#[test]
fn a_writer_waits_for_guards_that_end_on_another_thread_and_holds_up_no_reader() {
    let builder = || Map::<u64, u64>::builder().max_capacity(10).build();
    for map in [Map::new(), builder()] {
        map.insert(1, 1);
        read_often(&map, 1);
        let guards = Vec::from_iter((0..1_000).map(|_| map.get(&1).unwrap()));
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| map.insert(1, 2));
            let reader = scope.spawn(|| {
                for guard in guards {
                    std::thread::yield_now();
                    assert_eq!((*guard, *map.try_get(&1).unwrap()), (1, 1));
                }
            });
            reader.join().unwrap();
            assert_eq!(writer.join().unwrap(), Some(1));
        });
    }
}

#[test]
fn a_leaked_guard_does_not_hold_up_whichever_entry_has_its_memory_next() {
    let ways: [fn(Map<u64, u64>); 4] = [
        drop,
        |map| assert_eq!(map.into_iter().count(), 3),
        |map| assert_eq!(map.into_read_only().into_inner().insert(0, 1), Some(0)),
        |map| assert!(map.into_iter().next().is_some()),
    ];
    for is_managed in [false, true] {
        for end in ways.repeat(3) {
            let map = if is_managed { Map::builder().max_capacity(9).build() } else { Map::new() };
            for key in 0..3 {
                map.insert(key, key);
                read_often(&map, key);
                // The allocator gives this map the nodes of the last one.
                assert!(map.try_get_mut(&key).is_present());
                read_often(&map, key);
            }
            (0..3).for_each(|key| std::mem::forget(map.get(&key)));
            assert!(map.try_get_mut(&0).is_locked());
            end(map);
        }
    }
}

#[test]
fn an_entry_that_expires_while_it_is_read_goes_with_its_last_guard() {
    let (clock, log) = (ManualClock::new(), Log::new());
    let builder = Map::builder().time_to_live(ms(1)).clock(clock.clone()).sweeper(Sweeper::Manual);
    let map = builder.on_removal(log.listener()).build();
    for is_reversed in [false, true] {
        map.insert(1, 1);
        read_often(&map, 1);
        let mut guards = Vec::from_iter((0..6).map(|_| map.get(&1).unwrap()));
        if is_reversed {
            guards.reverse();
        }
        clock.advance(ms(1));
        map.run_pending_tasks();
        for guard in guards {
            assert_eq!((*guard, map.len(), map.contains_key(&1)), (1, 1, false));
        }
        assert_eq!((log.take(), map.len()), (vec![(1, 1, Expired)], 0));
    }
}

#[test]
fn eviction_takes_an_entry_that_was_read_often_but_not_while_it_is_read() {
    let log = Log::new();
    let builder = Map::builder().max_capacity(2).policy(secondhand::Policy::Clock);
    let map = builder.on_removal(log.listener()).build();
    for key in [1, 2] {
        map.insert(key, key);
        read_often(&map, key);
    }
    let guard = map.get(&1).unwrap();
    (3..6).for_each(|key| _ = map.insert(key, key));
    assert_eq!((*guard, log.take()[0]), (1, (2, 2, Evicted)));
    drop(guard);
    (6..9).for_each(|key| _ = map.insert(key, key));
    assert!(!map.contains_key(&1));
}

#[test]
fn no_reader_sees_half_of_a_write_and_no_write_is_lost() {
    for map in [Map::new(), Map::builder().max_capacity(100).build()] {
        (0..2).for_each(|key| _ = map.insert(key, Box::new([0u64; 2])));
        let writes = AtomicU64::new(0);
        on_threads(4, |thread| {
            for step in 0..100_000u64 {
                let key = step / 7 % 2;
                if step % 400 == thread {
                    let mut pair = map.get_mut(&key).unwrap();
                    pair[0] += 1;
                    std::thread::yield_now();
                    // A reader that overlapped this would read freed memory.
                    let replacement = Box::new([pair[0], pair[1] + 1]);
                    drop(std::mem::replace(&mut *pair, replacement));
                    writes.fetch_add(1, SeqCst);
                } else if step % 64 == 9 {
                    assert!(map.iter().all(|pair| pair[0] == pair[1]));
                } else {
                    let pair = map.get(&key).unwrap();
                    assert_eq!(pair[0], pair[1]);
                }
            }
        });
        assert_eq!(map.iter().map(|pair| pair[1]).sum::<u64>(), writes.load(SeqCst));
    }
}
