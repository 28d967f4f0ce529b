//! The workloads on a plain quick_cache, which has no expiry, listener or statistics, and on DashMap.

use std::convert::Infallible;
use std::process::ExitCode;
use std::sync::Arc;

use dashmap::DashMap;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{UnitWeighter, Weighter};
use secondhand_instructions::keys::{self, Hasher, Texts};
use secondhand_instructions::{CAPACITY, Workload, measure, measure_map};

/// DashMap's default follows the number of cores.
const SHARDS: usize = 64;

type Integers = Cache<u64, u64, UnitWeighter, Hasher>;

fn main() -> ExitCode {
    secondhand_instructions::run_named_workload(run)
}

fn run(workload: Workload) {
    match workload {
        Workload::Read(_)
        | Workload::TaggedRead
        | Workload::LoadingRead(_)
        | Workload::CrowdedRead => {
            let cache = filled();
            let stream = keys::zipf_stream();
            measure(|call| cache.get(&stream[call]));
            assert!(stream.iter().all(|key| cache.contains_key(key)), "some reads were misses");
        }
        Workload::Overwrite(_) => {
            let cache = filled();
            let stream = keys::zipf_stream();
            measure(|call| cache.insert(stream[call], 1));
        }
        Workload::Evict(_) => {
            let cache = empty();
            measure(|call| cache.insert(keys::integer(call), 1));
        }
        Workload::Load => {
            let cache = empty();
            measure(|call| cache.get_or_insert_with(&keys::integer(call), || loaded(1)));
        }
        Workload::Server => serve(),
        Workload::Map(call) => measure_map!(
            DashMap::with_capacity_and_hasher_and_shard_amount(0, Hasher::fixed(), SHARDS),
            call
        ),
    }
}

fn empty() -> Integers {
    let lifecycle = DefaultLifecycle::default();
    Cache::with(CAPACITY, CAPACITY as u64, UnitWeighter, Hasher::fixed(), lifecycle)
}

fn filled() -> Integers {
    let cache = empty();
    for key in keys::popular() {
        cache.insert(key, 1);
    }
    cache
}

fn loaded<V>(value: V) -> Result<V, Infallible> {
    Ok(value)
}

#[derive(Clone)]
struct ValueBytes;

impl Weighter<String, Arc<str>> for ValueBytes {
    fn weight(&self, _: &String, value: &Arc<str>) -> u64 {
        value.len() as u64
    }
}

fn serve() {
    let lifecycle = DefaultLifecycle::default();
    let cache =
        Cache::with(CAPACITY, keys::CAPACITY_IN_BYTES, ValueBytes, Hasher::fixed(), lifecycle);
    let stream = keys::text_stream();
    let texts = Texts::default();
    measure(|call| {
        cache.get_or_insert_with(stream[call].as_str(), || loaded(texts.allocate(call)))
    });
}
