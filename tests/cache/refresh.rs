//! Refreshing entries out of band.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use secondhand::{Builder, Cache, ManualClock, Op, Options, Refresh, Refreshed, RemovalCause};

use crate::support::{Log, Modulo, eventually, manual, ms, poll_once};

type Numbers = Cache<u64, u64>;

/// A cache whose refreshes come due after 10 ms, and run only when the test says.
struct Rig {
    cache: Numbers,
    clock: ManualClock,
    tasks: Arc<Mutex<Vec<secondhand::Task>>>,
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
fn a_failed_refresh_does_not_put_off_the_expiry() {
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
    })
    .min_hits(0);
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
fn a_hung_refresh_gives_up_its_key_and_its_place_within_a_bound_on_threads() {
    let (cache, clock, begun) = gated(1);
    let mut hung = Vec::from_iter((0..8).map(|round| {
        // The last one's entry is overwritten, or has expired.
        clock.advance(ms((round + 1) % 2 * 90));
        cache.insert(2 + round / 2, 0);
        clock.advance(ms(10));
        begun.recv().unwrap()
    }));
    cache.clear();
    cache.insert(1, 50);
    clock.advance(ms(10));
    cache.run_pending_tasks();
    assert!(begun.try_recv().is_err(), "there are eight threads for the one place");
    hung.pop();
    drop(begun.recv().unwrap());
    eventually("the new value is refreshed", || cache.get(&1) == Some(51));
    drop(hung);
    eventually("all have returned", || cache.stats().refreshes == 9);
    assert_eq!(cache.get(&1), Some(51));
}

#[test]
fn a_hung_async_refresh_is_cancelled_when_it_times_out_or_is_superseded() {
    let (clock, runtime, calls) =
        (ManualClock::new(), tokio::runtime::Runtime::new().unwrap(), Arc::new(AtomicU64::new(0)));
    let (handle, value, count) = (runtime.handle().clone(), Arc::new(()), Arc::clone(&calls));
    let hang = move |_: u64, old: Arc<()>| {
        count.fetch_add(1, SeqCst);
        async move { (std::future::pending::<()>().await, Refreshed::Value(old)).1 }
    };
    let refresh = Refresh::after_async(ms(10), move |task| drop(handle.spawn(task)), hang);
    let cache = Cache::builder()
        .clock(clock.clone())
        .record_stats()
        .refresh(refresh.workers(1).timeout(ms(50)).min_hits(0))
        .build();
    let are_running = |running, so_far| {
        eventually("the refreshes are as expected", || {
            (Arc::strong_count(&value), calls.load(SeqCst)) == (1 + cache.len() + running, so_far)
        });
    };
    cache.insert(1, Arc::clone(&value));
    for round in 1..=20 {
        clock.advance(ms(30_000));
        are_running(1, round);
        clock.advance(ms(50));
        are_running(0, round);
        assert_eq!(cache.stats().refresh_failures, round);
    }
    clock.advance(ms(30_000));
    are_running(1, 21);
    cache.invalidate(&1);
    are_running(0, 21);
}

#[test]
fn a_failed_refresh_is_retried_with_backoff_until_it_works() {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    let fail_five_times = |key, old| {
        if CALLS.fetch_add(1, SeqCst) < 5 { Refreshed::Failed } else { add_one(key, old) }
    };
    let rig = Rig::new(1, |builder| builder.retry_backoff(ms(8), ms(32)), fail_five_times);
    rig.cache.insert(1, 0);
    rig.cache.get(&1);
    rig.pass(10);
    for (calls, most) in (1..).zip([8, 16, 32, 32, 32]) {
        rig.pass(most / 2 - 1);
        assert_eq!((CALLS.load(SeqCst), rig.cache.peek(&1)), (calls, Some(0)));
        rig.pass(most / 2 + 1);
    }
    assert_eq!((rig.cache.peek(&1), rig.cache.stats().refresh_failures), (Some(1), 5));
}

#[test]
fn refresh_resumes_when_the_spawner_has_a_new_runtime() {
    let new_runtime =
        || tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
    let (clock, old, tries) = (ManualClock::new(), new_runtime(), Arc::new(AtomicU64::new(0)));
    let handle = Arc::new(Mutex::new(old.handle().clone()));
    let (current, count) = (Arc::clone(&handle), Arc::clone(&tries));
    let spawn = move |task| drop((current.lock().unwrap().spawn(task), count.fetch_add(1, SeqCst)));
    let refresh = Refresh::after_async(ms(10), spawn, async |key, old| add_one(key, old));
    let cache =
        Cache::builder().clock(clock.clone()).refresh(refresh.workers(1).min_hits(0)).build();
    cache.insert(1, 0);
    drop(old);
    clock.advance(ms(10));
    eventually("spawning has failed several times", || tries.load(SeqCst) > 2);
    let new = new_runtime();
    *handle.lock().unwrap() = new.handle().clone();
    eventually("it is refreshed", || cache.peek(&1) == Some(1));
}

#[test]
fn keys_that_are_being_read_go_first() {
    let (cache, clock, begun) = gated(1);
    (0..5_000).for_each(|key| _ = cache.insert(key, 0));
    _ = [4_000, 4_001].map(|key| cache.get(&key));

    clock.advance(ms(10));
    let first = begun.recv().unwrap();
    cache.run_pending_tasks();
    cache.get(&3_000);
    let mut order = vec![first.0];
    drop(first);
    order.extend(begun.iter().take(3).map(|(key, _)| key));
    assert!(order[1] == 3_000 && order.contains(&4_000) && order.contains(&4_001), "{order:?}");
}

#[test]
fn jitter_brings_a_refresh_forward_with_the_expiry() {
    let rig = Rig::new(0, |builder| builder.time_to_live(ms(20)).ttl_jitter(0.8), add_one);
    (0..500).for_each(|key| _ = rig.cache.insert(key, 0));
    (0..30).for_each(|_| rig.pass(1));
    assert_eq!((rig.cache.iter().count(), rig.cache.stats().expired), (500, 0));
}

#[test]
fn stuck_workers_delay_refreshes_but_not_the_sweeper() {
    let (cache, clock, begun) = gated(2);
    (0..5_000).for_each(|key| _ = cache.insert(key, 0));
    clock.advance(ms(10));
    let stuck = [begun.recv().unwrap(), begun.recv().unwrap()];
    cache.insert_with(9_999, 0, Options::new().ttl(ms(1)));
    clock.advance(ms(1));
    eventually("the short life has been swept", || cache.len() == 5_000);
    assert!(begun.try_recv().is_err());
    drop((stuck, begun));
    eventually("all are refreshed", || cache.values().all(|value| value == 1));
}

#[test]
fn a_panic_is_a_failure_and_others_are_refreshed() {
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
            .refresh(refresh.workers(1).min_hits(0))
            .build();
        (0..3).for_each(|key| _ = cache.insert(key, 0));
        for round in 1..=3 {
            clock.advance(ms(10));
            eventually("the others are refreshed", || {
                (1..3).all(|key| cache.get(&key) == Some(round))
            });
            eventually("the failure is counted", || cache.stats().refresh_failures == 1);
            assert_eq!((cache.get(&0), cache.stats().panics), ((round < 3).then_some(0), 1));
        }
    }
}

#[test]
fn keys_that_share_a_hash_are_all_refreshed() {
    let clock = ManualClock::new();
    let refresh = Refresh::after(ms(10), |key: &u64, _: &u64| Refreshed::Value(*key));
    let cache = Cache::builder()
        .hasher(Modulo(1))
        .clock(clock.clone())
        .refresh(refresh.min_hits(0))
        .build();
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
    let cache = Cache::builder().refresh(refresh.min_hits(0)).build();
    (0..2_000).for_each(|key| _ = cache.insert(key, Arc::clone(&value)));
    eventually("refreshes are under way", || calls.load(SeqCst) > 100);
    drop(cache);
    assert_eq!((Arc::strong_count(&value), Arc::strong_count(&calls)), (1, 1));
}

#[test]
fn a_key_whose_refresh_always_hangs_does_not_take_every_thread() {
    let (cache, clock, begun) = gated(1);
    let hung = [(); 4].map(|()| (cache.insert(1, 0), clock.advance(ms(10)), begun.recv().unwrap()));
    for failures in 1..=10 {
        cache.insert(1, 0);
        clock.advance(ms(10));
        eventually("the refresh fails uncalled", || cache.stats().refresh_failures == failures);
    }
    cache.insert(2, 0);
    clock.advance(ms(10));
    assert_eq!(begun.recv().unwrap().0, 2);
    drop(hung);
}

#[test]
fn a_write_that_keeps_the_deadline_keeps_the_refresh_ahead_of_it() {
    let rig = Rig::new(0, |builder| builder.time_to_live(ms(12)), add_one);
    rig.cache.insert(1, 0);
    rig.pass(5);
    rig.cache.insert_with(1, 50, Options::new().keep_ttl());
    rig.pass(5);
    assert_eq!(rig.cache.get_with_ttl(&1), Some((51, Some(ms(12)))));
}

#[test]
fn by_default_entries_that_nobody_reads_expire() {
    let clock = ManualClock::new();
    let refresh = Refresh::after(ms(30), |_: &u64, old: &u64| Refreshed::Value(old + 1));
    let mut cache = manual(&clock).time_to_live(ms(60)).record_stats().refresh(refresh).build();
    cache.extend((0..100).map(|key| (key, 0)));
    cache.get(&7);
    clock.advance(ms(30));
    cache.run_pending_tasks();
    eventually("the one that was read is refreshed", || cache.stats().refreshes == 1);
    clock.advance(ms(30));
    cache.run_pending_tasks();
    assert_eq!((Vec::from_iter(&cache), cache.stats().refreshes), (vec![(7, 1)], 1));
}

#[test]
fn the_rules_are_asked_about_a_refreshed_value_unless_it_has_options() {
    type Configure = fn(Builder<u64, u64>) -> Builder<u64, u64>;
    type Answer = fn(u64, u64) -> Refreshed<u64>;
    let by_value: Configure =
        |builder| builder.expire_after(|_, value| Some(ms(*value))).weigher(|_, value| *value);
    let value: Answer = |_, _| Refreshed::Value(50);
    let cases: [(Configure, Answer, _); 5] = [
        (by_value, value, (ms(50), 50)),
        (|builder| builder.time_to_live(ms(70)), value, (ms(70), 9)),
        (|builder| builder, value, (ms(300), 9)),
        (by_value, |_, _| Refreshed::Keep, (ms(300), 9)),
        (
            by_value,
            |_, _| Refreshed::ValueWith(50, Options::new().ttl(ms(20)).weight(3)),
            (ms(20), 3),
        ),
    ];
    for (configure, answer, (ttl, weight)) in cases {
        let rig = Rig::new(0, configure, answer);
        rig.cache.insert_with(1, 0, Options::new().ttl(ms(300)).weight(9));
        rig.pass(10);
        assert_eq!((rig.cache.get_ref(&1).unwrap().ttl(), rig.cache.weight()), (Some(ttl), weight));
    }
}

#[test]
fn a_life_that_a_refresh_has_renewed_is_still_the_caches() {
    let rig = Rig::new(0, |builder| builder.time_to_live(ms(70)), |_, _| Refreshed::Keep);
    rig.cache.insert(1, 0);
    rig.pass(10);
    rig.pass(5);
    rig.cache.compute(1, |_| Op::Insert(1));
    assert_eq!(rig.cache.get_with_ttl(&1), Some((1, Some(ms(70)))));
}
