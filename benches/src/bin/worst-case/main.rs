//! Searches synthetic workloads for those on which our hit ratio is furthest below LRU's.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin worst-case
//! ```

mod subject;
mod workload;

use std::num::NonZero;
use std::thread;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use secondhand_benches::process::name;
use secondhand_benches::stats::mean;
use secondhand_benches::table::{Column, Table};

use subject::{Setup, lru_hit_ratio};
use workload::{Family, Workload};

/// A lead below this many points is counted as a failure.
const TOLERANCE: f64 = -10.0;
/// At a tight capacity, LRU keeps this share of its hits. The capacity is 2% more than the least at which it does.
const TIGHT_SHARE_OF_HITS: f64 = 0.97;
const LEAST_TIGHT_CAPACITY: u64 = 100;

/// Prints, for each family of workloads, our mean lead over LRU in points of hit ratio, and the workload
/// on which we do worst. Only the second half of a workload is counted. Every run gives the same figures.
#[derive(Parser)]
struct Args {
    /// Families to search [default: all]
    #[arg(short, long, value_delimiter = ',')]
    families: Vec<Family>,

    /// Workloads of each family
    #[arg(short = 'n', long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..=1 << 20))]
    seeds: u64,

    /// The first seed
    #[arg(long, default_value_t = 0)]
    first_seed: u32,

    /// Cut each capacity to the least that LRU needs, and leave out the workloads for which that changes little
    #[arg(long)]
    tight: bool,

    /// Also list each workload on which we are more than 10 points below LRU
    #[arg(long)]
    list: bool,
}

/// Hit ratios in percent.
struct Outcome {
    description: String,
    ours: f64,
    lru: f64,
}

impl Outcome {
    fn of(family: Family, seed: u64, is_tight: bool) -> Option<Self> {
        let workload = Workload::new(family, seed);
        let capacity = if is_tight { tight_capacity(&workload)? } else { workload.capacity };
        let setup = Setup::new(seed);
        Some(Self {
            ours: setup.hit_ratio(&workload.requests, capacity),
            lru: lru_hit_ratio(&workload.requests, capacity),
            description: format!("room for {capacity}; {}; {setup}", workload.description),
        })
    }

    fn lead(&self) -> f64 {
        self.ours - self.lru
    }
}

/// A capacity that is only just enough for LRU, where any departure from its order may cost hits.
fn tight_capacity(workload: &Workload) -> Option<u64> {
    let lru = |capacity| lru_hit_ratio(&workload.requests, capacity);
    let wanted = TIGHT_SHARE_OF_HITS * lru(workload.capacity);
    let mut too_small = LEAST_TIGHT_CAPACITY;
    let mut enough = workload.capacity * 9 / 10;
    if lru(too_small) >= wanted || lru(enough) < wanted {
        return None;
    }
    while enough - too_small > enough / 100 {
        let middle = too_small.midpoint(enough);
        *if lru(middle) >= wanted { &mut enough } else { &mut too_small } = middle;
    }
    Some(enough + enough / 50)
}

/// Runs a family's workloads on all cores, and returns the outcomes in the order of their seeds.
fn search(family: Family, args: &Args) -> Vec<Outcome> {
    let seeds = Vec::from_iter((0..args.seeds).map(|seed| seed + u64::from(args.first_seed)));
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let run = |seeds: &[u64]| {
        Vec::from_iter(seeds.iter().filter_map(|seed| Outcome::of(family, *seed, args.tight)))
    };
    thread::scope(|scope| {
        let parts = seeds.chunks(seeds.len().div_ceil(cores));
        let workers = Vec::from_iter(parts.map(|seeds| scope.spawn(move || run(seeds))));
        workers.into_iter().flat_map(|worker| worker.join().expect("the cache panicked")).collect()
    })
}

fn main() -> Result<()> {
    let args = Args::parse();
    let families = if args.families.is_empty() { Family::value_variants() } else { &args.families };
    let figures = ["workloads", "mean lead", "failures", "worst lead", "LRU"]
        .map(|title| Column::number(title, 5));
    let columns = [Column::text("family", 11)].into_iter().chain(figures);
    let table = Table::start(columns.chain([Column::text("worst workload", 60)]))?;
    for &family in families {
        let mut outcomes = search(family, &args);
        outcomes.sort_by(|a, b| a.lead().total_cmp(&b.lead()));
        let failures = outcomes.partition_point(|outcome| outcome.lead() < TOLERANCE);
        for worst in outcomes.iter().take(if args.list { failures.max(1) } else { 1 }) {
            table.row([
                name(&family),
                outcomes.len().to_string(),
                format!("{:+.1}", mean(outcomes.iter().map(Outcome::lead))),
                failures.to_string(),
                format!("{:+.1}", worst.lead()),
                format!("{:.1}", worst.lru),
                worst.description.clone(),
            ])?;
        }
    }
    Ok(())
}
