//! Refreshing entries out of band.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use secondhand::{
    Builder, Cache, ManualClock, Options, Refresh, RefreshTask, Refreshed, RemovalCause,
};

use crate::support::{Log, Modulo, eventually, manual, ms, poll_once};

type Numbers = Cache<u64, u64>;

/// A cache whose refreshes come due after 10 ms, and run only when the test says.
struct Rig {
    cache: Numbers,
    clock: ManualClock,
    tasks: Arc<Mutex<Vec<RefreshTask>>>,
}

impl Rig {
    fn new(
        min_hits: u64,
        configure: impl FnOnce(Builder<u64, u64>) -> Builder<u64, u64>,
        refresh: fn(u64, u64) -> Refreshed<u64>,
    ) -> Self {
        let (clock, tasks) = (ManualClock::new(), Arc::new(Mutex::new(Vec::new())));
        let spawned = Arc::clone(&tasks);
        let spawn = move |task| spawned.lock().unwrap().push(task);
        let refresh =
            Refresh::after_async(ms(10), spawn, move |key, old| async move { refresh(key, old) });
        let cache =
            configure(manual(&clock)).record_stats().refresh(refresh.min_hits(min_hits)).build();
        Self { cache, clock, tasks }
    }

    fn pass(&self, millis: u64) {
        self.clock.advance(ms(millis));
        self.cache.run_pending_tasks();
        let tasks = std::mem::take(&mut *self.tasks.lock().unwrap());
        for mut task in tasks {
            while poll_once(task.as_mut()).is_pending() {}
        }
    }
}

fn add_one(_: u64, old: u64) -> Refreshed<u64> {
    Refreshed::Value(old + 1)
}

#[test]
fn a_refresh_replaces_keeps_or_removes_and_gives_a_fresh_life() {
    let log = Log::new();
    let choose = |key, _| [Refreshed::Value(7), Refreshed::Keep, Refreshed::Remove][key as usize];
    let rig =
        Rig::new(0, |builder| builder.time_to_live(ms(15)).on_removal(log.listener()), choose);
    (0..3).for_each(|key| _ = rig.cache.insert(key, 0));
    rig.pass(9);
    assert_eq!(rig.cache.stats().refreshes, 0);
    rig.pass(1);
    let found = [0, 1, 2].map(|key| rig.cache.get_with_ttl(&key));
    assert_eq!(found, [Some((7, Some(ms(15)))), Some((0, Some(ms(15)))), None]);
    let mut notices = log.take();
    notices.sort_by_key(|notice| notice.0);
    assert_eq!(notices, [(0, 0, RemovalCause::Replaced), (2, 0, RemovalCause::Explicit)]);
    (0..3).for_each(|_| rig.pass(10));
    assert_eq!((rig.cache.len(), rig.cache.stats().refreshes), (2, 9));
}

#[test]
fn a_failed_refresh_leaves_its_entry_to_expire() {
    let rig = Rig::new(0, |builder| builder.time_to_live(ms(25)), |_, _| Refreshed::Failed);
    rig.cache.insert(1, 1);
    (0..2).for_each(|_| rig.pass(10));
    assert_eq!(rig.cache.get_with_ttl(&1), Some((1, Some(ms(5)))));
    rig.pass(5);
    let stats = rig.cache.stats();
    assert_eq!((stats.expired, stats.refreshes, stats.refresh_failures), (1, 0, 1));
}

#[test]
fn only_entries_that_are_read_often_enough_are_refreshed() {
    for min_hits in [1, 2, 5, 300] {
        let rig = Rig::new(min_hits, |builder| builder, add_one);
        let read = |key, times| (0..times).for_each(|_| _ = rig.cache.get(&key));
        (1..=2).for_each(|key| _ = rig.cache.insert(key, 0));
        read(1, min_hits + 9);
        read(2, min_hits - 1);
        rig.pass(10);
        rig.pass(10);
        assert_eq!((rig.cache.peek(&1), rig.cache.peek(&2)), (Some(1), Some(0)));
        read(2, 1);
        rig.pass(0);
        assert_eq!(rig.cache.peek(&2), Some(1));
    }
}

#[test]
fn a_refresh_is_no_use_and_keeps_the_entrys_place_and_terms() {
    let rig = Rig::new(0, |builder| builder.time_to_idle(ms(35)), add_one);
    (0..4).for_each(|key| _ = rig.cache.insert(key, 0));
    rig.cache.insert_with(4, 0, Options::new().weight(5).ttl(ms(12)).pinned());
    rig.cache.get(&0);
    (0..2).for_each(|_| rig.pass(10));
    assert_eq!(rig.cache.coldest(5), [(1, 2), (2, 2), (3, 2), (0, 2), (4, 2)]);
    assert_eq!((rig.cache.weight(), rig.cache.get_ref(&4).unwrap().ttl()), (9, Some(ms(12))));
    rig.pass(10);
    rig.pass(5);
    assert_eq!(rig.cache.keys().collect::<Vec<_>>(), [4]);
}

type Begun = mpsc::Receiver<(u64, mpsc::Sender<()>)>;

/// A cache with real workers, whose refreshes each report their key and wait for leave to go on.
fn gated(workers: usize) -> (Cache<u64, u64, Modulo>, ManualClock, Begun) {
    let (clock, (begin, begun)) = (ManualClock::new(), mpsc::channel());
    let refresh = Refresh::after(ms(10), move |key: &u64, old: &u64| {
        let (go, gone) = mpsc::channel();
        // Once the test has ended, nobody is listening.
        let _ = begin.send((*key, go)).map(|()| gone.recv());
        Refreshed::Value(old + 1)
    });
    let builder =
        Cache::builder().clock(clock.clone()).time_to_live(ms(100)).hasher(Modulo(u64::MAX));
    (builder.record_stats().refresh(refresh.workers(workers)).build(), clock, begun)
}

#[test]
fn a_write_removal_or_expiry_during_a_refresh_wins() {
    type Change = fn(&Cache<u64, u64, Modulo>, &ManualClock);
    let changes: [(Change, Option<u64>); 4] = [
        (|cache, _| assert!(cache.invalidate(&1)), None),
        (|cache, _| cache.clear(), None),
        (|_, clock| clock.advance(ms(90)), None),
        (|cache, _| _ = cache.insert(1, 50), Some(50)),
    ];
    for (change, expected) in changes {
        let (cache, clock, begun) = gated(1);
        cache.insert(1, 0);
        clock.advance(ms(10));
        let running = begun.recv().unwrap();
        assert_eq!(cache.get(&1), Some(0), "readers get the old value");
        change(&cache, &clock);
        assert_eq!(cache.get(&1), expected);

        // The one worker comes to another key only when it has dealt with this one.
        cache.insert_with(2, 0, Options::new());
        drop(running);
        eventually("the refresh has returned", || cache.stats().refreshes == 1);
        clock.advance(ms(10));
        let _next = begun.recv().unwrap();
        assert_eq!(cache.get(&1), expected);
    }
}

#[test]
fn a_key_has_one_refresh_at_a_time_even_if_it_is_overwritten() {
    let (cache, clock, begun) = gated(4);
    cache.insert(1, 0);
    clock.advance(ms(10));
    let first = begun.recv().unwrap();
    cache.insert(1, 50);
    clock.advance(ms(1));
    cache.insert(2, 0);
    clock.advance(ms(10));
    assert_eq!(begun.recv().unwrap().0, 2, "key 1 came due first, but must wait");
    eventually("key 2 is refreshed", || cache.get(&2) == Some(1));
    assert!(begun.try_recv().is_err());
    drop(first);
    assert_eq!(begun.recv().unwrap().0, 1);
    eventually("the value advances", || cache.get(&1) == Some(51));
}

#[test]
fn stuck_workers_delay_refreshes_but_not_the_sweeper() {
    let (cache, clock, begun) = gated(2);
    (0..5_000).for_each(|key| _ = cache.insert(key, 0));
    cache.insert_with(9_999, 0, Options::new().ttl(ms(11)));
    clock.advance(ms(10));
    let stuck = [begun.recv().unwrap(), begun.recv().unwrap()];
    clock.advance(ms(1));
    eventually("the short life has been swept", || cache.len() == 5_000);
    assert!(begun.try_recv().is_err());
    drop((stuck, begun));
    eventually("all are refreshed", || cache.values().all(|value| value == 1));
}

#[test]
fn a_panic_leaves_its_entry_to_expire_and_others_are_refreshed() {
    let refresh = |key: u64, old| {
        if key == 0 { std::panic::resume_unwind(Box::new(())) } else { add_one(key, old) }
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let handle = runtime.handle().clone();
    for refresh in [
        Refresh::after(ms(10), move |key, old| refresh(*key, *old)),
        Refresh::after_async(
            ms(10),
            move |task| drop(handle.spawn(task)),
            move |key, old| async move { refresh(key, old) },
        ),
    ] {
        let clock = ManualClock::new();
        let cache = Cache::builder()
            .clock(clock.clone())
            .time_to_live(ms(25))
            .record_stats()
            .refresh(refresh.workers(1))
            .build();
        (0..3).for_each(|key| _ = cache.insert(key, 0));
        for round in 1..=3 {
            clock.advance(ms(10));
            eventually("the others are refreshed", || {
                (1..3).all(|key| cache.get(&key) == Some(round))
            });
            eventually("the failure is counted", || cache.stats().refresh_failures == 1);
            assert_eq!(cache.get(&0), (round < 3).then_some(0));
        }
    }
}

#[test]
fn keys_that_share_a_hash_are_all_refreshed() {
    let clock = ManualClock::new();
    let refresh = Refresh::after(ms(10), |key: &u64, _: &u64| Refreshed::Value(*key));
    let cache = Cache::builder().hasher(Modulo(1)).clock(clock.clone()).refresh(refresh).build();
    (1..200).for_each(|key| _ = cache.insert(key, 0));
    clock.advance(ms(10));
    eventually("each has its own value", || cache.iter().all(|(key, value)| key == value));
}

#[test]
fn dropping_the_cache_ends_its_refreshes_and_drops_their_values() {
    let (value, calls) = (Arc::new(()), Arc::new(AtomicU64::new(0)));
    let count = Arc::clone(&calls);
    let refresh = Refresh::after(ms(0), move |_: &u64, old: &Arc<()>| {
        count.fetch_add(1, SeqCst);
        Refreshed::Value(Arc::clone(old))
    });
    let cache = Cache::builder().refresh(refresh).build();
    (0..2_000).for_each(|key| _ = cache.insert(key, Arc::clone(&value)));
    eventually("refreshes are under way", || calls.load(SeqCst) > 100);
    drop(cache);
    assert_eq!((Arc::strong_count(&value), Arc::strong_count(&calls)), (1, 1));
}
