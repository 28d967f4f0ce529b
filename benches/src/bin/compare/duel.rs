//! Times two jobs in alternating slices on the same threads, so that drift hits both alike.
//!
//! No thread conducts the others, since it would need a core of its own. Each worker reads the
//! clock between batches, and the time since a common start says whose turn it is. A batch counts
//! for the slice in which it began.

use std::sync::{Barrier, OnceLock, mpsc};
use std::time::{Duration, Instant};
use std::{panic, thread};

use secondhand_benches::stats::median;

use crate::job::{Batch, Job, MAX_BATCH, MIN_BATCH};

const WARM_UP_PAIRS: usize = 3;
const PAIRS: usize = 25;
const SLICES: usize = 2 * (WARM_UP_PAIRS + PAIRS);

const SLICE: Duration = Duration::from_millis(15);
/// With many threads a slice must be long enough for each of them to be scheduled.
const CROWDED_SLICE: Duration = Duration::from_millis(80);
const CROWD: usize = 16;

/// A batch that takes longer is halved, so that a slow job takes little of the other's slice.
const LONG_BATCH: Duration = Duration::from_micros(200);

/// One sample. Arrays hold the first job's figure, then the second's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figures {
    /// The first job's throughput over the second's.
    pub ratio: f64,
    pub mops: [f64; 2],
    /// From 0 to 1, or NaN if nothing was read.
    pub hit_ratio: [f64; 2],
}

impl Figures {
    fn of(slices: &[Work], slice: Duration) -> Self {
        let pairs = &slices.as_chunks::<2>().0[WARM_UP_PAIRS..];
        let side = |side: usize| pairs.iter().map(move |pair| pair[side]);
        // A stall of the whole machine can leave a slice empty.
        let operations = |work: Work| work.operations.max(1) as f64;
        Self {
            ratio: median(pairs.iter().map(|&[a, b]| operations(a) / operations(b))),
            mops: [0, 1].map(|s| median(side(s).map(operations)) / slice.as_micros() as f64),
            hit_ratio: [0, 1].map(|s| {
                let total = side(s).fold(Work::default(), Work::plus);
                total.hits as f64 / total.reads as f64
            }),
        }
    }

    pub fn swapped(self) -> Self {
        let [ratio, mops_a, mops_b, hits_a, hits_b] = self.to_numbers();
        Self::from_numbers([ratio.recip(), mops_b, mops_a, hits_b, hits_a])
    }

    pub fn to_numbers(self) -> [f64; 5] {
        let ([mops_a, mops_b], [hits_a, hits_b]) = (self.mops, self.hit_ratio);
        [self.ratio, mops_a, mops_b, hits_a, hits_b]
    }

    pub fn from_numbers([ratio, mops_a, mops_b, hits_a, hits_b]: [f64; 5]) -> Self {
        Self { ratio, mops: [mops_a, mops_b], hit_ratio: [hits_a, hits_b] }
    }
}

/// What was done in a slice.
#[derive(Clone, Copy, Default)]
struct Work {
    operations: u64,
    reads: u64,
    hits: u64,
}

impl Work {
    fn plus(self, other: Self) -> Self {
        Self {
            operations: self.operations + other.operations,
            reads: self.reads + other.reads,
            hits: self.hits + other.hits,
        }
    }
}

/// One thread's way through one job.
struct Lane<'a> {
    job: &'a Job<'a>,
    next: Batch,
}

impl Lane<'_> {
    fn step(&mut self) -> Work {
        let reads = (self.job)(self.next);
        let operations = self.next.len as u64;
        self.next.position += operations;
        Work { operations, reads: reads.total, hits: reads.hits }
    }

    fn pace(&mut self, last_step: Duration) {
        if last_step > LONG_BATCH {
            self.next.len = (self.next.len / 2).max(MIN_BATCH);
        } else if last_step < LONG_BATCH / 2 {
            self.next.len = (self.next.len * 2).min(MAX_BATCH);
        }
    }
}

/// Runs `duel` while `threads` more threads, which have each used both jobs once, stand idle.
pub fn beside_idle(jobs: [&Job; 2], threads: usize, duel: impl FnOnce() -> Figures) -> Figures {
    thread::scope(|scope| {
        let start = |_| {
            let (stay, dismissed) = mpsc::sync_channel::<()>(0);
            scope.spawn(move || {
                jobs.iter()
                    .for_each(|job| _ = job(Batch { thread: 0, position: 0, len: MIN_BATCH }));
                dismissed.iter().count()
            });
            stay.send(()).expect("a subject panicked");
            stay
        };
        let _idle: Vec<_> = (0..threads).map(start).collect();
        duel()
    })
}

/// Takes one sample, after `warm_up` untimed operations on each job.
pub fn run(jobs: [&Job; 2], threads: usize, warm_up: usize) -> Figures {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let slice = match threads >= CROWD || threads > cores {
        true => CROWDED_SLICE,
        false => SLICE,
    };
    let (warmed, start) = (Barrier::new(threads), OnceLock::new());
    let worker = |thread| {
        let next = Batch { thread, position: 0, len: MAX_BATCH };
        let mut lanes = jobs.map(|job| Lane { job, next });
        let warming = panic::catch_unwind(panic::AssertUnwindSafe(|| {
            for lane in &mut lanes {
                while lane.next.position < (warm_up / threads) as u64 {
                    lane.step();
                }
            }
        }));
        // A thread that panicked comes here too, or the others would wait for ever.
        warmed.wait();
        warming.unwrap_or_else(|payload| panic::resume_unwind(payload));
        alternate(lanes, *start.get_or_init(Instant::now), slice)
    };

    let mut slices = [Work::default(); SLICES];
    thread::scope(|scope| {
        let workers: Vec<_> =
            (0..threads).map(|thread| scope.spawn(move || worker(thread))).collect();
        for worker in workers {
            let done = worker.join().expect("a subject panicked");
            for (total, work) in slices.iter_mut().zip(done) {
                *total = total.plus(work);
            }
        }
    });
    Figures::of(&slices, slice)
}

fn alternate(mut lanes: [Lane; 2], start: Instant, slice: Duration) -> [Work; SLICES] {
    let mut slices = [Work::default(); SLICES];
    let mut now = start.elapsed();
    for (number, work) in (1..).zip(&mut slices) {
        let (lane, end) = (&mut lanes[(number as usize - 1) % 2], slice * number);
        while now < end {
            *work = work.plus(lane.step());
            let before = std::mem::replace(&mut now, start.elapsed());
            lane.pace(now - before);
        }
    }
    slices
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drift_a_stall_and_the_warm_up_leave_the_ratio_alone() {
        let work = |operations, hits| Work { operations, reads: operations, hits };
        let mut slices = vec![work(7, 0); 2 * WARM_UP_PAIRS];
        for speed in (1..=PAIRS as u64).map(|pair| pair * 1_000) {
            slices.extend([work(3 * speed, 3 * speed), work(speed, speed / 2)]);
        }
        slices[2 * WARM_UP_PAIRS + 1] = Work::default();

        let figures = Figures::of(&slices, Duration::from_millis(1));
        assert_eq!(figures.to_numbers(), [3.0, 39.0, 13.0, 1.0, 0.5]);
        assert_eq!(figures.swapped().to_numbers(), [1.0 / 3.0, 13.0, 39.0, 0.5, 1.0]);
    }
}
