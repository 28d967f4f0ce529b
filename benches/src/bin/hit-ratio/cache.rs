//! The caches whose hit ratios are measured, each with its weights.

use std::sync::Mutex;

use lru::LruCache;
use quick_cache::sync::DefaultLifecycle;
use secondhand::{Options, Policy};
use secondhand_benches::subject::Hasher;

use secondhand_benches::trace::{Request, Trace};

/// Gets a key, inserts it on a miss, and says whether it hit.
pub type Serve<'a> = dyn Fn(Request) -> bool + Sync + 'a;

#[derive(Clone, Copy)]
pub enum Kind {
    Ours(Policy),
    Lru,
    QuickCache,
    #[cfg(feature = "all-peers")]
    Moka,
}

impl Kind {
    pub fn build(self, trace: &Trace, capacity: u64) -> Box<Serve<'static>> {
        match self {
            Self::Ours(policy) => ours(policy, capacity),
            Self::Lru => lru(capacity),
            Self::QuickCache => quick_cache(trace, capacity),
            #[cfg(feature = "all-peers")]
            Self::Moka => moka(trace, capacity),
        }
    }
}

fn ours(policy: Policy, capacity: u64) -> Box<Serve<'static>> {
    let cache: secondhand::Cache<u64, (), _> = secondhand::Cache::builder()
        .max_capacity(capacity)
        .policy(policy)
        .hasher(Hasher::default())
        .build();
    Box::new(move |Request { key, weight }| {
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            cache.insert_with(key, (), Options::new().weight(weight.into()));
        }
        is_hit
    })
}

/// lru counts entries only, so the weights are summed here.
fn lru(capacity: u64) -> Box<Serve<'static>> {
    let state = Mutex::new((LruCache::unbounded_with_hasher(Hasher::default()), 0));
    Box::new(move |Request { key, weight }| {
        let (cache, total) = &mut *state.lock().expect("not poisoned");
        let (is_hit, weight) = (cache.get(&key).is_some(), u64::from(weight));
        if !is_hit && weight <= capacity {
            cache.put(key, weight);
            *total += weight;
            while *total > capacity {
                *total -= cache.pop_lru().expect("weight implies an entry").1;
            }
        }
        is_hit
    })
}

#[derive(Clone)]
struct ValueIsWeight;

impl quick_cache::Weighter<u64, u32> for ValueIsWeight {
    fn weight(&self, _key: &u64, weight: &u32) -> u64 {
        u64::from(*weight)
    }
}

fn quick_cache(trace: &Trace, capacity: u64) -> Box<Serve<'static>> {
    let mean_weight = trace.footprint / trace.distinct_keys;
    let cache = quick_cache::sync::Cache::with(
        (capacity / mean_weight).max(1) as usize,
        capacity,
        ValueIsWeight,
        Hasher::default(),
        DefaultLifecycle::default(),
    );
    Box::new(move |Request { key, weight }| {
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            cache.insert(key, weight);
        }
        is_hit
    })
}

/// moka evicts late, and would be scored on more than its capacity without regular upkeep.
#[cfg(feature = "all-peers")]
fn moka(trace: &Trace, capacity: u64) -> Box<Serve<'static>> {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    const UPKEEP_INTERVAL: u64 = 64;

    let mut builder = moka::sync::Cache::builder().max_capacity(capacity);
    if trace.is_weighted {
        builder = builder.weigher(|_key, weight: &u32| *weight);
    }
    let cache = builder.build_with_hasher(Hasher::default());
    let served = AtomicU64::new(1);
    Box::new(move |Request { key, weight }| {
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            cache.insert(key, weight);
        }
        if served.fetch_add(1, Relaxed).is_multiple_of(UPKEEP_INTERVAL) {
            cache.run_pending_tasks();
        }
        is_hit
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weighted_lru_evicts_the_oldest_until_the_newcomer_fits() {
        let serve = lru(10);
        let requests = [(1, 4), (2, 4), (1, 4), (3, 6), (4, 11), (1, 4), (2, 4)];
        let hits = requests.map(|(key, weight)| serve(Request { key, weight }));
        assert_eq!(hits, [false, false, true, false, false, true, false]);
    }
}
