//! Seeded synthetic workloads. A family and a seed fix a workload's parameters and its requests.

use clap::ValueEnum;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp, Zipf};

/// A workload has about this many requests for each entry that the cache holds.
const REQUESTS_PER_ENTRY: u64 = 100;
/// Keys from here up are used by no other part of a workload.
const ONE_OFF_KEYS: u64 = 1 << 40;
const MEAN_WEIGHT: u64 = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Family {
    /// each key is written once, and read a few times at a fixed lag
    Lagged,
    /// uniform reads of a working set that is replaced now and then
    Shifting,
    /// reads of the latest keys, at ages that are distributed exponentially
    Recent,
    /// Zipf reads, interrupted by scans of keys that are never read again
    Scans,
    /// a loop that moves on to new keys after some laps
    Loops,
    /// new keys that are each read in a burst, among Zipf reads
    Bursts,
    /// Zipf keys that are mostly written, and that a miss does not insert
    WriteHeavy,
    /// Zipf reads of values whose weights differ widely, and huge values that are never read
    MixedSizes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// A read, and an insert if it misses.
    ReadThrough,
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub operation: Operation,
    pub key: u64,
    pub weight: u64,
}

pub struct Workload {
    /// The parameters that the seed chose.
    pub description: String,
    pub capacity: u64,
    pub requests: Vec<Request>,
}

impl Workload {
    pub fn new(family: Family, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let entries = log_uniform(&mut rng, 200.0, 5_000.0) as u64;
        let mut generator = Generator { rng, entries, requests: Vec::new() };
        let parameters = match family {
            Family::Lagged => generator.lagged(),
            Family::Shifting => generator.shifting(),
            Family::Recent => generator.recent(),
            Family::Scans => generator.scans(),
            Family::Loops => generator.loops(),
            Family::Bursts => generator.bursts(),
            Family::WriteHeavy => generator.write_heavy(),
            Family::MixedSizes => generator.mixed_sizes(),
        };
        Self {
            description: format!("room for {entries}; {parameters}"),
            capacity: entries * if family == Family::MixedSizes { MEAN_WEIGHT } else { 1 },
            requests: generator.requests,
        }
    }
}

fn log_uniform(rng: &mut StdRng, least: f64, most: f64) -> f64 {
    rng.random_range(least.ln()..most.ln()).exp()
}

/// Each family's method fills `requests`, and returns a description of the parameters that it drew.
struct Generator {
    rng: StdRng,
    entries: u64,
    requests: Vec<Request>,
}

impl Generator {
    fn lagged(&mut self) -> String {
        let (lag, reads) = (self.share(0.005, 0.6), self.rng.random_range(1..=4));
        let read = self.either_read();
        self.repeat(|this, step| {
            this.push(Operation::Write, step);
            (1..=reads)
                .filter_map(|n| step.checked_sub(n * lag))
                .for_each(|key| this.push(read, key));
        });
        format!("{reads} reads at a lag of {lag}; {}", describe(read))
    }

    fn shifting(&mut self) -> String {
        let (keys, uses) = (self.share(0.2, 1.5), log_uniform(&mut self.rng, 2.0, 30.0) as u64);
        self.repeat(|this, step| {
            let key = step / (keys * uses) * keys + this.rng.random_range(0..keys);
            this.push(Operation::ReadThrough, key);
        });
        format!("{keys} keys, replaced after {uses} reads each")
    }

    fn recent(&mut self) -> String {
        let (age, reads) = (self.share(0.02, 1.0), self.rng.random_range(1..=6));
        let (ages, read) =
            (Exp::new(1.0 / age as f64).expect("it is positive"), self.either_read());
        self.repeat(|this, step| {
            this.push(Operation::Write, step);
            for _ in 0..reads {
                let key = step.saturating_sub(this.rng.sample(ages) as u64);
                this.push(read, key);
            }
        });
        format!("{reads} reads a write, at a mean age of {age}; {}", describe(read))
    }

    fn scans(&mut self) -> String {
        let ((keys, zipf), len, gap) = (self.zipf(), self.share(0.1, 5.0), self.share(1.0, 20.0));
        self.repeat(|this, step| {
            let is_scanning = step % (gap + len) >= gap;
            let key = if is_scanning { ONE_OFF_KEYS + step } else { this.rng.sample(keys) as u64 };
            this.push(Operation::ReadThrough, key);
        });
        format!("{zipf}; a scan of {len} every {gap} reads")
    }

    fn loops(&mut self) -> String {
        let (keys, laps) = (self.share(0.2, 2.0), log_uniform(&mut self.rng, 2.0, 30.0) as u64);
        self.repeat(|this, step| {
            this.push(Operation::ReadThrough, step / (keys * laps) * keys + step % keys)
        });
        format!("{laps} laps of {keys} keys")
    }

    fn bursts(&mut self) -> String {
        let ((keys, zipf), width) = (self.zipf(), self.share(0.005, 0.5));
        let reads = self.rng.random_range(2..=8);
        self.repeat(|this, step| {
            let (popular, offset) = (this.rng.sample(keys) as u64, this.rng.random_range(0..width));
            this.push(Operation::ReadThrough, popular);
            this.push(Operation::ReadThrough, ONE_OFF_KEYS + step / reads + offset);
        });
        format!("{zipf}; {width} keys at a time get {reads} reads each")
    }

    fn write_heavy(&mut self) -> String {
        let ((keys, zipf), percent) = (self.zipf(), self.rng.random_range(50..=95));
        self.repeat(|this, _| {
            let is_write = this.rng.random_ratio(percent, 100);
            let key = this.rng.sample(keys) as u64;
            this.push(if is_write { Operation::Write } else { Operation::Read }, key);
        });
        format!("{zipf}; {percent}% writes")
    }

    fn mixed_sizes(&mut self) -> String {
        let ((keys, zipf), octaves) = (self.zipf(), self.rng.random_range(1..=12));
        let (huge, gap) = (self.share(0.01, 0.6) * MEAN_WEIGHT, self.share(0.1, 50.0));
        let heaviest = MEAN_WEIGHT * octaves / 2;
        self.repeat(|this, step| {
            let key = this.rng.sample(keys) as u64;
            let weight = (heaviest >> (key % octaves)).max(1);
            this.requests.push(Request { operation: Operation::ReadThrough, key, weight });
            if step % gap == 0 {
                let key = ONE_OFF_KEYS + step;
                this.requests.push(Request { operation: Operation::Write, key, weight: huge });
            }
        });
        format!("{zipf}; weights over {octaves} octaves; one of {huge} every {gap} reads")
    }

    /// Calls `step` with 0, 1 and so on, until there are enough requests.
    fn repeat(&mut self, mut step: impl FnMut(&mut Self, u64)) {
        for number in 0.. {
            if self.requests.len() as u64 >= REQUESTS_PER_ENTRY * self.entries {
                break;
            }
            step(self, number);
        }
    }

    fn push(&mut self, operation: Operation, key: u64) {
        self.requests.push(Request { operation, key, weight: 1 });
    }

    /// A number between two multiples of the entries that fit.
    fn share(&mut self, least: f64, most: f64) -> u64 {
        (log_uniform(&mut self.rng, least, most) * self.entries as f64).ceil() as u64
    }

    fn either_read(&mut self) -> Operation {
        if self.rng.random() { Operation::Read } else { Operation::ReadThrough }
    }

    fn zipf(&mut self) -> (Zipf<f64>, String) {
        let (keys, skew) = (self.share(0.5, 50.0), self.rng.random_range(0.2..1.2));
        let zipf = Zipf::new(keys as f64, skew).expect("both are positive");
        (zipf, format!("Zipf {skew:.1} over {keys} keys"))
    }
}

fn describe(read: Operation) -> &'static str {
    if read == Operation::Read { "no insert on a miss" } else { "insert on a miss" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_the_requests_and_another_changes_them() {
        for &family in Family::value_variants() {
            let [first, again, other] = [1, 1, 2].map(|seed| Workload::new(family, seed).requests);
            assert!(first == again && first != other, "{family:?}");
        }
    }
}
