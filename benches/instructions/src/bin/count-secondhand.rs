//! The workloads on secondhand.

use std::hint::black_box;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use secondhand::{Builder, Cache, Map, Sweeper};
use secondhand_instructions::keys::{self, Hasher, Texts};
use secondhand_instructions::{CAPACITY, Expiry, Workload, measure, measure_map};

/// Long enough that nothing expires during a run.
const LIFETIME: Duration = Duration::from_secs(600);
/// How many guards are held during a crowded read. Each occupies a slot, as a call on another thread would.
const CROWD: usize = 64;

type Integers = Cache<u64, u64, Hasher>;

fn main() -> ExitCode {
    secondhand_instructions::run_named_workload(run)
}

fn run(workload: Workload) {
    match workload {
        Workload::Read(expiry) => read(&filled(expiry)),
        Workload::CrowdedRead => {
            let cache = filled(Expiry::Never);
            let _crowd = Vec::from_iter((0..CROWD).map(|_| cache.pin()));
            read(&cache);
        }
        Workload::TaggedRead => {
            let mut cache: Integers =
                builder(Expiry::Never).tags(|key: &u64, _| [key % 100]).build();
            cache.extend(keys::popular().map(|key| (key, 1)));
            read(&cache);
        }
        Workload::LoadingRead(expiry) => {
            let cache = builder::<u64, u64>(expiry).loader(|_| Err::<u64, _>("a miss")).build();
            cache.cache().clone().extend(keys::popular().map(|key| (key, 1)));
            let stream = keys::zipf_stream();
            measure(|call| cache.get(&stream[call]));
            assert!(
                stream.iter().all(|key| cache.cache().contains_key(key)),
                "some reads were misses"
            );
        }
        Workload::Overwrite(expiry) => {
            let cache = filled(expiry);
            let stream = keys::zipf_stream();
            measure(|call| cache.insert(stream[call], 1));
        }
        Workload::Evict(expiry) => {
            let cache: Integers = builder(expiry).build();
            measure(|call| cache.insert(keys::integer(call), 1));
        }
        Workload::Load => {
            let cache: Integers = builder(Expiry::Never).build();
            measure(|call| cache.get_or_insert_with(&keys::integer(call), || 1));
        }
        Workload::Server => serve(),
        Workload::Map(call) => measure_map!(Map::with_hasher(Hasher::fixed()), call),
    }
}

fn builder<K, V>(expiry: Expiry) -> Builder<K, V, Hasher> {
    let builder = Cache::builder()
        .max_capacity(CAPACITY as u64)
        .sweeper(Sweeper::Manual)
        .hasher(Hasher::fixed());
    match expiry {
        Expiry::Never => builder,
        Expiry::TimeToLive => builder.time_to_live(LIFETIME).record_stats(),
        Expiry::TimeToIdle => builder.time_to_idle(LIFETIME).record_stats(),
    }
}

fn filled(expiry: Expiry) -> Integers {
    let cache = builder(expiry).build();
    for key in keys::popular() {
        cache.insert(key, 1);
    }
    cache
}

fn read(cache: &Integers) {
    let stream = keys::zipf_stream();
    measure(|call| cache.get(&stream[call]));
    assert!(stream.iter().all(|key| cache.contains_key(key)), "some reads were misses");
}

fn serve() {
    let cache = builder::<String, Arc<str>>(Expiry::TimeToLive)
        .max_capacity(keys::CAPACITY_IN_BYTES)
        .weigher(|_, value| value.len() as u64)
        .on_removal(|_, value, _| _ = black_box(value.len()))
        .build();
    let stream = keys::text_stream();
    let texts = Texts::default();
    measure(|call| cache.get_or_insert_with(stream[call].as_str(), || texts.allocate(call)));
}
