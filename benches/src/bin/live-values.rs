//! The most values that are alive at once, whether or not they are still in the cache.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin live-values
//! ```

use std::hint::black_box;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use clap::{Parser, ValueEnum};
use quick_cache::sync::DefaultLifecycle;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use secondhand_benches::process::{self, name};
use secondhand_benches::stats::{median, range};
use secondhand_benches::subject::Hasher;
use secondhand_benches::table::{Column, Table};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

const KEYS: u64 = 10_000;
const RUN_TIME: Duration = Duration::from_secs(1);
const SMALL: RangeInclusive<usize> = KIB..=KIB;
const LARGE: RangeInclusive<usize> = 256 * KIB..=MIB;
const LOADS_WHILE_HELD: u64 = 200_000;

/// Prints the peak of live values and of their bytes, as a Markdown table.
///
/// A value is alive from its constructor to its destructor, so the peak includes values that have
/// left the cache and are not yet dropped. Each sample is a fresh process. A row gives the median of
/// its samples' peaks, and the greatest.
#[derive(Parser)]
struct Args {
    /// Workloads to run [default: all]
    #[arg(short, long, value_delimiter = ',')]
    workloads: Vec<Workload>,

    /// Caches to measure [default: all]
    #[arg(short, long, value_delimiter = ',')]
    subjects: Vec<Kind>,

    /// Processes for each row
    #[arg(short = 'n', long, default_value_t = 5,
          value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    processes: usize,

    /// Run the first workload on the first subject in this process
    #[arg(long, hide = true)]
    sample: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Workload {
    /// 2 threads load from 10,000 random keys for a second; capacity 256 values of 1 KiB
    #[value(name = "small-2")]
    Small2,
    /// as small-2, with 16 threads
    #[value(name = "small-16")]
    Small16,
    /// as small-2, with 8 threads and values of 256 KiB to 1 MiB; capacity 32 MiB
    Weighted,
    /// one thread holds a value while it loads 200,000 more; capacity 100 values of 1 KiB
    Held,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Secondhand,
    #[value(name = "quick_cache", alias = "quick-cache")]
    QuickCache,
    #[cfg(feature = "all-peers")]
    Moka,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let (workloads, subjects) = (chosen_or_all(&args.workloads), chosen_or_all(&args.subjects));
    if args.sample {
        match subjects[0] {
            Kind::Secondhand => run::<Secondhand>(workloads[0]),
            Kind::QuickCache => run::<QuickCache>(workloads[0]),
            #[cfg(feature = "all-peers")]
            Kind::Moka => run::<Moka>(workloads[0]),
        }
        return process::answer(&[VALUES.peak() as f64, BYTES.peak() as f64 / MIB as f64]);
    }

    process::warn_if_debug();
    let table = Table::start([
        Column::text("workload", 0),
        Column::text("cache", 11),
        Column::number("peak values", 0),
        Column::number("greatest values", 0),
        Column::number("peak MiB", 0),
        Column::number("greatest MiB", 0),
    ])?;
    for workload in workloads {
        for kind in subjects {
            let flags = [
                "--sample".to_owned(),
                format!("--workloads={}", name(workload)),
                format!("--subjects={}", name(kind)),
            ];
            let samples = (0..args.processes).map(|_| process::sample(&flags));
            let samples: Vec<[f64; 2]> = samples.collect::<Result<_>>()?;
            let summary = |column: usize, decimals: usize| {
                let peaks = || samples.iter().map(|sample| sample[column]);
                [median(peaks()), range(peaks()).1].map(|peak| format!("{peak:.decimals$}"))
            };
            table.row([[name(workload), name(kind)], summary(0, 0), summary(1, 2)].concat())?;
        }
    }
    Ok(())
}

fn chosen_or_all<T: ValueEnum>(chosen: &[T]) -> &[T] {
    if chosen.is_empty() { T::value_variants() } else { chosen }
}

fn run<C: LoadingCache>(workload: Workload) {
    match workload {
        Workload::Small2 => load_at_random(&C::new(Capacity::Values(256)), 2, &SMALL),
        Workload::Small16 => load_at_random(&C::new(Capacity::Values(256)), 16, &SMALL),
        Workload::Weighted => load_at_random(&C::new(Capacity::Bytes(32 << 20)), 8, &LARGE),
        Workload::Held => load_while_holding(&C::new(Capacity::Values(100))),
    }
}

fn load_at_random(cache: &impl LoadingCache, threads: usize, sizes: &RangeInclusive<usize>) {
    let ready = &Barrier::new(threads);
    thread::scope(|scope| {
        for seed in 0..threads as u64 {
            scope.spawn(move || {
                let mut random = SmallRng::seed_from_u64(seed);
                ready.wait();
                let start = Instant::now();
                while start.elapsed() < RUN_TIME {
                    let key = random.random_range(0..KEYS);
                    black_box(cache.load(key, random.random_range(sizes.clone())));
                }
            });
        }
    });
}

fn load_while_holding(cache: &impl LoadingCache) {
    cache.load(0, KIB);
    let held = cache.hold(0).expect("the only value is in the cache");
    for key in 1..=LOADS_WHILE_HELD {
        black_box(cache.load(key, KIB));
    }
    drop(held);
}

/// A quantity that rises and falls, and the most that it has been.
struct Gauge {
    current: AtomicUsize,
    peak: AtomicUsize,
}

static VALUES: Gauge = Gauge::new();
static BYTES: Gauge = Gauge::new();

impl Gauge {
    const fn new() -> Self {
        Self { current: AtomicUsize::new(0), peak: AtomicUsize::new(0) }
    }

    fn add(&self, amount: usize) {
        self.peak.fetch_max(self.current.fetch_add(amount, Relaxed) + amount, Relaxed);
    }

    fn subtract(&self, amount: usize) {
        self.current.fetch_sub(amount, Relaxed);
    }

    fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }
}

/// A buffer that is counted in [`VALUES`] and [`BYTES`] for as long as it lives.
struct Value(Vec<u8>);

impl Value {
    /// Writes every byte, so that a large value takes time to load, as a real one would.
    fn new(bytes: usize) -> Arc<Self> {
        VALUES.add(1);
        BYTES.add(bytes);
        Arc::new(Self(vec![1; bytes]))
    }

    fn weight(&self) -> u32 {
        self.0.len().try_into().expect("a value is under 4 GiB")
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        VALUES.subtract(1);
        BYTES.subtract(self.0.len());
    }
}

#[derive(Clone, Copy)]
enum Capacity {
    Values(u64),
    Bytes(u64),
}

trait LoadingCache: Sync {
    fn new(capacity: Capacity) -> Self;

    /// The key's value. On a miss, the cache's own single-flight loading makes one of `bytes`.
    fn load(&self, key: u64, bytes: usize) -> Arc<Value>;

    /// Keeps the key's value readable until the result is dropped.
    fn hold(&self, key: u64) -> Option<impl Sized>;
}

type Secondhand = secondhand::Cache<u64, Arc<Value>, Hasher>;

impl LoadingCache for Secondhand {
    fn new(capacity: Capacity) -> Self {
        let builder = secondhand::Cache::builder().hasher(Hasher::default());
        match capacity {
            Capacity::Values(values) => builder.max_capacity(values),
            Capacity::Bytes(bytes) => {
                builder.max_capacity(bytes).weigher(|_, value: &Arc<Value>| value.weight().into())
            }
        }
        .build()
    }

    fn load(&self, key: u64, bytes: usize) -> Arc<Value> {
        self.get_or_insert_with(&key, || Value::new(bytes))
    }

    fn hold(&self, key: u64) -> Option<impl Sized> {
        self.get_ref(&key)
    }
}

type QuickCache = quick_cache::sync::Cache<u64, Arc<Value>, Capacity, Hasher>;

/// Weighs a value in the unit of the capacity.
impl quick_cache::Weighter<u64, Arc<Value>> for Capacity {
    fn weight(&self, _: &u64, value: &Arc<Value>) -> u64 {
        match self {
            Self::Values(_) => 1,
            Self::Bytes(_) => value.weight().into(),
        }
    }
}

impl LoadingCache for QuickCache {
    fn new(capacity: Capacity) -> Self {
        let (values, weight) = match capacity {
            Capacity::Values(values) => (values as usize, values),
            Capacity::Bytes(bytes) => {
                (bytes as usize / LARGE.start().midpoint(*LARGE.end()), bytes)
            }
        };
        Self::with(values, weight, capacity, Hasher::default(), DefaultLifecycle::default())
    }

    fn load(&self, key: u64, bytes: usize) -> Arc<Value> {
        let Ok(value) =
            self.get_or_insert_with(&key, || Ok::<_, std::convert::Infallible>(Value::new(bytes)));
        value
    }

    fn hold(&self, key: u64) -> Option<impl Sized> {
        self.get(&key)
    }
}

#[cfg(feature = "all-peers")]
type Moka = moka::sync::Cache<u64, Arc<Value>, Hasher>;

#[cfg(feature = "all-peers")]
impl LoadingCache for Moka {
    fn new(capacity: Capacity) -> Self {
        let builder = moka::sync::Cache::builder();
        match capacity {
            Capacity::Values(values) => builder.max_capacity(values),
            Capacity::Bytes(bytes) => {
                builder.max_capacity(bytes).weigher(|_, value: &Arc<Value>| value.weight())
            }
        }
        .build_with_hasher(Hasher::default())
    }

    fn load(&self, key: u64, bytes: usize) -> Arc<Value> {
        self.get_with(key, || Value::new(bytes))
    }

    fn hold(&self, key: u64) -> Option<impl Sized> {
        self.get(&key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_counts_until_its_last_clone_is_dropped() {
        let first = Value::new(10);
        let clone = Arc::clone(&first);
        drop(first);
        drop((Value::new(5), clone));
        drop(Value::new(12));
        assert_eq!([VALUES.peak(), BYTES.peak()], [2, 15]);
    }
}
