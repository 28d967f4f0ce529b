//! The caches that serve a workload: LRU, and ours through each of its ways to look for a key.

use std::convert::Infallible;
use std::fmt;

use foldhash::fast::FixedState;
use lru::LruCache;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Cache, Map, Op, Sweeper};

use crate::workload::{Operation, Request};

/// The key of the first pinned entry. No workload has keys so high.
const PINNED_KEYS: u64 = 1 << 60;

/// The methods that serve the requests.
#[derive(Clone, Copy, Debug)]
enum Methods {
    Get,
    GetRef,
    GetMany,
    Pin,
    Load,
    Compute,
    Update,
    MapGet,
    MapEntry,
}

/// How our cache is built and called. A seed fixes it.
pub struct Setup {
    methods: Methods,
    /// How many pinned entries the cache has room for, besides the workload's capacity.
    pins: u64,
    seed: u64,
}

impl Setup {
    pub fn new(seed: u64) -> Self {
        use Methods::*;
        let all = [Get, GetRef, GetMany, Pin, Load, Compute, Update, MapGet, MapEntry];
        let mut rng = StdRng::seed_from_u64(!seed);
        let methods = all[rng.random_range(0..all.len())];
        let pins = match methods {
            MapGet | MapEntry => 0,
            _ => [0, 0, 1_000, 30_000][rng.random_range(0..4)],
        };
        Self { methods, pins, seed }
    }

    /// A value is its own weight.
    pub fn hit_ratio(&self, requests: &[Request], capacity: u64) -> f64 {
        let hasher = FixedState::with_seed(self.seed);
        if let Methods::MapGet | Methods::MapEntry = self.methods {
            let builder = Map::builder().max_capacity(capacity).sweeper(Sweeper::Manual);
            let map = builder.weigher(|_, weight: &u64| *weight).hasher(hasher).build();
            return hit_ratio(requests, |request| self.serve_from_map(&map, request));
        }
        let builder = Cache::builder().max_capacity(capacity + self.pins).sweeper(Sweeper::Manual);
        let cache = builder.weigher(|_, weight: &u64| *weight).hasher(hasher).build();
        for key in PINNED_KEYS..PINNED_KEYS + self.pins {
            cache.insert(key, 1);
            cache.set_pinned(&key, true);
        }
        hit_ratio(requests, |request| self.serve_from_cache(&cache, request))
    }

    fn serve_from_cache(&self, cache: &Cache<u64, u64, FixedState>, request: Request) -> bool {
        let Request { operation, key, weight } = request;
        let mut is_hit = true;
        let mut decide = |is_present: bool| {
            is_hit = is_present;
            match operation {
                Operation::Take => Op::Remove,
                Operation::ReadThrough if !is_present => Op::Insert(weight),
                _ => Op::Keep,
            }
        };
        match (operation, self.methods) {
            (Operation::Write, _) => _ = cache.insert(key, weight),
            (Operation::Peek, Methods::Get) => is_hit = cache.peek(&key).is_some(),
            (Operation::Peek, _) => is_hit = cache.contains_key(&key),
            (_, Methods::Compute) => _ = cache.compute(key, |value| decide(value.is_some())),
            (_, Methods::Update) => {
                _ = cache.update(&key, |value| Ok::<_, Infallible>(decide(value.is_some())));
            }
            (Operation::Take, Methods::Get) => {
                is_hit = cache.remove_if(&key, |_, _| true).is_some()
            }
            (Operation::Take, _) => is_hit = cache.remove(&key).is_some(),
            (Operation::ReadThrough, Methods::Load) => {
                cache.get_or_insert_with(&key, || {
                    is_hit = false;
                    weight
                });
            }
            (Operation::Read | Operation::ReadThrough, methods) => {
                is_hit = match methods {
                    Methods::GetRef => cache.get_ref(&key).is_some(),
                    Methods::GetMany => cache.get_many([&key])[0].is_some(),
                    Methods::Pin => cache.pin().get(&key).is_some(),
                    _ => cache.get(&key).is_some(),
                };
                if !is_hit && operation == Operation::ReadThrough {
                    cache.insert(key, weight);
                }
            }
        }
        is_hit
    }

    fn serve_from_map(&self, map: &Map<u64, u64, FixedState>, request: Request) -> bool {
        let Request { operation, key, weight } = request;
        match (operation, self.methods) {
            (Operation::Write, _) => map.insert(key, weight).is_some(),
            (Operation::Peek, _) => map.contains_key(&key),
            (Operation::Take, _) => map.remove(&key).is_some(),
            (Operation::Read, Methods::MapEntry) => map.get_mut(&key).is_some(),
            (Operation::Read, _) => map.get(&key).is_some(),
            (Operation::ReadThrough, Methods::MapEntry) => {
                let mut is_hit = false;
                map.entry(key).and_modify(|_| is_hit = true).or_insert(weight);
                is_hit
            }
            (Operation::ReadThrough, _) => {
                let is_hit = map.get(&key).is_some();
                if !is_hit {
                    map.insert(key, weight);
                }
                is_hit
            }
        }
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "by {:?}", self.methods)?;
        if self.pins > 0 {
            write!(f, ", beside {} pins", self.pins)?;
        }
        Ok(())
    }
}

/// The percentage of the reads in the second half that hit, as `serve` says.
fn hit_ratio(requests: &[Request], mut serve: impl FnMut(Request) -> bool) -> f64 {
    let mut hits = 0;
    let mut reads = 0;
    for (number, &request) in requests.iter().enumerate() {
        let is_hit = serve(request);
        if request.operation != Operation::Write && number >= requests.len() / 2 {
            hits += u32::from(is_hit);
            reads += 1;
        }
    }
    100.0 * f64::from(hits) / f64::from(reads.max(1))
}

pub fn lru_hit_ratio(requests: &[Request], capacity: u64) -> f64 {
    let mut cache = LruCache::unbounded_with_hasher(FixedState::default());
    let mut total = 0;
    hit_ratio(requests, |Request { operation, key, weight }| {
        let is_hit = match operation {
            Operation::Peek => cache.contains(&key),
            Operation::Take => cache.pop(&key).map(|weight| total -= weight).is_some(),
            _ => cache.get(&key).is_some(),
        };
        if operation == Operation::Write || (operation == Operation::ReadThrough && !is_hit) {
            total += weight;
            total -= cache.put(key, weight).unwrap_or(0);
            while total > capacity {
                total -= cache.pop_lru().expect("weight implies an entry").1;
            }
        }
        is_hit
    })
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::workload::{Family, Workload};

    #[test]
    fn with_room_for_every_key_each_setup_hits_exactly_as_lru_does() {
        for seed in 0..40 {
            let family = Family::value_variants()[seed as usize % 3];
            let requests = &Workload::new(family, seed).requests[..10_000];
            let setup = Setup { pins: 10, ..Setup::new(seed) };
            assert_eq!(
                setup.hit_ratio(requests, 10_000),
                lru_hit_ratio(requests, 10_000),
                "{setup}"
            );
        }
    }
}
