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
    let read = |cache: &Small<Tracked>| {
        let mut read = None;
        cache.compute(1, |value| {
            read = value.map(|value| value.0);
            Op::Keep
        });
        read
    };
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
fn a_read_against_an_indirect_node_being_added_and_freed() {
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
        let first = address(&cache);
        let overwrite = |cache: &Small| {
            cache.insert(1, 2);
            // Lowering the capacity collects garbage, and keeps the spare nodes.
            cache.set_capacity(9);
            cache.insert(1, 3);
            address(cache) == first
        };
        let (read, reused) = race(&cache, |cache| cache.get(&1), overwrite);
        assert!(matches!(read, Some(1..=3)));
        REUSED.note(read == Some(1) && reused);
    });
    REUSED.saw("was the node read and then reused");
}

#[test]
fn a_read_against_its_spill_being_replaced_and_freed() {
    model_with(2, || {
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

/// Takes a `Ref` to key 1, reads it and drops it, while `remove` takes the value out.
fn ref_against(remove: fn(&Small<Tracked>), dropped_by_ref: &Witness) {
    let (cache, drops) = (builder(Spread).clock(ManualClock::new()).build(), Drops::default());
    cache.insert(1, drops.value(1));
    let theirs = drops.clone();
    let read = move |cache: &Small<Tracked>| {
        let held = cache.get_ref(&1)?;
        loom::thread::yield_now();
        assert_eq!((held.0, theirs.count()), (1, 0));
        drop(held);
        Some(theirs.count())
    };
    let (dropped, ()) = race(&cache, read, remove);
    dropped_by_ref.note(dropped == Some(1));
    cache.run_pending_tasks();
    assert_eq!(drops.count(), 1);
}

#[test]
fn a_ref_against_a_removal() {
    static DROPPED: Witness = Witness::new();
    let remove = |cache: &Small<Tracked>| {
        cache.invalidate(&1);
        cache.run_pending_tasks();
    };
    model(move || ref_against(remove, &DROPPED));
    DROPPED.saw("did the Ref drop the value");
}

#[test]
fn a_ref_against_an_indirect_node_being_added_and_removed() {
    static DROPPED: Witness = Witness::new();
    let remove = |cache: &Small<Tracked>| {
        assert!(cache.set_ttl(&1, Duration::from_secs(1)) && cache.invalidate(&1));
        cache.run_pending_tasks();
    };
    model(move || ref_against(remove, &DROPPED));
    DROPPED.saw("did the Ref drop the value");
}

#[test]
fn a_pin_against_a_removal() {
    static FREED: Witness = Witness::new();
    model(|| {
        let (cache, drops) = (builder(Spread).build(), Drops::default());
        cache.insert(1, drops.value(1));
        let read = |cache: &Small<Tracked>| cache.pin().get(&1).map(|value| value.0);
        let (read, is_freed) =
            race(&cache, read, |cache| cache.invalidate(&1) && drops.count() == 1);
        assert!(is_freed || drops.count() == 0);
        FREED.note(read == Some(1) && is_freed);
    });
    FREED.saw("was the value read and then dropped");
}

#[test]
fn a_read_against_overwrites_that_are_dropped_in_a_batch() {
    static FREED: Witness = Witness::new();
    model_with(2, || {
        let (cache, drops) = (builder(Spread).build(), Drops::default());
        // The first overwrite gives the shard an allowance, so that later ones wait in it.
        (0..=1).for_each(|_| _ = cache.insert(1, drops.value(1)));
        let read = |cache: &Small<Tracked>| cache.get_ref(&1).map(|value| value.0);
        let (read, dropped) = race(&cache, read, |cache| {
            (2..=5).for_each(|value| _ = cache.insert(1, drops.value(value)));
            drops.count()
        });
        assert!(matches!(read, Some(1..=5)));
        FREED.note(read == Some(3) && dropped > 1);
    });
    FREED.saw("was a batch dropped beside a reader");
}
