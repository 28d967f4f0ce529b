//! 32 threads on everything at once. `scripts/soak` runs it for ten minutes.

#[path = "support/heap.rs"]
mod heap;
mod support;

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Cache, Op, Options};
use support::{ms, on_threads};

const THREADS: u64 = 32;
const CALLS_PER_ROUND: u64 = 4_000;
const CAPACITY: u64 = 4_000;
const KEYS: u64 = 6_000;

static MADE: AtomicU64 = AtomicU64::new(0);
static STORED: AtomicU64 = AtomicU64::new(0);
static REPORTED: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);
/// Counted, since the cache contains a panic in a listener or a destructor.
static FAULTS: AtomicU64 = AtomicU64::new(0);

const FRESH: u8 = 1;
const WAS_REPORTED: u8 = 2;
const WAS_DROPPED: u8 = 3;

struct Value {
    key: Box<u64>,
    state: AtomicU8,
}

impl Value {
    fn new(key: u64) -> Self {
        MADE.fetch_add(1, SeqCst);
        Self { key: Box::new(key), state: FRESH.into() }
    }

    fn check(&self, key: u64) {
        FAULTS.fetch_add(
            u64::from(*self.key != key || self.state.load(SeqCst) == WAS_DROPPED),
            SeqCst,
        );
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        FAULTS.fetch_add(u64::from(self.state.swap(WAS_DROPPED, SeqCst) == WAS_DROPPED), SeqCst);
        DROPPED.fetch_add(1, SeqCst);
    }
}

fn call(cache: &Cache<u64, Value>, rng: &mut StdRng) {
    let key = rng.random_range(0..KEYS) >> rng.random_range(0..8);
    let count = |is_stored: bool| _ = STORED.fetch_add(is_stored.into(), SeqCst);
    match rng.random_range(0..20_000) {
        0 => cache.clear(),
        1 => cache.retain(|key, _| key % 5 != 0),
        2 => cache.set_capacity(rng.random_range(0..=CAPACITY)),
        3..8 => cache.set_capacity(CAPACITY),
        8 => cache.set_default_ttl(rng.random_bool(0.5).then_some(ms(20))),
        9 => cache.run_pending_tasks(),
        10 => _ = (cache.keys().count(), cache.shard_stats()),
        11..30 => _ = (cache.evict(10), cache.remove_expired(), cache.stats()),
        30..500 => _ = cache.set_pinned(&key, rng.random_ratio(1, 4)),
        500..1_000 => _ = cache.set_ttl(&key, ms(rng.random_range(0..30))),
        1_000..2_000 => _ = cache.invalidate(&key),
        2_000..3_000 => {
            let op = |old: Option<&Value>| {
                if old.is_some() && key % 2 == 0 { Op::Remove } else { Op::Insert(Value::new(key)) }
            };
            count(
                matches!(cache.compute(key, op), secondhand::Computed::Inserted(inserted) if inserted.is_stored()),
            );
        }
        3_000..4_000 => count(cache.insert_if_absent(key, Value::new(key)).is_stored()),
        4_000..7_000 => count(cache.insert(key, Value::new(key)).is_stored()),
        7_000..10_000 => {
            let options =
                Options::new().weight(rng.random_range(0..20)).ttl(ms(rng.random_range(0..200)));
            let options = if rng.random_ratio(1, 20) { options.pinned() } else { options };
            count(cache.insert_with(key, Value::new(key), options).is_stored());
        }
        10_000..11_000 => {
            let pinned = cache.pin();
            let values =
                Vec::from_iter((key..key + 8).filter_map(|key| Some((key, pinned.get(&key)?))));
            values.into_iter().for_each(|(key, value)| value.check(key));
        }
        _ => _ = cache.get_ref(&key).inspect(|value| value.check(key)),
    }
}

/// Stops entries expiring, and checks the books.
fn audit(cache: &Cache<u64, Value>) {
    (0..KEYS).for_each(|key| _ = (cache.set_ttl(&key, None), cache.set_pinned(&key, false)));
    cache.run_pending_tasks();
    let weights = Vec::from_iter(cache.keys().map(|key| cache.get_ref(&key).unwrap().weight()));
    assert_eq!((cache.len(), cache.weight()), (weights.len(), weights.iter().sum()));
    assert!(Some(cache.weight()) <= cache.capacity());
    assert_eq!(
        STORED.load(SeqCst) - REPORTED.load(SeqCst),
        weights.len() as u64,
        "each value is reported"
    );
    assert_eq!(
        MADE.load(SeqCst) - DROPPED.load(SeqCst),
        weights.len() as u64,
        "each value is dropped"
    );
    assert_eq!(FAULTS.load(SeqCst), 0);
}

#[test]
fn the_books_balance_and_memory_stays_flat() {
    let seconds = std::env::var("SECONDHAND_SOAK_SECONDS")
        .map_or(0, |seconds| seconds.parse().expect("seconds"));
    let end = Instant::now() + Duration::from_secs(seconds);
    let grown = heap::heap_since_now();
    let cache = Cache::builder()
        .max_capacity(CAPACITY)
        .record_stats()
        .on_removal(|key, value: &Value, _| {
            value.check(*key);
            FAULTS.fetch_add(u64::from(value.state.swap(WAS_REPORTED, SeqCst) != FRESH), SeqCst);
            REPORTED.fetch_add(1, SeqCst);
        })
        .build();

    let (mut rounds, mut most_bytes) = (0, 0);
    while rounds < 4 || Instant::now() < end {
        on_threads(THREADS, |thread| {
            let mut rng = StdRng::seed_from_u64(rounds * THREADS + thread);
            (0..CALLS_PER_ROUND).for_each(|_| call(&cache, &mut rng));
        });
        audit(&cache);
        // What a full cache of this size needs, with a shard for each thread.
        assert!(grown() < 2 << 20, "{} bytes after round {rounds}", grown());
        (rounds, most_bytes) = (rounds + 1, most_bytes.max(grown()));
    }
    println!(
        "{} calls, {} values, at most {most_bytes} bytes at rest",
        rounds * THREADS * CALLS_PER_ROUND,
        STORED.load(SeqCst)
    );
    drop(cache);
    assert_eq!(MADE.load(SeqCst), DROPPED.load(SeqCst));
}
