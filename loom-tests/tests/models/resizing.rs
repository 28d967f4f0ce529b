//! Each operation against growth, and against shrinking.

use crate::harness::Hashing::Spread;
use crate::harness::*;

/// Runs `operation` while a third key makes the table double. Keys 1 and 2 are there at first.
fn against_growth<R: Send + 'static>(operation: fn(&Small) -> R) -> (R, Vec<(u8, u8)>) {
    let cache = holding(builder(Spread), [1, 2]);
    let (result, _) = race(&cache, operation, |cache| cache.insert(3, 3));
    (result, contents(&cache))
}

/// Runs `operation` while two buckets merge into one, and the old table is freed. Keys 1 and 2 are
/// there at first, one in each bucket.
fn against_shrinking<R: Send + 'static>(operation: fn(&Small) -> R) -> (R, Vec<(u8, u8)>) {
    let cache = holding(builder(Spread), [1, 2, 3]);
    cache.run_pending_tasks();
    cache.invalidate(&3);
    let (result, ()) = race(&cache, operation, Small::run_pending_tasks);
    (result, contents(&cache))
}

/// How often a scan sees keys 1 and 2.
fn scanned(cache: &Small) -> usize {
    let mut seen = 0;
    cache.retain(|key, _| {
        seen += usize::from(*key < 3);
        true
    });
    seen
}

#[test]
fn a_read_against_growth() {
    model_with(2, || {
        assert_eq!(against_growth(|cache| (cache.get(&1), cache.get(&2))).0, (Some(1), Some(2)))
    });
}

#[test]
fn a_read_against_shrinking() {
    model_with(2, || {
        assert_eq!(against_shrinking(|cache| (cache.get(&1), cache.get(&2))).0, (Some(1), Some(2)))
    });
}

#[test]
fn an_overwrite_against_growth() {
    model_with(2, || {
        let expected = (Inserted::Replaced, vec![(1, 9), (2, 2), (3, 3)]);
        assert_eq!(against_growth(|cache| cache.insert(1, 9)), expected);
    });
}

#[test]
fn an_overwrite_against_shrinking() {
    model_with(2, || {
        assert_eq!(
            against_shrinking(|cache| cache.insert(1, 9)),
            (Inserted::Replaced, vec![(1, 9), (2, 2)])
        )
    });
}

#[test]
fn an_insert_against_growth() {
    model_with(1, || {
        assert_eq!(against_growth(|cache| cache.insert(4, 4)).1, [(1, 1), (2, 2), (3, 3), (4, 4)])
    });
}

#[test]
fn an_insert_against_shrinking() {
    model_with(1, || {
        assert_eq!(against_shrinking(|cache| cache.insert(4, 4)).1, [(1, 1), (2, 2), (4, 4)])
    });
}

#[test]
fn a_remove_against_growth() {
    model_with(2, || {
        assert_eq!(against_growth(|cache| cache.remove(&1)), (Some(1), vec![(2, 2), (3, 3)]))
    });
}

#[test]
fn a_remove_against_shrinking() {
    model_with(2, || {
        assert_eq!(against_shrinking(|cache| cache.remove(&1)), (Some(1), vec![(2, 2)]))
    });
}

#[test]
fn an_eviction_against_growth() {
    model_with(2, || assert_eq!(against_growth(|cache| cache.evict(1)).1.len(), 2));
}

#[test]
fn a_scan_against_growth() {
    model_with(2, || assert_eq!(against_growth(scanned).0, 2));
}

#[test]
fn a_scan_against_shrinking() {
    model_with(2, || assert_eq!(against_shrinking(scanned).0, 2));
}

#[test]
fn clear_against_growth() {
    model_with(1, || assert!(matches!(against_growth(Small::clear).1[..], [] | [(3, 3)])));
}
