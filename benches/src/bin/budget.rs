//! The hit ratio of two caches that share a memory budget, beside fixed splits of it, for every pair of some traces.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --features memory --bin budget -- FOLDER
//! ```

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;
use secondhand::{Cache, MemoryBudget, MemoryLimit};
use secondhand_benches::process::warn_if_debug;
use secondhand_benches::stats::mean;
use secondhand_benches::trace::{Trace, read_folder};

/// What every entry of a trace without sizes counts for.
const ENTRY_BYTES: u64 = 1_000;
/// The fixed splits are in steps of one over this.
const PARTS: u64 = 12;
/// The budget's thread runs at most once a millisecond, in which a replay does a service's work of many seconds. So the replay
/// asks for a round after this many requests.
const REQUESTS_PER_ROUND: usize = 256;

/// Two traces are played side by side, so that they end together. The budget is a share of all their distinct bytes.
#[derive(Parser)]
struct Args {
    /// The folders of traces
    #[arg(required = true)]
    folders: Vec<PathBuf>,
    /// The budgets, in percent
    #[arg(long, value_delimiter = ',', default_value = "2,10,25")]
    percents: Vec<u64>,
    /// Play at most this many requests of each trace
    #[arg(long, default_value_t = 200_000)]
    requests: usize,
    /// Print each pair too
    #[arg(long)]
    verbose: bool,
    /// Leave out the search for the best fixed split
    #[arg(long)]
    quick: bool,
}

/// A trace's keys, each with its bytes.
struct Workload {
    name: String,
    requests: Vec<(u64, u32)>,
    distinct_bytes: u64,
}

impl Workload {
    /// Sizes are scaled so that the mean entry has the usual bytes.
    fn new(trace: &Trace, most: usize) -> Self {
        let requests = &trace.requests[..most.min(trace.requests.len())];
        let sizes = std::collections::HashMap::<_, _>::from_iter(
            requests.iter().map(|it| (it.key, it.weight)),
        );
        let scale = ENTRY_BYTES as f64 / mean(sizes.values().map(|size| f64::from(*size)));
        let requests =
            requests.iter().map(|it| (it.key, (f64::from(it.weight) * scale) as u32)).collect();
        Self {
            name: trace.name.clone(),
            requests,
            distinct_bytes: sizes.len() as u64 * ENTRY_BYTES,
        }
    }

    fn is_hit(&self, cache: &Cache<u64, u32>, place: usize) -> bool {
        let (key, bytes) = self.requests[place];
        cache.get(&key).ok_or_else(|| cache.insert(key, bytes)).is_ok()
    }

    fn hits_alone(&self, bytes: u64) -> usize {
        let cache = cache_of(bytes.into());
        (0..self.requests.len()).filter(|place| self.is_hit(&cache, *place)).count()
    }
}

fn cache_of(limit: MemoryLimit) -> Cache<u64, u32> {
    Cache::builder().max_memory_with(limit, |_, bytes| *bytes as usize).build()
}

fn hits_together(pair: [&Workload; 2], bytes: u64) -> usize {
    let budget = MemoryBudget::new(bytes);
    let caches = pair.map(|_| cache_of(budget.share()));
    let lens = pair.map(|workload| workload.requests.len());
    let (mut played, mut hits) = ([0, 0], 0);
    for number in 1..=lens[0] + lens[1] {
        let side = usize::from(played[0] * lens[1] > played[1] * lens[0] || played[0] == lens[0]);
        hits += usize::from(pair[side].is_hit(&caches[side], played[side]));
        played[side] += 1;
        if number % REQUESTS_PER_ROUND == 0 {
            budget.rebalance();
        }
    }
    hits
}

/// The hit ratios in percent with an equal split, with the budget, and with the best fixed split.
fn compare(pair: [&Workload; 2], percent: u64, is_quick: bool) -> [f64; 3] {
    let bytes = (pair[0].distinct_bytes + pair[1].distinct_bytes) * percent / 100;
    let fixed = |parts| {
        pair[0].hits_alone(bytes * parts / PARTS)
            + pair[1].hits_alone(bytes * (PARTS - parts) / PARTS)
    };
    let equal = fixed(PARTS / 2);
    let best = (1..PARTS).filter(|_| !is_quick).map(fixed).fold(equal, usize::max);
    let requests = pair[0].requests.len() + pair[1].requests.len();
    [equal, hits_together(pair, bytes), best].map(|hits| 100.0 * hits as f64 / requests as f64)
}

fn main() -> Result<()> {
    let args = Args::parse();
    warn_if_debug();
    let mut workloads = Vec::new();
    for folder in &args.folders {
        workloads.extend(
            read_folder(folder, &[])?.iter().map(|trace| Workload::new(trace, args.requests)),
        );
    }
    ensure!(workloads.len() > 1, "it needs two traces or more");
    println!(
        "| Budget | Pairs | Equal split | `MemoryBudget` | Best fixed split | Worst loss to the equal split | Best gain |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    for percent in args.percents {
        let mut results = Vec::new();
        for (place, first) in workloads.iter().enumerate() {
            for second in &workloads[..place] {
                let ratios = compare([first, second], percent, args.quick);
                if args.verbose {
                    eprintln!(
                        "{:+.2} {percent}% {} {} {ratios:.1?}",
                        ratios[1] - ratios[0],
                        first.name,
                        second.name
                    );
                }
                results.push(ratios);
            }
        }
        let [equal, shared, best] =
            [0, 1, 2].map(|column| mean(results.iter().map(|ratios| ratios[column])));
        let gains = || results.iter().map(|[equal, shared, _]| shared - equal);
        let (worst, most) = (-gains().fold(0.0, f64::min), gains().fold(0.0, f64::max));
        println!(
            "| {percent}% | {} | {equal:.2} | {shared:.2} | {best:.2} | {worst:.2} | {most:.2} |",
            results.len()
        );
    }
    Ok(())
}
