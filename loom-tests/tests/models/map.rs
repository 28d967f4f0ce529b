//! The map's entry lock and table. Keys and values are in loom's cells, and nodes and buckets have canaries, so a
//! race on any of them fails the model. Here a bucket has one slot, and a table is split at five entries.
//!
//! Four reads bias an entry. Only a managed map's waiters sleep until they are woken, so only there is a lost wake-up a deadlock.

use std::sync::Arc;
use std::time::Duration;

use crate::harness::Hashing::{Colliding, Spread};
use crate::harness::dashmap::Entry;
use crate::harness::*;

type Shared = Arc<Map<u8, u8, Hashing>>;

impl Subject for Shared {
    fn take_slot(&self) {
        self.try_get(&200);
    }
}

fn plain(hashing: Hashing) -> Shared {
    let map = Arc::new(Map::with_hasher(hashing));
    map.insert(1, 1);
    map
}

fn with_keys(hashing: Hashing, keys: u8) -> Shared {
    let map = plain(hashing);
    (2..=keys).for_each(|key| _ = map.insert(key, key));
    map
}

fn sorted_keys(map: &Shared) -> Vec<u8> {
    let mut keys = Vec::from_iter(map.iter().map(|entry| *entry.key()));
    keys.sort_unstable();
    keys
}

fn managed(configure: impl FnOnce(MapBuilder<u8, u8>) -> MapBuilder<u8, u8>, log: &Log) -> Shared {
    let builder = configure(Map::builder()).sweeper(Sweeper::Manual).on_removal(log.listener());
    let map = Arc::new(builder.hasher(Spread).build());
    map.insert(1, 1);
    map
}

fn read(map: &Shared) -> Option<u8> {
    map.get(&1).map(|value| *value)
}

#[test]
fn two_writers_lose_no_update() {
    model(|| {
        let map = plain(Spread);
        race(&map, add, add);
        assert_eq!(read(&map), Some(3));
    });
}

#[test]
fn a_reader_against_removal() {
    model(|| {
        let map = plain(Spread);
        let (seen, removed) = race(&map, read, |map| map.remove(&1));
        assert_eq!((seen.unwrap_or(1), removed, map.len()), (1, Some((1, 1)), 0));
    });
}

#[test]
fn a_reader_against_a_downgrade() {
    model(|| {
        let map = plain(Spread);
        let write_then_read = |map: &Shared| {
            let mut value = map.get_mut(&1).unwrap();
            *value = 2;
            *value.downgrade()
        };
        assert!(matches!(race(&map, read, write_then_read), (Some(1 | 2), 2)));
    });
}

#[test]
fn a_comparison_against_its_key_being_moved_out() {
    model(|| {
        let map = plain(Colliding);
        assert_eq!(
            race(&map, |map| map.contains_key(&2), |map| map.remove(&1)),
            (false, Some((1, 1)))
        );
    });
}

#[test]
fn a_comparison_against_its_key_being_replaced() {
    model(|| {
        let map = plain(Colliding);
        let replace = |map: &Shared| match map.entry(1) {
            Entry::Occupied(entry) => entry.replace_entry(2),
            Entry::Vacant(_) => panic!("the key is absent"),
        };
        assert_eq!(race(&map, |map| map.contains_key(&2), replace), (false, (1, 1)));
    });
}

#[test]
fn two_entries_of_one_vacant_key() {
    model_with(2, || {
        let map = plain(Spread);
        let add = |map: &Shared| *map.entry(2).or_insert(0) += 1;
        race(&map, add, add);
        assert_eq!((*map.get(&2).unwrap(), map.len()), (2, 2));
    });
}

#[test]
fn a_waiter_against_a_vacant_entry_that_is_given_up() {
    model_with(2, || {
        let map = managed(|builder| builder, &Log::default());
        assert_eq!(race(&map, |map| map.insert(2, 2), |map| map.entry(2).into_key()), (None, 2));
        assert_eq!((*map.get(&2).unwrap(), map.len()), (2, 2));
    });
}

#[test]
fn a_writer_against_eviction() {
    static HELD: Witness = Witness::new();
    model_with(2, || {
        let log = Log::default();
        let map = managed(|builder| builder.max_capacity(1), &log);
        let (written, _) = race(
            &map,
            |map| map.get_mut(&1).map(|mut value| *value = 5).is_some(),
            |map| map.insert(2, 2),
        );
        HELD.note(log.sorted().is_empty());
        map.run_pending_tasks();
        let mut values = Vec::from_iter(
            map.iter().map(|value| *value).chain(log.sorted().iter().map(|notice| notice.0)),
        );
        values.sort_unstable();
        assert_eq!((map.len(), values), (1, if written { vec![2, 5] } else { vec![1, 2] }));
    });
    HELD.saw("did the hand find the entry held");
}

#[test]
fn a_reader_against_expiry() {
    model_with(2, || {
        let (log, clock, life) = (Log::default(), ManualClock::new(), Duration::from_secs(1));
        let map = managed(|builder| builder.clock(clock.clone()).time_to_live(life), &log);
        race(&map, read, |map| (clock.advance(life), map.run_pending_tasks()));
        assert_eq!((log.sorted(), map.len()), (vec![(1, RemovalCause::Expired)], 0));
    });
}

#[test]
fn a_new_value_against_the_old_ones_timer() {
    model_with(2, || {
        let (log, clock, life) = (Log::default(), ManualClock::new(), Duration::from_secs(2));
        let map = managed(|builder| builder.clock(clock.clone()).time_to_live(life), &log);
        clock.advance(life / 2);
        race(
            &map,
            |map| map.insert(1, 2),
            |map| (clock.advance(life / 2), map.run_pending_tasks()),
        );
        assert_eq!((read(&map), log.sorted().len()), (Some(2), 1));
    });
}

#[test]
fn a_holder_that_stores_a_lasting_value_against_the_old_ones_timer() {
    model_with(2, || {
        let log = Log::default();
        let clock = ManualClock::new();
        let life = Duration::from_secs(1);
        let only_the_first_expires = |builder: MapBuilder<u8, u8>| {
            let builder = builder.max_capacity(1).clock(clock.clone());
            builder.expire_after(move |_, value| (*value == 1).then_some(life))
        };
        let map = managed(only_the_first_expires, &log);
        let store_as_it_expires = |map: &Shared| {
            let entry = map.entry(1);
            clock.advance(life);
            drop(entry.insert(2));
        };
        race(&map, |map| map.run_pending_tasks(), store_as_it_expires);
        assert_eq!(read(&map), Some(2));
        // A value that the timer has wrongly marked would leave as expired.
        map.insert(3, 3);
        assert_eq!(log.sorted(), [(1, RemovalCause::Replaced), (2, RemovalCause::Evicted)]);
    });
}

#[test]
fn a_writer_against_eviction_leaves_the_weight_exact() {
    model_with(2, || {
        let weighed = |builder: MapBuilder<u8, u8>| {
            builder.max_capacity(3).weigher(|_, value| u64::from(*value))
        };
        let map = managed(weighed, &Log::default());
        race(&map, |map| map.get_mut(&1).map(|mut value| *value = 2), |map| map.insert(2, 3));
        assert_eq!(map.weight(), map.iter().map(|value| u64::from(*value)).sum());
    });
}

#[test]
fn a_reader_against_an_insert() {
    // Some of these share a bucket with key 1, and so go in an overflow bucket.
    for key in 2..6 {
        model(move || {
            let get = move |map: &Shared| map.get(&key).map(|value| *value);
            let (seen, _) = race(&plain(Spread), get, |map| map.insert(key, 7));
            assert!(matches!(seen, None | Some(7)));
        });
    }
}

#[test]
fn a_reader_against_growth() {
    model(|| {
        let map = with_keys(Spread, 2);
        assert_eq!(race(&map, read, |map| map.insert(3, 3)), (Some(1), None));
    });
}

#[test]
fn a_reader_against_the_freeing_of_an_overflow_bucket() {
    model(|| {
        let map = with_keys(Colliding, 2);
        map.remove(&1);
        assert_eq!(race(&map, read, |map| map.remove(&2)), (None, Some((2, 2))));
    });
}

#[test]
fn a_reader_against_the_reuse_of_its_node() {
    model_with(2, || {
        let map = plain(Spread);
        let (seen, _) = race(&map, read, |map| (map.remove(&1), map.insert(2, 2)));
        assert!(matches!(seen, None | Some(1)));
    });
}

#[test]
fn a_reader_against_a_split_and_a_removal() {
    model_with(2, || {
        let map = with_keys(Spread, 4);
        let split_and_free = |map: &Shared| (map.insert(5, 5), map.remove(&1), map.shrink_to_fit());
        assert!(matches!(race(&map, read, split_and_free).0, None | Some(1)));
    });
}

#[test]
fn a_reader_against_a_split() {
    model_with(2, || {
        let map = with_keys(Spread, 4);
        let (seen, _) = race(&map, |map| (read(map), map.len() >= 4), |map| map.insert(5, 5));
        assert_eq!(seen, (Some(1), true));
    });
}

#[test]
fn a_vacant_entry_against_a_split() {
    model_with(2, || {
        let map = with_keys(Spread, 3);
        race(&map, |map| drop(map.entry(4).or_insert(4)), |map| map.insert(5, 5));
        assert_eq!((sorted_keys(&map), map.len()), (vec![1, 2, 3, 4, 5], 5));
    });
}

#[test]
fn a_walk_against_a_split() {
    model_with(1, || {
        let map = with_keys(Spread, 4);
        let (keys, _) = race(&map, sorted_keys, |map| map.insert(5, 5));
        assert!(keys == [1, 2, 3, 4] || keys == [1, 2, 3, 4, 5], "{keys:?}");
    });
}

#[test]
fn a_walk_against_the_freeing_of_a_node() {
    model_with(2, || {
        let map = with_keys(Spread, 2);
        let (keys, _) = race(&map, sorted_keys, |map| (map.remove(&1), map.shrink_to_fit()));
        assert!(keys == [2] || keys == [1, 2], "{keys:?}");
    });
}

/// Unlike a reader, a writer announces nothing as it locks the nodes that it has seen.
#[test]
fn a_writing_walk_against_the_freeing_of_a_node() {
    model_with(2, || {
        let map = with_keys(Spread, 2);
        let count = |map: &Shared| map.iter_mut().count();
        let (count, _) =
            race(&map, count, |map| (map.remove(&1), map.remove(&2), map.shrink_to_fit()));
        assert!(count <= 2 && map.is_empty());
    });
}

#[test]
fn a_removal_against_expiry() {
    model_with(2, || {
        let (log, clock, life) = (Log::default(), ManualClock::new(), Duration::from_secs(1));
        let map = managed(|builder| builder.clock(clock.clone()).time_to_live(life), &log);
        clock.advance(life);
        race(&map, |map| map.remove(&1), |map| map.run_pending_tasks());
        assert_eq!(
            (log.sorted(), map.len(), map.weight()),
            (vec![(1, RemovalCause::Expired)], 0, 0)
        );
    });
}

/// Gives key 1 a streak of this many reads. At four it is biased.
fn after_reads(reads: usize, map: Shared) -> Shared {
    assert!((0..reads).all(|_| read(&map) == Some(1)));
    map
}

fn both_kinds() -> [fn() -> Shared; 2] {
    [|| plain(Spread), || managed(|builder| builder, &Log::default())]
}

fn add(map: &Shared) {
    *map.get_mut(&1).unwrap() += 1;
}

#[test]
fn two_writers_that_sleep_until_woken_lose_no_update() {
    model_with(2, || {
        let map = managed(|builder| builder, &Log::default());
        race(&map, add, add);
        assert_eq!(read(&map), Some(3));
    });
}

#[test]
fn a_hold_against_a_writer() {
    for make in both_kinds() {
        model_with(3, move || {
            let map = after_reads(4, make());
            assert!(matches!(race(&map, read, add).0, Some(1 | 2)));
        });
    }
}

#[test]
fn a_hold_against_a_writer_that_does_not_wait() {
    static REFUSED: Witness = Witness::new();
    model(|| {
        let map = after_reads(4, plain(Spread));
        let try_add = |map: &Shared| map.try_get_mut(&1).try_unwrap().map(|mut value| *value += 1);
        let (_, added) = race(&map, |map| (read(map), read(map)), try_add);
        REFUSED.note(added.is_none());
        assert_eq!(read(&map), Some(if added.is_some() { 2 } else { 1 }));
    });
    REFUSED.saw("was the writer refused");
}

#[test]
fn a_bias_that_begins_against_a_writer() {
    for make in both_kinds() {
        model_with(2, move || {
            let map = after_reads(3, make());
            race(&map, |map| (read(map), read(map)), add);
            assert_eq!(read(&map), Some(2));
        });
    }
}

#[test]
fn a_hold_sees_a_write_that_another_thread_has_biased_again() {
    model_with(2, || {
        let map = plain(Spread);
        let write_and_bias = |map: &Shared| (add(map), [(); 4].map(|()| read(map)));
        assert!(matches!(race(&map, read, write_and_bias).0, Some(1 | 2)));
    });
}

#[test]
fn a_thread_reads_an_entry_twice_while_a_writer_waits_for_its_hold() {
    for make in both_kinds() {
        model_with(2, move || {
            let map = after_reads(4, make());
            let twice = |map: &Shared| {
                let first = map.get(&1).unwrap();
                assert_eq!(*map.try_get(&1).unwrap(), *first);
            };
            race(&map, twice, add);
        });
    }
}

#[test]
fn a_hold_against_the_reuse_of_its_node() {
    model_with(2, || {
        let map = after_reads(4, plain(Spread));
        let (seen, _) = race(&map, read, |map| (map.remove(&1), map.insert(2, 2)));
        assert!(matches!(seen, None | Some(1)));
    });
}

#[test]
fn a_walks_hold_against_a_writer() {
    model_with(2, || {
        let map = after_reads(4, plain(Spread));
        let (sum, ()) = race(&map, |map| map.iter().map(|value| *value).sum::<u8>(), add);
        assert!(matches!(sum, 1 | 2));
    });
}

#[test]
fn a_hold_against_two_writers() {
    model_with(2, || {
        let map = after_reads(4, plain(Spread));
        let try_add =
            |map: &Shared| _ = map.try_get_mut(&1).try_unwrap().map(|mut value| *value += 1);
        let third = Arc::clone(&map);
        let third = spawn(move || try_add(&third));
        race(&map, read, try_add);
        third.join().unwrap();
    });
}

#[test]
fn a_hold_against_eviction() {
    model_with(2, || {
        let log = Log::default();
        let map = after_reads(4, managed(|builder| builder.max_capacity(1), &log));
        race(&map, read, |map| map.insert(2, 2));
        map.run_pending_tasks();
        assert_eq!((map.len(), log.sorted().len()), (1, 1));
    });
}

#[test]
fn a_hold_against_expiry() {
    model_with(2, || {
        let (log, clock, life) = (Log::default(), ManualClock::new(), Duration::from_secs(1));
        let map = managed(|builder| builder.clock(clock.clone()).time_to_live(life), &log);
        let map = after_reads(4, map);
        race(&map, read, |map| (clock.advance(life), map.run_pending_tasks()));
        assert_eq!((log.sorted(), map.len()), (vec![(1, RemovalCause::Expired)], 0));
    });
}

#[test]
fn a_walk_that_ends_frees_nothing_that_another_has_seen() {
    model_with(2, || {
        let map = with_keys(Spread, 2);
        let remove_during_a_walk = |map: &Shared| {
            let mut walk = map.iter();
            drop(walk.next());
            map.remove(&1);
            map.shrink_to_fit();
        };
        let (keys, ()) = race(&map, sorted_keys, remove_during_a_walk);
        assert!(keys == [2] || keys == [1, 2], "{keys:?}");
    });
}
