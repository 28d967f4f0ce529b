//! The time and the extra memory that saving and restoring take.

use std::alloc::System;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use secondhand::Cache;
use secondhand_benches::process;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// Saves a full cache from u64 to u64 to a temporary file, restores that, and prints a Markdown table.
///
/// Such small entries are the worst case for extra memory. That is the heap's peak, sampled every 200 µs, beyond
/// what the full cache takes. Each row comes from a fresh process.
#[derive(Parser)]
struct Args {
    /// Sizes of the cache
    #[arg(short, long, value_delimiter = ',', default_value = "1000000,10000000",
          value_parser = clap::value_parser!(u64).range(1_000..=1_000_000_000))]
    entries: Vec<u64>,

    /// Measure the first size in this process
    #[arg(long, hide = true)]
    sample: bool,
}

fn heap_bytes() -> f64 {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated as f64 - stats.bytes_deallocated as f64
}

/// Returns the seconds that `work` takes, and the most that the heap held meanwhile.
fn measure(work: impl FnOnce() -> Result<()>) -> Result<(f64, f64)> {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let sampler = scope.spawn(|| {
            let mut peak = heap_bytes();
            while !is_done.load(Relaxed) {
                thread::sleep(Duration::from_micros(200));
                peak = peak.max(heap_bytes());
            }
            peak
        });
        let (start, outcome) = (Instant::now(), work());
        let seconds = start.elapsed().as_secs_f64();
        is_done.store(true, Relaxed);
        outcome.map(|()| (seconds, sampler.join().expect("the sampler does not panic")))
    })
}

fn sample(entries: u64) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (path, empty) = (folder.path().join("snapshot"), heap_bytes());
    let cache = Cache::<u64, u64>::new(entries);
    (0..entries).for_each(|key| _ = cache.insert(key, key));
    cache.run_pending_tasks();
    let full = heap_bytes();
    let (save_seconds, save_peak) = measure(|| Ok(cache.save_to_path(&path).map(drop)?))?;

    let (restored, before) = (Cache::<u64, u64>::new(entries), heap_bytes());
    let (restore_seconds, restore_peak) =
        measure(|| Ok(restored.restore_from_path(&path).map(drop)?))?;
    ensure!(restored.len() == cache.len(), "entries were lost");
    let size = full - empty;
    process::answer(&[
        size,
        save_seconds,
        save_peak - full,
        restore_seconds,
        restore_peak - before - size,
    ])
}

fn main() -> Result<()> {
    let args = Args::parse();
    if args.sample {
        return sample(args.entries[0]);
    }
    process::warn_if_debug();
    println!(
        "| Entries | Cache, MiB | Save, ns an entry | Extra memory | Restore, ns an entry | Extra memory |"
    );
    println!("|--:|--:|--:|--:|--:|--:|");
    for entries in args.entries {
        let [size, save, save_extra, restore, restore_extra] =
            process::sample(&["--sample".to_owned(), format!("--entries={entries}")])?;
        let cells = |seconds: f64, extra: f64| {
            format!("{:.0} | {:.0}%", seconds * 1e9 / entries as f64, 100.0 * extra.max(0.0) / size)
        };
        let mebibytes = size / f64::from(1 << 20);
        println!(
            "| {entries} | {mebibytes:.0} | {} | {} |",
            cells(save, save_extra),
            cells(restore, restore_extra)
        );
    }
    Ok(())
}
