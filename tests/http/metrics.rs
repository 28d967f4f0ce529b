//! What the layer reports through the `metrics` crate.

use metrics_util::debugging::{DebugValue, DebuggingRecorder};

use crate::site::Site;

#[tokio::test]
async fn each_kind_of_answer_and_the_stored_bytes_are_reported() {
    let recorder = DebuggingRecorder::new();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let mut site = Site::with(|layer| layer.name("shop")).await;
    for line in ["GET /a", "GET /b", "GET /c", "PUT /c"] {
        site.miss(line, &[], 200, &[], "body").await;
    }
    site.advance(15);
    site.hit("GET /a", &[("cache-control", "max-stale")]).await;

    let mut reported = Vec::new();
    for (key, .., value) in recorder.snapshotter().snapshot().into_vec() {
        assert!(
            key.key().labels().map(|label| (label.key(), label.value())).eq([("cache", "shop")])
        );
        let value = match value {
            DebugValue::Counter(count) => count,
            DebugValue::Gauge(level) => level.0 as u64,
            DebugValue::Histogram(_) => panic!("there is no histogram"),
        };
        reported.push(format!(
            "{} {value}",
            key.key().name().strip_prefix("secondhand_http_").unwrap()
        ));
    }
    reported.sort();
    let bytes = format!("bytes {}", site.layer.stats().bytes);
    let counts = [
        "collapsed_total 0",
        "hits_total 1",
        "misses_total 3",
        "revalidations_total 0",
        "stale_answers_total 1",
    ];
    assert_eq!(reported, [&["bypasses_total 1", &bytes][..], &counts].concat());
}
