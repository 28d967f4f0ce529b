//! How many calls a crowd of misses makes through a `LoadingCache` with a bulk loader and its default settings.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin batching
//! ```
//!
//! Each caller asks for a key of its own, and each call of the loader takes 2 ms.

use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use secondhand::Cache;
use secondhand_benches::stats::median;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

const SOURCE_TAKES: Duration = Duration::from_millis(2);
const RUNS: usize = 21;

static CALLS: AtomicUsize = AtomicUsize::new(0);

fn rows(keys: Vec<usize>) -> Result<impl Iterator<Item = (usize, usize)>, Infallible> {
    CALLS.fetch_add(1, Relaxed);
    Ok(keys.into_iter().map(|key| (key, key)))
}

/// Returns how long it took to answer all the callers.
fn as_tasks(callers: usize) -> Duration {
    let runtime = Runtime::new().unwrap();
    let handle = runtime.handle().clone();
    let load = async |keys| {
        tokio::time::sleep(SOURCE_TAKES).await;
        rows(keys)
    };
    let cache = Cache::<usize, usize>::builder()
        .bulk_loader_async(move |task| drop(handle.spawn(task)), load)
        .build();
    let ask = |key| {
        let cache = cache.clone();
        async move { assert_eq!(cache.get_async(&key).await.unwrap().into_value(), Some(key)) }
    };
    let start = Instant::now();
    runtime.block_on(async { JoinSet::from_iter((0..callers).map(ask)).join_all().await });
    start.elapsed()
}

fn as_threads(callers: usize) -> Duration {
    let load = |keys| {
        thread::sleep(SOURCE_TAKES);
        rows(keys)
    };
    let cache = Cache::<usize, usize>::builder().bulk_loader(load).build();
    let (ready, answered) = (Barrier::new(callers), Barrier::new(callers));
    let times = Mutex::new(Vec::new());
    let ask = |key| {
        ready.wait();
        let start = Instant::now();
        assert_eq!(cache.get(&key).unwrap().into_value(), Some(key));
        times.lock().unwrap().extend([start, Instant::now()]);
        answered.wait();
    };
    thread::scope(|scope| (0..callers).for_each(|key| _ = scope.spawn(move || ask(key))));
    let times = times.into_inner().unwrap();
    *times.iter().max().unwrap() - *times.iter().min().unwrap()
}

fn main() {
    println!(
        "| Callers | Calls, median | Calls, most | Until all are answered |\n| --- | --: | --: | --: |"
    );
    for kind in ["task", "thread"] {
        let run = if kind == "task" { as_tasks } else { as_threads };
        for (callers, plural) in [(1, ""), (1_000, "s")] {
            let measure = |_| (run(callers).as_secs_f64() * 1e3, CALLS.swap(0, Relaxed) as f64);
            let (millis, calls): (Vec<_>, Vec<_>) = (0..RUNS).map(measure).unzip();
            let most = calls.iter().copied().fold(0.0, f64::max);
            println!(
                "| {callers} {kind}{plural} | {} | {most} | {:.1} ms |",
                median(calls),
                median(millis)
            );
        }
    }
}
