//! Reading, writing, removing and looking over, on one thread.

use std::collections::HashSet;

use secondhand::{Cache, Computed, Equivalent, Inserted, Op, Options, RemovalCause, Sweeper};

use crate::support::Modulo;

#[test]
fn writes_say_what_they_did() {
    let cache = Cache::new(10);
    assert_eq!(cache.insert(1, 'a'), Inserted::New);
    assert_eq!(cache.insert(1, 'b'), Inserted::Replaced);
    assert_eq!(cache.insert_if_absent(1, 'c'), Inserted::Present);
    assert_eq!(cache.insert_if_absent(2, 'd'), Inserted::New);
    assert_eq!(cache.compute(1, |_| Op::Keep), Computed::Unchanged);
    assert_eq!(cache.compute(3, |_| Op::Remove), Computed::Unchanged);
    assert_eq!(cache.compute(2, |_| Op::Remove), Computed::Removed);
    assert_eq!(cache.compute(3, |_| Op::Insert('e')), Computed::Inserted(Inserted::New));
    assert_eq!(cache.remove(&1), Some('b'));
    assert_eq!((cache.invalidate(&3), cache.invalidate(&3)), (true, false));
    assert!(cache.is_empty());
}

#[test]
fn lookups_take_anything_equivalent_to_a_key() {
    #[derive(Hash)]
    struct Borrowed<'a>(&'a str, u8);

    impl Equivalent<(String, u8)> for Borrowed<'_> {
        fn equivalent(&self, key: &(String, u8)) -> bool {
            (self.0, self.1) == (key.0.as_str(), key.1)
        }
    }

    let cache = Cache::new(10);
    cache.insert(("a".to_owned(), 1), 7);
    assert_eq!(cache.get(&Borrowed("a", 1)), Some(7));
    assert_eq!(cache.get(&Borrowed("a", 2)), None);
    assert_eq!(cache.remove(&Borrowed("a", 1)), Some(7));
}

#[test]
fn every_key_survives_growth_under_any_hasher() {
    for (modulus, keys) in [(u64::MAX, 50_000), (64, 3_000), (1, 500)] {
        let cache = Cache::builder().hasher(Modulo(modulus)).build();
        for key in 0..keys {
            assert_eq!(cache.insert(key, key), Inserted::New);
            assert_eq!(cache.get(&(key / 2)), Some(key / 2));
        }
        assert_eq!(cache.keys().count() as u64, keys);
        assert_eq!(cache.keys().collect::<HashSet<u64>>().len() as u64, keys);
        assert!((0..keys).all(|key| cache.remove(&key) == Some(key)));
        assert_eq!((cache.len(), cache.iter().count()), (0, 0));
    }
}

#[test]
fn an_iterator_yields_each_staying_key_once_while_the_table_grows_and_shrinks() {
    let cache: Cache<u32, ()> = (0..200).map(|key| (key, ())).collect();
    let mut seen = Vec::new();
    for (step, key) in cache.keys().filter(|key| *key < 200).enumerate() {
        seen.push(key);
        match step % 50 {
            10 => (1_000..9_000).for_each(|key| _ = cache.insert(key, ())),
            30 => cache.retain(|key, ()| *key < 200),
            _ => {}
        }
    }
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(0..200));
}

#[test]
fn keys_and_values_of_any_size_and_alignment_work() {
    #[derive(Clone, Copy, Debug, PartialEq)]
    #[repr(align(256))]
    struct Aligned(u8);

    fn check<V: Copy + Send + Sync + PartialEq + std::fmt::Debug + 'static>(value: V) {
        let cache = Cache::unbounded();
        cache.insert(0u8, value);
        cache.insert_with(1, value, Options::new().weight(2));
        cache.insert_with(2, value, Options::new().weight(1 << 40));
        cache.insert(3, value);
        assert!(cache.set_ttl(&3, std::time::Duration::from_secs(3_600)));
        for (key, weight) in [(0, 1), (1, 2), (2, 1 << 40), (3, 1)] {
            let entry = cache.get_ref(&key).unwrap();
            assert_eq!((*entry.key(), *entry, entry.weight()), (key, value, weight));
            assert!(std::ptr::from_ref(entry.value()).is_aligned());
        }
    }
    check(());
    check(7u8);
    check(Aligned(7));
    check([7u64; 500]);
}

#[test]
fn statistics_count_uses_and_causes() {
    let cache = Cache::builder().max_capacity(2).sweeper(Sweeper::Manual).record_stats().build();
    for key in [1, 1, 2, 3] {
        cache.insert(key, ());
    }
    cache.insert_with(4, (), Options::new().weight(3));
    cache.get(&3);
    cache.get_ref(&3);
    cache.pin().get(&9);
    assert!(cache.peek(&3).is_some());
    assert!(!cache.contains_key(&9));
    cache.invalidate(&3);

    let stats = cache.stats();
    assert_eq!((stats.hits, stats.misses, stats.refusals), (2, 1, 1));
    assert_eq!((stats.replaced, stats.evicted, stats.explicit, stats.expired), (1, 1, 1, 0));
    assert_eq!(stats.removals(RemovalCause::Evicted), 1);
    assert_eq!(stats.awaiting_reclamation, 3);
    cache.run_pending_tasks();
    assert_eq!(cache.stats().awaiting_reclamation, 0);
}

#[test]
fn a_cache_without_statistics_counts_nothing() {
    let cache = Cache::new(2);
    cache.insert(1, ());
    cache.get(&1);
    assert_eq!((cache.stats().hits, cache.stats().hit_ratio()), (0, 0.0));
}

#[test]
fn any_shard_count_and_initial_capacity_are_valid() {
    for (asked, given) in [(0, 1), (1, 1), (3, 3), (64, 64), (usize::MAX, 65_536)] {
        let cache =
            Cache::builder().max_capacity(100).shards(asked).initial_capacity(asked).build();
        (0..100).for_each(|key| _ = cache.insert(key, ()));
        let shards = cache.shard_stats();
        assert_eq!((cache.shard_count(), shards.len()), (given, given));
        assert_eq!(shards.iter().map(|shard| shard.probation + shard.main).sum::<usize>(), 100);
    }
}

#[test]
fn a_handle_shares_its_cache_and_describes_it() {
    fn is_shareable<T: Send + Sync + std::panic::UnwindSafe>(_: &T) {}

    let mut cache = Cache::builder().name("pages").max_capacity(5).build();
    is_shareable(&cache);
    cache.extend([(1, 1), (2, 2)]);
    assert_eq!(cache.clone().values().sum::<i32>(), 3);
    assert_eq!(
        format!("{cache:?}"),
        r#"Cache { name: Some("pages"), len: 2, weight: 2, capacity: Some(5), .. }"#
    );
    assert_eq!(Cache::<u8, u8>::default().capacity(), None);
}

#[test]
fn a_cache_works_from_a_thread_local_destructor() {
    struct OnExit(Cache<u8, u8>);

    impl Drop for OnExit {
        fn drop(&mut self) {
            self.0.insert(1, self.0.get(&1).unwrap() + 1);
        }
    }

    thread_local!(static ON_EXIT: std::cell::OnceCell<OnExit> = const { std::cell::OnceCell::new() });
    let cache = Cache::builder().on_removal(|_, _, _| {}).build();
    let handle = cache.clone();
    let work = move || {
        ON_EXIT.with(|cell| _ = cell.set(OnExit(handle.clone())));
        handle.insert(1, 0);
        handle.insert(1, 1);
    };
    std::thread::spawn(work).join().unwrap();
    assert_eq!(cache.get(&1), Some(2));
}

#[test]
fn get_many_answers_and_counts_as_that_many_gets_would() {
    for modulus in [3, u64::MAX] {
        let clock = secondhand::ManualClock::new();
        let builder = crate::support::manual(&clock).record_stats();
        let cache = builder.hasher(crate::support::Modulo(modulus)).build();
        (0..100u64).step_by(2).for_each(|key| _ = cache.insert(key, key + 1));
        cache.set_ttl(&4, crate::support::ms(1));
        cache.set_ttl(&6, crate::support::ms(2));
        clock.advance(crate::support::ms(1));
        for len in [0, 1, 32, 33, 100] {
            let (keys, before) = (Vec::from_iter(0..len), cache.stats());
            let expected =
                Vec::from_iter((0..len).map(|key| (key % 2 == 0 && key != 4).then_some(key + 1)));
            assert_eq!(cache.get_many(&keys), expected);
            let hits = expected.iter().flatten().count() as u64;
            let after = cache.stats();
            assert_eq!(
                (after.hits - before.hits, after.misses - before.misses),
                (hits, len - hits)
            );
        }
    }
}

#[test]
fn keys_and_values_of_any_alignment_are_stored_in_every_shape() {
    #[derive(Clone, Debug, PartialEq, Eq, Hash)]
    #[repr(align(128))]
    struct Aligned(String);

    let (cache, hour) = (Cache::new(u64::MAX), crate::support::ms(3_600_000));
    let item = |number: u64| Aligned(number.to_string());
    for number in 0..200 {
        match number % 5 {
            0 => _ = cache.insert(item(number), item(number)),
            1 => {
                _ = cache.insert_with(
                    item(number),
                    item(number),
                    secondhand::Options::new().ttl(hour),
                )
            }
            2 => {
                _ = cache.insert_with(
                    item(number),
                    item(number),
                    secondhand::Options::new().weight(1 << 40),
                )
            }
            3 => _ = (cache.insert(item(number), item(number)), cache.set_ttl(&item(number), hour)),
            _ => _ = cache.get_or_insert_with(&item(number), || item(number)),
        }
        let held = cache.get_ref(&item(number)).unwrap();
        assert!(
            std::ptr::from_ref(held.key()).is_aligned()
                && std::ptr::from_ref(held.value()).is_aligned()
        );
        assert_eq!((cache.remove(&item(number)), held.key()), (Some(item(number)), held.value()));
    }
}

#[test]
fn a_permit_is_unwind_safe_whatever_its_value() {
    fn is_unwind_safe<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>(_: &T) -> bool {
        true
    }
    let cache = Cache::<u8, std::sync::Arc<dyn Fn() + Send + Sync>>::new(1);
    let secondhand::Lookup::Miss(permit) = cache.get_or_reserve(&1) else {
        panic!("the cache is empty")
    };
    assert!(is_unwind_safe(&permit));
}

#[test]
fn a_cloned_builder_makes_a_separate_cache_with_the_same_settings() {
    let builder =
        Cache::<u8, u8>::builder().name("one").max_capacity(9).weigher(|_, value| (*value).into());
    let builder = builder.record_stats().on_removal(|_, _, _| panic!("this is counted"));
    let (first, second) = (builder.clone().build(), builder.build());
    first.insert(1, 4);
    assert_eq!(
        (first.weight(), first.name(), first.capacity(), second.len()),
        (4, Some("one"), Some(9), 0)
    );
    first.invalidate(&1);
    assert_eq!((first.stats().panics, second.stats().panics), (1, 0));

    let builder = secondhand::Map::<u8, u8>::builder().max_capacity(1);
    let (first, second) = (builder.clone().build(), builder.build());
    first.insert(1, 1);
    first.insert(2, 2);
    assert_eq!((first.len(), second.len()), (1, 0));
}
