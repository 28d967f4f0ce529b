//! Runs a workload against one cache, from any number of threads.

use std::io;
use std::ops::Range;
use std::panic;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use foldhash::fast::FixedState;
use secondhand::{Cache, Inserted, ManualClock, Options, Policy, Sweeper};

use crate::console::Console;
use crate::text::grouped;
use crate::workload::{Request, Workload};

/// Requests taken at a time: few enough to keep the trace's order, and enough that the shared
/// cursor is not what gets measured.
const CHUNK: usize = 32;
const PROGRESS_POLL: Duration = Duration::from_millis(200);

/// How often in one time to live expired entries are swept out, as a sweeper thread would do.
const SWEEPS_PER_TTL: u64 = 64;

type ReplayCache = Cache<u32, (), FixedState>;

pub struct Settings {
    /// At least 1, and exactly 1 with a `ttl`.
    pub threads: usize,
    pub policy: Policy,
    pub ttl: Option<Duration>,
}

impl Settings {
    pub fn policy_name(&self) -> String {
        format!("{:?}", self.policy).to_lowercase()
    }
}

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
struct Cursor {
    length: usize,
    next: AtomicUsize,
}

impl Cursor {
    fn take(&self) -> Option<Range<usize>> {
        let start = self.next.fetch_add(CHUNK, Relaxed);
        (start < self.length).then(|| start..self.length.min(start + CHUNK))
    }

    fn percent_taken(&self) -> f64 {
        (100.0 * self.next.load(Relaxed) as f64 / self.length as f64).min(100.0)
    }
}

/// Replays `workload` against a new cache. Fails only if a thread cannot be started.
pub fn replay(
    workload: &Workload,
    capacity: u64,
    settings: &Settings,
    console: &Console,
) -> io::Result<Outcome> {
    let clock = ManualClock::new();
    let cache = build(capacity, settings, &clock);
    let cursor = Cursor { length: workload.requests.len(), next: AtomicUsize::new(0) };
    let work = || match settings.ttl {
        None => serve(&cache, workload, &cursor, |_| ()),
        Some(ttl) => {
            let mut timeline = Timeline::new(&cache, &clock, ttl);
            serve(&cache, workload, &cursor, |index| timeline.advance_to(workload.times[index]))
        }
    };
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
                    go.wait().then(|| (work(), Instant::now()))
                })
            })
            .collect();
        drop(running);
        let start = Instant::now();
        go.get_or_init(|| workers.is_ok());
        let workers = workers?;

        while all_ended.recv_timeout(PROGRESS_POLL) == Err(mpsc::RecvTimeoutError::Timeout) {
            let (capacity, percent) = (grouped(capacity), cursor.percent_taken());
            console.progress(format_args!("capacity {capacity}: {percent:.0}%"));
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

/// With one thread, nothing depends on a random seed, a background thread or the number of cores.
fn build(capacity: u64, settings: &Settings, clock: &ManualClock) -> ReplayCache {
    let mut builder = Cache::builder().max_capacity(capacity).policy(settings.policy);
    if settings.threads == 1 {
        builder = builder.sweeper(Sweeper::Manual).shards(1);
    }
    if let Some(ttl) = settings.ttl {
        builder = builder.time_to_live(ttl).clock(clock.clone());
    }
    builder.hasher(FixedState::default()).build()
}

/// Keeps a cache's clock at the time of the trace. Times are in nanoseconds.
struct Timeline<'a> {
    cache: &'a ReplayCache,
    clock: &'a ManualClock,
    now: u64,
    swept_at: u64,
    sweep_interval: u64,
}

impl<'a> Timeline<'a> {
    fn new(cache: &'a ReplayCache, clock: &'a ManualClock, ttl: Duration) -> Self {
        let sweep_interval = ttl.as_nanos() as u64 / SWEEPS_PER_TTL;
        Self { cache, clock, now: 0, swept_at: 0, sweep_interval }
    }

    fn advance_to(&mut self, time: u64) {
        if time > self.now {
            self.clock.advance(Duration::from_nanos(time - self.now));
            self.now = time;
            if time - self.swept_at >= self.sweep_interval {
                self.cache.run_pending_tasks();
                self.swept_at = time;
            }
        }
    }
}

/// One thread's share: get each key, and insert it on a miss. `before` is told each request's index.
fn serve(
    cache: &ReplayCache,
    workload: &Workload,
    cursor: &Cursor,
    mut before: impl FnMut(usize),
) -> Tally {
    let mut tally = Tally::default();
    while let Some(chunk) = cursor.take() {
        for index in chunk {
            before(index);
            let Request { key, weight } = workload.requests[index];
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
