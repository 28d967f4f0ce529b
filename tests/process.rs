//! Promises about the whole process: its heap, its threads and their wake-ups.
//!
//! Any other test would disturb these figures, so the cases run in turn, inside one test.

#[path = "support/heap.rs"]
mod heap;
mod support;

use std::time::Duration;

use heap::heap_since_now;
use secondhand::{Cache, Map, Options, Sweeper};
use support::{Modulo, Tally, eventually, on_threads};

const KIB: usize = 1 << 10;
const HOUR: Duration = Duration::from_secs(3_600);

type Numbers = Cache<u64, u64>;

#[test]
fn the_process_holds_only_what_its_caches_need() {
    an_empty_cache_is_small_whatever_its_capacity();
    memory_comes_back_when_entries_go();
    memory_comes_back_after_a_guard_is_held();
    memory_comes_back_when_the_last_refs_are_dropped();
    memory_does_not_follow_history();
    a_constant_hash_does_not_grow_the_table_without_end();
    listing_a_few_entries_takes_little_memory_in_a_cache_of_any_size();
    a_small_map_is_small();
    a_maps_memory_follows_its_entries();
    a_maps_memory_comes_back_when_its_last_iterator_is_dropped();
    short_lived_caches_leave_nothing();
    tags_that_come_and_go_leave_nothing();
    a_crowd_of_writers_with_tags_leaves_little();
    absences_reuse_the_memory_of_those_that_they_evict();
    loads_that_fail_or_are_cancelled_leave_nothing();
    #[cfg(feature = "serde")]
    a_snapshot_cannot_ask_for_memory_that_it_does_not_back();
    #[cfg(feature = "serde")]
    a_damaged_length_is_found_with_little_memory_in_every_version();
    a_guard_on_one_cache_does_not_hold_up_another();
    guards_that_outlive_their_caches_hold_up_no_later_one();
    #[cfg(target_os = "linux")]
    threads::a_sweeper_runs_only_while_it_is_needed();
    #[cfg(target_os = "linux")]
    threads::an_idle_cache_causes_no_wake_ups();
}

fn tags_that_come_and_go_leave_nothing() {
    let grown = heap_since_now();
    let cache: Numbers =
        Cache::builder().max_capacity(100).absence_ttl(HOUR).tags(|key, _| [*key]).build();
    let [after_few, after_many] = [0..20_000, 20_000..1_000_000].map(|keys| {
        for key in keys {
            cache.fetch(&key, || Ok::<_, ()>((key % 4 > 0).then_some(key))).unwrap();
            if key % 3 == 0 {
                cache.invalidate_tag(key);
            }
        }
        cache.clear();
        cache.run_pending_tasks();
        grown()
    });
    // The log of invalidations takes 32 KiB once it is full.
    assert!(
        after_many < 128 * KIB && after_many < after_few + 16 * KIB,
        "{after_few}, then {after_many} bytes"
    );
}

fn a_crowd_of_writers_with_tags_leaves_little() {
    let grown = heap_since_now();
    let cache: Numbers =
        Cache::builder().max_capacity(40_000).shards(2).tags(|key, _| [*key]).build();
    on_threads(250, |writer| (0..400).for_each(|key| _ = cache.insert(writer * 400 + key, key)));
    cache.clear();
    cache.run_pending_tasks();
    assert!(grown() < 250 * 6 * KIB, "{} bytes", grown());
}

fn absences_reuse_the_memory_of_those_that_they_evict() {
    let cache: Numbers =
        Cache::builder().max_capacity(20_000).absence_ttl(HOUR).sweeper(Sweeper::Manual).build();
    let grown = heap_since_now();
    (0..60_000).for_each(|key| _ = cache.fetch(&key, || Ok::<_, ()>(None)));
    let busy = grown();
    cache.run_pending_tasks();
    assert!(busy < grown() + 100 * KIB, "{busy}, then {} bytes", grown());
}

fn an_empty_cache_is_small_whatever_its_capacity() {
    let grown = heap_since_now();
    let cache: Numbers =
        Cache::builder().max_capacity(u64::MAX).shards(1_024).record_stats().build();
    assert_eq!(cache.get(&1), None);
    assert!(grown() < 16 * KIB, "{} bytes", grown());
}

fn listing_a_few_entries_takes_little_memory_in_a_cache_of_any_size() {
    for size in [20_000, 200_000] {
        let cache: Numbers = Cache::builder().max_capacity(size).sweeper(Sweeper::Manual).build();
        (0..size).for_each(|key| _ = cache.insert(key, key));
        (0..size / 2).for_each(|key| _ = cache.set_pinned(&key, true));
        let peak = heap::peak_growth(|| {
            assert_eq!((cache.hottest(10).len(), cache.coldest(1).len()), (10, 1));
        });
        assert!(peak < 64 * KIB, "{peak} bytes for {size} entries");
    }
}

fn a_small_map_is_small() {
    let grown = heap_since_now();
    let map = Map::<u64, u64>::from_iter([(1, 1)]);
    assert!(grown() < KIB / 2, "{} bytes", grown());
    drop(map);
}

fn a_maps_memory_comes_back_when_its_last_iterator_is_dropped() {
    let grown = heap_since_now();
    let map = Map::<u64, [u8; 1_000]>::from_iter((0..10_000).map(|key| (key, [0; 1_000])));
    let [first, second] = [(); 2].map(|()| {
        let mut entries = map.iter();
        drop(entries.next());
        entries
    });
    (0..10_000).for_each(|key| _ = map.remove(&key));
    drop(first);
    assert!(grown() > 5_000 * KIB);
    drop(second);
    // Each of 64 segments keeps up to 16 nodes for its next inserts.
    assert!(grown() < 1_200 * KIB, "{} bytes", grown());
}

fn a_maps_memory_follows_its_entries() {
    let ways: [fn(&Map<u64, u64>); 3] = [
        Map::clear,
        |map| map.retain(|key, _| key % 2_000 == 0),
        |map| (0..100_000).for_each(|key| _ = map.remove(&key)),
    ];
    for way in ways {
        let grown = heap_since_now();
        let map = Map::from_iter((0..100_000).map(|key| (key, key)));
        assert!(grown() > 2_000 * KIB);
        way(&map);
        assert!(grown() < 200 * KIB, "{} bytes", grown());
        // An iterator that is never finished keeps nodes from being freed, but not from being used again.
        map.insert(1, 1);
        let mut unfinished = map.iter();
        drop(unfinished.next());
        for key in 100_000..300_000 {
            map.insert(key, key);
            map.remove(&(key - 500));
        }
        assert!(grown() < 300 * KIB, "{} bytes", grown());
        drop(unfinished);
        map.clear();
        map.shrink_to_fit();
        assert!(grown() < 10 * KIB, "{} bytes", grown());
    }
}

fn memory_comes_back_when_entries_go() {
    let ways: [fn(&Numbers); 4] = [
        Cache::clear,
        |cache| cache.set_capacity(100),
        |cache| cache.retain(|key, _| key % 2_000 == 0),
        |cache| (0..300_000).for_each(|key| _ = cache.invalidate(&key)),
    ];
    for way in ways {
        let grown = heap_since_now();
        let cache = Cache::builder().max_capacity(200_000).time_to_live(HOUR).build();
        (0..300_000).for_each(|key| _ = cache.insert(key, key));
        assert!(grown() > 10_000 * KIB);
        way(&cache);
        eventually("the heap has shrunk", || grown() < 100 * KIB);
    }
}

fn memory_comes_back_after_a_guard_is_held() {
    let grown = heap_since_now();
    let cache = Cache::builder().sweeper(Sweeper::Manual).build();
    let pinned = cache.pin();
    (0..100_000).for_each(|value| _ = cache.insert(0, value));
    assert!(grown() > 2_000 * KIB);
    drop(pinned);
    cache.run_pending_tasks();
    assert!(grown() < 32 * KIB, "{} bytes", grown());
}

fn memory_comes_back_when_the_last_refs_are_dropped() {
    /// Its destructor makes a `Ref` keep it after it has left.
    struct Page(#[expect(dead_code)] [u8; KIB], #[expect(dead_code)] Box<u8>);

    let grown = heap_since_now();
    let cache = Cache::builder().record_stats().build();
    let refs = Vec::from_iter((0..10_000).map(|key| {
        cache.insert(key, Page([0; KIB], Box::new(0)));
        cache.get_ref(&key)
    }));
    cache.clear();
    // The sweeper has come and gone once it has removed this entry.
    cache.insert_with(0, Page([0; KIB], Box::new(0)), Options::new().ttl(support::ms(50)));
    eventually("the sweeper is idle", || {
        cache.is_empty() && cache.stats().awaiting_reclamation == 10_000
    });
    assert!(grown() > 10_000 * KIB);
    drop(refs);
    eventually("the heap has shrunk", || grown() < 200 * KIB);
}

fn memory_does_not_follow_history() {
    let histories: [fn(&Numbers, u64); 5] = [
        |cache, step| _ = cache.insert_with(step % 10, 0, Options::new().ttl(support::ms(900))),
        |cache, step| _ = (cache.insert(step, 0), cache.invalidate(&step)),
        |cache, step| _ = cache.insert_with(step % 10, 0, Options::new().ttl(HOUR)),
        |cache, step| {
            _ = (cache.insert_if_absent(0, 0), cache.set_ttl(&0, HOUR + support::ms(step)))
        },
        |cache, step| {
            _ = (
                cache.insert_with(step, 0, Options::new().ttl(HOUR).pinned()),
                cache.set_pinned(&step, false),
            )
        },
    ];
    for history in histories {
        let grown = heap_since_now();
        let cache = Cache::builder().max_capacity(100).sweeper(Sweeper::Manual).build();
        for step in 0..200_000 {
            history(&cache, step);
            assert!(grown() < 200 * KIB, "{} bytes at step {step}", grown());
        }
    }
}

fn a_constant_hash_does_not_grow_the_table_without_end() {
    let grown = heap_since_now();
    let cache = Cache::builder().max_capacity(100).hasher(Modulo(1)).build();
    (0..10_000).for_each(|key| _ = cache.insert(key, key));
    cache.run_pending_tasks();
    assert!(grown() < 100 * KIB, "{} bytes", grown());
}

fn short_lived_caches_leave_nothing() {
    let grown = heap_since_now();
    for _ in 0..500 {
        let cache = Cache::new(50);
        (0..100).for_each(|key| _ = cache.insert(key, key));
    }
    assert!(grown() < 32 * KIB, "{} bytes", grown());
}

fn loads_that_fail_or_are_cancelled_leave_nothing() {
    let cache = Numbers::new(100);
    let _stuck = cache.get_or_reserve(&u64::MAX);
    let grown = heap_since_now();
    for key in 0..500_000 {
        assert!(cache.try_get_or_insert_with(&key, || Err(())).is_err());
        // Half of these lead, and half wait for a load that never ends.
        let key = if key % 2 == 0 { key } else { u64::MAX };
        let cancelled =
            std::pin::pin!(cache.get_or_insert_with_async(&key, std::future::pending()));
        assert!(support::poll_once(cancelled).is_pending());
    }
    eventually("the heap has shrunk", || grown() < 32 * KIB);
}

#[cfg(feature = "serde")]
fn a_snapshot_cannot_ask_for_memory_that_it_does_not_back() {
    let cache = Cache::<u8, Vec<u64>>::new(1);
    let huge_array = b"\x89\x01\xf4\x00\xf4\xf6\xf6\xf6\x01\x9a\xff\xff\xff\xff";
    let mut huge_frame = support::snapshot_of(1, &[]);
    huge_frame.splice(24..28, (200u32 << 20).to_le_bytes());
    let in_version_2 = b"\x89\x01\xf4\xf4\x00\xf4\xf6\xf6\xf6\xf6\x01\x9a\xff\xff\xff\xff";
    for snapshot in [
        support::snapshot_of(1, &[huge_array]),
        support::snapshot_of(2, &[in_version_2]),
        huge_frame,
    ] {
        heap::take_largest_block();
        assert!(cache.restore(&snapshot[..]).is_err());
        assert!(heap::take_largest_block() < 16 * KIB);
    }
}

#[cfg(feature = "serde")]
fn a_damaged_length_is_found_with_little_memory_in_every_version() {
    let text = "x".repeat(10_000);
    let old_version = |version, metadata: &[u8]| {
        let record = [metadata, b"\x01\x79\x27\x10", text.as_bytes()].concat();
        support::snapshot_of(version, &[&record[..]; 500])
    };
    let mut version_3 = Vec::new();
    Cache::<u16, _>::from_iter((0..500).map(|key| (key, text.clone())))
        .save(&mut version_3)
        .unwrap();
    for (mut snapshot, length_at) in [
        (old_version(1, b"\x89\x01\xf4\x00\xf4\xf6\xf6\xf6"), 24),
        (old_version(2, b"\x89\x01\xf4\xf4\x00\xf4\xf6\xf6\xf6\xf6"), 32),
        (version_3, 46),
    ] {
        let cache = Cache::<u16, String>::new(1);
        for bit in 0..28 {
            snapshot[length_at + bit / 8] ^= 1 << (bit % 8);
            let peak = heap::peak_growth(|| {
                let error = cache.restore(&snapshot[..]).unwrap_err();
                assert_eq!(error.kind(), secondhand::SnapshotErrorKind::Corrupt);
            });
            assert!(peak < 256 * KIB, "{peak} bytes for bit {bit} at {length_at}");
            snapshot[length_at + bit / 8] ^= 1 << (bit % 8);
        }
    }
}

fn a_guard_on_one_cache_does_not_hold_up_another() {
    let (guarded, other, tally) = (Numbers::new(1), Cache::new(1), Tally::default());
    let _pinned = guarded.pin();
    (0..10).for_each(|key| _ = other.insert(key, tally.value()));
    other.run_pending_tasks();
    assert_eq!(tally.alive(), 1);
}

fn guards_that_outlive_their_caches_hold_up_no_later_one() {
    let leaky = Numbers::new(1);
    std::mem::forget(leaky.pin());
    drop(leaky);
    for _ in 0..200 {
        let cache = Numbers::new(1);
        cache.insert(1, 1);
        let _guard = cache.get_ref(&1).unwrap();
        drop(cache);
    }
    a_guard_on_one_cache_does_not_hold_up_another();
    // A pin on one of very many caches still holds up no other.
    let guarded = Numbers::new(1);
    let _pinned = guarded.pin();
    let (caches, tally) = ([(); 200].map(|()| Cache::new(1)), Tally::default());
    for cache in &caches {
        (0..10).for_each(|key| _ = cache.insert(key, tally.value()));
        cache.clear();
        eventually("its values have been dropped", || tally.alive() == 0);
    }
}

#[cfg(target_os = "linux")]
mod threads {
    use super::*;

    /// How often each sweeper thread has gone to sleep.
    fn sweepers() -> Vec<u64> {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap();
        let statuses =
            tasks.filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("status")).ok());
        let sleeps = |status: String| {
            status
                .lines()
                .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")?.trim().parse().ok())
        };
        statuses
            .filter(|status| status.starts_with("Name:\tsecondhand\n"))
            .filter_map(sleeps)
            .collect()
    }

    pub fn a_sweeper_runs_only_while_it_is_needed() {
        eventually("earlier sweepers have gone", || sweepers().is_empty());
        let build = |sweeper| Numbers::builder().sweeper(sweeper).time_to_live(HOUR).build();
        let caches =
            [Sweeper::Shared, Sweeper::Shared, Sweeper::Dedicated, Sweeper::Manual].map(build);
        assert_eq!(sweepers().len(), 0);
        caches.iter().for_each(|cache| _ = cache.insert(1, 1));
        eventually("two threads have started", || sweepers().len() == 2);

        let [first, second, dedicated, _manual] = caches;
        drop((first, dedicated));
        eventually("one is left", || sweepers().len() == 1);
        drop(second);
        eventually("none is left", || sweepers().is_empty());
    }

    pub fn an_idle_cache_causes_no_wake_ups() {
        let cache = Cache::builder().time_to_live(HOUR).build();
        (0..1_000_000).for_each(|key| _ = cache.insert(key, key));
        cache.invalidate(&0);
        // A sweeper that polled would never be seen to stay asleep for this many of our polls.
        let (mut last, mut unchanged) = (Vec::new(), 0);
        eventually("the sweeper stays asleep", || {
            let now = sweepers();
            unchanged = if now.len() == 1 && now == last { unchanged + 1 } else { 0 };
            last = now;
            unchanged == 1_500
        });
    }
}
