//! Expired is never served, and is reported promptly.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use secondhand::{Cache, Clock, Inserted, ManualClock, Op, Options, Ref, RemovalCause, Sweeper};

use crate::support::{Log, Tally, eventually, manual, ms};

const NANO: Duration = Duration::from_nanos(1);

#[test]
fn no_read_serves_a_value_from_its_deadline_on() {
    let clock = ManualClock::new();
    let cache = manual(&clock).time_to_live(ms(20)).build();
    cache.insert(1, 1);
    clock.advance(ms(20) - NANO);
    assert_eq!(cache.get_with_ttl(&1), Some((1, Some(NANO))));
    assert_eq!(cache.remove_expired(), 0);
    clock.advance(NANO);
    assert_eq!((cache.get(&1), cache.peek(&1), cache.get_with_ttl(&1)), (None, None, None));
    assert!(
        !cache.contains_key(&1) && cache.get_ref(&1).is_none() && cache.pin().get(&1).is_none()
    );
    assert_eq!((cache.iter().count(), cache.hottest(1).len()), (0, 0));
    assert!(!cache.set_ttl(&1, ms(100)) && !cache.set_pinned(&1, true));
    assert_eq!((cache.remove_expired(), cache.len()), (1, 0));
}

#[test]
fn reads_put_off_the_time_to_idle_but_not_the_time_to_live() {
    let clock = ManualClock::new();
    let cache = manual(&clock).time_to_idle(ms(500)).time_to_live(ms(1_000)).build();
    (1..=2).for_each(|key| _ = cache.insert(key, ()));
    clock.advance(ms(400));
    assert_eq!((cache.get(&1), cache.peek(&2)), (Some(()), Some(())));
    clock.advance(ms(400));
    assert_eq!(cache.remove_expired(), 1);
    assert_eq!((cache.get(&1), cache.get(&2)), (Some(()), None));
    clock.advance(ms(200));
    assert_eq!((cache.get(&1), cache.remove_expired()), (None, 1));
}

#[test]
fn an_option_overrides_the_value_which_overrides_the_default() {
    let clock = ManualClock::new();
    let cache = manual(&clock)
        .time_to_live(ms(1))
        .expire_after(|_, value: &Option<u64>| value.map(ms))
        .build();
    cache.insert(1, None);
    cache.insert(2, Some(2));
    cache.insert_with(3, Some(2), Options::new().ttl(ms(3)));
    cache.set_default_ttl(ms(4));
    cache.insert(4, None);
    cache.set_default_ttl(None);
    cache.insert(5, None);
    let left = Vec::from_iter((1..=5).map(|key| cache.get_ref(&key).unwrap().ttl()));
    assert_eq!(left, [Some(ms(1)), Some(ms(2)), Some(ms(3)), Some(ms(4)), None]);
    assert_eq!(cache.default_ttl(), None);
}

#[test]
fn the_longest_and_shortest_lives_do_what_they_say() {
    let clock = ManualClock::new();
    let cache = manual(&clock).time_to_idle(Duration::MAX).build();
    for (key, ttl) in [(1, Duration::MAX), (2, ms(50)), (3, Duration::ZERO)] {
        assert_eq!(cache.insert_with(key, (), Options::new().ttl(ttl)), Inserted::New);
    }
    assert_eq!((cache.get(&2), cache.get(&3)), (Some(()), None));
    clock.advance(Duration::MAX);
    clock.advance(Duration::MAX);
    cache.run_pending_tasks();
    assert_eq!(cache.keys().collect::<Vec<_>>(), [1]);
}

#[test]
fn a_value_past_its_deadline_always_leaves_as_expired() {
    let ways: [fn(&Cache<u8, u8>); 10] = [
        |cache| assert_eq!(cache.insert(1, 2), Inserted::New),
        |cache| assert_eq!(cache.insert_if_absent(1, 2), Inserted::New),
        |cache| _ = cache.compute(1, |value| Op::Insert(value.map_or(2, |_| unreachable!()))),
        |cache| assert_eq!(cache.remove(&1), None),
        |cache| assert!(!cache.invalidate(&1)),
        |cache| _ = cache.insert(2, 2),
        |cache| _ = cache.evict(1),
        |cache| cache.set_capacity(0),
        |cache| cache.retain(|_, _| unreachable!()),
        Cache::clear,
    ];
    for way in ways {
        let (clock, log) = (ManualClock::new(), Log::new());
        let cache =
            manual(&clock).max_capacity(1).time_to_live(ms(5)).on_removal(log.listener()).build();
        cache.insert(1, 1);
        clock.advance(ms(5));
        way(&cache);
        assert_eq!(log.take(), [(1, 1, RemovalCause::Expired)]);
    }
}

#[test]
fn compute_starts_again_if_the_value_expires_while_it_decides() {
    let clock = ManualClock::new();
    let cache = manual(&clock).time_to_live(ms(5)).build();
    cache.insert(1, 10);
    cache.compute(1, |value| {
        value.inspect(|_| clock.advance(ms(5)));
        Op::Insert(value.map_or(0, |value| value + 1))
    });
    assert_eq!(cache.get(&1), Some(0));
}

#[test]
fn a_full_cache_removes_expired_entries_before_live_ones() {
    let clock = ManualClock::new();
    let cache = manual(&clock).max_capacity(100).build();
    (0..50).for_each(|key| _ = cache.insert(key, ()));
    (50..100).for_each(|key| _ = cache.insert_with(key, (), Options::new().ttl(ms(key))));
    clock.advance(ms(100));
    (100..150).for_each(|key| _ = cache.insert(key, ()));
    assert!((0..50).chain(100..150).all(|key| cache.contains_key(&key)));
}

#[test]
fn no_old_deadline_removes_a_new_value() {
    let clock = ManualClock::new();
    let cache = manual(&clock).build();
    let short = Options::new().ttl(ms(1));
    for round in 0..200 {
        for key in 0..4 {
            cache.insert_with(key, round, short);
        }
        cache.insert(0, round);
        cache.set_ttl(&1, None);
        cache.invalidate(&2);
        cache.insert(2, round);
        cache.insert(3, round);
        cache.set_ttl(&3, ms(1));
        clock.advance(ms(1));
        cache.run_pending_tasks();
        assert_eq!((cache.len(), cache.get(&3)), (3, None));
    }
}

/// A clock that the test sets, forward or back.
#[derive(Default)]
struct Dial(AtomicU64);

impl Clock for Dial {
    fn now(&self) -> Duration {
        ms(self.0.load(SeqCst))
    }
}

#[test]
fn a_clock_may_step_back_and_leap_forward() {
    let clock = Arc::new(Dial(AtomicU64::new(10_000)));
    let cache = Cache::builder()
        .clock(clock.clone())
        .sweeper(Sweeper::Manual)
        .time_to_live(ms(100))
        .build();
    (1..=2).for_each(|key| _ = cache.insert(key, ()));
    clock.0.store(10_100, SeqCst);
    assert_eq!(cache.get(&1), None);

    clock.0.store(9_100, SeqCst);
    assert_eq!(cache.get(&1), None, "expiry that has been seen is final");
    cache.insert(3, ());
    clock.0.store(9_200, SeqCst);
    assert_eq!((cache.get(&3), cache.remove_expired()), (None, 1));

    clock.0.store(50 * 365 * 86_400_000, SeqCst);
    assert_eq!((cache.remove_expired(), cache.len()), (2, 0));
}

#[test]
fn expired_entries_are_reported_and_dropped_with_no_further_calls() {
    for sweeper in [Sweeper::Shared, Sweeper::Dedicated] {
        let (tally, reported) = (Tally::default(), Arc::new(AtomicU64::new(0)));
        let count = Arc::clone(&reported);
        let cache = Cache::builder()
            .sweeper(sweeper)
            .time_to_live(ms(100))
            .on_removal(move |_, _, cause| {
                _ = count.fetch_add(u64::from(cause == RemovalCause::Expired), SeqCst)
            })
            .build();
        (0..100_000).for_each(|key| _ = cache.insert(key, tally.value()));
        eventually("all are dropped", || tally.alive() == 0);
        assert_eq!((reported.load(SeqCst), cache.len()), (100_000, 0));
    }
}

#[test]
fn an_earlier_deadline_wakes_a_sweeper_that_is_waiting_for_a_later_one() {
    let log = Log::new();
    let cache = Cache::builder().on_removal(log.listener()).build();
    cache.insert_with(1, (), Options::new().ttl(Duration::from_secs(3_600)));
    for key in 2..6 {
        cache.insert(key, ());
        cache.set_ttl(&key, ms(30));
        eventually("the entry is reported", || log.len() == key - 1);
    }
}

#[test]
fn advancing_a_manual_clock_wakes_the_sweeper() {
    let (clock, log) = (ManualClock::new(), Log::new());
    let hour = Duration::from_secs(3_600);
    let cache =
        Cache::builder().clock(clock.clone()).time_to_live(hour).on_removal(log.listener()).build();
    for key in 1..4 {
        cache.insert(key, ());
        clock.advance(hour);
        eventually("the entry is reported", || log.len() == key);
    }
}

#[test]
fn run_pending_tasks_waits_for_what_the_sweeper_has_in_hand() {
    let (clock, log) = (ManualClock::new(), Log::new());
    let cache = Cache::builder()
        .clock(clock.clone())
        .time_to_live(ms(1))
        .on_removal(log.listener())
        .build();
    for _ in 0..10 {
        (0..5_000).for_each(|key| _ = cache.insert(key, ()));
        clock.advance(ms(1));
        eventually("the sweeper has begun", || log.len() > 0);
        cache.run_pending_tasks();
        assert_eq!(log.take().len(), 5_000);
    }
}

#[test]
fn a_cache_without_expiry_never_reads_its_clock() {
    struct Unread(Arc<OnceLock<()>>);

    impl Clock for Unread {
        fn now(&self) -> Duration {
            self.0.get_or_init(|| ());
            Duration::ZERO
        }
    }

    let was_read = Arc::new(OnceLock::new());
    let cache = Cache::builder().max_capacity(10).clock(Unread(Arc::clone(&was_read))).build();
    for key in 0..1_000 {
        cache.insert_with(key % 30, (), Options::new().weight(key % 3));
        cache.get_with_ttl(&(key % 30));
    }
    cache.run_pending_tasks();
    assert_eq!(was_read.get(), None);
}

/// A key whose next `hash` or `eq` runs a function first.
struct SlowKey<'f>(u64, std::cell::Cell<Option<&'f dyn Fn()>>, Step);

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Hash,
    Compare,
}

impl SlowKey<'_> {
    fn stall_at(&self, step: Step) {
        if self.2 == step
            && let Some(stall) = self.1.take()
        {
            stall();
        }
    }
}

impl std::hash::Hash for SlowKey<'_> {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        self.stall_at(Step::Hash);
        self.0.hash(hasher);
    }
}

impl secondhand::Equivalent<u64> for SlowKey<'_> {
    fn equivalent(&self, key: &u64) -> bool {
        self.stall_at(Step::Compare);
        self.0 == *key
    }
}

#[test]
fn a_read_judges_expiry_after_the_user_code_that_comes_before_its_search() {
    type Read = fn(&Cache<u64, u64>, &dyn Fn()) -> Option<u64>;
    let reads: [Read; 3] = [
        |cache, stall| cache.get(&SlowKey(1, Some(stall).into(), Step::Hash)),
        |cache, stall| cache.pin().get(&SlowKey(1, Some(stall).into(), Step::Hash)).copied(),
        |cache, stall| {
            let keys = [(0, Some(stall)), (1, None)]
                .map(|(key, stall)| SlowKey(key, stall.into(), Step::Compare));
            cache.get_many(&keys)[1]
        },
    ];
    for (number, read) in reads.into_iter().enumerate() {
        // The system's clock, and a deadline that is far enough off for its coarse form to be trusted.
        let cache = Cache::builder().sweeper(Sweeper::Manual).build();
        cache.insert(0, 0);
        cache.insert_with(1, 1, Options::new().ttl(ms(400)));
        let deadline = std::time::Instant::now() + ms(400);
        let stall =
            || eventually("the deadline has passed", || std::time::Instant::now() > deadline);
        assert_eq!(read(&cache, &stall), None, "read {number}");
    }
}

#[test]
fn jitter_spreads_lives_and_only_shortens_them() {
    let lives = |fraction, ttl| {
        let cache = manual(&ManualClock::new()).time_to_live(ttl).ttl_jitter(fraction).build();
        let life = |key: u64| {
            (cache.insert(key, ()), cache.get_with_ttl(&key).expect("it has some life").1).1
        };
        Vec::from_iter((0..2_000).map(life))
    };
    let mut counts = [0; 4];
    for life in lives(0.2, ms(1_000)).into_iter().flatten() {
        assert!(ms(800) < life && life <= ms(1_000), "{life:?}");
        counts[(ms(1_000) - life).as_millis() as usize / 50] += 1;
    }
    assert!(counts.iter().all(|count| (300..700).contains(count)), "{counts:?}");
    for fraction in [0.0, -1.0, f64::NAN] {
        assert_eq!(lives(fraction, ms(1_000)), [Some(ms(1_000)); 2_000]);
    }
    assert_eq!(
        lives(f64::INFINITY, Duration::from_nanos(1)),
        [Some(Duration::from_nanos(1)); 2_000]
    );
    assert_eq!(lives(1.0, Duration::MAX), [None; 2_000]);
}

#[test]
fn a_refs_time_to_live_reaches_only_its_own_value() {
    let clock = ManualClock::new();
    let cache = manual(&clock).build();
    cache.insert(1, 1);
    let first = cache.get_ref(&1).unwrap();
    assert!(Ref::set_ttl(&first, ms(10)) && Ref::set_ttl(&first, ms(20)));
    assert_eq!(cache.get_with_ttl(&1), Some((1, Some(ms(20)))));
    cache.insert(1, 2);
    assert!(!Ref::set_ttl(&first, ms(1)));
    assert_eq!(cache.get_with_ttl(&1), Some((2, None)));

    let second = cache.get_ref(&1).unwrap();
    assert!(Ref::set_ttl(&second, ms(5)));
    clock.advance(ms(5));
    assert!(!Ref::set_ttl(&second, None) && !cache.contains_key(&1));
}
