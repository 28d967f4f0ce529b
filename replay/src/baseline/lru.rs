//! An exact LRU cache, as a linked list threaded through an array that the key indexes.

use std::collections::VecDeque;
use std::time::Duration;

use crate::workload::{Request, Workload};

/// The hits of an LRU cache that drops each entry at the moment it expires.
pub fn lru_hits(workload: &Workload, capacity: u64, ttl: Option<Duration>) -> u64 {
    let mut list = List::new(workload.distinct_keys);
    let ttl = ttl.map(|ttl| ttl.as_nanos() as u64);
    // The requests that inserted, oldest first, and for each key the latest of them.
    let mut insertions = VecDeque::<u32>::new();
    let mut inserted_by = vec![0; if ttl.is_some() { workload.distinct_keys } else { 0 }];
    let mut hits = 0;

    for (index, &Request { key, weight }) in workload.requests.iter().enumerate() {
        while let (Some(ttl), Some(&oldest)) = (ttl, insertions.front())
            && workload.times[index] - workload.times[oldest as usize] >= ttl
        {
            insertions.pop_front();
            let expired = workload.requests[oldest as usize].key;
            if inserted_by[expired as usize] == oldest {
                list.remove(expired);
            }
        }
        if let Some(held) = list.remove(key) {
            hits += 1;
            list.push(key, held);
        } else if weight <= capacity {
            while list.weight > capacity - weight {
                list.remove(list.least_recent());
            }
            list.push(key, weight);
            if ttl.is_some() {
                insertions.push_back(index as u32);
                inserted_by[key as usize] = index as u32;
            }
        }
    }
    hits
}

/// A circular list. The node after the last key's is the sentinel.
struct List {
    nodes: Vec<Node>,
    sentinel: u32,
    weight: u64,
}

#[derive(Clone, Copy)]
struct Node {
    older: u32,
    newer: u32,
    /// 0 if the key is not in the list.
    weight: u64,
}

impl List {
    fn new(keys: usize) -> Self {
        let sentinel = keys as u32;
        let unlinked = Node { older: sentinel, newer: sentinel, weight: 0 };
        Self { nodes: vec![unlinked; keys + 1], sentinel, weight: 0 }
    }

    fn least_recent(&self) -> u32 {
        self.nodes[self.sentinel as usize].newer
    }

    fn push(&mut self, key: u32, weight: u64) {
        let older = std::mem::replace(&mut self.nodes[self.sentinel as usize].older, key);
        self.nodes[older as usize].newer = key;
        self.nodes[key as usize] = Node { older, newer: self.sentinel, weight };
        self.weight += weight;
    }

    /// Unlinks `key`, and returns its weight if it was in the list.
    fn remove(&mut self, key: u32) -> Option<u64> {
        let Node { older, newer, weight } = self.nodes[key as usize];
        if weight == 0 {
            return None;
        }
        self.nodes[older as usize].newer = newer;
        self.nodes[newer as usize].older = older;
        self.nodes[key as usize].weight = 0;
        self.weight -= weight;
        Some(weight)
    }
}
