//! Caches in a forked child, which has none of its parent's background threads.
//!
//! The standard library holds a lock while a thread starts or ends, and a child that inherits it can
//! start no thread. So the cases run in turn, inside one test, and fork only when no thread does that.

#![cfg(unix)]
#![allow(unsafe_code)]

#[cfg(feature = "shared-tier")]
#[allow(dead_code, reason = "each program uses only some of this")]
#[path = "support/redis.rs"]
mod server;
mod support;

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use secondhand::{Builder, Cache, Clock, ManualClock, Map, Options, Refresh, Refreshed, Sweeper};
use support::{Tally, eventually, ms, on_threads};

const HOUR: Duration = Duration::from_secs(3_600);

type Numbers = Cache<u64, u64>;

#[test]
fn caches_work_after_a_fork() {
    new_and_inherited_caches_are_swept_in_each_generation();
    an_inherited_cache_can_be_dropped_unused();
    a_timer_from_before_the_fork_does_not_stand_for_a_later_one();
    a_request_from_before_the_fork_does_not_stand_for_a_later_one();
    a_cache_can_be_dropped_in_the_middle_of_its_parents_sweep();
    a_fork_lets_a_sweep_that_is_under_way_end();
    the_child_has_refresh_workers_of_its_own();
    any_write_resumes_the_sweeping_of_an_inherited_cache();
    a_fork_may_interrupt_the_building_and_dropping_of_caches();
    a_fork_may_interrupt_threads_that_wait_for_a_maps_entries();
    // Its thread goes on until the end of the test.
    #[cfg(feature = "memory")]
    let _budget = an_inherited_budget_moves_memory_in_the_child();
    // Last, since nothing waits for the threads of a bus to end.
    #[cfg(feature = "bus")]
    an_inherited_bus_is_disconnected_and_can_be_dropped();
    #[cfg(feature = "shared-tier")]
    an_inherited_tier_is_bypassed_and_can_be_dropped();
    #[cfg(feature = "bus")]
    a_fork_lets_a_message_be_applied();
    a_fork_lets_a_refresh_be_stored();
}

/// Runs `work` on a forked child's copy of `inherited`, and fails if it panics or hangs. The parent
/// gets its own copy back.
#[track_caller]
fn in_child<T>(inherited: T, work: impl FnOnce(T)) -> T {
    // SAFETY: the child uses only the allocator, threads and caches, and never returns to the harness.
    let child = unsafe { libc::fork() };
    assert!(child >= 0, "cannot fork");
    if child == 0 {
        // The harness would capture the usual message, in memory that only the child has.
        std::panic::set_hook(Box::new(|panic| _ = writeln!(std::io::stderr(), "{panic}")));
        // SAFETY: it has no preconditions. The signal ends a child that hangs.
        unsafe { libc::alarm(90) };
        let outcome = catch_unwind(AssertUnwindSafe(|| work(inherited)));
        // SAFETY: it has no preconditions.
        unsafe { libc::_exit(outcome.is_err().into()) };
    }
    let mut status = 0;
    // SAFETY: `status` is valid for writing.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert_eq!(status, 0, "the child panicked or hung");
    inherited
}

/// Checks that an entry is removed at its deadline, with no further call that could do it.
#[track_caller]
fn assert_swept(cache: &Numbers) {
    let others = cache.len();
    cache.insert_with(u64::MAX, 0, Options::new().ttl(ms(1)));
    eventually("the entry has been swept", || cache.len() <= others);
}

/// Waits until the shared sweeper has finished with the requests made so far.
fn await_sweeps() {
    // The second request comes after the thread has set timers for all older ones.
    (0..2).for_each(|_| assert_swept(&Cache::new(1)));
}

/// Keeps a sweeper inside the listener of one cache, until it is dropped.
struct StalledSweep {
    cache: Option<Numbers>,
    gate: Arc<Barrier>,
}

impl StalledSweep {
    fn new() -> Self {
        let gate = Arc::new(Barrier::new(2));
        let (theirs, writer) = (Arc::clone(&gate), std::thread::current().id());
        let stall = move |_: &u64, _: &u64, _| {
            assert_ne!(std::thread::current().id(), writer);
            (0..2).for_each(|_| _ = theirs.wait());
        };
        let clock = ManualClock::new();
        let cache = Cache::builder().clock(clock.clone()).on_removal(stall).build();
        cache.insert_with(0, 0, Options::new().ttl(HOUR));
        clock.advance(HOUR);
        gate.wait();
        Self { cache: Some(cache), gate }
    }
}

impl Drop for StalledSweep {
    fn drop(&mut self) {
        if self.cache.is_some() {
            self.gate.wait();
        }
    }
}

fn new_and_inherited_caches_are_swept_in_each_generation() {
    let check = |inherited: &Numbers| {
        assert_swept(inherited);
        assert_swept(&Numbers::builder().sweeper(Sweeper::Dedicated).build());
        assert_swept(&Cache::new(1));
    };
    let cache = Cache::new(10);
    let _stalled = StalledSweep::new();
    in_child((cache, Cache::new(10)), |(cache, other)| {
        // The child's own sweeper is running at the second fork, and is not in `cache`.
        assert_swept(&other);
        check(&in_child(cache, |cache| check(&cache)));
    });
}

fn an_inherited_cache_can_be_dropped_unused() {
    let (cache, tally) = (Cache::new(10), Tally::default());
    cache.insert_with(0, tally.value(), Options::new().ttl(HOUR));
    await_sweeps();
    in_child(cache, |cache| {
        drop(cache);
        assert_eq!(tally.alive(), 0);
    });
}

/// A clock that never wakes a sweeper. The parent's sleeps for an hour, and a child's polls it.
struct PolledClock {
    parent: u32,
    has_jumped: AtomicBool,
}

impl Clock for PolledClock {
    fn now(&self) -> Duration {
        if self.has_jumped.load(SeqCst) { 3 * HOUR } else { Duration::ZERO }
    }

    fn real_time_for(&self, _: Duration) -> Option<Duration> {
        Some(if std::process::id() == self.parent { HOUR } else { Duration::ZERO })
    }
}

fn a_timer_from_before_the_fork_does_not_stand_for_a_later_one() {
    let clock = Arc::new(PolledClock { parent: std::process::id(), has_jumped: false.into() });
    let cache = Cache::builder().clock(Arc::clone(&clock)).build();
    cache.insert_with(0, 0, Options::new().ttl(HOUR));
    await_sweeps();
    in_child(cache, |cache| {
        cache.insert_with(1, 1, Options::new().ttl(2 * HOUR));
        clock.has_jumped.store(true, SeqCst);
        eventually("both entries have been swept", || cache.is_empty());
    });
}

fn a_request_from_before_the_fork_does_not_stand_for_a_later_one() {
    let cache = Numbers::new(10);
    let stalled = StalledSweep::new();
    cache.insert_with(0, 0, Options::new().ttl(HOUR));
    let cache = in_child(cache, |cache| assert_swept(&cache));
    drop(stalled);
    assert_swept(&cache);
}

fn a_cache_can_be_dropped_in_the_middle_of_its_parents_sweep() {
    in_child(StalledSweep::new(), |mut stalled| {
        stalled.cache = None;
        assert_swept(&Cache::new(1));
    });
}

/// Has the next fork wait at `gate`, before the library hears of it.
fn open_at_the_next_fork(gate: &Arc<Barrier>) {
    static GATE: std::sync::Mutex<Option<Arc<Barrier>>> = std::sync::Mutex::new(None);

    extern "C" fn open_gate() {
        GATE.lock().unwrap().take().map(|gate| gate.wait());
    }

    *GATE.lock().unwrap() = Some(Arc::clone(gate));
    // SAFETY: the handler runs in the parent. Being the latest, it runs before the library's.
    assert_eq!(unsafe { libc::pthread_atfork(Some(open_gate), None, None) }, 0);
}

/// Adds a listener that waits at `gate` twice, and then takes a moment to note that it has ended.
fn with_slow_listener(
    builder: Builder<u64, u64>,
    gate: &Arc<Barrier>,
) -> (Builder<u64, u64>, Arc<AtomicBool>) {
    let (gate, has_ended) = (Arc::clone(gate), Arc::new(AtomicBool::new(false)));
    let theirs = Arc::clone(&has_ended);
    let builder = builder.allow_tags().on_removal(move |_, _, _| {
        if !theirs.load(SeqCst) {
            let _ = (gate.wait(), gate.wait());
            // This is the work that the fork is to wait for.
            std::thread::sleep(ms(20));
            theirs.store(true, SeqCst);
        }
    });
    (builder, has_ended)
}

fn a_fork_lets_a_refresh_be_stored() {
    let (gate, clock) = (Arc::new(Barrier::new(2)), ManualClock::new());
    let refresh = Refresh::after(HOUR, |_: &u64, old: &u64| Refreshed::Value(old + 1)).min_hits(0);
    let builder = Cache::builder().clock(clock.clone()).sweeper(Sweeper::Manual).refresh(refresh);
    let (builder, has_ended) = with_slow_listener(builder, &gate);
    let cache = builder.build();
    cache.insert(1, 0);
    clock.advance(HOUR);
    cache.run_pending_tasks();
    gate.wait();
    open_at_the_next_fork(&gate);
    in_child((), |()| assert!(has_ended.load(SeqCst)));
}

/// The child starts no thread.
#[cfg(feature = "bus")]
fn a_fork_lets_a_message_be_applied() {
    use secondhand::bus::{Broker, Bus, MemoryBroker};

    let (gate, broker) = (Arc::new(Barrier::new(2)), MemoryBroker::new());
    let (builder, has_ended) = with_slow_listener(Cache::builder().name("numbers"), &gate);
    let bus = Bus::new(broker.clone());
    assert!(bus.wait_until_connected(HOUR));
    let cache = builder.build_on(&bus);
    cache.local().insert(1, 0);
    broker.publish(&[r#"{"v":1,"cache":"numbers","keys":[1]}"#.to_owned()]).unwrap();
    gate.wait();
    open_at_the_next_fork(&gate);
    in_child((), |()| assert!(has_ended.load(SeqCst)));
}

fn a_fork_lets_a_sweep_that_is_under_way_end() {
    let mut stalled = StalledSweep::new();
    open_at_the_next_fork(&stalled.gate);
    in_child(stalled.cache.take().unwrap(), |cache| {
        cache.insert(1, 1);
        cache.run_pending_tasks();
        assert_eq!(cache.len(), 1);
    });
}

fn the_child_has_refresh_workers_of_its_own() {
    let gate = Arc::new(Barrier::new(2));
    let theirs = Arc::clone(&gate);
    let refresh = Refresh::after(ms(1), move |key: &u64, _: &u64| {
        if *key != 0 {
            return Refreshed::Value(1);
        }
        (0..2).for_each(|_| _ = theirs.wait());
        Refreshed::Remove
    });
    let cache = Cache::builder().refresh(refresh.workers(1).min_hits(0)).build();
    cache.insert(0, 0);
    // From here the parent's only worker is inside the refresh function.
    gate.wait();
    let _stalled = StalledSweep::new();
    let cache = in_child(cache, drop);
    let _cache = in_child(cache, |cache| {
        cache.insert(1, 0);
        eventually("the entry has been refreshed", || cache.get(&1) == Some(1));
    });
    gate.wait();
}

#[cfg(feature = "bus")]
fn an_inherited_bus_is_disconnected_and_can_be_dropped() {
    use secondhand::bus::{Bus, MemoryBroker};

    let connect = || {
        let bus = Bus::new(MemoryBroker::new());
        let cache = Numbers::builder().name("numbers").build_on(&bus);
        cache.invalidate(&0);
        assert!(bus.wait_until_connected(HOUR) && bus.flush(HOUR));
        (bus, cache)
    };
    let (bus, _cache) = in_child(connect(), |(bus, cache)| {
        assert!(!bus.is_connected());
        cache.insert(1, 1);
        assert!(cache.invalidate(&1));
        assert!(!bus.flush(HOUR));
        drop((bus, cache));
        connect();
    });
    assert!(bus.is_connected());
}

fn any_write_resumes_the_sweeping_of_an_inherited_cache() {
    let (cache, tally) = (Cache::new(10), Tally::default());
    let _stalled = StalledSweep::new();
    (0..2).for_each(|_| _ = cache.insert(0, tally.value()));
    in_child(&cache, |cache| {
        cache.insert(0, tally.value());
        eventually("the replaced values have been dropped", || tally.alive() == 1);
    });
}

fn a_fork_may_interrupt_the_building_and_dropping_of_caches() {
    let (has_started, is_done) = (Barrier::new(2), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            has_started.wait();
            while !is_done.load(SeqCst) {
                drop(Numbers::new(1));
            }
        });
        has_started.wait();
        let forks = || (0..100).for_each(|_| in_child((), |()| assert_swept(&Cache::new(1))));
        let outcome = catch_unwind(forks);
        is_done.store(true, SeqCst);
        assert!(outcome.is_ok());
    });
}

/// Has two threads take turns at many entries, so that each sleeps in most of the wait queues, until `is_done` says so.
fn contend_for_entries(has_started: &Barrier, is_done: impl Fn(u64) -> bool + Sync) {
    let map = Map::<u64, u64>::new();
    let turns = std::sync::atomic::AtomicU64::new(0);
    on_threads(2, |_| {
        has_started.wait();
        while !is_done(turns.load(SeqCst)) {
            let _held = map.entry(turns.fetch_add(1, SeqCst) / 4 % 256).or_insert(0);
            std::thread::yield_now();
        }
    });
}

fn a_fork_may_interrupt_threads_that_wait_for_a_maps_entries() {
    let (has_started, is_done) = (Barrier::new(3), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| contend_for_entries(&has_started, |_| is_done.load(SeqCst)));
        has_started.wait();
        let contend = |()| contend_for_entries(&Barrier::new(2), |turns| turns > 2_000);
        let outcome = catch_unwind(|| (0..200).for_each(|_| in_child((), contend)));
        is_done.store(true, SeqCst);
        assert!(outcome.is_ok());
    });
}

#[cfg(feature = "memory")]
fn an_inherited_budget_moves_memory_in_the_child() -> impl Sized {
    let budget = secondhand::MemoryBudget::new(1_000_000);
    let caches =
        [(); 2].map(|()| Numbers::builder().max_memory_with(&budget, |_, _| 1_000).build());
    let grows = |cache: &Numbers| {
        let before = cache.capacity();
        eventually("the share grows", || {
            (0..2_000).for_each(|key| _ = cache.get_or_insert_with(&key, || key));
            cache.capacity() > before
        });
    };
    grows(&caches[0]);
    in_child(caches, |[first, second]| {
        grows(&second);
        drop(first);
        assert_eq!(second.capacity(), Some(1_000_000));
    })
}

/// The child starts no thread.
#[cfg(feature = "shared-tier")]
fn an_inherited_tier_is_bypassed_and_can_be_dropped() {
    use secondhand::bus::{RedisBroker, SharedTier};

    let server = server::Server::start(&[]);
    let broker = RedisBroker::open(&server.url()).unwrap().timeout(HOUR).stall_timeout(HOUR);
    let tier = SharedTier::builder().timeout(HOUR).lease(HOUR).build(broker);
    let builder = Cache::<u64, u32>::builder().name("processes").sweeper(Sweeper::Manual);
    let loaded_by = builder.loader(|_| Ok::<_, ()>(std::process::id())).build_shared(&tier);
    let parent = Some(std::process::id());
    assert!(tier.wait_until_connected(HOUR));
    assert_eq!(loaded_by.get(&1).unwrap().into_value(), parent);
    assert!(tier.flush(HOUR) && loaded_by.cache().local().invalidate(&1));

    let (tier, loaded_by) = in_child((tier, loaded_by), |(tier, loaded_by)| {
        assert_eq!(loaded_by.get(&1).unwrap().into_value(), Some(std::process::id()));
        assert!(loaded_by.cache().invalidate(&1));
        assert!(!tier.flush(HOUR) && !tier.wait_until_connected(HOUR));
    });
    assert_eq!((loaded_by.get(&1).unwrap().into_value(), tier.stats().hits), (parent, 1));
}
