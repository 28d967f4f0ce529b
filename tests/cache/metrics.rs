//! Statistics, through the `metrics` crate.

use std::collections::BTreeMap;

use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use secondhand::Cache;

use crate::support::eventually;

#[test]
fn a_named_cache_reports_with_no_call_and_leaves_the_gauges_when_dropped() {
    let recorder = DebuggingRecorder::new();
    let name = "odd \"name\"\n";
    let build = || Cache::builder().max_capacity(2).name(name).record_stats().build();
    let cache = metrics::with_local_recorder(&recorder, build);

    // Each snapshot takes what has been added since the last.
    let mut totals = BTreeMap::<String, f64>::new();
    let mut has = |expected: &[(&str, f64)]| {
        for (key, _, _, value) in recorder.snapshotter().snapshot().into_vec() {
            let labels = Vec::from_iter(key.key().labels().map(|label| label.value()));
            assert_eq!(labels[0], name);
            *totals.entry([&[key.key().name()], &labels[1..]].concat().join(" ")).or_default() +=
                match value {
                    DebugValue::Counter(count) => count as f64,
                    DebugValue::Gauge(level) => level.0,
                    DebugValue::Histogram(_) => unreachable!(),
                };
        }
        expected.iter().all(|(metric, value)| totals[&format!("secondhand_{metric}")] == *value)
    };
    (0..3).for_each(|key| _ = cache.get_or_insert_with(&key, || key));
    let expected = [
        ("loads_total", 3.0),
        ("misses_total", 3.0),
        ("removals_total evicted", 1.0),
        ("entries", 2.0),
    ];
    eventually("the loads are reported", || has(&expected));
    cache.get(&2);
    eventually("a read alone is reported", || has(&[("hits_total", 1.0)]));
    cache.get(&2);
    drop::<Cache<u8, u8>>(cache);
    assert!(has(&[("hits_total", 2.0), ("entries", 0.0), ("weight", 0.0)]));
}
