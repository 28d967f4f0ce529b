//! The default policy comes close to LRU where that does well, whichever calls look for the keys.

use std::convert::Infallible;

use foldhash::fast::FixedState;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Cache, Computed, Inserted, Map, Op, Options, Sweeper};

use crate::support::{Log, on_threads};

type Keys = Cache<u64, (), FixedState>;
type KeyMap = Map<u64, (), FixedState>;
/// A name, and a call that says whether it found the key.
type Lookup<C> = (&'static str, fn(&C, u64) -> bool);

fn cache(capacity: u64) -> Keys {
    let builder = Cache::builder().max_capacity(capacity).sweeper(Sweeper::Manual);
    builder.hasher(FixedState::default()).build()
}

fn map(capacity: u64) -> KeyMap {
    let builder = Map::builder().max_capacity(capacity).sweeper(Sweeper::Manual);
    builder.hasher(FixedState::default()).build()
}

fn read_through(cache: &Keys, key: u64) -> bool {
    let is_hit = cache.get(&key).is_some();
    if !is_hit {
        cache.insert(key, ());
    }
    is_hit
}

/// Each key is written once, and then looked for `reads` times, `lag` writes apart. Only one key in `one_in` is.
struct Lagged {
    writes: u64,
    lag: u64,
    reads: u64,
    one_in: u64,
}

impl Lagged {
    /// The share of the lookups in the second half that hit.
    fn hit_ratio(&self, write: impl Fn(u64), look_up: impl Fn(u64) -> bool) -> f64 {
        let mut hits = Vec::new();
        for step in 0..self.writes {
            write(step);
            let due = (1..=self.reads).filter_map(|read| step.checked_sub(read * self.lag));
            hits.extend(due.filter(|key| key % self.one_in == 0).map(&look_up));
        }
        let counted = &hits[hits.len() / 2..];
        counted.iter().filter(|is_hit| **is_hit).count() as f64 / counted.len() as f64
    }

    fn in_cache(&self, cache: &Keys, look_up: fn(&Keys, u64) -> bool) -> f64 {
        self.hit_ratio(|key| _ = cache.insert(key, ()), |key| look_up(cache, key))
    }
}

const TOKENS: Lagged = Lagged { writes: 10_000, lag: 200, reads: 1, one_in: 1 };

#[test]
fn every_call_that_looks_for_a_key_in_a_cache_teaches_the_policy() {
    let lookups: [Lookup<Keys>; 15] = [
        ("get", |cache, key| cache.get(&key).is_some()),
        ("get_ref", |cache, key| cache.get_ref(&key).is_some()),
        ("get_many", |cache, key| cache.get_many([&key])[0].is_some()),
        ("get_with_ttl", |cache, key| cache.get_with_ttl(&key).is_some()),
        ("pin", |cache, key| cache.pin().get(&key).is_some()),
        ("peek", |cache, key| cache.peek(&key).is_some()),
        ("contains_key", |cache, key| cache.contains_key(&key)),
        ("remove", |cache, key| cache.remove(&key).is_some()),
        ("invalidate", |cache, key| cache.invalidate(&key)),
        ("set_ttl", |cache, key| cache.set_ttl(&key, None)),
        ("set_pinned", |cache, key| cache.set_pinned(&key, false)),
        ("insert_if_absent", |cache, key| cache.insert_if_absent(key, ()) == Inserted::Present),
        ("compute", |cache, key| cache.compute(key, |_| Op::Remove) == Computed::Removed),
        ("update", |cache, key| {
            cache.update(&key, |_| Ok::<_, Infallible>(Op::Keep)).unwrap().value.is_some()
        }),
        ("a failing load", |cache, key| cache.try_get_or_insert_with(&key, || Err(())).is_ok()),
    ];
    for (name, look_up) in lookups {
        let cache = cache(1_000);
        (0..1_000).for_each(|key| _ = cache.insert(u64::MAX - key, ()));
        let hits = TOKENS.in_cache(&cache, look_up);
        assert!(hits > 0.99, "{name}: {hits}");
    }
}

#[test]
fn every_call_that_looks_for_a_key_in_a_map_teaches_the_policy() {
    let lookups: [Lookup<KeyMap>; 7] = [
        ("get", |map, key| map.get(&key).is_some()),
        ("get_mut", |map, key| map.get_mut(&key).is_some()),
        ("try_get", |map, key| map.try_get(&key).is_present()),
        ("contains_key", |map, key| map.contains_key(&key)),
        ("remove", |map, key| map.remove(&key).is_some()),
        ("remove_if", |map, key| map.remove_if(&key, |_, _| true).is_some()),
        ("entry", |map, key| matches!(map.entry(key), secondhand::dashmap::Entry::Occupied(_))),
    ];
    for (name, look_up) in lookups {
        let map = map(1_000);
        (0..1_000).for_each(|key| _ = map.insert(u64::MAX - key, ()));
        let hits = TOKENS.hit_ratio(|key| _ = map.insert(key, ()), |key| look_up(&map, key));
        assert!(hits > 0.99, "{name}: {hits}");
    }
}

#[test]
fn a_map_keeps_sessions_that_are_read_five_times() {
    let map = map(10_000);
    let sessions = Lagged { writes: 40_000, lag: 300, reads: 5, one_in: 1 };
    let hits = sessions.hit_ratio(|key| _ = map.insert(key, ()), |key| map.get(&key).is_some());
    assert!(hits > 0.99, "{hits}");
}

#[test]
fn rare_reads_teach_as_much_as_frequent_ones_with_or_without_a_pin() {
    for (lag, is_any_pinned) in [(600, false), (600, true), (1_900, false)] {
        let cache = cache(2_000);
        if is_any_pinned {
            cache.insert_with(u64::MAX, (), Options::new().pinned());
        }
        let rare = Lagged { writes: 100_000, lag, reads: 1, one_in: 333 };
        let hits = rare.in_cache(&cache, read_through);
        assert!(hits > 0.95, "{hits} at a lag of {lag}");
    }
}

const BARELY_FITTING: Lagged = Lagged { writes: 8_000, lag: 55, reads: 3, one_in: 1 };

#[test]
fn keys_that_barely_fit_are_kept_whatever_the_hashes() {
    for seed in 0..10 {
        let builder = Cache::builder().max_capacity(243).sweeper(Sweeper::Manual);
        let cache = builder.hasher(FixedState::with_seed(seed)).build();
        let hits = BARELY_FITTING.in_cache(&cache, read_through);
        assert!(hits > 0.95, "{hits} with seed {seed}");
    }
}

/// Each session is read again with a chance of a half, after as many writes as LRU only just allows in a cache of 1,000.
/// Two rings of any lengths lose a quarter of these reads. Returns the share that hit in the second half.
fn sessions(cache: &Cache<u64, (), impl std::hash::BuildHasher>, first_key: u64) -> f64 {
    let mut rng = StdRng::seed_from_u64(1);
    let mut due = vec![Vec::new(); 440];
    let mut hits = Vec::new();
    for step in 0..60_000 {
        cache.insert(first_key + step, ());
        let keys = &mut due[step as usize % 440];
        hits.extend(keys.iter().map(|key| cache.get(key).is_some()));
        keys.push(first_key + step);
        keys.retain(|_| rng.random());
    }
    let counted = &hits[hits.len() / 2..];
    counted.iter().filter(|is_hit| **is_hit).count() as f64 / counted.len() as f64
}

#[test]
fn the_policy_falls_back_on_lru_and_resists_loops_again_when_that_stops_helping() {
    let cache = cache(1_000);
    let hits = sessions(&cache, 0);
    assert!(hits > 0.93, "{hits}");
    let lap = || (1 << 32..(1 << 32) + 2_000).filter(|key| read_through(&cache, *key)).count();
    let hits = [(); 30].map(|()| lap());
    assert!(hits[29] > 800, "{hits:?}");
}

#[test]
fn while_the_policy_follows_lru_coldest_lists_what_evict_takes_and_pins_and_cold_entries_hold() {
    let log = Log::new();
    let builder = Cache::builder().max_capacity(1_010).sweeper(Sweeper::Manual);
    let cache = builder.hasher(FixedState::default()).on_removal(log.listener()).build();
    (0..10).for_each(|key| _ = cache.insert_with(key, (), Options::new().pinned()));
    assert!(sessions(&cache, 10) > 0.93);
    assert_eq!(cache.shard_stats()[0].probation, 0);

    let before = cache.hottest(900);
    (1 << 32..(1 << 32) + 5_000).for_each(|key| _ = cache.cold().insert(key, ()));
    assert!(before.iter().all(|(key, ())| cache.contains_key(key)));

    let coldest = cache.coldest(1_000);
    log.take();
    assert_eq!(cache.evict(2_000), 1_000);
    assert_eq!(Vec::from_iter(log.take().iter().map(|notice| (notice.0, ()))), coldest);
}

#[test]
fn threads_that_share_a_cache_teach_it_together() {
    let cache = cache(20_000);
    let hits = std::sync::Mutex::new(Vec::new());
    on_threads(4, |thread| {
        let tokens = Lagged { writes: 40_000, lag: 200, reads: 1, one_in: 2 };
        let own = |key| thread << 32 | key;
        let write = |key| _ = cache.insert(own(key), ());
        let share = tokens.hit_ratio(write, |key| cache.invalidate(&own(key)));
        hits.lock().unwrap().push(share);
    });
    let hits = hits.into_inner().unwrap();
    assert!(hits.iter().all(|share| *share > 0.8), "{hits:?}");
}

#[test]
fn pinned_entries_do_not_change_how_the_others_are_treated() {
    let [without, with, pinned_later] =
        [(0, true), (49_000, true), (49_000, false)].map(|(pins, is_at_once)| {
            let cache = cache(1_000 + pins);
            for key in 1 << 32..(1 << 32) + pins {
                cache.insert_with(
                    key,
                    (),
                    if is_at_once { Options::new().pinned() } else { Options::new() },
                );
                cache.set_pinned(&key, true);
            }
            let mut rng = StdRng::seed_from_u64(1);
            // This is close to Zipf's law.
            let keys = std::iter::repeat_with(|| 100_000_f64.powf(rng.random()) as u64);
            keys.take(100_000).filter(|key| read_through(&cache, *key)).count()
        });
    assert!(without > 50_000, "{without}");
    assert!(
        with.abs_diff(without) < 500 && pinned_later.abs_diff(without) < 500,
        "{without}, {with}, {pinned_later}"
    );
}

#[test]
fn invalidating_keys_that_have_been_evicted_takes_no_room_from_those_that_are_read() {
    let [without, with] = [false, true].map(|invalidates| {
        let cache = cache(1_000);
        let mut rng = StdRng::seed_from_u64(1);
        let hits = (0..100_000).filter(|step| {
            // Each of these rows is read once, and changed when it has just been evicted.
            read_through(&cache, (1 << 32) + step);
            if invalidates {
                cache.invalidate(&((1 << 32) + step - 300));
            }
            read_through(&cache, 100_000_f64.powf(rng.random()) as u64)
        });
        hits.count()
    });
    assert!(without > 50_000 && with + 1_500 > without, "{without}, {with}");
}

/// The hits in the second half of a run that reads 950 keys twice and then moves on, in a cache of 1,000. `between` is
/// called after each read, with its number. LRU hits half of these reads, if nothing comes between.
fn two_laps(between: impl Fn(&Keys, u64)) -> f64 {
    let cache = cache(1_000);
    let hits = (0..200_000).filter(|&step| {
        let is_hit = read_through(&cache, step / 1_900 * 950 + step % 950);
        between(&cache, step);
        is_hit && step >= 100_000
    });
    hits.count() as f64 / 100_000.0
}

#[test]
fn what_has_been_learnt_outlasts_clearing_and_resizing() {
    let cleared = two_laps(|cache, step| {
        if step % 5_700 == 5_699 {
            cache.clear();
        }
    });
    let resized = two_laps(|cache, step| {
        if step % 2_000 == 0 {
            cache.set_capacity(1_000 + step % 4_000 / 10);
        }
    });
    assert!(cleared > 0.45 && resized > 0.45, "{cleared}, {resized}");
}

#[test]
fn keys_that_come_and_go_at_once_do_not_stop_the_learning() {
    let hits = two_laps(|cache, step| {
        cache.insert(u64::MAX - step, ());
        cache.invalidate(&(u64::MAX - step));
    });
    assert!(hits > 0.42, "{hits}");
}
