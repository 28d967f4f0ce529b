//! Resident bytes an entry, and the heap bytes of an empty cache.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin memory
//! ```

use std::alloc::System;
use std::hint::black_box;

use anyhow::{Context, Result};
use clap::builder::RangedU64ValueParser;
use clap::{Parser, ValueEnum};
use secondhand_benches::process::{self, name};
use secondhand_benches::stats::mean;
use secondhand_benches::subject::{self, Counted, Subject};
use secondhand_benches::table::{Column, Table, paragraph};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

/// The system's allocator, with counters that take no room beside an allocation.
#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// Keys inserted for each unit of capacity: enough to fill a policy's history of evicted keys too.
const TURNOVER: u64 = 4;

/// Prints the memory of caches from u64 to u64, as Markdown tables.
///
/// Each figure comes from a fresh process. A cache is given four times its capacity in new keys,
/// so that it is full and evicting, and the growth of the resident set is divided by the entries
/// that it holds. Tables grow in steps, so compare the mean over several capacities.
#[derive(Parser)]
struct Args {
    /// Capacities, in entries
    #[arg(short, long, value_delimiter = ',', default_value = "300000,500000,700000,1000000",
          value_parser = RangedU64ValueParser::<usize>::new().range(1..=1_000_000_000))]
    capacities: Vec<usize>,

    /// Caches to measure [default: all]
    #[arg(short, long, value_delimiter = ',')]
    subjects: Vec<Kind>,

    /// Measure the first subject at the first capacity in this process
    #[arg(long, hide = true)]
    sample: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    Secondhand,
    /// with a time to live of an hour
    SecondhandTtl,
    #[value(name = "quick_cache", alias = "quick-cache")]
    QuickCache,
    #[cfg(feature = "all-peers")]
    Moka,
}

#[derive(Clone, Copy)]
struct Footprint {
    resident_per_entry: f64,
    heap_when_empty: f64,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let subjects = match args.subjects.as_slice() {
        [] => Kind::value_variants(),
        chosen => chosen,
    };
    if args.sample {
        let footprint = match subjects[0] {
            Kind::Secondhand => measure::<subject::Secondhand<_, _>>(args.capacities[0]),
            Kind::SecondhandTtl => measure::<subject::WithTtl<_, _>>(args.capacities[0]),
            Kind::QuickCache => measure::<subject::QuickCache<_, _>>(args.capacities[0]),
            #[cfg(feature = "all-peers")]
            Kind::Moka => measure::<subject::Moka<_, _>>(args.capacities[0]),
        }?;
        return process::answer(&[footprint.resident_per_entry, footprint.heap_when_empty]);
    }

    let start_table = |caption| {
        paragraph(caption)?;
        let titles = subjects.iter().map(|kind| Column::number(name(kind), 7));
        Table::start([Column::number("capacity", 0)].into_iter().chain(titles))
    };
    let table = start_table("Resident bytes an entry, full and evicting:")?;
    let mut rows = Vec::new();
    for &capacity in &args.capacities {
        let row = subjects.iter().map(|kind| measure_in_child(kind, capacity));
        let row = row.collect::<Result<Vec<_>>>()?;
        let cells = row.iter().map(|f| format!("{:.1}", f.resident_per_entry));
        table.row([capacity.to_string()].into_iter().chain(cells))?;
        rows.push(row);
    }
    let means = (0..subjects.len())
        .map(|column| mean(rows.iter().map(|row| row[column].resident_per_entry)))
        .map(|mean| format!("{mean:.1}"));
    table.row(["mean".to_owned()].into_iter().chain(means))?;

    let table = start_table("Heap bytes of an empty cache, the first of its process:")?;
    for (capacity, row) in args.capacities.iter().zip(rows) {
        let cells = row.iter().map(|f| f.heap_when_empty.to_string());
        table.row([capacity.to_string()].into_iter().chain(cells))?;
    }
    Ok(())
}

fn measure_in_child(kind: &Kind, capacity: usize) -> Result<Footprint> {
    let [resident_per_entry, heap_when_empty] = process::sample(&[
        "--sample".to_owned(),
        format!("--subjects={}", name(kind)),
        format!("--capacities={capacity}"),
    ])?;
    Ok(Footprint { resident_per_entry, heap_when_empty })
}

fn measure<S: Subject<u64, u64> + Counted>(capacity: usize) -> Result<Footprint> {
    let before = resident_bytes()?;
    let region = Region::new(ALLOCATOR);
    let subject = black_box(S::with_capacity(capacity));
    let heap = region.change();

    for key in 0..capacity as u64 * TURNOVER {
        subject.insert(key, key);
    }
    // Read before settling, which may give back memory that a working cache holds.
    let grown = resident_bytes()? - before;
    subject.settle();
    Ok(Footprint {
        resident_per_entry: grown / subject.entries() as f64,
        heap_when_empty: heap.bytes_allocated as f64 - heap.bytes_deallocated as f64,
    })
}

fn resident_bytes() -> Result<f64> {
    let stats = memory_stats::memory_stats().context("cannot read the resident set's size")?;
    Ok(stats.physical_mem as f64)
}
