//! Seeded synthetic workloads. A family and a seed fix a workload's parameters and its requests.

use std::cmp::Reverse;
use std::collections::binary_heap::{BinaryHeap, PeekMut};
use std::vec;

use clap::ValueEnum;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::{Exp, Zipf};

/// A workload has about this many requests for each entry that the cache holds.
const REQUESTS_PER_ENTRY: u64 = 200;
/// A workload whose reads are rare runs until it has made about this many.
const LEAST_READS: u64 = 1_500;
/// Keys from here up are used by no other part of a workload.
const ONE_OFF_KEYS: u64 = 1 << 40;
/// Added to the keys of the second of two workloads that share a cache.
const SECOND_KEYS: u64 = 1 << 48;
const MEAN_WEIGHT: u64 = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Family {
    /// each key is written once, and read a few times at a fixed lag
    Lagged,
    /// each key is written once, and read a random number of times at lags that may vary
    Sessions,
    /// each key is written once, and most are removed after a lag
    Tokens,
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
    /// each key is written once, and very few are ever read
    RareReads,
    /// Zipf reads of values whose weights differ widely, and huge values that are never read
    MixedSizes,
    /// two of the first nine families at once
    Together,
    /// one of the first nine families, and then another
    InTurn,
}

/// The families that are combined in pairs.
const PARTS: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// A read, and an insert if it misses.
    ReadThrough,
    Read,
    /// A read that does not count as a use.
    Peek,
    /// A read that removes the entry.
    Take,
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
        let len = REQUESTS_PER_ENTRY * entries;
        let mut generator = Generator { rng, entries, len, requests: Vec::new() };
        let description = generator.generate(family);
        Self {
            description,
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
    /// About how many requests to make.
    len: u64,
    requests: Vec<Request>,
}

impl Generator {
    fn generate(&mut self, family: Family) -> String {
        match family {
            Family::Lagged => self.lagged(),
            Family::Sessions => self.sessions(),
            Family::Tokens => self.tokens(),
            Family::Shifting => self.shifting(),
            Family::Recent => self.recent(),
            Family::Scans => self.scans(),
            Family::Loops => self.loops(),
            Family::Bursts => self.bursts(),
            Family::WriteHeavy => self.write_heavy(),
            Family::RareReads => self.rare_reads(),
            Family::MixedSizes => self.mixed_sizes(),
            Family::Together => self.together(),
            Family::InTurn => self.in_turn(),
        }
    }

    fn lagged(&mut self) -> String {
        let (lag, reads) = (self.share(0.005, 0.6), self.rng.random_range(1..=4));
        let read = self.any_read();
        self.repeat(|this, step| {
            this.push(Operation::Write, step);
            (1..=reads)
                .filter_map(|n| step.checked_sub(n * lag))
                .for_each(|key| this.push(read, key));
        });
        format!("{reads} reads at a lag of {lag}; {}", describe(read))
    }

    fn sessions(&mut self) -> String {
        let lag = self.share(0.005, 0.5);
        let mean_reads = self.rng.random_range(1..=8);
        let spread = [0, lag / 4, lag - 1][self.rng.random_range(0..3)];
        let read = self.any_read();
        let mut due = BinaryHeap::new();
        self.repeat(|this, step| {
            this.push(Operation::Write, step);
            let mut at = step;
            while this.rng.random_ratio(mean_reads, mean_reads + 1) {
                at += this.rng.random_range(lag - spread..=lag + spread);
                due.push(Reverse((at, step)));
            }
            while let Some(next) = due.peek_mut().filter(|next| next.0.0 <= step) {
                this.push(read, PeekMut::pop(next).0.1);
            }
        });
        format!("about {mean_reads} reads at a lag of {lag} ± {spread}; {}", describe(read))
    }

    fn tokens(&mut self) -> String {
        let lag = self.share(0.005, 1.0);
        let percent = self.rng.random_range(5..=100);
        let unused = self.entries;
        self.repeat(|this, step| {
            this.push(Operation::Write, step);
            if step >= unused + lag && this.rng.random_ratio(percent, 100) {
                this.push(Operation::Take, step - lag);
            }
        });
        format!("{percent}% are removed at a lag of {lag}")
    }

    fn rare_reads(&mut self) -> String {
        let lag = self.share(0.005, 1.0);
        let writes = log_uniform(&mut self.rng, 10.0, 1_000.0) as u32;
        let read = self.any_read();
        self.len = self.len.max(LEAST_READS * u64::from(writes));
        self.repeat(|this, step| {
            this.push(Operation::Write, step);
            if step >= lag && this.rng.random_ratio(1, writes) {
                this.push(read, step - lag);
            }
        });
        format!("one key in {writes} is read at a lag of {lag}; {}", describe(read))
    }

    fn together(&mut self) -> String {
        let entries = self.share(0.1, 0.5);
        let len = (self.len as f64 * self.rng.random_range(0.1..0.9)) as u64;
        let (first, mut firsts) = self.part(entries, len, 0);
        let (second, mut seconds) = self.part(self.entries - entries, self.len - len, SECOND_KEYS);
        while let left @ 1.. = firsts.len() + seconds.len() {
            let is_first = self.rng.random_range(0..left) < firsts.len();
            self.requests.extend(if is_first { firsts.next() } else { seconds.next() });
        }
        format!("{}% of requests: {first}. The rest: {second}", 100 * len / self.len)
    }

    fn in_turn(&mut self) -> String {
        let (first, firsts) = self.part(self.entries, self.len / 2, 0);
        let (second, seconds) = self.part(self.entries, self.len * 3 / 2, SECOND_KEYS);
        self.requests.extend(firsts.chain(seconds));
        format!("first {first}. Then {second}")
    }

    /// The description and the requests of a random family, as it would be in a cache of `entries`.
    fn part(&mut self, entries: u64, len: u64, first_key: u64) -> (String, vec::IntoIter<Request>) {
        let family = Family::value_variants()[self.rng.random_range(0..PARTS)];
        let rng = StdRng::from_rng(&mut self.rng);
        let mut part = Self { rng, entries, len, requests: Vec::new() };
        let description = part.generate(family);
        for request in &mut part.requests {
            request.key += first_key;
        }
        (description, part.requests.into_iter())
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
        let (ages, read) = (Exp::new(1.0 / age as f64).expect("it is positive"), self.any_read());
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
            if self.requests.len() as u64 >= self.len {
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

    fn any_read(&mut self) -> Operation {
        use Operation::{Peek, Read, ReadThrough};
        [ReadThrough, ReadThrough, Read, Read, Peek][self.rng.random_range(0..5)]
    }

    fn zipf(&mut self) -> (Zipf<f64>, String) {
        let (keys, skew) = (self.share(0.5, 50.0), self.rng.random_range(0.2..1.2));
        let zipf = Zipf::new(keys as f64, skew).expect("both are positive");
        (zipf, format!("Zipf {skew:.1} over {keys} keys"))
    }
}

fn describe(read: Operation) -> &'static str {
    match read {
        Operation::ReadThrough => "insert on a miss",
        Operation::Peek => "reads are peeks",
        _ => "no insert on a miss",
    }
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
