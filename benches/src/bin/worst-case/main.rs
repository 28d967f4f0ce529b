//! Searches synthetic workloads for those on which our hit ratio is furthest below LRU's.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin worst-case
//! ```

mod workload;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use foldhash::fast::FixedState;
use lru::LruCache;
use secondhand::{Cache, Options, Sweeper};
use secondhand_benches::process::name;
use secondhand_benches::stats::mean;
use secondhand_benches::table::{Column, Table};

use workload::{Family, Operation, Request, Workload};

/// Prints, for each family of workloads, our mean lead over LRU in points of hit ratio, and the workload
/// on which we do worst. Every run gives the same figures.
#[derive(Parser)]
struct Args {
    /// Families to search [default: all]
    #[arg(short, long, value_delimiter = ',')]
    families: Vec<Family>,

    /// Workloads of each family
    #[arg(short = 'n', long, default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..=1 << 20))]
    seeds: u64,
}

/// Hit ratios in percent.
struct Outcome {
    description: String,
    ours: f64,
    lru: f64,
}

impl Outcome {
    fn of(workload: Workload) -> Self {
        Self { ours: ours(&workload), lru: lru(&workload), description: workload.description }
    }

    fn lead(&self) -> f64 {
        self.ours - self.lru
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    let families = if args.families.is_empty() { Family::value_variants() } else { &args.families };
    let figures = ["mean lead", "worst lead", "ours", "LRU"].map(|title| Column::number(title, 5));
    let columns = [Column::text("family", 11)].into_iter().chain(figures);
    let table = Table::start(columns.chain([Column::text("worst workload", 60)]))?;
    for family in families {
        let outcomes =
            Vec::from_iter((0..args.seeds).map(|seed| Outcome::of(Workload::new(*family, seed))));
        let worst =
            outcomes.iter().min_by(|a, b| a.lead().total_cmp(&b.lead())).expect("there is a seed");
        table.row([
            name(family),
            format!("{:+.1}", mean(outcomes.iter().map(Outcome::lead))),
            format!("{:+.1}", worst.lead()),
            format!("{:.1}", worst.ours),
            format!("{:.1}", worst.lru),
            worst.description.clone(),
        ])?;
    }
    Ok(())
}

/// The percentage of a workload's reads that hit in a cache with these two operations.
fn hit_ratio<C>(
    workload: &Workload,
    mut cache: C,
    get: impl Fn(&mut C, u64) -> bool,
    insert: impl Fn(&mut C, u64, u64),
) -> f64 {
    let (mut hits, mut reads) = (0, 0);
    for &Request { operation, key, weight } in &workload.requests {
        let is_read = operation != Operation::Write;
        let is_hit = is_read && get(&mut cache, key);
        (hits, reads) = (hits + u32::from(is_hit), reads + u32::from(is_read));
        if !is_hit && operation != Operation::Read {
            insert(&mut cache, key, weight);
        }
    }
    100.0 * f64::from(hits) / f64::from(reads)
}

fn ours(workload: &Workload) -> f64 {
    let builder = Cache::builder().max_capacity(workload.capacity).sweeper(Sweeper::Manual);
    hit_ratio(
        workload,
        builder.hasher(FixedState::default()).build(),
        |cache, key| cache.get(&key).is_some(),
        |cache, key, weight| _ = cache.insert_with(key, (), Options::new().weight(weight)),
    )
}

fn lru(workload: &Workload) -> f64 {
    hit_ratio(
        workload,
        (LruCache::unbounded_with_hasher(FixedState::default()), 0),
        |(cache, _), key| cache.get(&key).is_some(),
        |(cache, total), key, weight| {
            *total += weight;
            *total -= cache.put(key, weight).unwrap_or(0);
            while *total > workload.capacity {
                *total -= cache.pop_lru().expect("weight implies an entry").1;
            }
        },
    )
}
