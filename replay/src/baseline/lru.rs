//! An exact LRU cache.

use std::collections::VecDeque;
use std::time::Duration;

use hashlink::LruCache;

use crate::workload::{Request, Workload};

/// The hits of an LRU cache that drops each entry at the moment it expires.
pub fn lru_hits(workload: &Workload, capacity: u64, ttl: Option<Duration>) -> u64 {
    let requests = &workload.requests;
    // For each key that is held, the index of the request that inserted it.
    let mut held = LruCache::<u32, usize>::new_unbounded();
    // With expiry, the requests that inserted, oldest first.
    let mut insertions = VecDeque::<usize>::new();
    let mut room = capacity;
    let mut hits = 0;

    for (index, &Request { key, weight }) in requests.iter().enumerate() {
        while let (Some(ttl), Some(&oldest)) = (ttl, insertions.front())
            && Duration::from_nanos(workload.times[index] - workload.times[oldest]) >= ttl
        {
            insertions.pop_front();
            if held.peek(&requests[oldest].key) == Some(&oldest) {
                held.remove(&requests[oldest].key);
                room += requests[oldest].weight;
            }
        }
        if held.get(&key).is_some() {
            hits += 1;
        } else if weight <= capacity {
            while room < weight {
                let (_, victim) = held.remove_lru().expect("an empty cache has room");
                room += requests[victim].weight;
            }
            held.insert(key, index);
            room -= weight;
            if ttl.is_some() {
                insertions.push_back(index);
            }
        }
    }
    hits
}
