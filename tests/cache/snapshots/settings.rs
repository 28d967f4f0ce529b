//! Restoring into a cache with other settings.

use secondhand::SnapshotErrorKind::SchemaMismatch;
use secondhand::{Cache, ManualClock, Options, Sweeper};

use super::{At, Pages, VERSION_1, saved, secs};
use crate::support::manual;

fn stopped<K, V>(at: u64) -> secondhand::Builder<K, V> {
    Cache::builder().clock(At(at)).sweeper(Sweeper::Manual)
}

#[test]
fn the_new_weigher_and_a_shorter_ttl_apply() {
    let old = stopped(0).time_to_live(secs(86_400)).build();
    (0..1_000_u32).for_each(|key| _ = old.insert(key, "x".repeat(1_000)));
    let weighted =
        stopped(10).max_capacity(10_000).weigher(|_: &u32, text: &String| text.len() as u64);
    let new = weighted.time_to_live(secs(60)).build();
    assert_eq!((new.restore(&saved(&old)[..]).unwrap().stored, new.weight()), (10, 10_000));
    assert!(new.keys().all(|key| new.get_ref(&key).unwrap().ttl() == Some(secs(50))));

    let unweighed = stopped::<u32, String>(20).time_to_live(secs(999)).build();
    unweighed.restore(&saved(&new)[..]).unwrap();
    assert_eq!(unweighed.weight(), 10);
    assert!(new.keys().all(|key| unweighed.get_ref(&key).unwrap().ttl() == Some(secs(40))));
}

#[test]
fn an_entrys_own_weight_and_ttl_outlast_any_number_of_deploys() {
    let mut cache = stopped::<u8, ()>(0).build();
    (0..7).for_each(|key| _ = cache.insert(key, ()));
    cache.insert_with(1, (), Options::new().weight(1));
    cache.insert_with(2, (), Options::new().ttl(secs(500)).weight(1 << 31));
    cache.set_ttl(&3, secs(500));
    cache.set_ttl(&4, None);
    cache.insert_with(5, (), Options::new().ttl(secs(500)));
    cache.insert_with(5, (), Options::new().keep_ttl());
    cache.insert_with(6, (), Options::new().ttl(secs(500)).weight(3));
    cache.insert(6, ());
    for (weight, ttl) in [(7, 60), (9, 30)] {
        let next = stopped::<u8, ()>(0).weigher(move |_, _| weight).time_to_live(secs(ttl)).build();
        next.restore(&saved(&cache)[..]).unwrap();
        let settings = |key| {
            next.get_ref(&key).map(|entry| (entry.weight(), entry.ttl().map(|ttl| ttl.as_secs())))
        };
        let (usual, own) = (Some(ttl), Some(500));
        assert_eq!(
            [0, 1, 2, 3, 4, 5, 6].map(|key| settings(key).unwrap()),
            [
                (weight, usual),
                (1, usual),
                (1 << 31, own),
                (weight, own),
                (weight, None),
                (weight, own),
                (weight, usual)
            ]
        );
        cache = next;
    }
}

#[test]
fn version_1_keeps_its_weights_and_ttls_and_counts_as_schema_0() {
    let cache: Pages = stopped(1_000).weigher(|_, _| 5).time_to_live(secs(20)).build();
    cache.restore(VERSION_1).unwrap();
    assert_eq!((cache.weight(), cache.get_ref("héavy").unwrap().ttl()), (303, Some(secs(60))));
    let versioned: Pages = stopped(1_000).schema_version(1).build();
    assert_eq!(
        (versioned.restore(VERSION_1).unwrap_err().kind(), versioned.len()),
        (SchemaMismatch, 0)
    );
}

#[test]
fn another_schema_version_restores_nothing() {
    let with = |version| stopped::<u8, u8>(0).schema_version(version).build();
    let old = with(7);
    old.insert(1, 1);
    for version in [0, 6, u64::MAX] {
        let new = with(version);
        let error = new.restore(&saved(&old)[..]).unwrap_err();
        assert!(
            error.kind() == SchemaMismatch
                && error.to_string().contains("version 7")
                && new.is_empty()
        );
    }
    assert_eq!(with(7).restore(&saved(&old)[..]).unwrap().stored, 1);
}

#[test]
fn a_large_cache_is_saved_whole_and_hottest_first() {
    let cache = manual(&ManualClock::new()).max_capacity(50_000).build();
    (0..50_000_u32).for_each(|key| _ = cache.insert(key, ()));
    (0..50_000).step_by(50).for_each(|key| _ = cache.get(&key));
    let next = manual::<u32, ()>(&ManualClock::new()).max_capacity(3_000).build();
    assert_eq!(next.restore(&saved(&cache)[..]).unwrap().skipped, 47_000);
    assert_eq!(next.hottest(3_000), cache.hottest(3_000));
}
