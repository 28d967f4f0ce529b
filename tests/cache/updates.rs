//! Updating one key with a function that runs once, and writes that keep a deadline.

use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Weak};
use std::task::Poll;
use std::time::Duration;

use secondhand::{
    Builder, Cache, Computed, Fetched, Inserted, ManualClock, Op, Options, Refresh, Refreshed,
    RemovalCause,
};

use crate::loading::permit;
use crate::support::{Modulo, eventually, manual, ms, on_threads, poll_once};

type Numbers = Cache<u64, u64>;
type Decision = Result<Op<u64>, ()>;

fn add_one(old: Option<u64>) -> Decision {
    Ok(Op::Insert(old.unwrap_or(0) + 1))
}

/// The outcome of an update of key 1 that chooses `op` after `meanwhile` has run.
fn outcome_after(cache: &Numbers, op: Op<u64>, meanwhile: impl FnOnce()) -> Computed {
    cache.update(&1, |_| (meanwhile(), Decision::Ok(op)).1).unwrap().outcome
}

#[test]
fn an_update_says_what_it_did_and_gives_the_resulting_value() {
    let cache = Numbers::new(10);
    let steps = [
        (Op::Keep, None, Computed::Unchanged),
        (Op::Remove, None, Computed::Unchanged),
        (Op::Insert(1), Some(1), Computed::Inserted(Inserted::New)),
        (Op::Insert(2), Some(2), Computed::Inserted(Inserted::Replaced)),
        (Op::Keep, Some(2), Computed::Unchanged),
        (Op::Remove, None, Computed::Removed),
    ];
    for (op, value, outcome) in steps {
        let before = cache.get(&1);
        assert_eq!(cache.update(&1, |_| Err::<Op<u64>, _>("failed")), Err("failed"));
        let updated =
            cache.update(&1, |old| (assert_eq!(old, before), Decision::Ok(op)).1).unwrap();
        assert_eq!((updated.value, updated.outcome, cache.get(&1)), (value, outcome, value));
    }
    cache.update(&1, |_| Ok::<_, ()>((Op::Insert(1), Options::new().weight(4).pinned()))).unwrap();
    assert_eq!(cache.weight(), 4);
    cache.update(&1, add_one).unwrap();
    assert_eq!((cache.weight(), cache.evict(1)), (4, 0));
}

#[test]
fn updates_of_one_key_take_turns_and_each_runs_once() {
    for modulus in [1, u64::MAX] {
        let (cache, calls) =
            (Cache::<u64, u64>::builder().hasher(Modulo(modulus)).build(), AtomicU64::new(0));
        on_threads(6, |thread| {
            for key in (0..3).cycle().take(900) {
                let decide =
                    |old| (calls.fetch_add(1, SeqCst), std::thread::yield_now(), add_one(old)).2;
                let updated = match thread % 2 {
                    0 => cache.update(&key, decide),
                    _ => pollster::block_on(cache.update_async(&key, async |old| decide(old))),
                };
                assert!(matches!(updated.unwrap().outcome, Computed::Inserted(_)));
            }
        });
        assert_eq!(
            ([0u64, 1, 2].map(|key| cache.get(&key)), calls.into_inner()),
            ([Some(1_800); 3], 5_400)
        );
    }
}

#[test]
fn turns_go_in_order_and_a_cancelled_update_passes_its_turn_on() {
    let (cache, may_end) = (Numbers::new(10), AtomicBool::new(false));
    let append = |digit| {
        let wait = poll_fn(|_| if may_end.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending });
        Box::pin(cache.update_async(&1, move |old| async move {
            (wait.await, Decision::Ok(Op::Insert(old.unwrap_or(0) * 10 + digit))).1
        }))
    };
    let mut updates = Vec::from_iter((1..=5).map(append));
    assert!(updates.iter_mut().all(|update| poll_once(update.as_mut()).is_pending()));
    drop((updates.remove(2), updates.remove(0)));
    may_end.store(true, SeqCst);
    assert!(poll_once(updates[2].as_mut()).is_pending());
    assert!(updates.iter_mut().all(|update| poll_once(update.as_mut()).is_ready()));
    assert_eq!(cache.get(&1), Some(245));
}

#[test]
fn nothing_else_waits_for_an_update() {
    for before in [None, Some(5)] {
        let cache = Cache::<u64, u64>::builder().hasher(Modulo(1)).build();
        before.map(|value| cache.insert(1, value));
        let mut stuck = Box::pin(cache.update_async(&1, |_| pending::<Decision>()));
        assert!(poll_once(stuck.as_mut()).is_pending());
        assert_eq!((cache.get(&1), cache.update(&2, add_one).unwrap().value), (before, Some(1)));
        assert_eq!(cache.get_or_insert_with(&1, || 6), before.unwrap_or(6));
    }
}

#[test]
fn a_write_or_removal_supersedes_an_update() {
    type Write = fn(&Numbers);
    let writes: [(Write, Option<u64>); 6] = [
        (|cache| _ = cache.insert(1, 5), Some(5)),
        (|cache| _ = cache.compute(1, |_| Op::Insert(5)), Some(5)),
        (|cache| _ = cache.invalidate(&1), None),
        (|cache| _ = (cache.insert(1, 5), cache.invalidate(&1)), None),
        (|cache| cache.invalidate_keys(|_| true), None),
        (Cache::clear, None),
    ];
    for (write, expected) in writes {
        for (before, op) in [None, Some(5)]
            .into_iter()
            .flat_map(|before| [Op::Insert(9), Op::Remove, Op::Keep].map(|op| (before, op)))
        {
            let cache = Numbers::new(10);
            before.map(|value| cache.insert(1, value));
            assert_eq!(
                (outcome_after(&cache, op, || write(&cache)), cache.get(&1)),
                (Computed::Superseded, expected)
            );
        }
    }
}

#[test]
fn expiry_supersedes_an_update_but_loads_and_amendments_do_not() {
    let (clock, op) = (ManualClock::new(), Op::Insert(9));
    let cache: Numbers = manual(&clock).absence_ttl(ms(10)).build();
    let store_nothing = || {
        assert!(cache.try_get_or_insert_with(&1, || Err(())).is_err());
        assert_eq!(cache.fetch(&1, || Ok::<_, ()>(None)), Ok(Fetched::Absent));
        cache.invalidate_keys(|key| *key != 1);
    };
    assert_eq!(outcome_after(&cache, op, store_nothing), Computed::Inserted(Inserted::New));
    let amend = || assert!(cache.set_ttl(&1, ms(5)) && cache.set_pinned(&1, true));
    assert_eq!(outcome_after(&cache, op, amend), Computed::Inserted(Inserted::Replaced));
    let expire = || _ = (cache.set_ttl(&1, ms(5)), clock.advance(ms(5)));
    assert_eq!(outcome_after(&cache, op, expire), Computed::Superseded);
    let load = || assert_eq!(cache.get_or_insert_with(&1, || 3), 3);
    assert_eq!(
        (outcome_after(&cache, op, load), cache.get(&1)),
        (Computed::Inserted(Inserted::New), Some(9))
    );
}

#[test]
fn an_update_supersedes_a_load_only_by_changing_the_key() {
    for (op, expected) in [(Op::Keep, Some(1)), (Op::Insert(2), Some(2)), (Op::Remove, None)] {
        let cache = Numbers::new(10);
        let loading = permit(&cache, 1);
        outcome_after(&cache, op, || ());
        assert_eq!((loading.insert(1).is_stored(), cache.get(&1)), (op == Op::Keep, expected));
    }
}

#[test]
fn a_crowd_replaces_a_bad_value_with_one_load() {
    let (cache, loads) = (Numbers::new(10), AtomicU64::new(0));
    cache.insert(1, 0);
    on_threads(16, |_| {
        let replace = |old| {
            Decision::Ok(if old == Some(0) {
                Op::Insert(loads.fetch_add(1, SeqCst) + 7)
            } else {
                Op::Keep
            })
        };
        assert_eq!(cache.update(&1, replace).unwrap().value, Some(7));
    });
    assert_eq!(loads.into_inner(), 1);
}

#[test]
fn a_panic_or_an_update_of_its_own_key_leaves_the_key_usable() {
    let cache = Numbers::new(10);
    for expected in [1, 2] {
        let nested = || cache.update(&1, |_| cache.update(&1, add_one).map(|_| Op::Keep));
        let panic = catch_unwind(AssertUnwindSafe(nested)).unwrap_err();
        assert!(
            panic.downcast_ref::<&str>().unwrap().contains("the key that it is itself updating")
        );
        assert_eq!(cache.update(&1, add_one).unwrap().value, Some(expected));
    }
}

#[test]
fn a_listener_may_update_the_key_whose_update_set_it_off() {
    let clock = ManualClock::new();
    let cache = Arc::new_cyclic(|weak: &Weak<Numbers>| {
        let weak = weak.clone();
        let listener = move |_: &u64, value: &u64, cause| {
            if *value == 10 || cause == RemovalCause::Expired {
                weak.upgrade()
                    .unwrap()
                    .update(&1, |old| Decision::Ok(Op::Insert(old.unwrap_or(0) + 100)))
                    .unwrap();
            }
        };
        manual(&clock).time_to_live(ms(10)).record_stats().on_removal(listener).build()
    });
    cache.insert(1, 10);
    assert_eq!((cache.update(&1, add_one).unwrap().value, cache.get(&1)), (Some(11), Some(111)));
    clock.advance(ms(10));
    assert_eq!(cache.update(&1, add_one).unwrap().value, Some(101));
    cache.insert(2, 10);
    assert_eq!(
        outcome_after(&cache, Op::Remove, || _ = cache.invalidate(&2)),
        Computed::Superseded
    );
    assert_eq!((cache.get(&1), cache.stats().panics), (Some(201), 0));
}

#[test]
fn any_write_can_keep_the_deadline() {
    const KEEP: Options = Options::new().keep_ttl();
    let writes: [fn(&Numbers); 3] = [
        |cache| _ = cache.insert_with(1, cache.peek(&1).unwrap_or(0) + 1, KEEP),
        |cache| _ = cache.compute_with(1, KEEP, |old| add_one(old.copied()).unwrap()),
        |cache| _ = cache.update(&1, |old| add_one(old).map(|op| (op, KEEP))),
    ];
    for write in writes {
        let clock = ManualClock::new();
        let cache = manual(&clock).time_to_live(ms(300)).build();
        for step in 0..14 {
            write(&cache);
            assert_eq!(cache.get_with_ttl(&1), Some((step % 6 + 1, Some(ms(300 - step % 6 * 50)))));
            clock.advance(ms(50));
        }
        clock.advance(ms(200));
        cache.run_pending_tasks();
        assert!(cache.is_empty());
        write(&cache);
        cache.set_ttl(&1, None);
        write(&cache);
        assert_eq!(cache.get_with_ttl(&1), Some((2, None)));
    }
}

#[test]
fn an_update_wins_over_a_refresh_that_ends_during_it() {
    for (op, expected) in [(Op::Insert(9), Some(9)), (Op::Remove, None)] {
        let clock = ManualClock::new();
        let refresh = Refresh::after(ms(10), |_: &u64, old: &u64| Refreshed::Value(old + 1));
        let cache = Cache::builder().clock(clock.clone()).refresh(refresh).build();
        cache.insert(1, 0);
        let refresh_twice = || {
            for value in 1..=2 {
                clock.advance(ms(10));
                eventually("it is refreshed", || cache.get(&1) == Some(value));
            }
        };
        assert_ne!(outcome_after(&cache, op, refresh_twice), Computed::Superseded);
        assert_eq!(cache.get(&1), expected);
        cache.insert(1, 0);
        assert_eq!(outcome_after(&cache, op, || _ = cache.insert(1, 0)), Computed::Superseded);
    }
}

#[test]
fn listeners_that_updates_set_off_may_update_each_others_keys() {
    let (both_running, heard) = (Barrier::new(2), Arc::new(AtomicU64::new(0)));
    let cache = Arc::new_cyclic(|weak: &Weak<Numbers>| {
        let (weak, heard) = (weak.clone(), Arc::clone(&heard));
        let listener = move |key: &u64, _: &u64, _| {
            if *key >= 10 {
                weak.upgrade().unwrap().update(&(11 - key), add_one).unwrap();
                heard.fetch_add(1, SeqCst);
            }
        };
        Cache::builder().on_removal(listener).build()
    });
    (10..12).for_each(|key| _ = cache.insert(key, 0));
    on_threads(2, |key| {
        let decide =
            |_| (both_running.wait(), cache.invalidate(&(key + 10)), Decision::Ok(Op::Keep)).2;
        cache.update(&key, decide).unwrap();
    });
    assert_eq!((heard.load(SeqCst), cache.get(&0), cache.get(&1)), (2, Some(1), Some(1)));
}

#[test]
fn the_destructor_of_a_value_that_an_update_saw_may_update_its_key() {
    struct Value(Weak<Cache<u64, Arc<Value>>>);

    impl Drop for Value {
        fn drop(&mut self) {
            let replace = |_| Ok::<_, ()>(Op::Insert(Arc::new(Self(Weak::new()))));
            self.0.upgrade().map(|cache| cache.update(&1, replace));
        }
    }

    let cache = Arc::new(manual(&ManualClock::new()).build());
    for result in [Ok(()), Err(())] {
        cache.insert(1, Arc::new(Value(Arc::downgrade(&cache))));
        let updated = cache.update(&1, |_| (cache.invalidate(&1), result.map(|()| Op::Remove)).1);
        assert_eq!((updated.is_ok(), cache.len()), (result.is_ok(), 1));
    }
}

/// Has `compute_with` or `update` apply an operation to key 1.
const CHANGES: [fn(&Numbers, Op<u64>, Options); 2] = [
    |cache, op, options| _ = cache.compute_with(1, options, |_| op),
    |cache, op, options| _ = cache.update(&1, |_| Ok::<_, ()>((op, options))),
];

#[test]
fn a_changed_value_keeps_the_deadline_and_weight_that_it_was_given() {
    type Configure = fn(Builder<u64, u64>) -> Builder<u64, u64>;
    let (own, none) = (Options::new().ttl(ms(50)).weight(7), Options::new());
    let bare: Configure = |builder| builder;
    let with_rules: Configure = |builder| builder.time_to_live(ms(90)).weigher(|_, value| *value);
    let cases = [
        (bare, own, none, (Some(ms(40)), 7)),
        (bare, none, none, (None, 1)),
        (bare, own, Options::new().ttl(ms(5)).weight(2), (Some(ms(5)), 2)),
        (with_rules, own, none, (Some(ms(40)), 3)),
        (with_rules, none, none, (Some(ms(90)), 3)),
        (with_rules, own, Options::new().renew_ttl(), (Some(ms(90)), 3)),
        (with_rules, Options::new().ttl(Duration::MAX), none, (None, 3)),
        (|builder| builder.expire_after(|_, value| Some(ms(*value))), own, none, (Some(ms(40)), 7)),
    ];
    for change in CHANGES {
        for (configure, first, then, expected) in cases {
            let clock = ManualClock::new();
            let cache = configure(manual(&clock)).build();
            cache.insert_with(1, 1, first);
            clock.advance(ms(10));
            change(&cache, Op::Insert(2), none);
            change(&cache, Op::Insert(3), then);
            assert_eq!(
                (cache.get_with_ttl(&1).unwrap().1, cache.weight()),
                expected,
                "{first:?} {then:?}"
            );
        }
        let cache = manual(&ManualClock::new()).time_to_live(ms(90)).build();
        cache.insert(1, 1);
        cache.set_ttl(&1, ms(20));
        change(&cache, Op::Insert(2), none);
        assert_eq!(cache.get_with_ttl(&1), Some((2, Some(ms(20)))));
        cache.insert(1, 3);
        assert_eq!(cache.get_with_ttl(&1), Some((3, Some(ms(90)))));
    }
}

#[test]
fn keeping_a_value_is_a_use() {
    for change in CHANGES {
        let clock = ManualClock::new();
        let cache = manual(&clock).max_capacity(100).time_to_idle(ms(1_000)).build();
        cache.insert(1, 5);
        for passer_by in 2..5_000 {
            change(&cache, Op::Keep, Options::new());
            cache.insert(passer_by, 0);
            clock.advance(ms(1));
        }
        assert_eq!(cache.peek(&1), Some(5));
    }
}

#[test]
fn a_load_that_overlaps_a_superseded_update_is_not_stored() {
    type Loss = fn(&Numbers, &ManualClock);
    let losses: [Loss; 4] = [
        |_, clock| clock.advance(ms(10)),
        |cache, _| _ = cache.evict(1),
        |cache, _| _ = cache.invalidate(&1),
        |cache, _| cache.clear(),
    ];
    for loss in losses {
        for stale_window in [ms(0), ms(99)] {
            let clock = ManualClock::new();
            let builder = manual(&clock).time_to_live(ms(10)).absence_ttl(ms(10));
            let cache = builder.stale_on_error(stale_window).build();
            cache.insert(1, 1);
            let mut unfinished = None;
            let outcome = outcome_after(&cache, Op::Insert(2), || {
                loss(&cache, &clock);
                assert_eq!(cache.get_or_insert_with(&1, || 1), 1);
                assert_eq!(cache.fetch(&1, || Ok::<_, ()>(None)), Ok(Fetched::Absent));
                unfinished = Some(permit(&cache, 1));
            });
            assert_eq!(outcome, Computed::Superseded);
            assert_eq!(unfinished.unwrap().insert(1), Inserted::Superseded);
            assert_eq!(cache.fetch(&1, || Err::<Option<u64>, _>(())).ok(), None);
            assert_eq!((cache.get_or_insert_with(&1, || 2), cache.get(&1)), (2, Some(2)));
        }
    }
}

#[test]
fn a_load_of_another_key_with_the_same_hash_is_stored_during_an_update() {
    let cache = Cache::<u64, u64>::builder().hasher(Modulo(1)).build();
    cache.update(&1, |_| Decision::Ok(Op::Insert(cache.get_or_insert_with(&2, || 7)))).unwrap();
    assert_eq!([cache.get(&1), cache.get(&2)], [Some(7); 2]);
}

#[test]
fn an_update_wins_over_a_refresh_that_would_remove_its_key() {
    for op in [Op::Insert(9), Op::Keep] {
        let clock = ManualClock::new();
        let refresh = Refresh::after(ms(10), |_: &u64, _: &u64| Refreshed::Remove);
        let cache = Cache::builder().clock(clock.clone()).record_stats().refresh(refresh).build();
        cache.insert(1, 0);
        let outcome = outcome_after(&cache, op, || {
            clock.advance(ms(10));
            eventually("the refresh has answered", || cache.stats().refreshes == 1);
        });
        assert_ne!(outcome, Computed::Superseded);
        if op == Op::Keep {
            eventually("the refresh is tried again", || {
                (clock.advance(ms(10)), cache.get(&1)).1.is_none()
            });
        } else {
            assert_eq!(cache.get(&1), Some(9));
        }
    }
}

#[test]
fn compute_with_a_borrowed_key_returns_the_result_of_the_run_that_took_effect() {
    let counts = secondhand::Cache::<String, u32>::new(10);
    let seen = std::sync::Mutex::new(Vec::new());
    crate::support::on_threads(4, |_| {
        for _ in 0..500 {
            let next = |count: Option<&u32>| {
                (secondhand::Op::Insert(count.map_or(1, |count| count + 1)), count.copied())
            };
            let (before, _) = counts.compute_returning("client", secondhand::Options::new(), next);
            seen.lock().unwrap().push(before.unwrap_or(0));
        }
    });
    let mut seen = seen.into_inner().unwrap();
    seen.sort_unstable();
    assert!(seen.into_iter().eq(0..2_000));
}
