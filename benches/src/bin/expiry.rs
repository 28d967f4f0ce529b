//! The processor time that expiry takes, on whichever thread it happens.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin expiry
//! ```

use std::hint::black_box;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use cpu_time::ProcessTime;
use secondhand::{Cache, ManualClock};
use secondhand_benches::keys::Popularity;
use secondhand_benches::process;
use secondhand_benches::subject::{
    QuickCacheWithDeadlines, SHORT_LIFE_MILLIS, Subject, WithShortTtl,
};
use secondhand_benches::table::{Column, Table};

/// The keys of the workload `expiring`, for all of which there is room.
const KEYS: Popularity = Popularity { keys: 1_000_000, exponent: 0.99 };
const CALLS: usize = 20_000_000;
/// How many entries expire at one instant.
const BURST: u64 = 1_000_000;
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How late the last entry may be before the run fails.
const PATIENCE: Duration = Duration::from_secs(60);

/// Prints the processor time of the whole process, the sweeper's included, as a Markdown table.
#[derive(Parser)]
struct Args {
    /// How many entries to store and then leave to expire
    #[arg(long, default_value_t = 10_000_000)]
    entries: u64,

    /// Their time to live, in seconds
    #[arg(long, default_value_t = 90)]
    ttl: u32,
}

/// What some work took.
struct Cost {
    processor: Duration,
    elapsed: Duration,
}

fn main() -> Result<()> {
    let args = Args::parse();
    process::warn_if_debug();
    let table = Table::start([
        Column::text("Work", 62),
        Column::number("Processor, ns each", 0),
        Column::number("Elapsed, ns each", 0),
    ])?;
    let print = |work: &str, cost: Cost, count: u64| {
        let each = |time: Duration| format!("{:.0}", time.as_nanos() as f64 / count as f64);
        table.row([work.to_owned(), each(cost.processor), each(cost.elapsed)])
    };

    let stream = &KEYS.streams(1, CALLS)[0];
    print("a call of expiring", expiring::<WithShortTtl<_, _>>(stream)?, CALLS as u64)?;
    let peer = expiring::<QuickCacheWithDeadlines<_, _, SHORT_LIFE_MILLIS>>(stream)?;
    print("the same on quick_cache with deadlines", peer, CALLS as u64)?;

    let ttl = Duration::from_secs(args.ttl.into());
    let cache = Cache::builder().time_to_live(ttl).build();
    let entries = args.entries;
    print(
        &format!("storing {entries} entries that live for {ttl:?}"),
        fill(&cache, entries)?,
        entries,
    )?;
    print("waiting until they have all expired", wait_until_empty(&cache, ttl)?, entries)?;

    let clock = ManualClock::new();
    let cache = Cache::builder().time_to_live(ttl).clock(clock.clone()).build();
    fill(&cache, BURST)?;
    clock.advance(ttl);
    let burst = wait_until_empty(&cache, Duration::ZERO)?;
    Ok(print(&format!("removing {BURST} entries that expire at one instant"), burst, BURST)?)
}

fn measure(work: impl FnOnce() -> Result<()>) -> Result<Cost> {
    let processor = ProcessTime::try_now()?;
    let start = Instant::now();
    work()?;
    Ok(Cost { processor: processor.try_elapsed()?, elapsed: start.elapsed() })
}

fn expiring<S: Subject<u64, u64>>(stream: &[u64]) -> Result<Cost> {
    let subject = S::with_capacity(KEYS.keys as usize);
    measure(|| {
        for &key in stream {
            if black_box(subject.get(&key)).is_none() {
                subject.insert(key, key);
            }
        }
        Ok(())
    })
}

fn fill(cache: &Cache<u64, u64>, entries: u64) -> Result<Cost> {
    measure(|| {
        for key in 0..entries {
            cache.insert(key, key);
        }
        Ok(())
    })
}

fn wait_until_empty(cache: &Cache<u64, u64>, time_left: Duration) -> Result<Cost> {
    measure(|| {
        thread::sleep(time_left);
        let due = Instant::now();
        while !cache.is_empty() {
            ensure!(due.elapsed() < PATIENCE, "{} entries have not expired", cache.len());
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    })
}
