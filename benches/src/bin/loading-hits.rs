//! Hits through each loading method, beside `get` on the same cache.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin loading-hits
//! ```
//!
//! One thread reads 50,000 resident keys, Zipf 0.99. Passes of a method and of `get` alternate, and each figure
//! is the median of their ratios. An async method is awaited in a loop, as a task would, and so is the `get`
//! that it is compared with, since a loop that awaits keeps its variables in memory.

use std::collections::HashMap;
use std::hash::Hash;
use std::hint::black_box;
use std::io;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use secondhand::{Cache, Lookup, Options, spawn_thread};
use secondhand_benches::keys::{Popularity, Values, string_key};
use secondhand_benches::stats::median;
use secondhand_benches::table::{Column, Table};

const KEYS: u64 = 50_000;
const CALLS_PER_PASS: usize = 1 << 17;
const PAIRS: usize = 151;
const BATCH: usize = 32;
const HOUR: Duration = Duration::from_secs(3_600);

/// Reads each of the keys.
type Pass<K, V> = fn(&Cache<K, V>, &[K]);

fn missed<T>() -> T {
    panic!("every key is resident")
}

fn run_now(future: impl Future<Output = ()>) {
    assert!(pin!(future).poll(&mut Context::from_waker(Waker::noop())).is_ready());
}

/// A pass that takes the value out of each call's result, as a caller would.
macro_rules! each {
    (|$cache:ident, $key:ident| $call:expr) => {
        |$cache, keys| {
            run_now(async {
                for $key in keys {
                    black_box::<V>($call);
                }
            })
        }
    };
}

fn hit<K, V>(lookup: Lookup<K, V>) -> V {
    if let Lookup::Hit(value) = lookup { value } else { missed() }
}

/// A method's name, its pass, and the pass of `get` that it is compared with.
type Method<K, V> = (&'static str, Pass<K, V>, Pass<K, V>);

fn methods<K, V>() -> Vec<Method<K, V>>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    type Loaded<T> = io::Result<T>;
    let get: Pass<K, V> = each!(|cache, key| cache.get(key).unwrap());
    let awaited_get: Pass<K, V> = each!(|cache, key| match cache.get(key) {
        Some(value) => value,
        None => std::future::pending().await,
    });
    let singles: [(_, Pass<K, V>); 12] = [
        ("get_or_insert_with", each!(|cache, key| cache.get_or_insert_with(key, missed))),
        (
            "get_or_insert_with_async",
            each!(|cache, key| cache.get_or_insert_with_async(key, async { missed() }).await),
        ),
        (
            "try_get_or_insert_with",
            each!(|cache, key| cache.try_get_or_insert_with(key, missed::<Loaded<V>>).unwrap()),
        ),
        (
            "try_get_or_insert_with_async",
            each!(|cache, key| {
                cache
                    .try_get_or_insert_with_async(key, async { missed::<Loaded<V>>() })
                    .await
                    .unwrap()
            }),
        ),
        (
            "get_or_load",
            each!(|cache, key| cache.get_or_load(key, missed::<Loaded<(V, Options)>>).unwrap()),
        ),
        (
            "get_or_load_async",
            each!(|cache, key| {
                cache
                    .get_or_load_async(key, async { missed::<Loaded<(V, Options)>>() })
                    .await
                    .unwrap()
            }),
        ),
        ("get_or_reserve", each!(|cache, key| hit(cache.get_or_reserve(key)))),
        ("get_or_reserve_async", each!(|cache, key| hit(cache.get_or_reserve_async(key).await))),
        (
            "fetch",
            each!(|cache, key| cache
                .fetch(key, missed::<Loaded<Option<V>>>)
                .unwrap()
                .into_value()
                .unwrap()),
        ),
        (
            "fetch_async",
            each!(|cache, key| {
                let fetched = cache.fetch_async(key, async { missed::<Loaded<Option<V>>>() }).await;
                fetched.unwrap().into_value().unwrap()
            }),
        ),
        (
            "fetch_detached, blocking",
            each!(|cache, key| {
                let fetched = cache
                    .fetch_detached(key, spawn_thread, || async { missed::<Loaded<Option<V>>>() })
                    .wait();
                fetched.unwrap().into_value().unwrap()
            }),
        ),
        (
            "fetch_detached, awaited",
            each!(|cache, key| {
                let fetched = cache
                    .fetch_detached(key, spawn_thread, || async { missed::<Loaded<Option<V>>>() })
                    .await;
                fetched.unwrap().into_value().unwrap()
            }),
        ),
    ];
    let get_all: Pass<K, V> = |cache, keys| {
        for batch in keys.chunks(BATCH) {
            black_box(cache.get_all_or_load(batch, |_| missed::<Loaded<[(K, V); 0]>>()).unwrap());
        }
    };
    // A batch returns a map, so it is compared with making the same map by hand.
    let get_into_map: Pass<K, V> = |cache, keys| {
        for batch in keys.chunks(BATCH) {
            black_box(HashMap::<K, V>::from_iter(
                batch.iter().map(|key| (key.clone(), cache.get(key).unwrap())),
            ));
        }
    };
    let is_async = |name: &str| name.ends_with("_async") || name.ends_with("awaited");
    let singles = singles
        .into_iter()
        .map(|(name, pass)| (name, pass, if is_async(name) { awaited_get } else { get }));
    singles.chain([("get_all_or_load", get_all, get_into_map)]).collect()
}

/// Each method's speed over that of `get`.
fn measure<K, V>(cache: &Cache<K, V>, entry: impl Fn(u64) -> (K, V)) -> Vec<(&'static str, f64)>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let stream = Popularity { keys: KEYS, exponent: 0.99 }.streams(1, CALLS_PER_PASS).remove(0);
    let keys = Vec::from_iter(stream.iter().map(|number| entry(*number).0));
    (0..KEYS)
        .chain(stream)
        .map(entry)
        .for_each(|(key, value)| _ = cache.insert_if_absent(key, value));
    let time = |pass: Pass<K, V>| {
        let start = Instant::now();
        pass(cache, &keys);
        start.elapsed()
    };
    let ratio = |pass, get| median((0..PAIRS).map(|_| time(get).div_duration_f64(time(pass))));
    methods().into_iter().map(|(name, pass, get)| (name, ratio(pass, get))).collect()
}

fn main() -> io::Result<()> {
    let values = Values::default();
    let text = |number| (string_key(number), values.allocate(number));
    let service = || Cache::builder().max_capacity(2 * KEYS).time_to_live(HOUR).record_stats();
    let columns = [
        ("Integers", measure(&Cache::new(2 * KEYS), |number| (number, number))),
        ("As server-read", measure(&service().build(), text)),
        (
            "And a stale window",
            measure(&service().stale_on_error(HOUR).absence_ttl(HOUR).build(), text),
        ),
    ];
    let titles = columns.iter().map(|(title, _)| Column::number(*title, 4));
    let table = Table::start([Column::text("Method", 30)].into_iter().chain(titles))?;
    for (row, (name, _)) in columns[0].1.iter().enumerate() {
        let ratios = columns.iter().map(|(_, ratios)| format!("{:.2}", ratios[row].1));
        table.row([(*name).to_owned()].into_iter().chain(ratios))?;
    }
    Ok(())
}
