//! Listeners and destructors may panic, block or call back in.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use secondhand::{Builder, Cache, ManualClock, Op, Options, RemovalCause, Sweeper};

use crate::support::{Log, Tally, eventually, manual, ms};

type Numbers = Cache<u64, u64>;

/// Builds a cache whose listener is given the cache, for as long as the returned handle lives.
fn with_reentrant_listener(
    builder: Builder<u64, u64>,
    listener: impl Fn(&Numbers, u64, RemovalCause) + Send + Sync + 'static,
) -> Arc<Numbers> {
    Arc::new_cyclic(|cache| {
        let cache = cache.clone();
        let call = move |key: &u64, _: &u64, cause| {
            _ = cache.upgrade().map(|cache| listener(&cache, *key, cause))
        };
        builder.on_removal(call).build()
    })
}

#[test]
fn each_way_of_removing_gives_one_notice_a_value() {
    type Way = fn(&Numbers, &ManualClock, u64);
    let ways: [(Way, RemovalCause); 10] = [
        (|cache, _, n| (0..n).for_each(|key| _ = cache.remove(&key)), RemovalCause::Explicit),
        (|cache, _, n| (0..n).for_each(|key| _ = cache.invalidate(&key)), RemovalCause::Explicit),
        (
            |cache, _, n| (0..n).for_each(|key| _ = cache.remove_if(&key, |_, _| true)),
            RemovalCause::Explicit,
        ),
        (
            |cache, _, n| (0..n).for_each(|key| _ = cache.compute(key, |_| Op::Remove)),
            RemovalCause::Explicit,
        ),
        (|cache, _, _| cache.retain(|_, _| false), RemovalCause::Explicit),
        (|cache, _, _| cache.clear(), RemovalCause::Explicit),
        (|cache, _, n| (0..n).for_each(|key| _ = cache.insert(key, 0)), RemovalCause::Replaced),
        (|cache, _, n| _ = cache.evict(n as usize), RemovalCause::Evicted),
        (|cache, _, _| cache.set_capacity(0), RemovalCause::Evicted),
        (|_, clock, _| clock.advance(ms(10)), RemovalCause::Expired),
    ];
    for (way, cause) in ways {
        for count in [1, 63, 100] {
            let (clock, log) = (ManualClock::new(), Log::new());
            let cache = Cache::builder()
                .clock(clock.clone())
                .time_to_live(ms(10))
                .on_removal(log.listener())
                .build();
            (0..count).for_each(|key| _ = cache.insert(key, key + 1));
            way(&cache, &clock, count);
            eventually("all are reported", || log.len() as u64 >= count);
            drop(cache);
            let mut notices = log.take();
            notices.sort_by_key(|notice| notice.0);
            assert_eq!(notices, Vec::from_iter((0..count).map(|key| (key, key + 1, cause))));
        }
    }
}

#[test]
fn a_listener_may_use_the_cache_for_every_cause_while_holding_its_own_lock() {
    let (clock, causes) = (ManualClock::new(), Arc::new(Mutex::new(Vec::new())));
    let seen = Arc::clone(&causes);
    let cache = with_reentrant_listener(manual(&clock), move |cache, key, cause| {
        let mut seen = seen.lock().unwrap();
        if key < 100 {
            seen.push(cause);
            cache.insert(100, 0);
            assert_eq!(cache.get(&100), Some(0));
            cache.invalidate(&100);
            cache.run_pending_tasks();
        }
    });
    cache.insert(1, 0);
    cache.insert(1, 0);
    cache.invalidate(&1);
    cache.insert(2, 0);
    cache.evict(1);
    cache.insert_with(3, 0, Options::new().ttl(ms(1)));
    clock.advance(ms(1));
    cache.run_pending_tasks();
    use RemovalCause::{Evicted, Expired, Explicit, Replaced};
    assert_eq!(*causes.lock().unwrap(), [Replaced, Explicit, Evicted, Expired]);
}

#[test]
fn a_long_chain_of_notices_does_not_recurse() {
    let cache =
        with_reentrant_listener(Cache::builder(), |cache, key, _| _ = cache.invalidate(&(key + 1)));
    (0..100_000).for_each(|key| _ = cache.insert(key, 0));
    cache.invalidate(&0);
    assert_eq!(cache.len(), 0);
}

#[test]
fn a_destructor_may_use_the_cache() {
    struct Domino(u64, std::sync::Weak<Cache<u64, Domino>>);

    impl Drop for Domino {
        fn drop(&mut self) {
            self.1.upgrade().map(|cache| cache.invalidate(&(self.0 + 1)));
        }
    }

    let notices = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&notices);
    let cache = Arc::new(
        Cache::builder().on_removal(move |_, _, _| _ = count.fetch_add(1, SeqCst)).build(),
    );
    (0..10).for_each(|key| _ = cache.insert(key, Domino(key, Arc::downgrade(&cache))));
    cache.invalidate(&0);
    eventually("all have fallen", || notices.load(SeqCst) == 10);
}

#[test]
fn the_sweeper_outlives_panics_in_listeners_and_destructors() {
    struct Bomb(#[allow(dead_code, reason = "held for its drop")] crate::support::Counted);

    impl Drop for Bomb {
        fn drop(&mut self) {
            std::panic::resume_unwind(Box::new("destructor"));
        }
    }

    let tally = Tally::default();
    let cache = Cache::builder()
        .time_to_live(ms(1))
        .on_removal(|_, _, _| std::panic::resume_unwind(Box::new("listener")))
        .build();
    for _ in 0..2 {
        (0..200).for_each(|key| _ = cache.insert(key % 100, Bomb(tally.value())));
        eventually("all are dropped", || tally.alive() == 0);
    }
    (0..100).for_each(|key| {
        _ = cache.insert_with(key, Bomb(tally.value()), Options::new().ttl(ms(60_000)))
    });
    drop(cache);
    assert_eq!(tally.alive(), 0);
}

#[test]
fn a_blocked_listener_holds_up_no_write_and_no_reclamation() {
    let ((entered, has_entered), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let (tally, released) = (Tally::default(), Mutex::new(released));
    let listener = move |key: &u64, _: &_, _| {
        if *key == 0 {
            entered.send(()).unwrap();
            released.lock().unwrap().recv().unwrap();
        }
    };
    let cache = Cache::builder().max_capacity(10).shards(1).on_removal(listener).build();
    cache.insert(0, tally.value());
    std::thread::scope(|scope| {
        scope.spawn(|| cache.invalidate(&0));
        has_entered.recv().unwrap();
        (1..1_000).for_each(|key| _ = cache.insert(key, tally.value()));
        cache.run_pending_tasks();
        assert_eq!((cache.len(), tally.alive()), (10, 11));
        release.send(()).unwrap();
    });
}

#[test]
fn a_listener_may_drop_the_last_handle() {
    for sweeper in [Sweeper::Shared, Sweeper::Dedicated] {
        let (clock, tally, last) =
            (ManualClock::new(), Tally::default(), Arc::new(Mutex::new(None)));
        let slot = Arc::clone(&last);
        let listener = move |_: &_, _: &_, _| drop(slot.lock().unwrap().take());
        let cache =
            Cache::builder().sweeper(sweeper).clock(clock.clone()).on_removal(listener).build();
        cache.insert(1, tally.value());
        cache.insert_with(2, tally.value(), Options::new().ttl(ms(1)));
        *last.lock().unwrap() = Some(cache);
        clock.advance(ms(1));
        eventually("all are dropped", || tally.alive() == 0);
    }
}

#[test]
fn a_clock_may_run_pending_tasks_during_a_sweep() {
    struct Meddler(Mutex<std::sync::Weak<Numbers>>);

    impl secondhand::Clock for Meddler {
        fn now(&self) -> std::time::Duration {
            let cache = std::mem::take(&mut *self.0.lock().unwrap());
            cache.upgrade().inspect(|cache| cache.run_pending_tasks());
            ms(0)
        }
    }

    let clock = Arc::new(Meddler(Mutex::default()));
    let cache = Arc::new(Cache::builder().clock(clock.clone()).time_to_live(ms(1)).build());
    *clock.0.lock().unwrap() = Arc::downgrade(&cache);
    cache.run_pending_tasks();
    assert_eq!(clock.0.lock().unwrap().strong_count(), 0, "the clock was read");
}

#[test]
fn panics_that_the_cache_catches_are_counted() {
    struct Bomb;

    impl Drop for Bomb {
        fn drop(&mut self) {
            std::panic::resume_unwind(Box::new(()));
        }
    }

    let listener = |_: &u64, _: &Bomb, _| std::panic::resume_unwind(Box::new(()));
    let cache = Cache::builder()
        .record_stats()
        .on_removal(listener)
        .sweeper(secondhand::Sweeper::Manual)
        .build();
    (0..100).for_each(|_| _ = cache.insert(1, Bomb));
    cache.invalidate(&1);
    cache.run_pending_tasks();
    assert_eq!(cache.stats().panics, 200);
}
