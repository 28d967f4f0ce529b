//! The costliest call takes about as many atomic steps in a cache that is ten times as large.

use std::cell::Cell;
use std::rc::Rc;

use foldhash::fast::FixedState;
use secondhand::{Cache, Inserted, ManualClock, Map, Options, Sweeper, before_each_step};

use crate::support::{manual, ms};

const SMALL: u64 = 10_000;

type Numbers = Cache<u64, (), FixedState>;

/// The most steps that any one of the calls has taken.
#[derive(Default)]
struct Costliest(u64);

impl Costliest {
    fn call<R>(&mut self, call: impl FnOnce() -> R) -> R {
        let steps = Rc::new(Cell::new(0));
        let counter = Rc::clone(&steps);
        before_each_step(Some(Box::new(move || counter.set(counter.get() + 1))));
        let result = call();
        before_each_step(None);
        self.0 = self.0.max(steps.get());
        result
    }

    /// Fills the cache again, and goes on until its hand has passed a fifth of the entries.
    fn churn(&mut self, cache: &Numbers, size: u64) {
        for key in size..2 * size - cache.len() as u64 + size / 5 {
            assert_eq!(self.call(|| cache.insert(key, ())), Inserted::New);
        }
        assert_eq!(cache.len() as u64, size);
    }
}

#[track_caller]
fn assert_bounded(scenario: impl Fn(u64, &mut Costliest)) {
    let [small, large] = [SMALL, 10 * SMALL].map(|size| {
        let mut costliest = Costliest::default();
        scenario(size, &mut costliest);
        costliest.0
    });
    println!("{small} steps, and {large} at ten times the size");
    assert!(small > 0 && large < 2 * small, "{small} steps, and {large} at ten times the size");
}

fn full(size: u64, clock: &ManualClock, options: impl Fn(u64) -> Options) -> Numbers {
    let cache = manual(clock).max_capacity(size).hasher(FixedState::default()).build();
    for key in 0..size {
        cache.insert_with(key, (), options(key));
    }
    cache
}

fn plain(size: u64) -> Numbers {
    full(size, &ManualClock::new(), |_| Options::new())
}

#[test]
fn no_call_pays_for_the_removal_of_a_stretch_of_entries() {
    for first in [0, 500] {
        assert_bounded(|size, costliest| {
            let cache = plain(size);
            for key in first..first + size * 3 / 10 {
                assert!(costliest.call(|| cache.invalidate(&key)));
            }
            // With the places taken again at once, the stale tickets stay ahead of the hand.
            for key in 0..size * 3 / 10 {
                costliest.call(|| cache.insert(u64::MAX - key, ()));
            }
            for key in size..3 * size {
                costliest.call(|| cache.insert(key, ()));
                cache.get_many([&key, &key]);
            }
        });
    }
}

#[test]
fn no_call_pays_for_the_pinning_of_a_stretch_of_entries() {
    let unpinned_shares: [fn(u64) -> u64; 3] = [|size| size * 7 / 10, |size| size / 10, |_| 100];
    for unpinned in unpinned_shares {
        assert_bounded(|size, costliest| {
            let cache = plain(size);
            for key in 0..size - unpinned(size) {
                assert!(costliest.call(|| cache.set_pinned(&key, true)));
            }
            costliest.churn(&cache, size);
            for key in 3 * size..4 * size {
                costliest.call(|| cache.insert(key, ()));
                cache.get_many([&key, &key]);
            }
        });
    }
}

#[test]
fn no_call_of_a_map_pays_for_the_removal_of_a_stretch_of_entries() {
    assert_bounded(|size, costliest| {
        let map = Map::builder().max_capacity(size).sweeper(Sweeper::Manual).build();
        for key in 0..size {
            map.insert(key, ());
        }
        for key in 0..size * 3 / 10 {
            map.remove(&key);
        }
        for key in size..size * 13 / 10 {
            map.insert(key, ());
        }
        for key in 2 * size..3 * size {
            costliest.call(|| map.insert(key, ()));
            assert!(map.get(&key).is_some() && map.get(&key).is_some());
        }
    });
}

#[test]
fn evicting_more_than_there_is_costs_nothing_for_the_pinned_entries() {
    for is_pinned_at_once in [true, false] {
        assert_bounded(|size, costliest| {
            let options = |key| match is_pinned_at_once && key >= 100 {
                true => Options::new().pinned(),
                false => Options::new(),
            };
            let cache = full(size, &ManualClock::new(), options);
            assert!((100..size).all(|key| cache.set_pinned(&key, true)));
            assert_eq!(costliest.call(|| cache.evict(1_000)), 100);
        });
    }
}

#[test]
fn an_insert_that_pins_block_removes_only_a_batch_of_those_that_have_expired() {
    for is_pinned_at_once in [true, false] {
        assert_bounded(|size, costliest| {
            let clock = ManualClock::new();
            let options = Options::new().ttl(ms(3_600_000));
            let cache =
                full(size, &clock, |_| if is_pinned_at_once { options.pinned() } else { options });
            assert!((0..size).all(|key| cache.set_pinned(&key, true)));
            assert_eq!(costliest.call(|| cache.insert(size, ())), Inserted::NoRoom);
            clock.advance(ms(3_600_000));
            assert_eq!(costliest.call(|| cache.insert(size, ())), Inserted::New);
        });
    }
}

#[test]
fn an_insert_into_a_map_does_not_pay_for_the_guards_that_are_held() {
    assert_bounded(|size, costliest| {
        let map = Map::builder().max_capacity(size + 20).sweeper(Sweeper::Manual).build();
        let guards = Vec::from_iter((0..size).map(|key| map.entry(key).or_insert(()).downgrade()));
        // The first evictions find probation short of these, since main fills first.
        (size..size + 100).for_each(|key| _ = map.insert(key, ()));
        for key in 2 * size..2 * size + 2_000 {
            costliest.call(|| map.insert(key, ()));
        }
        assert_eq!(map.len(), guards.len() + 20);
        assert!(costliest.0 < 500, "{} steps", costliest.0);
    });
}
