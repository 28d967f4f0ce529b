//! Updates against each other, against loads and against writes; and writes that keep a deadline.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Waker};
use std::time::Duration;

use loom::sync::atomic::AtomicU8;

use crate::harness::Hashing::Spread;
use crate::harness::*;
use crate::loading::permit;

fn add_ten(cache: &Small) -> Computed {
    cache.update(&1, |old| Ok::<_, ()>(Op::Insert(old.unwrap_or(0) + 10))).unwrap().outcome
}

/// A cache that has had an update, so that the race does not include making its queues.
fn updated(keys: impl IntoIterator<Item = u8>) -> Small {
    let cache = holding(builder(Spread), keys);
    cache.update(&1, |_| Ok::<_, ()>(Op::Keep)).unwrap();
    cache
}

#[test]
fn two_updates_take_turns() {
    model_with(2, || {
        let cache = updated([1]);
        race(&cache, add_ten, add_ten);
        assert_eq!(contents(&cache), [(1, 21)]);
    });
}

#[test]
fn a_cancelled_update_passes_its_turn_on() {
    model_with(2, || {
        let cache = updated([]);
        let cancel = |cache: &Small| {
            let update = std::pin::pin!(
                cache.update_async(&1, |_| std::future::pending::<Result<Op<u8>, ()>>())
            );
            let _ = update.poll(&mut Context::from_waker(Waker::noop()));
        };
        race(&cache, cancel, add_ten);
        assert_eq!(contents(&cache), [(1, 10)]);
    });
}

#[test]
fn an_update_against_an_insert() {
    static SUPERSEDED: Witness = Witness::new();
    for keys in [&[][..], &[1]] {
        model_with(2, move || {
            let cache = updated(keys.iter().copied());
            let outcome = race(&cache, |cache| cache.insert(1, 2), add_ten).1;
            SUPERSEDED.note(outcome == Computed::Superseded);
            let value = cache.get(&1).unwrap();
            assert!(value == 2 || (value == 12 && outcome != Computed::Superseded));
        });
    }
    SUPERSEDED.saw("was the update superseded");
}

#[test]
fn a_failing_load_does_not_supersede_an_update() {
    model_with(2, || {
        let cache = updated([]);
        let permit = permit(&cache);
        assert_eq!(race(&cache, |_| drop(permit), add_ten).1, Computed::Inserted(Inserted::New));
    });
}

#[test]
fn an_update_wins_over_a_load() {
    model_with(2, || {
        let cache = updated([]);
        let permit = permit(&cache);
        let (loaded, outcome) = race(&cache, |_| permit.insert(2), add_ten);
        assert!(matches!(outcome, Computed::Inserted(_)));
        assert_eq!(contents(&cache), [(1, if loaded.is_stored() { 12 } else { 10 })]);
    });
}

#[test]
fn an_update_that_changes_nothing_does_not_supersede_a_load() {
    model_with(2, || {
        let cache = updated([]);
        let keep = |cache: &Small| cache.update(&1, |_| Ok::<_, ()>(Op::Keep));
        let permit = race(&cache, permit, keep).0;
        assert_eq!(permit.insert(2), Inserted::New);
    });
}

#[test]
fn a_load_against_an_update_that_changes_nothing_leaves_no_placeholder() {
    model_with(2, || {
        let cache = updated([]);
        let permit = permit(&cache);
        let keep = |cache: &Small| cache.update(&1, |_| Ok::<_, ()>(Op::Keep));
        let loaded = race(&cache, |_| permit.insert(2), keep).0;
        let mut keys = 0;
        cache.invalidate_keys(|_| {
            keys += 1;
            false
        });
        assert_eq!(keys, usize::from(loaded.is_stored()));
    });
}

#[test]
fn a_write_that_keeps_the_deadline_against_set_ttl() {
    const SECOND: Duration = Duration::from_secs(1);
    model(|| {
        let cache = holding(builder(Spread).clock(ManualClock::new()).time_to_live(SECOND), [1]);
        let keep = |cache: &Small| cache.insert_with(1, 2, Options::new().keep_ttl());
        assert!(race(&cache, keep, |cache| cache.set_ttl(&1, 5 * SECOND)).1);
        assert_eq!(cache.get_with_ttl(&1), Some((2, Some(5 * SECOND))));
    });
}

#[test]
fn a_computed_value_keeps_a_deadline_that_is_set_meanwhile() {
    const SECOND: Duration = Duration::from_secs(1);
    model(|| {
        let cache = holding(builder(Spread).clock(ManualClock::new()).time_to_live(SECOND), [1]);
        let compute = |cache: &Small| cache.compute(1, |_| Op::Insert(2));
        assert!(race(&cache, compute, |cache| cache.set_ttl(&1, 5 * SECOND)).1);
        assert_eq!(cache.get_with_ttl(&1), Some((2, Some(5 * SECOND))));
    });
}

#[test]
fn a_load_of_the_old_row_does_not_outlast_an_update_whose_value_has_left() {
    model_with(2, || {
        let cache = updated([1]);
        let row = Arc::new(AtomicU8::new(1));
        let theirs = Arc::clone(&row);
        let reload = move |cache: &Small| {
            cache.invalidate(&1);
            cache.get_or_insert_with(&1, || theirs.load(Acquire));
        };
        let change_row = |_| {
            row.store(2, Release);
            Ok::<_, ()>(Op::Insert(2))
        };
        race(&cache, reload, |cache| cache.update(&1, change_row).unwrap());
        assert_ne!(cache.get(&1), Some(1));
    });
}
