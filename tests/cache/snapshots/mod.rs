//! Warm starts.

#[cfg(unix)]
mod access;
mod changes;
mod files;
mod format;
mod orders;
mod privacy;
mod races;
mod settings;
mod shapes;
mod stale;

use std::time::{Duration, SystemTime};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::SnapshotErrorKind::{self, *};
use secondhand::{Cache, Clock, ManualClock, Options, Sweeper};
use serde::{Deserialize, Serialize};

use crate::support::{Modulo, manual, seeds, snapshot_of};

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Written by format version 1, at 1,000 seconds past the epoch, from [`sample`]. It never changes.
const VERSION_1: &[u8] = include_bytes!("../../fixtures/snapshot-v1.bin");
/// The same, by format version 2.
const VERSION_2: &[u8] = include_bytes!("../../fixtures/snapshot-v2.bin");
/// The same, by format version 3.
const VERSION_3: &[u8] = include_bytes!("../../fixtures/snapshot-v3.bin");

/// A clock that stands still, at this many seconds past the epoch.
struct At(u64);

impl Clock for At {
    fn now(&self) -> Duration {
        Duration::ZERO
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + secs(self.0)
    }
}

type Pages = Cache<String, Vec<u32>>;

fn empty_at(seconds: u64) -> Pages {
    Cache::builder().clock(At(seconds)).sweeper(Sweeper::Manual).build()
}

fn sample() -> Pages {
    let cache = empty_at(1_000);
    cache.insert("cold".into(), vec![]);
    cache.insert_with("brief".into(), vec![1], Options::new().ttl(secs(10)));
    cache.insert_with("héavy".into(), vec![2, 70_000], Options::new().weight(300).ttl(secs(60)));
    cache.insert_with("pinned".into(), vec![3], Options::new().pinned());
    cache.get("brief");
    cache
}

fn saved<K: Eq + Serialize, V: Serialize, S>(cache: &Cache<K, V, S>) -> Vec<u8> {
    let mut snapshot = Vec::new();
    assert_eq!(cache.save(&mut snapshot).unwrap(), cache.len());
    snapshot
}

/// Restores a snapshot that may be bad, and checks that nothing wrong came of it.
fn refusal_of(snapshot: &[u8]) -> Option<SnapshotErrorKind> {
    let (cache, sample) = (empty_at(1_000), sample());
    let result = cache.restore(snapshot);
    assert!(cache.iter().all(|(key, value)| sample.peek(&key) == Some(value)));
    result.err().map(|error| error.kind())
}

#[test]
fn each_version_opens_whole_with_its_time_on_disk_counted() {
    for snapshot in [VERSION_1, VERSION_2, VERSION_3] {
        let cache = empty_at(1_000);
        assert_eq!(cache.restore(snapshot).unwrap().stored, 4);
        assert_eq!(cache.hottest(4), sample().hottest(4));

        let later = empty_at(1_010);
        let restored = later.restore(snapshot).unwrap();
        assert_eq!((restored.stored, restored.skipped, later.weight()), (3, 1, 302));
        assert_eq!(later.get_with_ttl("héavy"), Some((vec![2, 70_000], Some(secs(50)))));
        assert_eq!((later.evict(9), later.get_with_ttl("pinned")), (2, Some((vec![3], None))));

        let earlier = empty_at(0);
        earlier.restore(snapshot).unwrap();
        assert_eq!(earlier.get_ref("brief").unwrap().ttl(), Some(secs(10)), "a life never grows");
    }
    assert_eq!(saved(&sample()), VERSION_3);
}

#[test]
fn a_smaller_cache_gets_the_hottest_and_keeps_what_it_has() {
    let cache = Cache::builder().hasher(Modulo(50)).sweeper(Sweeper::Manual).build();
    (0..1_000u32).for_each(|key| _ = cache.insert(key, key));
    (0..1_000).step_by(20).for_each(|key| _ = cache.get(&key));
    let next = Cache::<u32, u32>::builder().max_capacity(300).sweeper(Sweeper::Manual).build();
    next.insert(980, 0);
    assert_eq!(next.restore(&saved(&cache)[..]).unwrap().stored, 299);
    assert_eq!(next.peek(&980), Some(0));
    let others = |entries: Vec<(u32, u32)>| {
        Vec::from_iter(entries.into_iter().filter(|entry| entry.0 != 980))
    };
    assert_eq!(others(next.hottest(300)), others(cache.hottest(300)));
}

#[test]
fn the_new_caches_limits_apply_where_the_old_had_none() {
    let clock = ManualClock::new();
    let (without, with) = (manual(&clock).build(), manual(&clock).time_to_live(secs(999)).build());
    without.insert(1, 1);
    with.insert_with(2, 2, Options::new().ttl(Duration::MAX));
    let snapshots = [saved(&without), saved(&with)];
    clock.advance(secs(100));
    let next = manual::<u8, u8>(&clock).time_to_live(secs(1_000)).build();
    snapshots.iter().for_each(|snapshot| _ = next.restore(&snapshot[..]).unwrap());
    assert!((secs(800)..=secs(900)).contains(&next.get_ref(&1).unwrap().ttl().unwrap()));
    assert_eq!(next.get_with_ttl(&2), Some((2, None)));
    let idling = manual::<u8, u8>(&clock).time_to_idle(secs(100)).build();
    assert_eq!(idling.restore(&snapshots[0][..]).unwrap().skipped, 1);
}

#[test]
fn values_that_need_a_self_describing_format_and_are_not_clone_survive() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Value {
        Text(String),
        Pair {
            #[serde(default, skip_serializing_if = "Option::is_none")]
            left: Option<i8>,
            right: f64,
        },
    }

    let values = || [Value::Text("x".repeat(100_000)), Value::Pair { left: None, right: 0.5 }];
    let (cache, next): (Cache<usize, Value>, Cache<usize, Value>) =
        (values().into_iter().enumerate().collect(), Cache::new(9));
    next.restore(&saved(&cache)[..]).unwrap();
    assert!(values().iter().enumerate().all(|(key, value)| *next.get_ref(&key).unwrap() == *value));
}

#[test]
fn a_save_stops_at_the_limit_of_an_entry_whatever_its_type_does_with_the_error() {
    /// The system gives its zeroed pages no memory unless they are touched.
    struct Huge(Vec<u8>);

    impl Serialize for Huge {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            assert!(serializer.serialize_bytes(&self.0).is_err(), "the bytes were copied");
            Err(serde::ser::Error::custom("an error of its own"))
        }
    }

    let cache = Cache::<u8, _>::from_iter([(1, Huge(vec![0; 256 << 20]))]);
    assert_eq!(cache.save(std::io::sink()).unwrap_err().kind(), Oversized);
}

#[test]
fn each_kind_of_bad_snapshot_is_named() {
    assert_eq!(refusal_of(b"key,value\n1,2\n"), Some(NotASnapshot));
    assert_eq!(refusal_of(&snapshot_of(4, &[])), Some(NewerVersion));
    assert_eq!(refusal_of(&[&VERSION_1[..24], &u32::MAX.to_le_bytes()].concat()), Some(Oversized));
    let first_frame = 8 + usize::from(VERSION_1[24]);
    assert_eq!(
        refusal_of(&[&VERSION_1[..24], &VERSION_1[24 + first_frame..]].concat()),
        Some(Corrupt)
    );
    assert_eq!(Cache::<String, String>::new(9).restore(VERSION_1).unwrap_err().kind(), Codec);
    assert_eq!(refusal_of(&snapshot_of(1, &[&[0x81; 100_000]])), Some(Codec));
    assert_eq!(refusal_of(&snapshot_of(2, &[&[0x81; 100_000]])), Some(Codec));
    for snapshot in [VERSION_1, VERSION_2, VERSION_3] {
        assert!((0..snapshot.len()).all(|len| refusal_of(&snapshot[..len]) == Some(Truncated)));
        for bit in 0..8 * snapshot.len() {
            let mut flipped = snapshot.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(refusal_of(&flipped).is_some(), "bit {bit}");
        }
    }
}

#[test]
fn the_reader_survives_fuzzed_files_and_fuzzed_records_with_sound_checksums() {
    let first_record = |snapshot: &'static [u8], len_at: usize, start: usize| {
        &snapshot[start..][..usize::from(snapshot[len_at])]
    };
    fuzz(VERSION_1, first_record(VERSION_1, 24, 28), |record| snapshot_of(1, &[record]));
    fuzz(VERSION_2, first_record(VERSION_2, 32, 36), |record| snapshot_of(2, &[record]));
    fuzz(VERSION_3, first_record(VERSION_3, 46, 54), |record| {
        format::version_3(&[format::UNNAMED, record])
    });
}

fn mutated(original: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..=bytes.len());
        let end = bytes.len().min(at + rng.random_range(0..3));
        let noise = Vec::from_iter((0..rng.random_range(0..4)).map(|_| rng.random::<u8>()));
        bytes.splice(at..end, noise);
    }
    bytes
}

fn fuzz(snapshot: &[u8], record: &[u8], snapshot_with: fn(&[u8]) -> Vec<u8>) {
    let mut accepted = 0;
    for seed in seeds(5_000) {
        let mut rng = StdRng::seed_from_u64(seed);
        let file = mutated(snapshot, &mut rng);
        assert_eq!(refusal_of(&file).is_none(), file.starts_with(snapshot), "seed {seed}");
        let cache = empty_at(0);
        let restored = cache.restore(&snapshot_with(&mutated(record, &mut rng))[..]);
        assert_eq!(restored.map_or(0, |restored| restored.stored), cache.len(), "seed {seed}");
        accepted += cache.len();
    }
    assert!(accepted > 0, "no mutant got as far as the cache");
}
