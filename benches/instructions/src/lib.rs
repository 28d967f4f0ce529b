//! What the programs of `scripts/instructions` share. Each runs one workload on one cache, to be counted by callgrind.
//!
//! Keys and hash seeds are fixed and no other thread runs, so each run does the same work. Each cache has a program of
//! its own, because in a shared one a change to ours alters how the peer is inlined, and so moves its counts.

pub mod keys;

use std::hint::black_box;
use std::process::ExitCode;

/// How many entries each cache has room for.
pub const CAPACITY: usize = 10_000;
const WARM_UP_CALLS: usize = 100_000;
const COUNTED_CALLS: usize = 50_000;
const CALLS: usize = WARM_UP_CALLS + COUNTED_CALLS;

/// What each call does.
#[derive(Clone, Copy)]
pub enum Workload {
    /// `get` of a key that is present.
    Read(Expiry),
    /// The same, while so many other calls are under way that this one has a guard slot beyond the 64th.
    CrowdedRead,
    /// The same as `Read`, through a `LoadingCache`.
    LoadingRead(Expiry),
    /// The same as `Read`, in a cache whose entries have tags.
    TaggedRead,
    /// `insert` of a key that is present.
    Overwrite(Expiry),
    /// `insert` of a new key into a full cache.
    Evict(Expiry),
    /// `get_or_insert_with` of a new key in a full cache.
    Load,
    /// The same with text keys and values, a weigher, a listener, a time to live and statistics.
    Server,
    /// A call on a `Map`, whose peer is DashMap.
    Map(MapCall),
}

/// What each call on a map does.
#[derive(Clone, Copy)]
pub enum MapCall {
    /// `get` of a key that is present.
    Read,
    /// `insert` of a key that is present.
    Write,
    /// Three of the first to one of the second.
    Mixed,
    /// `insert` of a new key, and `remove` of an old one.
    Insert,
}

/// Runs a [`MapCall`] on `Map` or DashMap, which have the same methods but share no trait.
#[macro_export]
macro_rules! measure_map {
    ($map:expr, $call:expr) => {{
        use $crate::{CAPACITY, MapCall, keys, measure};
        let map = $map;
        let stream = keys::zipf_stream();
        let read = |call: usize| map.get(&stream[call]).map(|value| *value);
        if !matches!($call, MapCall::Insert) {
            keys::popular().for_each(|key| _ = map.insert(key, 1_u64));
        }
        match $call {
            MapCall::Read => measure(read),
            MapCall::Write => measure(|call| map.insert(stream[call], 1)),
            MapCall::Mixed => {
                measure(|call| if call % 4 == 0 { map.insert(stream[call], 1) } else { read(call) })
            }
            MapCall::Insert => measure(|call| {
                map.insert(keys::integer(call + CAPACITY), 1);
                map.remove(&keys::integer(call))
            }),
        }
        assert!(
            map.len() >= CAPACITY / 2 && map.len() <= CAPACITY,
            "keys were lost or not removed"
        );
    }};
}

/// What secondhand is built with. quick_cache has no expiry.
#[derive(Clone, Copy)]
pub enum Expiry {
    /// No deadlines and no statistics.
    Never,
    /// A time to live, and statistics.
    TimeToLive,
    /// A time to idle, and statistics.
    TimeToIdle,
}

const WORKLOADS: [(&str, Workload); 17] = [
    ("read", Workload::Read(Expiry::Never)),
    ("read-ttl", Workload::Read(Expiry::TimeToLive)),
    ("read-idle", Workload::Read(Expiry::TimeToIdle)),
    ("read-crowded", Workload::CrowdedRead),
    ("read-tagged", Workload::TaggedRead),
    ("loading-read", Workload::LoadingRead(Expiry::Never)),
    ("loading-read-ttl", Workload::LoadingRead(Expiry::TimeToLive)),
    ("overwrite", Workload::Overwrite(Expiry::Never)),
    ("overwrite-ttl", Workload::Overwrite(Expiry::TimeToLive)),
    ("evict", Workload::Evict(Expiry::Never)),
    ("evict-ttl", Workload::Evict(Expiry::TimeToLive)),
    ("load", Workload::Load),
    ("server", Workload::Server),
    ("map-read", Workload::Map(MapCall::Read)),
    ("map-write", Workload::Map(MapCall::Write)),
    ("map-mixed", Workload::Map(MapCall::Mixed)),
    ("map-insert", Workload::Map(MapCall::Insert)),
];

/// Warms a cache with the first calls, and then makes those that are counted. `call` is given each call's number.
/// This prints how many calls were counted.
pub fn measure<R>(call: impl Fn(usize) -> R) {
    let call = |number| drop(black_box(call(number)));
    for number in 0..WARM_UP_CALLS {
        call(number);
    }
    counted_calls(&call);
    println!("{COUNTED_CALLS}");
}

/// Callgrind counts only inside this function, which it finds by name.
#[inline(never)]
fn counted_calls(call: &dyn Fn(usize)) {
    for number in WARM_UP_CALLS..CALLS {
        call(number);
    }
}

/// Passes `run` the workload that the program's argument names. With no argument, it lists the workloads.
pub fn run_named_workload(run: fn(Workload)) -> ExitCode {
    let Some(wanted) = std::env::args().nth(1) else {
        for (name, _) in WORKLOADS {
            println!("{name}");
        }
        return ExitCode::SUCCESS;
    };
    let Some((_, workload)) = WORKLOADS.into_iter().find(|(name, _)| *name == wanted) else {
        eprintln!("there is no workload {wanted}");
        return ExitCode::FAILURE;
    };
    run(workload);
    ExitCode::SUCCESS
}
