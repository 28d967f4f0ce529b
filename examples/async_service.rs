//! An async service in front of a slow source: one load for many requests, and refresh so that
//! popular keys never make a request wait again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use secondhand::{Cache, Refresh, Refreshed};
use tokio::task::JoinSet;

/// Stands for a database.
#[derive(Default)]
struct Source {
    queries: AtomicU64,
}

impl Source {
    async fn price(&self, item: &str) -> std::io::Result<u64> {
        let version = self.queries.fetch_add(1, Relaxed);
        tokio::time::sleep(Duration::from_millis(100)).await;
        Ok(100 * item.len() as u64 + version)
    }
}

#[derive(Clone)]
struct Service {
    source: Arc<Source>,
    prices: Cache<String, u64>,
}

impl Service {
    fn new(source: Arc<Source>) -> Self {
        let (runtime, refresher) = (tokio::runtime::Handle::current(), Arc::clone(&source));
        let refresh = Refresh::after_async(
            Duration::from_millis(300),
            move |task| drop(runtime.spawn(task)),
            move |item: String, _old| {
                let source = Arc::clone(&refresher);
                async move { source.price(&item).await.map_or(Refreshed::Failed, Refreshed::Value) }
            },
        );
        let prices = Cache::builder()
            .max_capacity(10_000)
            .time_to_live(Duration::from_secs(1))
            .refresh(refresh.min_hits(2))
            .record_stats()
            .build();
        Self { source, prices }
    }

    async fn price(&self, item: &str) -> Result<u64, Arc<std::io::Error>> {
        self.prices.try_get_or_insert_with_async(item, self.source.price(item)).await
    }
}

#[tokio::main]
async fn main() -> Result<(), Arc<std::io::Error>> {
    let service = Service::new(Arc::default());
    for wave in 1..=6 {
        let started = Instant::now();
        let requests = ["tea", "coffee", "cocoa"].into_iter().cycle().take(1_000).map(|item| {
            let service = service.clone();
            async move { service.price(item).await }
        });
        let prices: Result<Vec<_>, _> =
            JoinSet::from_iter(requests).join_all().await.into_iter().collect();
        let stats = service.prices.stats();
        println!(
            "wave {wave}: {} requests in {:>3} ms; so far {} loads and {} refreshes",
            prices?.len(),
            started.elapsed().as_millis(),
            stats.loads,
            stats.refreshes,
        );
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    Ok(())
}
