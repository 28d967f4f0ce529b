//! A map keeps its deadlines and limits when it is cloned, frozen or consumed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use secondhand::RemovalCause::{Evicted, Expired};
use secondhand::{Clock, ManualClock, Map, MapBuilder, Sweeper};

use crate::support::{Log, Tally, eventually, ms};

type Numbers = Map<u64, u64>;

/// Each way to make one map from another.
const CONVERSIONS: [fn(Numbers) -> Numbers; 3] = [
    |map| map.clone(),
    |map| map.into_read_only().into_inner(),
    |map| map.into_read_only().clone().into_inner(),
];

fn builder(clock: &ManualClock) -> MapBuilder<u64, u64> {
    Map::builder().clock(clock.clone()).sweeper(Sweeper::Manual)
}

/// Key 1 expires 10 ms from now, and key 2 after 30 ms.
fn with_two_deadlines(builder: MapBuilder<u64, u64>, clock: &ManualClock) -> Numbers {
    let map = builder.build();
    map.insert(1, 30);
    clock.advance(ms(20));
    map.insert(2, 30);
    map
}

fn present(map: &Numbers) -> [bool; 2] {
    [1, 2].map(|key| map.contains_key(&key))
}

#[test]
fn each_kind_of_deadline_is_kept() {
    type Rule = fn(MapBuilder<u64, u64>) -> MapBuilder<u64, u64>;
    let rules: [Rule; 3] = [
        |builder| builder.time_to_live(ms(30)),
        |builder| builder.time_to_idle(ms(30)),
        |builder| builder.expire_after(|_, life| Some(ms(*life))),
    ];
    for convert in CONVERSIONS {
        for rule in rules {
            let clock = ManualClock::new();
            let map = convert(with_two_deadlines(rule(builder(&clock)), &clock));
            clock.advance(ms(9));
            assert_eq!(present(&map), [true, true]);
            clock.advance(ms(1));
            assert_eq!(present(&map), [false, true]);
            clock.advance(ms(20));
            map.run_pending_tasks();
            assert_eq!(map.len(), 0);
        }
    }
}

#[test]
fn a_value_with_no_deadline_is_not_given_one() {
    for convert in CONVERSIONS {
        let clock = ManualClock::new();
        let map = builder(&clock).expire_after(|_, life| (*life > 0).then(|| ms(*life))).build();
        map.insert(1, 0);
        *map.get_mut(&1).unwrap() = 5;
        let map = convert(map);
        map.insert(2, 5);
        clock.advance(ms(5));
        assert_eq!(present(&map), [true, false]);
    }
}

#[test]
fn the_capacity_weigher_listener_and_sweeper_are_kept() {
    for convert in CONVERSIONS {
        let clock = ManualClock::new();
        let log = Log::new();
        let builder = builder(&clock).sweeper(Sweeper::Shared).time_to_live(ms(10));
        let builder = builder.max_capacity(10).weigher(|_, weight| *weight);
        let map = builder.on_removal(log.listener()).build();
        map.insert(1, 6);
        let map = convert(map);
        assert_eq!((map.max_capacity(), map.weight(), log.len()), (Some(10), 6, 0));
        map.insert(2, 7);
        assert_eq!(log.take(), [(1, 6, Evicted)]);

        let _map = convert(map);
        clock.advance(ms(10));
        eventually("the sweeper has reported the entry", || log.len() == 1);
        assert_eq!(log.take(), [(2, 7, Expired)]);
    }
}

#[test]
fn a_view_hides_what_expires_and_the_map_then_reports_it() {
    let clock = ManualClock::new();
    let log = Log::new();
    let builder = builder(&clock).time_to_live(ms(30)).on_removal(log.listener());
    let view = with_two_deadlines(builder, &clock).into_read_only();
    let borrowed = view.get(&1);
    clock.advance(ms(10));
    for view in [&view, &view.clone()] {
        assert_eq!((view.get(&1), view.contains_key(&1), view.get(&2)), (None, false, Some(&30)));
        assert_eq!((view.len(), Vec::from_iter(view.keys())), (1, vec![&2]));
        assert_eq!(format!("{view:?}"), "{2: 30}");
    }
    assert_eq!((borrowed, log.len()), (Some(&30), 0));

    let map = view.into_inner();
    assert_eq!(present(&map), [false, true]);
    map.run_pending_tasks();
    assert_eq!((map.len(), log.take()), (1, vec![(1, 30, Expired)]));
}

#[test]
fn only_a_lookup_in_a_view_puts_off_the_time_to_idle() {
    let clock = ManualClock::new();
    let map = builder(&clock).time_to_idle(ms(10)).build();
    map.insert(1, 1);
    map.insert(2, 2);
    let view = map.into_read_only();
    clock.advance(ms(9));
    assert_eq!((view.get(&1), view.contains_key(&2), view.iter().count()), (Some(&1), true, 2));
    clock.advance(ms(9));
    assert_eq!((view.contains_key(&1), view.get(&2)), (true, None));

    let map = view.into_inner();
    assert_eq!(present(&map), [true, false]);
    clock.advance(ms(1));
    assert_eq!(present(&map), [false, false]);
}

#[test]
fn a_clock_that_steps_back_revives_nothing_in_a_view() {
    struct Millis(AtomicU64);

    impl Clock for Millis {
        fn now(&self) -> Duration {
            ms(self.0.load(SeqCst))
        }
    }

    let clock = Arc::new(Millis(AtomicU64::new(0)));
    let map = Map::builder().clock(Arc::clone(&clock)).time_to_live(ms(10)).build();
    map.insert(1, 1);
    let view = map.into_read_only();
    clock.0.store(10, SeqCst);
    assert_eq!(view.get(&1), None);
    clock.0.store(5, SeqCst);
    assert_eq!(view.get(&1), None);
    assert!(!view.into_inner().contains_key(&1));
}

#[test]
fn a_view_drops_its_expired_values_with_the_others() {
    let clock = ManualClock::new();
    let tally = Tally::default();
    let map = Map::builder().clock(clock.clone()).time_to_live(ms(10)).build();
    map.insert(1, tally.value());
    let view = map.into_read_only();
    clock.advance(ms(10));
    assert_eq!((view.is_empty(), tally.alive()), (true, 1));
    drop(view);
    assert_eq!(tally.alive(), 0);
}

#[test]
fn an_owning_iterator_skips_what_expires_after_it_is_made() {
    let clock = ManualClock::new();
    let entries = with_two_deadlines(builder(&clock).time_to_live(ms(30)), &clock).into_iter();
    clock.advance(ms(10));
    assert_eq!(Vec::from_iter(entries), [(2, 30)]);
}

#[cfg(feature = "rayon")]
#[test]
fn parallel_iterators_skip_what_expires_after_they_are_made() {
    use rayon::iter::{IntoParallelIterator, ParallelIterator};

    let clock = ManualClock::new();
    let map = with_two_deadlines(builder(&clock).time_to_live(ms(30)), &clock);
    let view = map.clone().into_read_only();
    let borrowing = (&view).into_par_iter();
    let owning = [view.clone().into_par_iter(), map.into_par_iter()];
    clock.advance(ms(10));
    assert_eq!(borrowing.map(|entry| *entry.key()).collect::<Vec<_>>(), [2]);
    for entries in owning {
        assert_eq!(entries.collect::<Vec<_>>(), [(2, 30)]);
    }
}

#[cfg(feature = "serde")]
mod serializing {
    use std::collections::BTreeMap;
    use std::io::{self, Write};

    use super::*;

    /// Keeps what is written, and calls a function after each write.
    struct Output<F>(Vec<u8>, F);

    impl<F: FnMut()> Write for Output<F> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.extend(bytes);
            (self.1)();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_binary_format_gets_an_error_and_not_a_wrong_length() {
        let clock = ManualClock::new();
        let map = with_two_deadlines(builder(&clock).time_to_live(ms(30)), &clock);
        ciborium::into_writer(&map, Vec::new()).unwrap();
        let expiring = Output(Vec::new(), || clock.advance(ms(10)));
        let error = ciborium::into_writer(&map, expiring).unwrap_err();
        assert!(error.to_string().contains("number of entries changed"), "{error}");

        let set = secondhand::Set::<u8>::from_iter([1]);
        assert!(ciborium::into_writer(&set, Output(Vec::new(), || _ = set.remove(&1))).is_err());
    }

    #[test]
    fn json_stays_valid_while_entries_come_and_go() {
        let map = Numbers::new();
        let read_back = |json: &[u8]| serde_json::from_slice::<BTreeMap<u64, u64>>(json).unwrap();
        let mut filling = Output(Vec::new(), || _ = map.insert(1, 1));
        serde_json::to_writer(&mut filling, &map).unwrap();
        assert_eq!(read_back(&filling.0), BTreeMap::new());

        let mut emptying = Output(Vec::new(), || map.clear());
        serde_json::to_writer(&mut emptying, &map).unwrap();
        assert_eq!(read_back(&emptying.0), BTreeMap::new());
    }
}
