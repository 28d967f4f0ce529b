//! Random sequences of every operation, against a plain map.
//!
//! The map does not choose victims. It is told of them by the listener, and checks that each was
//! allowed to go and that no more went than had to.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::RemovalCause::{Evicted, Expired, Explicit, Replaced};
use secondhand::{Cache, Inserted, ManualClock, Op, Options, Policy, RemovalCause};

use crate::support::{Log, Modulo, manual, ms, seeds};

#[derive(Clone, Copy, Debug)]
struct Entry {
    value: u64,
    weight: u64,
    lives_until: Option<u64>,
    idles_until: Option<u64>,
    pinned: bool,
}

impl Entry {
    fn deadline(&self) -> Option<u64> {
        self.lives_until.into_iter().chain(self.idles_until).min()
    }
}

struct Run {
    cache: Cache<u64, u64, Modulo>,
    clock: ManualClock,
    log: Log<u64, u64>,
    rng: StdRng,
    keys: u64,
    time_to_idle: Option<u64>,

    now: u64,
    capacity: u64,
    last_value: u64,
    live: BTreeMap<u64, Entry>,
    /// Values that have left the map and must be reported, with their keys and causes.
    owed: BTreeMap<u64, (u64, RemovalCause)>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let (clock, log) = (ManualClock::new(), Log::new());
        let keys = [5, 40, 300][rng.random_range(0..3)];
        let capacity = rng.random_range(0..2 * keys);
        let time_to_idle = rng.random_ratio(1, 3).then_some(20);
        let cache = manual(&clock)
            .max_capacity(capacity)
            .time_to_idle(time_to_idle.map_or(std::time::Duration::MAX, ms))
            .policy(if rng.random() { Policy::Adaptive } else { Policy::Clock })
            .hasher(Modulo([1, 7, u64::MAX][rng.random_range(0..3)]))
            .on_removal(log.listener())
            .build();
        let (live, owed) = Default::default();
        Self {
            cache,
            clock,
            log,
            rng,
            keys,
            time_to_idle,
            now: 0,
            capacity,
            last_value: 0,
            live,
            owed,
        }
    }

    fn weight(&self, counts: impl Fn(&Entry) -> bool) -> u64 {
        self.live.values().filter(|entry| counts(entry)).map(|entry| entry.weight).sum()
    }

    fn depart(&mut self, key: u64, cause: RemovalCause) -> Option<u64> {
        let value = self.live.remove(&key)?.value;
        self.owed.insert(value, (key, cause));
        Some(value)
    }

    fn depart_where(&mut self, cause: RemovalCause, goes: impl Fn(u64, &Entry) -> bool) {
        let keys = Vec::from_iter(
            self.live.iter().filter(|(key, entry)| goes(**key, entry)).map(|(key, _)| *key),
        );
        keys.into_iter().for_each(|key| _ = self.depart(key, cause));
    }

    /// Applies a write to the map, and returns what the cache should say.
    fn write(&mut self, key: u64, weight: u64, ttl: Option<u64>, pinned: bool) -> Inserted {
        let was_pinned = self.live.get(&key).filter(|old| old.pinned).map_or(0, |old| old.weight);
        let (weight, old) = (weight.max(1), self.depart(key, Replaced));
        if weight > self.capacity {
            return Inserted::TooHeavy;
        } else if weight + self.weight(|entry| entry.pinned) > self.capacity
            && !(pinned && weight <= was_pinned)
        {
            return Inserted::NoRoom;
        }
        let [lives_until, idles_until] =
            [ttl, self.time_to_idle].map(|span| span.map(|span| self.now + span));
        self.live.insert(
            key,
            Entry { value: self.last_value, weight, lives_until, idles_until, pinned },
        );
        if old.is_some() { Inserted::Replaced } else { Inserted::New }
    }

    fn touch(&mut self, key: u64) {
        let idles_until = self.time_to_idle.map(|span| self.now + span);
        self.live.entry(key).and_modify(|entry| entry.idles_until = idles_until);
    }

    fn step(&mut self) {
        let (cache, key) = (self.cache.clone(), self.rng.random_range(0..self.keys));
        let (entry, ttl) = (
            self.live.get(&key).copied(),
            self.rng.random_bool(0.5).then(|| self.rng.random_range(0..30)),
        );
        let found = entry.map(|entry| entry.value);
        self.last_value += 1;
        let (value, mut evicted_on_demand) = (self.last_value, None);
        match self.rng.random_range(0..100) {
            0..20 => assert_eq!(cache.insert(key, value), self.write(key, 1, None, false)),
            20..40 => {
                let (weight, pinned) = (self.rng.random_range(0..6), self.rng.random_ratio(1, 5));
                let options =
                    ttl.map_or(Options::new(), |ttl| Options::new().ttl(ms(ttl))).weight(weight);
                let options = if pinned { options.pinned() } else { options };
                assert_eq!(
                    cache.insert_with(key, value, options),
                    self.write(key, weight, ttl, pinned)
                );
            }
            40..44 => {
                let expected =
                    found.map_or_else(|| self.write(key, 1, None, false), |_| Inserted::Present);
                assert_eq!(cache.insert_if_absent(key, value), expected);
            }
            44..50 => {
                let op = [Op::Keep, Op::Insert(value), Op::Remove][self.rng.random_range(0..3)];
                cache.compute(key, |seen| {
                    assert_eq!(seen.copied(), found);
                    op
                });
                match op {
                    Op::Keep => self.touch(key),
                    Op::Insert(_) => {
                        let (weight, pinned) =
                            entry.map_or((1, false), |old| (old.weight, old.pinned));
                        let left =
                            entry.and_then(|old| old.lives_until).map(|until| until - self.now);
                        self.write(key, weight, left, pinned);
                    }
                    Op::Remove => _ = self.depart(key, Explicit),
                }
            }
            50..68 => {
                self.touch(key);
                let left = |entry: &Entry| entry.deadline().map(|deadline| ms(deadline - self.now));
                assert_eq!(
                    cache.get_with_ttl(&key),
                    self.live.get(&key).map(|entry| (entry.value, left(entry)))
                );
            }
            68..72 => assert_eq!(cache.peek(&key), found),
            72..78 => assert_eq!(cache.remove(&key), self.depart(key, Explicit)),
            78..84 => {
                assert_eq!(cache.set_ttl(&key, ttl.map(ms)), found.is_some());
                self.live
                    .entry(key)
                    .and_modify(|entry| entry.lives_until = ttl.map(|ttl| self.now + ttl));
            }
            84..89 => {
                let pinned = self.rng.random();
                assert_eq!(cache.set_pinned(&key, pinned), found.is_some());
                self.live.entry(key).and_modify(|entry| entry.pinned = pinned);
            }
            89..95 => {
                self.now += 1;
                self.clock.advance(ms(1));
            }
            95 => evicted_on_demand = Some(cache.evict(3)),
            96 => {
                self.capacity = self.rng.random_range(0..2 * self.keys);
                cache.set_capacity(self.capacity);
            }
            97 if key % 8 == 0 => {
                cache.retain(|other, _| other % 4 < key % 3);
                self.depart_where(Explicit, |other, _| other % 4 >= key % 3);
            }
            _ => self.compare_everything(),
        }
        let now = self.now;
        self.depart_where(Expired, |_, entry| {
            entry.deadline().is_some_and(|deadline| deadline <= now)
        });
        self.check_notices(key, evicted_on_demand);
    }

    fn check_notices(&mut self, written: u64, evicted_on_demand: Option<usize>) {
        let notices = self.log.take();
        assert!(evicted_on_demand.is_none_or(|count| count == notices.len()));
        let mut last_victim = None;
        for (key, value, cause) in notices {
            if cause == Evicted {
                let victim = self.live.remove(&key).expect("a victim was live");
                assert!(victim.value == value && !victim.pinned);
                assert!(value != self.last_value, "the insert of {written} evicted its own entry");
                last_victim = Some(victim);
            } else {
                assert_eq!(self.owed.remove(&value), Some((key, cause)));
            }
        }
        assert!(self.owed.values().all(|(_, cause)| *cause == Expired), "a notice is late");
        assert!(self.weight(|_| true) <= self.capacity.max(self.weight(|entry| entry.pinned)));
        if let Some(victim) =
            last_victim.filter(|_| evicted_on_demand.is_none() && self.owed.is_empty())
        {
            assert!(
                self.cache.weight() + victim.weight > self.capacity,
                "more was evicted than had to be"
            );
        }
    }

    fn compare_everything(&mut self) {
        self.cache.run_pending_tasks();
        self.check_notices(self.keys, None);
        assert_eq!(self.owed, BTreeMap::new());
        let expected = self.live.iter().map(|(key, entry)| (*key, entry.value));
        assert_eq!(self.cache.iter().collect::<BTreeMap<_, _>>(), expected.collect());
        assert_eq!(
            (self.cache.len(), self.cache.weight()),
            (self.live.len(), self.weight(|_| true))
        );
    }
}

#[test]
fn the_cache_agrees_with_a_plain_map() {
    for seed in seeds(150) {
        println!("seed {seed}");
        let mut run = Run::new(seed);
        (0..1_500).for_each(|_| run.step());
        run.compare_everything();
    }
}
