//! The built-in workload: a few popular keys and a long tail, the same on every run.

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};

use crate::console::{Console, PROGRESS_STRIDE};
use crate::text::grouped;
use crate::workload::{Request, Workload};

const KEYS: u32 = 1_000_000;
const EXPONENT: f64 = 0.99;
const SEED: u64 = 1;

pub fn generate(length: usize, console: &Console) -> Result<Workload, String> {
    let zipf = Zipf::new(f64::from(KEYS), EXPONENT).expect("both are positive");
    let mut rng = SmallRng::seed_from_u64(SEED);
    let mut requests = Vec::new();
    (requests.try_reserve_exact(length))
        .map_err(|_| format!("no memory for {} requests", grouped(length as u64)))?;
    let mut key_of_rank = vec![None; KEYS as usize + 1];
    let mut distinct_keys = 0;
    for made in 0..length {
        if made % PROGRESS_STRIDE == 0 {
            let percent = made as u64 * 100 / length as u64;
            console.progress(format_args!("generating requests: {percent}%"));
        }
        let rank = (zipf.sample(&mut rng) as u32).min(KEYS);
        let key = *key_of_rank[rank as usize].get_or_insert(distinct_keys);
        distinct_keys = distinct_keys.max(key + 1);
        requests.push(Request { key, weight: 1 });
    }
    Ok(Workload {
        name: format!("built-in, Zipf {EXPONENT} over {} keys", grouped(KEYS.into())),
        reading: None,
        requests,
        times: Vec::new(),
        distinct_keys: distinct_keys as usize,
        footprint: distinct_keys.into(),
        is_weighted: false,
    })
}
