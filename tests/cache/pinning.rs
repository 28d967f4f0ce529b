//! Entries that are not evicted.

use secondhand::{Cache, Inserted, ManualClock, Op, Options};

use crate::support::{manual, ms, on_threads};

const PINNED: Options = Options::new().pinned();

#[test]
fn a_cache_full_of_pinned_entries_has_no_room() {
    let cache = Cache::new(100);
    (0..100).for_each(|key| assert_eq!(cache.insert_with(key, 0, PINNED), Inserted::New));
    assert_eq!(cache.insert(100, 0), Inserted::NoRoom);
    assert_eq!(cache.insert_with(100, 0, PINNED), Inserted::NoRoom);
    assert_eq!(cache.insert_with(0, 1, PINNED), Inserted::Replaced);
    assert_eq!((cache.evict(5), cache.len()), (0, 100));

    assert!(cache.set_pinned(&7, false));
    assert_eq!(cache.insert(100, 0), Inserted::New);
    assert!(!cache.contains_key(&7));
}

#[test]
fn a_value_with_no_room_takes_the_old_one_with_it() {
    let cache = Cache::new(10);
    cache.insert_with(0, (), PINNED.weight(8));
    cache.insert(1, ());
    assert_eq!(cache.insert_with(1, (), Options::new().weight(3)), Inserted::NoRoom);
    assert_eq!(cache.keys().collect::<Vec<_>>(), [0]);
}

#[test]
fn an_entry_can_be_evicted_again_once_it_is_unpinned() {
    let cache = Cache::new(10);
    cache.insert(0, ());
    assert!(cache.set_pinned(&0, true));
    assert!(!cache.set_pinned(&1, true));
    (1..1_000).for_each(|key| _ = cache.insert(key, ()));
    assert_eq!(cache.evict(10), 9);
    assert!(cache.set_pinned(&0, false));
    assert_eq!(cache.evict(10), 1);
}

#[test]
fn pinned_entries_alone_may_exceed_a_lowered_capacity() {
    let cache = Cache::new(10);
    (0..10).for_each(|key| {
        _ = cache.insert_with(key, (), if key < 5 { PINNED } else { Options::new() })
    });
    cache.set_capacity(2);
    assert_eq!(cache.len(), 5);
    cache.set_pinned(&0, false);
    assert_eq!((cache.len(), cache.contains_key(&0)), (4, false));
}

#[test]
fn compute_keeps_a_pin_and_insert_does_not() {
    let cache = Cache::new(10);
    cache.insert_with(0, 0, PINNED);
    cache.compute(0, |_| Op::Insert(1));
    assert_eq!(cache.evict(1), 0);
    cache.insert(0, 2);
    assert_eq!(cache.evict(1), 1);
}

#[test]
fn a_pinned_entry_that_has_expired_gives_up_its_room() {
    let clock = ManualClock::new();
    let cache = manual(&clock).max_capacity(100).build();
    (0..100).for_each(|key| _ = cache.insert_with(key, (), PINNED.ttl(ms(10))));
    clock.advance(ms(10));
    assert_eq!(cache.insert_with(100, (), Options::new().weight(100)), Inserted::New);
    assert_eq!(cache.len(), 1);
}

#[test]
fn pinning_and_unpinning_leave_one_ticket() {
    let cache = Cache::new(10);
    cache.insert(0, ());
    for _ in 0..1_000 {
        cache.set_pinned(&0, true);
        cache.set_pinned(&0, false);
    }
    assert_eq!(
        cache.shard_stats().iter().map(|shard| shard.probation + shard.main).sum::<usize>(),
        1
    );
}

#[test]
fn a_pinned_entry_can_be_updated_after_a_shrink() {
    let cache = Cache::new(2);
    (0..2).for_each(|key| _ = cache.insert_with(key, 0, PINNED));
    cache.set_capacity(1);
    assert_eq!(cache.insert_with(1, 1, PINNED), Inserted::Replaced);
}

#[test]
fn a_write_is_not_refused_for_the_pin_that_it_replaces() {
    let cache = Cache::new(1);
    on_threads(2, |thread| {
        for _ in 0..50_000 {
            if thread == 0 {
                cache.insert_with(1, (), PINNED);
            }
            assert!(cache.insert(1, ()).is_stored());
        }
    });
}

#[test]
fn racing_pins_never_exceed_the_capacity() {
    let cache = Cache::new(1_000);
    on_threads(8, |thread| {
        (0..500).for_each(|key| _ = cache.insert_with((thread, key), (), PINNED))
    });
    assert_eq!(cache.iter().count(), 1_000);
}
