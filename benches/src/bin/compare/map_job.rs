//! The timed loops of the workloads that only `Map` and DashMap can run.

use std::hint::black_box;

use secondhand_benches::subject::Hasher;

use crate::job::{Job, Reads};
use crate::workload::{Inputs, Workload};

/// The entries of the map that `iterate` sums.
const ITERATED_ENTRIES: u64 = 5_000;
/// The entries that `create` puts in each map.
const CREATED_ENTRIES: u64 = 8;

/// The two types have the same methods, but share no trait.
macro_rules! map_job {
    ($name:ident, $map:ident) => {
        pub fn $name(inputs: &Inputs) -> Box<Job<'_>> {
            let numbers =
                |keys: u64| $map::<u64, u64, Hasher>::from_iter((0..keys).map(|key| (key, key)));
            match inputs.workload {
                Workload::ReadText => {
                    let map = $map::<String, u64, Hasher>::from_iter(
                        inputs.strings.iter().cloned().zip(0..),
                    );
                    Box::new(move |batch| {
                        let get =
                            |key: &u64| map.get(&inputs.strings[*key as usize]).map(|value| *value);
                        Reads::of(inputs.drawn_keys(batch), get)
                    })
                }
                Workload::Count => {
                    let map = numbers(0);
                    Box::new(move |batch| {
                        inputs
                            .drawn_keys(batch)
                            .iter()
                            .for_each(|key| *map.entry(*key).or_insert(0) += 1);
                        Reads::default()
                    })
                }
                Workload::ComeAndGo => {
                    let map = numbers(0);
                    Box::new(move |batch| {
                        let mut removals = Reads::default();
                        for key in inputs.new_keys(batch) {
                            map.insert(key, key);
                            inputs
                                .key_to_remove(key)
                                .map(|earlier| removals.count(map.remove(&earlier)));
                        }
                        removals
                    })
                }
                Workload::Iterate => {
                    let map = numbers(ITERATED_ENTRIES);
                    Box::new(move |batch| {
                        // One pass is longer than any batch should be, so it counts as the shortest.
                        for _ in 0..batch.len / crate::job::MIN_BATCH {
                            black_box(map.iter().map(|entry| *entry).sum::<u64>());
                        }
                        Reads::default()
                    })
                }
                Workload::Create => Box::new(move |batch| {
                    (0..batch.len).for_each(|_| drop(black_box(numbers(CREATED_ENTRIES))));
                    Reads::default()
                }),
                _ => unreachable!("other subjects run this workload too"),
            }
        }
    };
}

use secondhand::Map;
map_job!(secondhand, Map);

#[cfg(feature = "all-peers")]
use dashmap::DashMap;
#[cfg(feature = "all-peers")]
map_job!(dash_map, DashMap);
