//! The peers that are always built: the one to beat, and the one that everybody knows.

use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use lru::LruCache;
use quick_cache::UnitWeighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

use super::{Counted, Data, Hasher, Subject};

/// quick_cache's concurrent cache.
pub struct QuickCache<K, V>(Cache<K, V, UnitWeighter, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for QuickCache<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(Cache::with(
            capacity,
            capacity as u64,
            UnitWeighter,
            Hasher::default(),
            DefaultLifecycle::default(),
        ))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    #[inline(always)]
    fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        let Ok(value) =
            self.0.get_or_insert_with(key, || Ok::<_, std::convert::Infallible>(load()));
        value
    }

    #[inline(always)]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline(always)]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key).map(|(_, value)| value)
    }
}

impl<K: Data, V: Data> Counted for QuickCache<K, V> {
    fn entries(&self) -> usize {
        self.0.len()
    }
}

/// lru behind std's mutex.
pub struct LockedLru<K, V>(Mutex<LruCache<K, V, Hasher>>);

impl<K: Data, V: Data> Subject<K, V> for LockedLru<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        let capacity = NonZeroUsize::new(capacity).expect("lru needs room for an entry");
        Self(Mutex::new(LruCache::with_hasher(capacity, Hasher::default())))
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.0.lock().expect("not poisoned").get(key).cloned()
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        // Named, so that the old value is dropped after the lock is released.
        let _old = self.0.lock().expect("not poisoned").push(key, value);
    }

    #[inline]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.lock().expect("not poisoned").pop(key)
    }
}

/// quick_cache with expiry as its users add it: a deadline beside each value, which is checked after each `get`. An
/// entry lives for `MILLIS` milliseconds.
pub struct QuickCacheWithDeadlines<K, V, const MILLIS: u64>(QuickCache<K, (V, Instant)>);

impl<K: Data, V: Data, const MILLIS: u64> Subject<K, V> for QuickCacheWithDeadlines<K, V, MILLIS> {
    fn with_capacity(capacity: usize) -> Self {
        Self(QuickCache::with_capacity(capacity))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).filter(|(_, deadline)| Instant::now() < *deadline).map(|(value, _)| value)
    }

    #[inline(always)]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, (value, Instant::now() + Duration::from_millis(MILLIS)));
    }

    #[inline(always)]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key).map(|(value, _)| value)
    }
}
