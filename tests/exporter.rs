//! An exporter that is installed late, and that forgets idle metrics. It is global, so this is a program of its own.

use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use http::{Request, Response};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_util::registry::{AtomicStorage, Registry};
use secondhand::Cache;
use secondhand::http::CacheLayer;
use tower::{Layer, ServiceExt, service_fn};

static REGISTRY: LazyLock<Registry<Key, AtomicStorage>> = LazyLock::new(Registry::atomic);

struct Exporter;

impl Recorder for Exporter {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        REGISTRY.get_or_create_counter(key, |counter| counter.clone().into())
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        REGISTRY.get_or_create_gauge(key, |gauge| gauge.clone().into())
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[test]
fn caches_and_layers_report_to_an_exporter_that_comes_later_or_has_forgotten_them() {
    let build = || Cache::<u32, u32>::builder().name("users").record_stats().build();
    let early = build();
    early.insert(0, 0);
    early.run_pending_tasks();
    let layer = CacheLayer::new(1 << 20, std::time::Duration::from_secs(600)).name("users");
    let service = layer.layer(service_fn(async |_| Ok::<_, ()>(Response::new(String::new()))));

    metrics::set_global_recorder(Exporter).unwrap();
    let caches = [early, build()];
    for round in 1..=2 {
        for cache in &caches {
            cache.get_or_insert_with(&round, || 0);
            cache.run_pending_tasks();
        }
        let request = Request::get(format!("/{round}")).body(String::new()).unwrap();
        pollster::block_on(service.clone().oneshot(request)).unwrap();

        let key = |name: &'static str| Key::from_parts(name, &[("cache", "users")]);
        let count = |name| REGISTRY.get_counter(&key(name)).unwrap().load(Relaxed);
        let level = |name| f64::from_bits(REGISTRY.get_gauge(&key(name)).unwrap().load(Relaxed));
        assert_eq!(["secondhand_loads_total", "secondhand_http_misses_total"].map(count), [2, 1]);
        assert_eq!(level("secondhand_entries"), f64::from(1 + 2 * round));
        assert_eq!(level("secondhand_http_bytes"), layer.stats().bytes as f64);
        REGISTRY.clear();
    }
}
