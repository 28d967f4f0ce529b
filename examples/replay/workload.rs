//! Requests held in memory, ready to replay, and the built-in ones.

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};

use crate::console::Console;
use crate::report::grouped;

/// Bounds memory at about 5 GB, and lets a `u32` number the keys.
pub const MAX_REQUESTS: usize = 250_000_000;

const ZIPF_KEYS: u32 = 1_000_000;
const ZIPF_EXPONENT: f64 = 0.99;
const ZIPF_SEED: u64 = 1;
const PROGRESS_STRIDE: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub key: u32,
    /// At least 1.
    pub weight: u64,
}

pub struct Workload {
    pub name: String,
    /// How the text of a trace was understood, for the user to check.
    pub reading: Option<String>,
    /// Never empty.
    pub requests: Vec<Request>,
    pub distinct_keys: usize,
    /// The weight of all distinct keys, each as first requested.
    pub footprint: u64,
    pub is_weighted: bool,
}

impl Workload {
    /// A few popular keys and a long tail, the same on every run.
    pub fn zipf(length: usize, console: &mut Console) -> Result<Self, String> {
        let zipf = Zipf::new(f64::from(ZIPF_KEYS), ZIPF_EXPONENT).expect("both are positive");
        let mut rng = SmallRng::seed_from_u64(ZIPF_SEED);
        let mut requests = room_for(length)?;
        let mut seen = vec![false; ZIPF_KEYS as usize + 1];
        for made in 0..length {
            if made % PROGRESS_STRIDE == 0 {
                let percent = made as u64 * 100 / length as u64;
                console.progress(format_args!("generating requests: {percent}%"));
            }
            let key = (zipf.sample(&mut rng) as u32).min(ZIPF_KEYS);
            seen[key as usize] = true;
            requests.push(Request { key, weight: 1 });
        }
        let distinct_keys = seen.into_iter().filter(|&seen| seen).count();
        let keys = grouped(ZIPF_KEYS.into());
        Ok(Self {
            name: format!("built-in, Zipf {ZIPF_EXPONENT} over {keys} keys"),
            reading: None,
            requests,
            distinct_keys,
            footprint: distinct_keys as u64,
            is_weighted: false,
        })
    }
}

/// An empty list that can take `length` requests.
pub fn room_for(length: usize) -> Result<Vec<Request>, String> {
    let mut requests = Vec::new();
    match requests.try_reserve_exact(length) {
        Ok(()) => Ok(requests),
        Err(_) => Err(format!("no memory for {} requests", grouped(length as u64))),
    }
}
