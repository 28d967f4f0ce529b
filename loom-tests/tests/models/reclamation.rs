//! A read against each way of leaving, with the node really freed or reused.

use std::time::Duration;

use crate::harness::Hashing::{Colliding, Spread};
use crate::harness::*;

/// Reads key 1 while `remove` takes its value out and tries to free it.
fn read_against(
    builder: Builder<u8, Tracked, Hashing>,
    remove: impl FnOnce(&Small<Tracked>, &Drops),
    freed_after_read: &Witness,
) {
    let (cache, drops) = (builder.build(), Drops::default());
    cache.insert(1, drops.value(1));
    let read = |cache: &Small<Tracked>| cache.get_ref(&1).map(|value| value.0);
    let (read, freed) = race(&cache, read, |cache| {
        remove(cache, &drops);
        cache.run_pending_tasks();
        drops.count() > 0
    });
    assert!(matches!(read, None | Some(1 | 2)));
    freed_after_read.note(read == Some(1) && freed);
}

#[test]
fn a_read_against_an_overwrite() {
    static FREED: Witness = Witness::new();
    model(|| {
        read_against(builder(Spread), |cache, drops| _ = cache.insert(1, drops.value(2)), &FREED)
    });
    FREED.saw("was the node read and then freed");
}

#[test]
fn a_read_against_a_removal() {
    static FREED: Witness = Witness::new();
    model(|| read_against(builder(Spread), |cache, _| assert!(cache.invalidate(&1)), &FREED));
    FREED.saw("was the node read and then freed");
}

#[test]
fn a_read_against_an_eviction() {
    static FREED: Witness = Witness::new();
    let evict = |cache: &Small<Tracked>, drops: &Drops| _ = cache.insert(2, drops.value(3));
    model(move || read_against(builder(Spread).max_capacity(1), evict, &FREED));
    FREED.saw("was the node read and then freed");
}

#[test]
fn a_read_against_expiry() {
    static FREED: Witness = Witness::new();
    model(|| {
        let (clock, life) = (ManualClock::new(), Duration::from_secs(1));
        read_against(
            builder(Spread).clock(clock.clone()).time_to_live(life),
            |_, _| clock.advance(life),
            &FREED,
        );
    });
    FREED.saw("was the node read and then freed");
}

#[test]
fn a_read_against_an_annex_being_added_and_freed() {
    static FREED: Witness = Witness::new();
    let expire = |cache: &Small<Tracked>, _: &Drops| {
        assert!(cache.set_ttl(&1, Duration::from_secs(1)) && cache.invalidate(&1))
    };
    model(move || read_against(builder(Spread).clock(ManualClock::new()), expire, &FREED));
    FREED.saw("was the node read and then freed");
}

#[test]
fn a_read_against_its_node_being_reused() {
    static REUSED: Witness = Witness::new();
    model(|| {
        let cache = holding(builder(Spread), [1]);
        let address = |cache: &Small| std::ptr::from_ref(cache.get_ref(&1).unwrap().value()).addr();
        (2..=3).for_each(|value| _ = cache.insert(1, value));
        let third = address(&cache);
        let overwrite = |cache: &Small| {
            cache.insert(1, 4);
            // Lowering the capacity collects garbage, and keeps the spare nodes.
            cache.set_capacity(9);
            cache.insert(1, 5);
            address(cache) == third
        };
        let (read, reused) = race(&cache, |cache| cache.get(&1), overwrite);
        assert!(matches!(read, Some(3..=5)));
        REUSED.note(read == Some(3) && reused);
    });
    REUSED.saw("was the node read and then reused");
}

#[test]
fn a_read_against_its_spill_being_replaced_and_freed() {
    model(|| {
        let cache = holding(builder(Colliding).initial_capacity(8), [1, 2, 3, 4]);
        let (read, ()) = race(
            &cache,
            |cache| cache.get(&4),
            |cache| {
                cache.invalidate(&3);
                cache.run_pending_tasks();
            },
        );
        assert_eq!(read, Some(4));
    });
}
