//! Each of DashMap's features turns on what it does there.

use arbitrary::{Arbitrary, Unstructured};
use rayon::prelude::*;
use secondhand_dashmap::{DashMap, DashSet};
use typesize::TypeSize;

#[test]
fn arbitrary_makes_the_entries_that_it_makes_for_a_hash_map() {
    let bytes = [1, 2, 3, 1, 4, 5, 1, 2, 6, 0];
    let ours = DashMap::<u8, u8>::arbitrary(&mut Unstructured::new(&bytes)).unwrap();
    let standard =
        std::collections::HashMap::<u8, u8>::arbitrary(&mut Unstructured::new(&bytes)).unwrap();
    assert_eq!((ours.into_iter().collect(), 2), (standard.clone(), standard.len()));
}

#[test]
fn rayon_and_serde_work() {
    let map: DashMap<u8, u32> = (0..100).into_par_iter().map(|key| (key, 2)).collect();
    let copy: DashMap<u8, u32> =
        serde_json::from_str(&serde_json::to_string(&map).unwrap()).unwrap();
    assert_eq!(copy.par_iter().map(|entry| *entry).sum::<u32>(), 200);
}

#[test]
fn typesize_counts_the_entries_and_what_they_own() {
    let (map, set) = (DashMap::<u64, Vec<u8>>::new(), DashSet::<u64>::new());
    for key in 0..100 {
        map.insert(key, vec![0; 1_000]);
        set.insert(key);
    }
    assert!((100 * 1_032..100 * 1_200).contains(&map.extra_size()), "{}", map.extra_size());
    assert!((100 * 8..100 * 200).contains(&set.extra_size()), "{}", set.extra_size());
}
