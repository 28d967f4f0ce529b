//! The map's entry lock. Its key and value are in loom's cells, so any race on them fails the model.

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
    let map = Arc::new(Map::with_capacity_and_hasher(8, hashing));
    map.insert(1, 1);
    map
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
        let add = |map: &Shared| *map.get_mut(&1).unwrap() += 1;
        race(&map, add, add);
        assert_eq!(read(&map), Some(3));
    });
}

#[test]
fn a_reader_against_removal() {
    model(|| {
        let map = plain(Spread);
        let (seen, removed) = race(&map, read, |map| (map.remove(&1), map.run_pending_tasks()).0);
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
        let map = plain(Spread);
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
