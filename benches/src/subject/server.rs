//! The caches of the `server-read` and `server-load` workloads, which are looked up by `&str`.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use quick_cache::sync::DefaultLifecycle;
use quick_cache::{UnitWeighter, Weighter};

use super::Hasher;
use super::ours::LIFETIME;
use crate::keys::{STRING_KEY_BYTES, VALUE_BYTES};

/// A cache from `String` to `Arc<str>`.
pub trait Server: Sync + 'static {
    /// A clone of the value, counted as a use.
    fn get(&self, key: &str) -> Option<Arc<str>>;

    /// The value, which is loaded and stored on a miss. Only a miss allocates a key.
    fn get_or_insert_with(&self, key: &str, load: impl FnOnce() -> Arc<str>) -> Arc<str>;

    /// Stores the value, over any older one.
    fn insert(&self, key: String, value: Arc<str>);

    /// Finishes any work that was put off.
    fn settle(&self) {}
}

/// As [`Server`], for async callers.
pub trait AsyncServer: Sync + 'static {
    /// A clone of the value, counted as a use.
    fn get(&self, key: &str) -> impl Future<Output = Option<Arc<str>>>;

    /// The value, which is loaded and stored on a miss.
    fn get_or_insert_with(
        &self,
        key: &str,
        load: impl Future<Output = Arc<str>>,
    ) -> impl Future<Output = Arc<str>>;

    /// Finishes any work that was put off.
    fn settle(&self) -> impl Future<Output = ()>;
}

type Secondhand = secondhand::Cache<String, Arc<str>, Hasher>;
type QuickCache<W> = quick_cache::sync::Cache<String, Arc<str>, W, Hasher>;
type Expiring = (Arc<str>, Instant);
type WithDeadlines<W> = quick_cache::sync::Cache<String, Expiring, W, Hasher>;

/// secondhand with a time to live and statistics.
pub fn secondhand(entries: usize) -> impl Server + AsyncServer {
    builder(entries as u64).build()
}

/// As [`secondhand()`], with a weigher, a listener, and room for about `entries` entries.
pub fn weighted_secondhand(entries: usize) -> impl Server + AsyncServer {
    builder(weight_of(entries))
        .weigher(|key, value| Bytes.weight(key, value))
        .on_removal(|key, value, cause| _ = black_box((key, value, cause)))
        .build()
}

/// quick_cache with its defaults.
pub fn quick_cache(entries: usize) -> impl Server {
    let lifecycle = DefaultLifecycle::default();
    QuickCache::with(entries, entries as u64, UnitWeighter, Hasher::default(), lifecycle)
}

/// quick_cache with the weigher and the capacity of [`weighted_secondhand`].
pub fn weighted_quick_cache(entries: usize) -> impl Server {
    let lifecycle = DefaultLifecycle::default();
    QuickCache::with(entries, weight_of(entries), Bytes, Hasher::default(), lifecycle)
}

/// As [`quick_cache()`], with a deadline beside each value.
pub fn quick_cache_with_deadlines(entries: usize) -> impl Server {
    let lifecycle = DefaultLifecycle::default();
    WithDeadlines::with(entries, entries as u64, UnitWeighter, Hasher::default(), lifecycle)
}

/// As [`weighted_quick_cache`], with a deadline beside each value.
pub fn weighted_quick_cache_with_deadlines(entries: usize) -> impl Server {
    let lifecycle = DefaultLifecycle::default();
    WithDeadlines::with(entries, weight_of(entries), Bytes, Hasher::default(), lifecycle)
}

fn builder(capacity: u64) -> secondhand::Builder<String, Arc<str>, Hasher> {
    secondhand::Cache::builder()
        .max_capacity(capacity)
        .time_to_live(LIFETIME)
        .record_stats()
        .hasher(Hasher::default())
}

/// The weight of so many entries of the mean size.
pub(super) fn weight_of(entries: usize) -> u64 {
    entries as u64 * (STRING_KEY_BYTES + VALUE_BYTES.start().midpoint(*VALUE_BYTES.end())) as u64
}

/// Weighs an entry by the bytes of its key and its value.
#[derive(Clone)]
struct Bytes;

impl Weighter<String, Arc<str>> for Bytes {
    #[inline(always)]
    fn weight(&self, key: &String, value: &Arc<str>) -> u64 {
        (key.len() + value.len()) as u64
    }
}

impl Weighter<String, Expiring> for Bytes {
    #[inline(always)]
    fn weight(&self, key: &String, (value, _): &Expiring) -> u64 {
        self.weight(key, value)
    }
}

impl Server for Secondhand {
    #[inline(always)]
    fn get(&self, key: &str) -> Option<Arc<str>> {
        Secondhand::get(self, key)
    }

    #[inline(always)]
    fn get_or_insert_with(&self, key: &str, load: impl FnOnce() -> Arc<str>) -> Arc<str> {
        Secondhand::get_or_insert_with(self, key, load)
    }

    #[inline(always)]
    fn insert(&self, key: String, value: Arc<str>) {
        Secondhand::insert(self, key, value);
    }

    fn settle(&self) {
        self.run_pending_tasks();
    }
}

impl AsyncServer for Secondhand {
    #[inline(always)]
    async fn get(&self, key: &str) -> Option<Arc<str>> {
        Secondhand::get(self, key)
    }

    #[inline(always)]
    fn get_or_insert_with(
        &self,
        key: &str,
        load: impl Future<Output = Arc<str>>,
    ) -> impl Future<Output = Arc<str>> {
        self.get_or_insert_with_async(key, load)
    }

    async fn settle(&self) {
        self.run_pending_tasks();
    }
}

impl<W: Weighter<String, Arc<str>> + Clone + Send + Sync + 'static> Server for QuickCache<W> {
    #[inline(always)]
    fn get(&self, key: &str) -> Option<Arc<str>> {
        QuickCache::get(self, key)
    }

    #[inline(always)]
    fn get_or_insert_with(&self, key: &str, load: impl FnOnce() -> Arc<str>) -> Arc<str> {
        let Ok(value) = QuickCache::get_or_insert_with(self, key, || Ok::<_, Infallible>(load()));
        value
    }

    #[inline(always)]
    fn insert(&self, key: String, value: Arc<str>) {
        QuickCache::insert(self, key, value);
    }
}

impl<W: Weighter<String, Expiring> + Clone + Send + Sync + 'static> Server for WithDeadlines<W> {
    #[inline(always)]
    fn get(&self, key: &str) -> Option<Arc<str>> {
        let (value, deadline) = WithDeadlines::get(self, key)?;
        (Instant::now() < deadline).then_some(value)
    }

    #[inline(always)]
    fn get_or_insert_with(&self, key: &str, load: impl FnOnce() -> Arc<str>) -> Arc<str> {
        let mut load = Some(load);
        loop {
            let Ok((value, deadline)) = WithDeadlines::get_or_insert_with(self, key, || {
                let load = load.take().expect("a value that was just loaded is returned");
                Ok::<_, Infallible>((load(), Instant::now() + LIFETIME))
            });
            if load.is_none() || Instant::now() < deadline {
                return value;
            }
            self.remove(key);
        }
    }

    #[inline(always)]
    fn insert(&self, key: String, value: Arc<str>) {
        WithDeadlines::insert(self, key, (value, Instant::now() + LIFETIME));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::{Values, string_key};

    fn assert_fills_by_weight(server: impl Server, capacity: u64) {
        let (keys, values) = (0..10_000, Values::default());
        for key in keys.clone() {
            server.get_or_insert_with(&string_key(key), || values.allocate(key));
        }
        server.settle();
        let weight = |key: String| server.get(&key).map(|value| Bytes.weight(&key, &value));
        let held: u64 = keys.map(string_key).filter_map(weight).sum();
        assert!((capacity * 9 / 10..=capacity).contains(&held), "{held} of {capacity}");
    }

    #[test]
    fn weighted_caches_fill_to_the_same_weight() {
        assert_fills_by_weight(weighted_secondhand(2_000), weight_of(2_000));
        assert_fills_by_weight(weighted_quick_cache(2_000), weight_of(2_000));
        assert_fills_by_weight(weighted_quick_cache_with_deadlines(2_000), weight_of(2_000));
    }
}
