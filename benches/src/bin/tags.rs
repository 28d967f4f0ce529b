//! The cost of invalidating 100 entries by their tag, beside a scan for the same keys.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin tags
//! ```

use std::time::Instant;

use secondhand::Cache;
use secondhand_benches::stats::median;

const TAGGED_ALIKE: u64 = 100;
const RUNS: u64 = 21;

fn microseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e6
}

fn main() {
    println!(
        "| Entries | `invalidate_tag` | `invalidate_keys` | An insert, with a tag | Without |"
    );
    println!("| --: | --: | --: | --: | --: |");
    for entries in [100_000, 1_000_000] {
        let tags = entries / TAGGED_ALIKE;
        let cache = Cache::builder().tags(move |key: &u64, _| [key % tags]).build();
        let fill = |mut cache: &Cache<u64, u64>| {
            microseconds(|| cache.extend((0..entries).map(|key| (key, key))))
        };
        let [with, without] =
            [&cache, &Cache::unbounded()].map(|cache| fill(cache) / entries as f64);
        let by_tag = median(
            (0..RUNS).map(|tag| microseconds(|| assert_eq!(cache.invalidate_tag(tag), 100))),
        );
        let by_scan = median(
            (RUNS..2 * RUNS)
                .map(|tag| microseconds(|| cache.invalidate_keys(|key| key % tags == tag))),
        );
        println!(
            "| {entries} | {by_tag:.0} µs | {by_scan:.0} µs | {with:.2} µs | {without:.2} µs |"
        );
    }
}
