//! The peers behind the `all-peers` feature.

use super::{Counted, Data, Hasher, Subject};

/// moka's synchronous cache.
pub struct Moka<K, V>(moka::sync::Cache<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for Moka<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        let builder = moka::sync::Cache::builder().max_capacity(capacity as u64);
        Self(builder.build_with_hasher(Hasher::default()))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    #[inline(always)]
    fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
        self.0.get_with_by_ref(key, load)
    }

    #[inline(always)]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline(always)]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    fn settle(&self) {
        self.0.run_pending_tasks();
    }
}

impl<K: Data, V: Data> Counted for Moka<K, V> {
    fn entries(&self) -> usize {
        self.0.entry_count() as usize
    }
}

/// scc's `HashCache`. It rounds its capacity up to a power of two, and evicts within a bucket.
///
/// It starts at full size, so that it evicts as little as it can. Reads use `get_sync`, since
/// `read_sync` does not count as a use.
pub struct Scc<K, V>(scc::HashCache<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for Scc<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(scc::HashCache::with_capacity_and_hasher(capacity, capacity, Hasher::default()))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get_sync(key).map(|entry| entry.get().clone())
    }

    #[inline(always)]
    fn insert(&self, key: K, value: V) {
        self.0.entry_sync(key).put_entry(value);
    }

    #[inline(always)]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove_sync(key).map(|(_, value)| value)
    }
}

/// TinyUFO. It takes no hasher, and stores a key's hash in place of the key.
pub struct TinyUfo<K, V>(tinyufo::TinyUfo<K, V>);

impl<K: Data, V: Data> Subject<K, V> for TinyUfo<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(tinyufo::TinyUfo::new(capacity, capacity))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    #[inline(always)]
    fn insert(&self, key: K, value: V) {
        self.0.put(key, value, 1);
    }

    #[inline(always)]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key)
    }
}

/// foyer-memory with S3-FIFO, whose hits, unlike those of its default LRU, move no entry.
pub struct Foyer<K: Data, V: Data>(foyer_memory::Cache<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for Foyer<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(
            foyer_memory::CacheBuilder::new(capacity)
                .with_eviction_config(foyer_memory::S3FifoConfig::default())
                .with_hash_builder(Hasher::default())
                .build(),
        )
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).map(|entry| entry.value().clone())
    }

    #[inline(always)]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline(always)]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key).map(|entry| entry.value().clone())
    }
}

/// DashMap, which never evicts.
pub struct DashMap<K, V>(dashmap::DashMap<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for DashMap<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(dashmap::DashMap::with_capacity_and_hasher(capacity, Hasher::default()))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).map(|entry| entry.value().clone())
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

/// papaya, which never evicts, pinned once for each call.
pub struct Papaya<K, V>(papaya::HashMap<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for Papaya<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(papaya::HashMap::with_capacity_and_hasher(capacity, Hasher::default()))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.pin().get(key).cloned()
    }

    #[inline(always)]
    fn insert(&self, key: K, value: V) {
        self.0.pin().insert(key, value);
    }

    #[inline(always)]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.pin().remove(key).cloned()
    }
}
