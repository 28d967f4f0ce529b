//! secondhand, in each configuration that is measured.

use std::time::Duration;

use secondhand::{Cache, Map, Policy, Sweeper};

use super::{Counted, Data, Hasher, Subject};

/// Longer than any run, so that reads pay for the deadline and never miss by it.
const TIME_TO_LIVE: Duration = Duration::from_secs(3_600);

/// secondhand with its defaults.
pub struct Secondhand<K, V>(pub Cache<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for Secondhand<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(Cache::builder().max_capacity(capacity as u64).hasher(Hasher::default()).build())
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    #[inline]
    fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        self.0.get_or_insert_with(key, load)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    fn settle(&self) {
        self.0.run_pending_tasks();
    }
}

impl<K: Data, V: Data> Counted for Secondhand<K, V> {
    fn entries(&self) -> usize {
        self.0.len()
    }
}

/// secondhand with [`Policy::Clock`].
pub struct PlainClock<K, V>(Cache<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for PlainClock<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(
            Cache::builder()
                .max_capacity(capacity as u64)
                .policy(Policy::Clock)
                .hasher(Hasher::default())
                .build(),
        )
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    fn settle(&self) {
        self.0.run_pending_tasks();
    }
}

/// secondhand with a time to live.
pub struct Expiring<K, V>(Cache<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for Expiring<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(
            Cache::builder()
                .max_capacity(capacity as u64)
                .time_to_live(TIME_TO_LIVE)
                .hasher(Hasher::default())
                .build(),
        )
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    fn settle(&self) {
        self.0.run_pending_tasks();
    }
}

/// secondhand with [`Sweeper::Manual`], so that its callers do all the maintenance.
pub struct ManualSweeper<K, V>(Cache<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for ManualSweeper<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(
            Cache::builder()
                .max_capacity(capacity as u64)
                .sweeper(Sweeper::Manual)
                .hasher(Hasher::default())
                .build(),
        )
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    #[inline]
    fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        self.0.get_or_insert_with(key, load)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    fn settle(&self) {
        self.0.run_pending_tasks();
    }
}

/// secondhand's drop-in for DashMap.
pub struct LockingMap<K, V>(Map<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for LockingMap<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(Map::with_capacity_and_hasher(capacity, Hasher::default()))
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).map(|value| value.clone())
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key).map(|(_, value)| value)
    }
}
