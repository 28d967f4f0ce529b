//! Runs a workload against one cache, from any number of threads.

use std::io;
use std::panic;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use secondhand::{Cache, Inserted, Options};

use crate::args::Settings;
use crate::console::Console;
use crate::report::grouped;
use crate::workload::{Request, Workload};

/// Requests taken at a time: few enough to keep the trace's order, and enough that the shared
/// cursor is not what gets measured.
const CHUNK: usize = 32;
const PROGRESS_POLL: Duration = Duration::from_millis(200);

pub struct Outcome {
    pub tally: Tally,
    pub elapsed: Duration,
    pub weight: u64,
    pub entries: usize,
}

#[derive(Default)]
pub struct Tally {
    pub requests: u64,
    pub hits: u64,
    pub requested_weight: u128,
    pub hit_weight: u128,
    pub too_heavy: u64,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.hits += other.hits;
        self.requested_weight += other.requested_weight;
        self.hit_weight += other.hit_weight;
        self.too_heavy += other.too_heavy;
    }
}

/// Hands out each request once, in order.
struct Cursor<'a> {
    requests: &'a [Request],
    next: AtomicUsize,
}

impl Cursor<'_> {
    fn take(&self) -> Option<&[Request]> {
        let start = self.next.fetch_add(CHUNK, Relaxed);
        self.requests.get(start..)?.chunks(CHUNK).next()
    }

    fn percent_taken(&self) -> f64 {
        (100.0 * self.next.load(Relaxed) as f64 / self.requests.len() as f64).min(100.0)
    }
}

/// Replays `workload` against a new cache. Fails only if a thread cannot be started.
pub fn replay(
    workload: &Workload,
    capacity: u64,
    settings: &Settings,
    console: &mut Console,
) -> io::Result<Outcome> {
    let cache: Cache<u32, ()> =
        Cache::builder().max_capacity(capacity).policy(settings.policy).build();
    let cursor = Cursor { requests: &workload.requests, next: AtomicUsize::new(0) };
    // Set once every thread exists, or to `false` if one could not be started.
    let go = OnceLock::<bool>::new();

    let (tally, elapsed) = thread::scope(|scope| {
        // Nothing is sent: the channel closes when the last worker ends, however it ends.
        let (running, all_ended) = mpsc::channel::<()>();
        let workers: io::Result<Vec<_>> = (0..settings.threads)
            .map(|_| {
                let running = running.clone();
                thread::Builder::new().spawn_scoped(scope, || {
                    let _running = running;
                    go.wait().then(|| (serve(&cache, &cursor), Instant::now()))
                })
            })
            .collect();
        drop(running);
        let start = Instant::now();
        go.get_or_init(|| workers.is_ok());
        let workers = workers?;

        while all_ended.recv_timeout(PROGRESS_POLL) == Err(mpsc::RecvTimeoutError::Timeout) {
            let (capacity, percent) = (grouped(capacity), cursor.percent_taken());
            console.progress(format_args!("replaying capacity {capacity}: {percent:.0}%"));
        }
        let (mut total, mut end) = (Tally::default(), start);
        for worker in workers {
            let share = worker.join().unwrap_or_else(|p| panic::resume_unwind(p));
            if let Some((tally, ended)) = share {
                total.add(&tally);
                end = end.max(ended);
            }
        }
        io::Result::Ok((total, end - start))
    })?;

    cache.run_pending_tasks();
    Ok(Outcome { tally, elapsed, weight: cache.weight(), entries: cache.len() })
}

/// One thread's share: get each key, and insert it on a miss.
fn serve(cache: &Cache<u32, ()>, cursor: &Cursor) -> Tally {
    let mut tally = Tally::default();
    while let Some(chunk) = cursor.take() {
        for &Request { key, weight } in chunk {
            tally.requests += 1;
            tally.requested_weight += u128::from(weight);
            if cache.get(&key).is_some() {
                tally.hits += 1;
                tally.hit_weight += u128::from(weight);
            } else {
                let inserted = cache.insert_with(key, (), Options::new().weight(weight));
                tally.too_heavy += u64::from(matches!(inserted, Inserted::TooHeavy));
            }
        }
    }
    tally
}
