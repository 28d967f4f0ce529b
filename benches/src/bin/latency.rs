//! The slowest gets and inserts under contention, growth included.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin latency
//! ```

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use clap::{Parser, ValueEnum};
use secondhand_benches::keys::Popularity;
use secondhand_benches::process::{self, name};
use secondhand_benches::stats::{median, quantile, range};
use secondhand_benches::subject::{QuickCache, Secondhand, Subject};
use secondhand_benches::table::{Column, Table};

/// Keys and requests for each unit of capacity. With this skew, the cache grows for about a third
/// of the run and evicts for the rest.
const KEYS_PER_ENTRY: u64 = 4;
const REQUESTS_PER_ENTRY: usize = 4;
const EXPONENT: f64 = 0.6;

const OPERATIONS: [&str; 2] = ["get", "insert"];
/// Titles, and ranks in parts per million.
const QUANTILES: [(&str, u64); 5] = [
    ("p50", 500_000),
    ("p99", 990_000),
    ("p99.9", 999_000),
    ("p99.99", 999_900),
    ("max", 1_000_000),
];
/// The quantile whose range over processes is shown too.
const HEADLINE: usize = 2;

/// Every quantile of each operation in turn, in nanoseconds.
type Sample = [f64; OPERATIONS.len() * QUANTILES.len()];

/// Prints percentiles of get and insert in nanoseconds, beside quick_cache, as a Markdown table.
///
/// Threads get keys (Zipf 0.6 over four times the capacity) and insert them on a miss, from an
/// empty cache through its growth and on into eviction. Every call is timed, so each figure
/// includes one reading of the clock. A figure is the median over fresh processes, which the two
/// caches take in turn.
#[derive(Parser)]
struct Args {
    /// Threads
    #[arg(short, long, default_value_t = 16,
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=1024))]
    threads: usize,

    /// Capacity in entries; the run has four times as many requests
    #[arg(short, long, default_value_t = 1_000_000,
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=100_000_000))]
    capacity: usize,

    /// Processes for each cache
    #[arg(short = 'n', long, default_value_t = 5,
          value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    processes: usize,

    /// Measure this cache in this process
    #[arg(long, hide = true)]
    sample: Option<Kind>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Secondhand,
    #[value(name = "quick_cache")]
    QuickCache,
}

fn main() -> Result<()> {
    let args = Args::parse();
    match args.sample {
        Some(Kind::Secondhand) => process::answer(&measure::<Secondhand<_, _>>(&args)),
        Some(Kind::QuickCache) => process::answer(&measure::<QuickCache<_, _>>(&args)),
        None => compare(&args),
    }
}

fn compare(args: &Args) -> Result<()> {
    process::warn_if_debug();
    let kinds = Kind::value_variants();
    let mut samples = vec![Vec::<Sample>::new(); kinds.len()];
    for _ in 0..args.processes {
        for (kind, samples) in kinds.iter().zip(&mut samples) {
            samples.push(process::sample(&[
                format!("--sample={}", name(kind)),
                format!("--threads={}", args.threads),
                format!("--capacity={}", args.capacity),
            ])?);
        }
    }

    let mut columns = vec![Column::text("call", 6), Column::text("cache", 11)];
    columns.extend(QUANTILES.map(|(title, _)| Column::number(format!("{title} ns"), 9)));
    columns.push(Column::number(format!("{} range", QUANTILES[HEADLINE].0), 16));
    let table = Table::start(columns)?;
    for (index, operation) in OPERATIONS.into_iter().enumerate() {
        for (kind, samples) in kinds.iter().zip(&samples) {
            let figures = |q| samples.iter().map(move |s| s[index * QUANTILES.len() + q]);
            let (least, greatest) = range(figures(HEADLINE));
            let mut cells = vec![operation.to_owned(), name(kind)];
            cells.extend((0..QUANTILES.len()).map(|q| format!("{:.0}", median(figures(q)))));
            cells.push(format!("{least} to {greatest}"));
            table.row(cells)?;
        }
    }
    Ok(())
}

fn measure<S: Subject<u64, u64>>(args: &Args) -> Vec<f64> {
    let popularity = Popularity { keys: args.capacity as u64 * KEYS_PER_ENTRY, exponent: EXPONENT };
    let length = (args.capacity * REQUESTS_PER_ENTRY).div_ceil(args.threads);
    let streams = popularity.streams(args.threads, length);
    let (subject, ready) = (S::with_capacity(args.capacity), Barrier::new(args.threads));

    let logs: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> =
            (streams.iter()).map(|keys| scope.spawn(|| serve(&subject, keys, &ready))).collect();
        let join = |worker: thread::ScopedJoinHandle<_>| worker.join().expect("the cache panicked");
        workers.into_iter().map(join).collect()
    });
    (0..OPERATIONS.len())
        .flat_map(|operation| {
            let mut nanos: Vec<u64> =
                (logs.iter().flat_map(|log| &log[operation]).copied()).collect();
            nanos.sort_unstable();
            QUANTILES.map(|(_, rank)| quantile(&nanos, rank))
        })
        .collect()
}

/// The nanoseconds of each get, and of each insert.
fn serve(subject: &impl Subject<u64, u64>, keys: &[u64], ready: &Barrier) -> [Vec<u64>; 2] {
    // Written once beforehand, so that the logs take no page faults during the run.
    let [mut gets, mut inserts] = [(); 2].map(|()| black_box(vec![1; keys.len()]));
    gets.clear();
    inserts.clear();
    ready.wait();
    for &key in keys {
        if timed(&mut gets, || subject.get(&key)).is_none() {
            timed(&mut inserts, || subject.insert(key, key));
        }
    }
    [gets, inserts]
}

fn timed<T>(log: &mut Vec<u64>, call: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = black_box(call());
    log.push(start.elapsed().as_nanos() as u64);
    result
}
