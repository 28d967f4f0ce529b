//! Each key is linearizable, in slots and in spills.

use crate::harness::Hashing::{Colliding, Spread};
use crate::harness::*;

/// One bucket that does not grow, with these keys in it. Its third key goes in the spill.
fn one_bucket(keys: impl IntoIterator<Item = u8>) -> Small {
    holding(builder(Colliding).initial_capacity(8), keys)
}

fn two_inserts_of_one_key_leave_one_entry(cache: &Small) {
    let others = cache.len();
    let results =
        race(cache, |cache| cache.insert_if_absent(9, 1), |cache| cache.insert_if_absent(9, 2));
    let winner = match results {
        (Inserted::New, Inserted::Present) => 1,
        (Inserted::Present, Inserted::New) => 2,
        results => panic!("{results:?}"),
    };
    assert_eq!((cache.peek(&9), cache.len()), (Some(winner), others + 1));
}

#[test]
fn two_inserts_of_one_key_into_slots() {
    model(|| two_inserts_of_one_key_leave_one_entry(&one_bucket([])));
}

#[test]
fn two_inserts_of_one_key_into_a_slot_and_the_spill() {
    model(|| two_inserts_of_one_key_leave_one_entry(&one_bucket([1])));
}

#[test]
fn two_inserts_of_one_key_into_the_spill() {
    model(|| two_inserts_of_one_key_leave_one_entry(&one_bucket([1, 2])));
}

#[test]
fn an_insert_into_the_spill_against_one_into_a_slot_that_comes_free() {
    model(|| {
        let cache = one_bucket([1, 2]);
        let free_and_insert = |cache: &Small| (cache.invalidate(&1), cache.insert(9, 2)).1;
        let results = race(&cache, |cache| cache.insert(9, 1), free_and_insert);
        let last = match results {
            (Inserted::New, Inserted::Replaced) => 2,
            (Inserted::Replaced, Inserted::New) => 1,
            results => panic!("{results:?}"),
        };
        assert_eq!(contents(&cache), [(2, 2), (9, last)]);
    });
}

#[test]
fn an_insert_into_the_spill_against_the_filter_being_cleared() {
    model(|| {
        let cache = one_bucket([1, 2, 3]);
        race(&cache, |cache| cache.insert(9, 9), |cache| assert!(cache.invalidate(&3)));
        assert_eq!((cache.peek(&9), cache.peek(&3)), (Some(9), None));
    });
}

#[test]
fn insert_against_remove() {
    model(|| {
        let cache = holding(builder(Spread), [1]);
        match race(&cache, |cache| cache.insert(1, 2), |cache| cache.remove(&1)) {
            (Inserted::Replaced, Some(2)) => assert_eq!(contents(&cache), []),
            (Inserted::New, Some(1)) => assert_eq!(contents(&cache), [(1, 2)]),
            results => panic!("{results:?}"),
        }
    });
}

#[test]
fn a_slot_reused_under_a_stalled_remove() {
    model(|| {
        let cache = one_bucket([1]);
        let reuse = |cache: &Small| (cache.invalidate(&1), cache.insert(2, 2)).0;
        let (ours, theirs) = race(&cache, |cache| cache.invalidate(&1), reuse);
        assert_ne!(ours, theirs);
        assert_eq!((cache.peek(&2), cache.len()), (Some(2), 1));
    });
}

#[test]
fn a_slot_reused_under_a_stalled_read() {
    model(|| {
        let cache = one_bucket([1]);
        let (read, _) =
            race(&cache, |cache| cache.get(&1), |cache| (cache.invalidate(&1), cache.insert(2, 2)));
        assert!(matches!(read, None | Some(1)));
    });
}

#[test]
fn compute_against_compute() {
    model(|| {
        let cache = builder(Spread).build();
        let add = |cache: &Small| {
            cache.compute(1, |count| Op::Insert(count.map_or(1, |count| count + 1)))
        };
        race(&cache, add, add);
        assert_eq!(contents(&cache), [(1, 2)]);
    });
}

#[test]
fn clear_against_insert() {
    model_with(2, || {
        let cache = holding(builder(Spread), [1]);
        let (inserted, ()) = race(&cache, |cache| cache.insert(1, 2), Small::clear);
        let left: &[_] = if inserted == Inserted::New { &[(1, 2)] } else { &[] };
        assert_eq!(contents(&cache), left);
    });
}

#[test]
fn a_failed_veto_sees_the_node_that_beat_it() {
    model_with(2, || {
        let cache = one_bucket([]);
        race(&cache, |cache| (cache.insert(1, 1), cache.insert(1, 2)), |cache| cache.insert(9, 9));
        assert_eq!(contents(&cache), [(1, 2), (9, 9)]);
    });
}
