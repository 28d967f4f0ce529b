//! Invalidating by tag.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use secondhand::{
    Builder, Cache, Computed, Fetched, Inserted, Lookup, ManualClock, Op, Options, Permit, Refresh,
    Refreshed, RemovalCause, Tag,
};

use crate::support::{Log, Modulo, Tally, eventually, manual, on_threads};

const SECOND: Duration = Duration::from_secs(1);

/// Each value is its own tag.
fn by_value<S>(builder: Builder<u32, u32, S>) -> Cache<u32, u32, S> {
    builder.tags(|_, value| [*value]).build()
}

fn permit(cache: &Cache<u32, u32>, key: u32) -> Permit<u32, u32> {
    let Lookup::Miss(permit) = cache.get_or_reserve(&key) else { panic!("{key} is present") };
    permit
}

fn poll<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    std::pin::Pin::new(future).poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn only_the_entries_that_have_the_tag_go_each_with_one_notice() {
    // Keys share hashes, and a tag has more entries than one guard removes.
    let log = Log::new();
    let mut cache = by_value(Cache::builder().hasher(Modulo(500)).on_removal(log.listener()));
    cache.extend((0..3_000).map(|key| (key, key % 3)));
    cache.insert(0, 1);
    cache.set_ttl(&3, 99 * SECOND);
    cache.set_pinned(&6, true);
    log.take();
    assert_eq!(cache.invalidate_tag("0"), 999);
    let mut heard = log.take();
    heard.sort_by_key(|notice| notice.0);
    assert!(heard.into_iter().eq((1..1_000).map(|key| (3 * key, 0, RemovalCause::Explicit))));
    assert_eq!((cache.len(), cache.invalidate_tag(0), cache.get(&0)), (2_001, 0, Some(1)));
}

#[test]
fn values_are_dropped_before_the_invalidation_returns() {
    let (tally, cache) = (Tally::default(), Cache::builder().allow_tags().build());
    (0..100).for_each(|key| _ = cache.insert_with(key, tally.value(), Options::new().tag(key % 2)));
    cache.invalidate_tag(1);
    assert_eq!(tally.alive(), 50);
}

#[test]
fn an_update_or_a_refresh_keeps_the_entrys_own_tags_and_an_insert_does_not() {
    let clock = ManualClock::new();
    let refresh = Refresh::after_async(SECOND, pollster::block_on, async |_: u32, old: u32| {
        Refreshed::Value(old + 1)
    });
    let cache = by_value(manual(&clock).refresh(refresh.min_hits(0)));
    for key in 1..=5 {
        cache.insert_with(key, 0, Options::new().tag("own"));
    }
    clock.advance(SECOND);
    cache.run_pending_tasks();
    cache.compute(2, |_| Op::Insert(2));
    cache.update(&3, |_| Ok::<_, ()>(Op::Insert(3))).unwrap();
    cache.compute_with(4, Options::new().tag("other"), |_| Op::Insert(4));
    cache.insert(5, 5);
    assert_eq!((cache.invalidate_tag(0), cache.get(&1)), (0, Some(1)));
    assert_eq!(cache.invalidate_tag("own"), 3);
    assert_eq!(cache.get_many(&[4, 5]), [Some(4), Some(5)]);
    assert_eq!(cache.invalidate_tag("other"), 1);
}

#[test]
fn tags_beyond_the_limits_are_refused_and_the_old_value_goes() {
    let with_tags =
        |count| (0..count).fold(Options::new(), |options, tag| options.tag(-1 - tag).tag(-1));
    let cache = Cache::<u32, u32>::builder().tags(|_, count| 0..*count).build();
    assert_eq!(cache.insert_with(1, 60, with_tags(4)), Inserted::New);
    for (by_function, own) in [(65, 0), (61, 4), (0, 5), (u32::MAX, 0)] {
        cache.insert(1, 0);
        assert_eq!(cache.insert_with(1, by_function, with_tags(own)), Inserted::TagsRefused);
        assert!(cache.is_empty());
    }
    let long = "x".repeat(1 << 20);
    cache.insert_with(1, 0, Options::new().tag(&long));
    assert_eq!((cache.invalidate_tag(&long[1..]), cache.invalidate_tag(&long)), (0, 1));

    let plain = Cache::new(10);
    assert_eq!(plain.insert_with(1, 1, with_tags(1)), Inserted::TagsRefused);
    assert_eq!((plain.get_or_load(&1, || Ok::<_, ()>((1, with_tags(1)))), plain.len()), (Ok(1), 0));
}

#[test]
fn a_load_that_began_earlier_stores_nothing_with_that_tag_and_others_are_left_alone() {
    let cache = by_value(Cache::builder());
    let permits = [1, 2, 3, 4].map(|key| permit(&cache, key));
    cache.invalidate_tag(7);
    let [covered, by_own_tag, other, overflowed] = permits;
    assert_eq!(covered.insert(7), Inserted::Superseded);
    assert_eq!(by_own_tag.insert_with(8, Options::new().tag(7)), Inserted::Superseded);
    (1..4_096).for_each(|tag| _ = cache.invalidate_tag(100 + tag));
    assert_eq!(other.insert(8), Inserted::New);
    cache.invalidate_tag(100);
    assert_eq!(overflowed.insert(8), Inserted::Superseded);
    assert_eq!((permit(&cache, 1).insert(7), cache.len()), (Inserted::New, 2));
}

#[test]
fn a_caller_who_comes_after_the_invalidation_is_not_given_the_older_loads_value() {
    for (loaded, late_gets) in [(7, 0), (8, 8)] {
        let cache = by_value(Cache::builder());
        let leader = permit(&cache, 1);
        let mut early = Box::pin(cache.get_or_insert_with_async(&1, pending()));
        assert!(poll(&mut early).is_pending());
        cache.invalidate_tag(7);
        let mut late = Box::pin(cache.get_or_insert_with_async(&1, async { 0 }));
        assert!(poll(&mut late).is_pending());
        leader.insert(loaded);
        assert_eq!([poll(&mut early), poll(&mut late)], [loaded, late_gets].map(Poll::Ready));
    }
}

#[test]
fn an_update_or_a_refresh_that_began_earlier_stores_nothing_with_that_tag() {
    let cache = by_value(Cache::builder());
    cache.insert(1, 0);
    for key in [1, 2] {
        let updated = cache.update(&key, |_| {
            cache.invalidate_tag(7);
            Ok::<_, ()>(Op::Insert(7))
        });
        assert_eq!((updated.unwrap().outcome, cache.get(&key)), (Computed::Superseded, None));
    }

    let (clock, (spawned, tasks)) = (ManualClock::new(), std::sync::mpsc::channel());
    let slowly = async |_: u32, _: u32| {
        tokio::task::yield_now().await;
        Refreshed::Value(7)
    };
    let refresh = Refresh::after_async(SECOND, move |task| spawned.send(task).unwrap(), slowly);
    let cache = by_value(manual(&clock).refresh(refresh.min_hits(0)));
    cache.insert(1, 0);
    clock.advance(SECOND);
    cache.run_pending_tasks();
    let mut task = tasks.try_recv().unwrap();
    assert!(poll(&mut task).is_pending());
    cache.invalidate_tag(7);
    pollster::block_on(task);
    assert_eq!(cache.get(&1), None);
}

#[test]
fn an_absence_goes_with_any_tag_unless_it_has_its_own() {
    let log = Log::new();
    let cache = by_value(Cache::builder().absence_ttl(99 * SECOND).on_removal(log.listener()));
    let is_cached = |key| cache.fetch(&key, || Err::<Option<u32>, _>(())).is_ok();
    cache.fetch(&1, || Ok::<_, ()>(None)).unwrap();
    cache.fetch(&2, || Ok::<_, ()>((None, Options::new().tag(7)))).unwrap();
    let overlapped = || {
        cache.invalidate_tag(8);
        Ok::<_, ()>(None)
    };
    assert_eq!([1, 2].map(is_cached), [true, true]);
    assert_eq!(cache.fetch(&3, overlapped), Ok(Fetched::Absent));
    assert_eq!([1, 2, 3].map(is_cached), [false, true, false]);
    assert_eq!((cache.invalidate_tag(7), is_cached(2), log.len()), (0, false, 0));
}

#[test]
fn a_stale_value_goes_too_and_its_load_may_still_bring_other_tags() {
    let clock = ManualClock::new();
    let cache = by_value(manual(&clock).time_to_live(SECOND).stale_on_error(99 * SECOND));
    cache.clone().extend([(1, 7), (2, 7)]);
    clock.advance(SECOND);
    let loading = permit(&cache, 2);
    assert_eq!(cache.invalidate_tag(7), 0);
    assert!(cache.fetch(&1, || Err::<Option<u32>, _>(())).is_err());
    assert_eq!(loading.insert(8), Inserted::New);
}

#[test]
fn a_listener_may_write_and_invalidate_during_an_invalidation() {
    static CACHE: std::sync::OnceLock<Cache<u32, u32>> = std::sync::OnceLock::new();
    let follow = |key: &u32, value: &u32, _| {
        let cache = CACHE.get().unwrap();
        cache.invalidate_tag(value + 1);
        assert_eq!(cache.get_or_insert_with(key, || 9), 9);
    };
    let cache = CACHE.get_or_init(|| by_value(Cache::builder().on_removal(follow)));
    cache.clone().extend([(1, 1), (2, 2), (3, 3)]);
    cache.invalidate_tag(1);
    assert_eq!(cache.get_many(&[1, 2, 3]), [Some(9); 3]);
}

#[test]
fn no_call_is_served_a_version_from_before_an_invalidation_that_has_returned() {
    const TENANTS: u32 = 3;
    let versions = Arc::new([const { AtomicU32::new(0) }; TENANTS as usize]);
    let confirmed = [const { AtomicU32::new(0) }; TENANTS as usize];
    let source = Arc::clone(&versions);
    let load = move |keys: Vec<u32>| {
        let read = |key: u32| (key, source[(key % TENANTS) as usize].load(SeqCst));
        let rows = Vec::from_iter(keys.iter().copied().chain([keys[0] + 1]).map(read));
        std::thread::yield_now();
        Ok::<_, ()>(rows)
    };
    let builder = Cache::<u32, u32>::builder()
        .max_capacity(20)
        .time_to_live(SECOND / 50)
        .stale_on_error(SECOND);
    let builder = builder.stale_on_slow_load(SECOND / 1_000).tags(|key, _| [key % TENANTS]);
    let cache = builder.bulk_loader(load).refresh_before_expiry(0.9).build();
    on_threads(5, |thread| {
        let mut random = SmallRng::seed_from_u64(thread);
        for _ in 0..2_000 {
            let key = random.random_range(0..30);
            let tenant = (key % TENANTS) as usize;
            match random.random_range(0..10) {
                0 => {
                    let version = versions[tenant].fetch_add(1, SeqCst) + 1;
                    cache.cache().invalidate_tag(tenant);
                    confirmed[tenant].fetch_max(version, SeqCst);
                }
                1 | 2 => {
                    _ = cache
                        .cache()
                        .compute(key, |old| old.map_or(Op::Keep, |old| Op::Insert(*old)))
                }
                _ => {
                    let least = confirmed[tenant].load(SeqCst);
                    assert!(cache.get(&key).unwrap().into_value().unwrap() >= least);
                }
            }
        }
    });
    eventually("all can be invalidated", || {
        (0..TENANTS).for_each(|tenant| _ = cache.cache().invalidate_tag(tenant));
        cache.cache().is_empty()
    });
}

#[test]
fn the_hash_of_a_tag_never_changes() {
    // SipHash-2-4 with a key of zeros, as another implementation gives it.
    assert_eq!(format!("{:x?}", Tag::from("tenant:acme")), "Tag(6c971b1f1b8fdd17)");
}

#[cfg(feature = "serde")]
#[test]
fn tags_survive_a_snapshot_and_an_invalidation_during_a_restore_wins() {
    /// Invalidates a tag at its first read.
    struct Meddling<'a>(&'a [u8], Option<&'a Cache<u32, u32>>);

    impl std::io::Read for Meddling<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            if let Some(cache) = self.1.take() {
                cache.invalidate_tag(30);
            }
            self.0.read(buffer)
        }
    }

    let (old, mut snapshot) = (Cache::builder().allow_tags().build(), Vec::new());
    old.insert_with(1_u32, 10_u32, Options::new().tag("own"));
    old.clone().extend([(2, 20), (3, 30)]);
    old.save(&mut snapshot).unwrap();
    let cache = by_value(Cache::builder());
    assert_eq!(cache.restore(Meddling(&snapshot, Some(&cache))).unwrap().stored, 2);
    assert_eq!((cache.invalidate_tag("own"), cache.invalidate_tag(20)), (1, 1));
    assert_eq!(Cache::<u32, u32>::new(9).restore(&snapshot[..]).unwrap().stored, 3);
}

#[cfg(feature = "serde")]
#[test]
fn a_save_beside_a_writer_gives_each_value_its_tags() {
    let cache = Cache::<u32, u32>::builder().allow_tags().build();
    let write = |value| _ = cache.insert_with(value % 4, value, Options::new().tag("own"));
    (0..4).for_each(write);
    std::thread::scope(|scope| {
        let saver = scope.spawn(|| {
            for _ in 0..500 {
                let (mut snapshot, copy) =
                    (Vec::new(), Cache::<u32, u32>::builder().allow_tags().build());
                cache.save(&mut snapshot).unwrap();
                assert_eq!(copy.restore(&snapshot[..]).unwrap().stored, copy.invalidate_tag("own"));
            }
        });
        (0..4).cycle().take_while(|_| !saver.is_finished()).for_each(write);
    });
}
