//! Invalidating a tag, against loads and writes. Every value has the one tag, and is a version of a row.

use std::sync::Arc;

use loom::sync::Mutex;

use crate::harness::Hashing::Spread;
use crate::harness::*;

fn tagged() -> Small {
    builder(Spread).tags(|_, _| ["row"]).build()
}

#[test]
fn no_call_after_an_invalidation_gets_the_row_that_an_earlier_load_read() {
    static READ_OLD: Witness = Witness::new();
    model_with(2, || {
        let (cache, row) = (tagged(), Arc::new(Mutex::new(0)));
        let source = Arc::clone(&row);
        let load = move |cache: &Small| cache.get_or_insert_with(&1, || *source.lock().unwrap());
        let load_again = load.clone();
        let change = move |cache: &Small| {
            *row.lock().unwrap() = 1;
            cache.invalidate_tag("row");
            load_again(cache)
        };
        let (earlier, later) = race(&cache, load, change);
        READ_OLD.note(earlier == 0);
        assert!(later == 1 && cache.peek(&1) != Some(0));
    });
    READ_OLD.saw("did the load read the old row");
}

#[test]
fn a_value_that_is_made_from_an_invalidated_one_goes_too() {
    model_with(2, || {
        let cache = tagged();
        cache.insert(1, 0);
        let add =
            |cache: &Small| cache.compute(1, |old| old.map_or(Op::Keep, |old| Op::Insert(old + 1)));
        let (_, seen) = race(&cache, add, |cache| (cache.invalidate_tag("row"), cache.peek(&1)).1);
        assert_eq!((seen, cache.peek(&1)), (None, None));
    });
}

#[test]
fn neither_of_two_invalidations_returns_before_the_entries_have_gone() {
    model_with(2, || {
        let cache = tagged();
        cache.insert(1, 0);
        cache.insert(2, 0);
        let invalidate =
            |cache: &Small| (cache.invalidate_tag("row"), cache.peek(&1).or(cache.peek(&2)));
        let (first, second) = race(&cache, invalidate, invalidate);
        assert_eq!((first.0 + second.0, first.1, second.1), (2, None, None));
    });
}
