//! Records what threads did to a cache, and checks that some order of it makes sense for each key.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use secondhand::{Cache, Inserted, Op, Options, RemovalCause, Sweeper};

use crate::support::Modulo;

/// What one call did to one key, with all that it reported. Every written value is unique.
#[derive(Clone, Copy, Debug)]
pub enum Act {
    /// It saw this, and changed nothing.
    Read(Option<u64>),
    /// It saw that there was some value, and changed nothing.
    SawPresent,
    /// It changed the first to the second.
    Change(Option<u64>, Option<u64>),
    /// It left the key with no value, and reported none as removed.
    Absent,
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub key: u64,
    pub act: Act,
    pub called: u64,
    pub returned: u64,
}

impl Act {
    /// The key's value afterwards, or `None` if this cannot happen while it has `value`.
    fn apply(self, value: Option<u64>) -> Option<Option<u64>> {
        match self {
            Self::Read(seen) => (seen == value).then_some(value),
            Self::SawPresent => value.map(Some),
            Self::Change(from, to) => (from == value).then_some(to),
            Self::Absent => value.is_none().then_some(None),
        }
    }
}

/// Whether one key's events, of which there are at most 128, can be put in an order that respects
/// real time and a sequential map. This is the search of Wing and Gong, with Lowe's memo.
pub fn is_linearizable(events: &[Event]) -> bool {
    fn search(
        events: &[Event],
        left: u128,
        value: Option<u64>,
        tried: &mut HashSet<(u128, Option<u64>)>,
    ) -> bool {
        let pending = || events.iter().enumerate().filter(|(at, _)| left >> at & 1 == 1);
        let Some(first_return) = pending().map(|(_, event)| event.returned).min() else {
            return true;
        };
        tried.insert((left, value))
            && pending().filter(|(_, event)| event.called < first_return).any(|(at, event)| {
                event
                    .act
                    .apply(value)
                    .is_some_and(|value| search(events, left & !(1 << at), value, tried))
            })
    }
    assert!(events.len() <= 128);
    search(events, (0..events.len()).fold(0, |all, at| all | 1 << at), None, &mut HashSet::new())
}

thread_local! {
    /// What the listener has been told during this thread's current call.
    static NOTICES: RefCell<Vec<(u64, u64, RemovalCause)>> = const { RefCell::new(Vec::new()) };
}

/// A cache with few keys, whose calls are recorded.
pub struct Recorder {
    cache: Cache<u64, u64, Modulo>,
    keys: u64,
    /// Orders calls and returns, and gives each write its value.
    ticks: AtomicU64,
}

impl Recorder {
    /// A cache that may be too small for its keys, and whose keys may all collide.
    pub fn new(rng: &mut StdRng, most_keys: u64) -> Self {
        let keys = rng.random_range(1..=most_keys);
        let cache = Cache::builder()
            .max_capacity(if rng.random() { 100 * keys } else { rng.random_range(2..=keys + 2) })
            .hasher(Modulo([1, 2, u64::MAX][rng.random_range(0..3)]))
            .sweeper(Sweeper::Manual)
            .on_removal(|key, value, cause| {
                NOTICES.with_borrow_mut(|notices| notices.push((*key, *value, cause)))
            })
            .build();
        Self { cache, keys, ticks: AtomicU64::new(0) }
    }

    /// Makes one random call, and adds what it did to `events`.
    pub fn call(&self, rng: &mut StdRng, events: &mut Vec<Event>) {
        let (cache, key, choice) =
            (&self.cache, rng.random_range(0..self.keys), rng.random_range(0..40));
        let called = self.ticks.fetch_add(1, SeqCst);
        let new = called;
        let mut acts = Vec::new();
        // Takes the notice of the value that this call itself took out of `key`.
        let own = |key, cause| {
            NOTICES.with_borrow_mut(|notices| {
                let at = notices.iter().position(|notice| (notice.0, notice.2) == (key, cause))?;
                Some(notices.remove(at).1)
            })
        };
        let written = |inserted| {
            let old = own(key, RemovalCause::Replaced);
            assert_eq!(inserted, if old.is_some() { Inserted::Replaced } else { Inserted::New });
            Act::Change(old, Some(new))
        };
        let act = match choice {
            0..8 => Act::Read(cache.get(&key)),
            8..16 => written(cache.insert(key, new)),
            16..19 => written(cache.insert_with(key, new, Options::new().weight(2))),
            19..24 => match cache.insert_if_absent(key, new) {
                Inserted::Present => Act::SawPresent,
                _ => Act::Change(None, Some(new)),
            },
            24..31 => {
                let removed = cache.remove(&key);
                assert_eq!(removed, own(key, RemovalCause::Explicit));
                Act::Change(removed, None)
            }
            31..35 => {
                let mut seen = None;
                cache.compute(key, |value| {
                    seen = value.copied();
                    Op::Insert(new)
                });
                assert_eq!(seen, own(key, RemovalCause::Replaced));
                Act::Change(seen, Some(new))
            }
            35 if cache.set_ttl(&key, Duration::from_secs(86_400)) => Act::SawPresent,
            35 => Act::Absent,
            36 => {
                let (was_set, expired) =
                    (cache.set_ttl(&key, Duration::ZERO), own(key, RemovalCause::Expired));
                assert_eq!(was_set, expired.is_some());
                Act::Change(expired, None)
            }
            37 => {
                cache.evict(1);
                Act::Read(cache.peek(&key))
            }
            38 => {
                cache.clear();
                let cleared = |key| {
                    own(key, RemovalCause::Explicit)
                        .map_or(Act::Absent, |old| Act::Change(Some(old), None))
                };
                acts.extend(
                    (0..self.keys)
                        .filter(|other| *other != key)
                        .map(|other| (other, cleared(other))),
                );
                cleared(key)
            }
            _ => {
                let seen: Vec<_> = cache.iter().filter(|entry| entry.0 == key).collect();
                assert!(seen.len() <= 1, "an iterator yielded a key twice");
                Act::Read(seen.first().map(|entry| entry.1))
            }
        };
        let returned = self.ticks.fetch_add(1, SeqCst);
        acts.push((key, act));
        acts.extend(
            NOTICES.take().into_iter().map(|(key, value, _)| (key, Act::Change(Some(value), None))),
        );
        events.extend(acts.into_iter().map(|(key, act)| Event { key, act, called, returned }));
    }

    /// Checks all threads' events, and what the cache holds now that they have stopped.
    #[track_caller]
    pub fn check(&self, mut events: Vec<Event>, seed: u64) {
        let end = self.ticks.load(SeqCst);
        let last_read = |key| Event {
            key,
            act: Act::Read(self.cache.peek(&key)),
            called: end,
            returned: end + 1,
        };
        events.extend((0..self.keys).map(last_read));
        for key in 0..self.keys {
            let events = Vec::from_iter(events.iter().copied().filter(|event| event.key == key));
            assert!(is_linearizable(&events), "seed {seed}: {events:#?}");
        }
        self.cache.run_pending_tasks();
        NOTICES.take();
        let weights = Vec::from_iter(
            (0..self.keys).filter_map(|key| Some(self.cache.get_ref(&key)?.weight())),
        );
        assert_eq!(
            (self.cache.len(), self.cache.weight()),
            (weights.len(), weights.iter().sum()),
            "seed {seed}"
        );
        assert!(Some(self.cache.weight()) <= self.cache.capacity(), "seed {seed}");
        let tickets: usize =
            self.cache.shard_stats().iter().map(|shard| shard.probation + shard.main).sum();
        assert!(tickets >= weights.len(), "seed {seed}: an entry has lost its ticket");
    }
}
