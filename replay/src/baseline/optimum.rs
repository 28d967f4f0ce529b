//! The most hits that any policy could get, knowing the future and free to admit nothing.
//!
//! A hit needs its key to be held from the previous request for it: a reuse interval. With equal
//! weights, Belady's algorithm picks the most intervals that fit. With unequal weights that choice
//! is NP-hard, so it is relaxed: the capacity need only hold on average over the trace, and the
//! intervals that cost the least weight times length are taken first. That bound is known as
//! PFOO-L. Expiry only takes hits away, so under it each of the two is an upper bound.

use std::collections::BinaryHeap;
use std::time::Duration;

use super::lru::lru_hits;
use crate::workload::Workload;

const NEVER: u32 = u32::MAX;

pub struct Optimum {
    method: Method,
    requests: usize,
    /// With expiry, the hits of a cache that has no limit.
    ceiling: Option<u64>,
}

enum Method {
    Belady {
        weight: u64,
        /// For each request, the index of the next for its key, or `NEVER`.
        next_use: Vec<u32>,
    },
    /// The intervals, cheapest first.
    Relaxed(Vec<Interval>),
}

#[derive(Clone, Copy)]
struct Interval {
    weight: u64,
    length: u32,
}

impl Interval {
    fn cost(self) -> u128 {
        u128::from(self.weight) * u128::from(self.length)
    }
}

impl Optimum {
    pub fn new(workload: &Workload, ttl: Option<Duration>) -> Self {
        let next_use = next_uses(workload, ttl);
        let weight = workload.requests[0].weight;
        let method = if workload.requests.iter().all(|request| request.weight == weight) {
            Method::Belady { weight, next_use }
        } else {
            Method::Relaxed(intervals(workload, &next_use))
        };
        let ceiling = ttl.map(|_| lru_hits(workload, u64::MAX, ttl));
        Self { method, requests: workload.requests.len(), ceiling }
    }

    /// Whether some policy reaches [`hits`](Self::hits). Otherwise it is only an upper bound.
    pub fn is_exact(&self) -> bool {
        matches!(self.method, Method::Belady { .. }) && self.ceiling.is_none()
    }

    pub fn hits(&self, capacity: u64) -> u64 {
        let hits = match &self.method {
            Method::Belady { weight, next_use } => belady(next_use, capacity / weight),
            Method::Relaxed(intervals) => {
                let budget = u128::from(capacity) * self.requests as u128;
                (intervals.iter().filter(|interval| interval.weight <= capacity))
                    .scan(budget, |left, interval| {
                        left.checked_sub(interval.cost()).map(|rest| *left = rest)
                    })
                    .count() as u64
            }
        };
        hits.min(self.ceiling.unwrap_or(u64::MAX))
    }
}

/// A reuse that comes a whole `ttl` later cannot hit, and does not count.
fn next_uses(workload: &Workload, ttl: Option<Duration>) -> Vec<u32> {
    let mut upcoming = vec![NEVER; workload.distinct_keys];
    let mut next_use = vec![NEVER; workload.requests.len()];
    for (index, request) in workload.requests.iter().enumerate().rev() {
        let next = std::mem::replace(&mut upcoming[request.key as usize], index as u32);
        let gap = || Duration::from_nanos(workload.times[next as usize] - workload.times[index]);
        if next != NEVER && ttl.is_none_or(|ttl| gap() < ttl) {
            next_use[index] = next;
        }
    }
    next_use
}

fn intervals(workload: &Workload, next_use: &[u32]) -> Vec<Interval> {
    // An entry keeps the weight that it was inserted with, which may be any that its key has had.
    let mut lightest = vec![u64::MAX; workload.distinct_keys];
    let mut intervals = Vec::new();
    for (index, (request, &next)) in workload.requests.iter().zip(next_use).enumerate() {
        let weight = &mut lightest[request.key as usize];
        *weight = request.weight.min(*weight);
        if next != NEVER {
            intervals.push(Interval { weight: *weight, length: next - index as u32 });
        }
    }
    intervals.sort_unstable_by_key(|interval| interval.cost());
    intervals
}

/// Keeps the `slots` entries that are needed soonest. An entry is named by its next use.
fn belady(next_use: &[u32], slots: u64) -> u64 {
    let mut will_hit = vec![false; next_use.len()];
    // Uses that have passed sink below every live one, and are cleared out in batches.
    let mut heap = BinaryHeap::<u32>::new();
    let (mut held, mut hits) = (0, 0);
    for (index, &next) in next_use.iter().enumerate() {
        if will_hit[index] {
            hits += 1;
            held -= 1;
        }
        if next == NEVER {
            continue;
        }
        if held < slots {
            held += 1;
            heap.push(next);
            will_hit[next as usize] = true;
        } else if let Some(mut furthest) = heap.peek_mut().filter(|furthest| **furthest > next) {
            will_hit[*furthest as usize] = false;
            will_hit[next as usize] = true;
            *furthest = next;
        }
        if heap.len() as u64 > 2 * held + 64 {
            heap.retain(|&used_at| used_at as usize > index);
        }
    }
    hits
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::workload::Request;

    /// Tries every choice of what to keep. `held` has each entry and the index that inserted it.
    fn best(
        requests: &[Request],
        at: usize,
        held: &[(Request, usize)],
        capacity: u64,
        ttl: usize,
    ) -> u64 {
        let Some(&request) = requests.get(at) else { return 0 };
        let mut held: Vec<_> = held.iter().copied().filter(|(_, born)| at - born < ttl).collect();
        let is_hit = held.iter().any(|(entry, _)| entry.key == request.key);
        if !is_hit {
            held.push((request, at));
        }
        let futures = (0..1 << held.len()).filter_map(|mask: u32| {
            let kept: Vec<_> =
                (0..held.len()).filter(|i| mask >> i & 1 == 1).map(|i| held[i]).collect();
            let fits = kept.iter().map(|(entry, _)| entry.weight).sum::<u64>() <= capacity;
            fits.then(|| best(requests, at + 1, &kept, capacity, ttl))
        });
        u64::from(is_hit) + futures.max().unwrap()
    }

    #[test]
    fn it_equals_an_exhaustive_search_when_exact_and_is_never_below_it() {
        let mut rng = SmallRng::seed_from_u64(1);
        for round in 0..240 {
            let (heaviest, ttl) = [(1, None), (3, None), (1, Some(4)), (3, Some(4))][round % 4];
            let workload = Workload::of(
                (0..8).map(|_| (rng.random_range(0..4), rng.random_range(1..=heaviest))),
            );
            let capacity = rng.random_range(0..=3);
            let truth = best(&workload.requests, 0, &[], capacity, ttl.unwrap_or(usize::MAX));
            let ttl = ttl.map(|nanos| Duration::from_nanos(nanos as u64));
            let optimum = Optimum::new(&workload, ttl);

            assert!(lru_hits(&workload, capacity, ttl) <= truth, "round {round}");
            assert!(optimum.hits(capacity) >= truth, "round {round}");
            if round % 4 == 0 {
                assert!(optimum.is_exact() && optimum.hits(capacity) == truth, "round {round}");
            }
        }
    }

    #[test]
    fn on_a_loop_it_keeps_a_fixed_part_where_lru_keeps_nothing_useful() {
        let workload = Workload::of((0..1_000).map(|step| (step % 10, 1)));
        assert_eq!(Optimum::new(&workload, None).hits(4), 4 * 99);
        assert_eq!(lru_hits(&workload, 9, None), 0);
        assert_eq!(lru_hits(&workload, 10, None), 990);
    }
}
