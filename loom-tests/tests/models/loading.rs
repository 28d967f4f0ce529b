//! Flights against each other, against writes and against cancellation; and refresh against writes.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use crate::harness::Hashing::Spread;
use crate::harness::*;

pub fn permit(cache: &Small) -> Permit<u8, u8, Hashing> {
    let Lookup::Miss(permit) = cache.get_or_reserve(&1) else { panic!("the key is present") };
    permit
}

#[test]
fn two_callers_share_one_load() {
    model_with(2, || {
        let (cache, loads) = (builder(Spread).build(), Arc::new(AtomicU8::new(0)));
        let load =
            move |cache: &Small| cache.get_or_insert_with(&1, || loads.fetch_add(1, Relaxed));
        assert_eq!(race(&cache, load.clone(), load), (0, 0));
        assert_eq!(contents(&cache), [(1, 0)]);
    });
}

#[test]
fn a_failure_is_shared_or_the_second_caller_loads_afresh() {
    static SHARED: Witness = Witness::new();
    model_with(2, || {
        let cache = builder(Spread).build();
        let fail = |cache: &Small| cache.try_get_or_insert_with(&1, || Err("first"));
        match race(&cache, fail, |cache| cache.try_get_or_insert_with(&1, || Ok::<_, &str>(2))) {
            (_, Ok(2)) => assert_eq!(contents(&cache), [(1, 2)]),
            (Err(first), Err(second)) => {
                SHARED.note(Arc::ptr_eq(&first, &second) && contents(&cache).is_empty())
            }
            results => panic!("{results:?}"),
        }
    });
    SHARED.saw("was the error shared");
}

#[test]
fn a_waiter_is_woken_although_the_leader_and_the_waiter_before_it_are_cancelled() {
    #[derive(Default)]
    struct Wakes(AtomicU8);

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    model(|| {
        let cache = builder(Spread).build();
        let permit = permit(&cache);
        let wakes = [(); 2].map(|()| Arc::new(Wakes::default()));
        let [first, _second] = wakes.clone().map(|wakes| {
            let mut waiter = Box::pin(cache.get_or_insert_with_async(&1, async { 1 }));
            assert!(waiter.as_mut().poll(&mut Context::from_waker(&wakes.into())).is_pending());
            waiter
        });
        race(&cache, |_| drop(permit), |_| drop(first));
        assert_eq!(wakes[1].0.load(Relaxed), 1);
    });
}

#[test]
fn a_load_against_an_insert() {
    model(|| {
        let cache = builder(Spread).build();
        let permit = permit(&cache);
        race(&cache, |_| permit.insert(1), |cache| cache.insert(1, 2));
        assert_eq!(contents(&cache), [(1, 2)]);
    });
}

#[test]
fn a_load_against_a_removal_and_a_later_load() {
    model_with(2, || {
        let cache = builder(Spread).build();
        let permit = permit(&cache);
        let reload = |cache: &Small| (cache.invalidate(&1), cache.get_or_insert_with(&1, || 2)).1;
        assert_eq!(race(&cache, |_| permit.insert(1), reload).1, 2);
        assert_eq!(contents(&cache), [(1, 2)]);
    });
}

#[test]
fn a_load_against_clear() {
    model_with(2, || {
        let cache = builder(Spread).build();
        let permit = permit(&cache);
        race(&cache, |_| permit.insert(1), Small::clear);
        assert_eq!(contents(&cache), []);
    });
}

#[test]
fn a_waiter_takes_over_from_a_cancelled_loader() {
    model_with(2, || {
        let cache = builder(Spread).build();
        let permit = permit(&cache);
        assert_eq!(race(&cache, |_| drop(permit), |cache| cache.get_or_insert_with(&1, || 2)).1, 2);
        assert_eq!(contents(&cache), [(1, 2)]);
    });
}

#[test]
fn a_cancelled_waiter_against_the_end_of_the_load() {
    model(|| {
        let cache = builder(Spread).build();
        let permit = permit(&cache);
        race(
            &cache,
            |_| permit.insert(1),
            |cache| {
                let waiting = std::pin::pin!(cache.get_or_insert_with_async(&1, async { 2 }));
                let _ = waiting.poll(&mut Context::from_waker(Waker::noop()));
            },
        );
        assert_eq!(contents(&cache), [(1, 1)]);
    });
}

/// A cache in which key 1 has come to its time, and the tasks that it has spawned.
fn refreshing(min_hits: u64) -> (Small, Arc<Mutex<Vec<Task>>>) {
    let (cache, _, tasks) =
        refreshing_by(|refresh| refresh.min_hits(min_hits), |old| Refreshed::Value(old + 10));
    (cache, tasks)
}

fn refreshing_by(
    configure: impl FnOnce(Refresh<u8, u8>) -> Refresh<u8, u8>,
    answer: fn(u8) -> Refreshed<u8>,
) -> (Small, ManualClock, Arc<Mutex<Vec<Task>>>) {
    let (clock, tasks, age) =
        (ManualClock::new(), Arc::new(Mutex::new(Vec::new())), Duration::from_secs(1));
    let spawned = Arc::clone(&tasks);
    let spawn = move |task| spawned.lock().unwrap().push(task);
    let refresh = Refresh::after_async(age, spawn, move |_, old| async move { answer(old) });
    let cache =
        holding(builder(Spread).clock(clock.clone()).refresh(configure(refresh.min_hits(0))), [1]);
    clock.advance(age);
    (cache, clock, tasks)
}

fn run(tasks: &Mutex<Vec<Task>>) {
    let mut task = tasks.lock().unwrap().pop().expect("a worker was hired");
    while task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
}

#[test]
fn a_refresh_against_an_overwrite() {
    model_with(2, || {
        let (cache, tasks) = refreshing(0);
        cache.run_pending_tasks();
        race(&cache, |cache| cache.insert(1, 2), |_| run(&tasks));
        assert_eq!(contents(&cache), [(1, 2)]);
    });
}

#[test]
fn the_last_read_needed_against_the_timer() {
    model(|| {
        let (cache, tasks) = refreshing(1);
        race(&cache, |cache| cache.get(&1), Small::remove_expired);
        cache.run_pending_tasks();
        run(&tasks);
        assert_eq!(contents(&cache), [(1, 11)]);
    });
}

#[test]
fn the_end_of_a_refresh_against_its_timeout() {
    let answers: [fn(u8) -> Refreshed<u8>; 2] = [|_| Refreshed::Failed, |_| Refreshed::Keep];
    for answer in answers {
        model_with(2, move || {
            let (cache, clock, tasks) =
                refreshing_by(|refresh| refresh.timeout(Duration::ZERO), answer);
            cache.run_pending_tasks();
            race(&cache, Small::remove_expired, |_| run(&tasks));
            clock.advance(Duration::from_secs(60));
            cache.run_pending_tasks();
            assert_eq!(tasks.lock().unwrap().len(), 1, "the entry comes due again");
        });
    }
}

#[test]
fn a_detached_load_against_the_caller_who_waits_for_it() {
    for is_run in [false, true] {
        model_with(2, move || {
            let (cache, (send, spawned)) = (builder(Spread).build(), std::sync::mpsc::channel());
            let load = || async { Ok::<_, ()>(Some(2)) };
            let mut fetch = cache.fetch_detached(&1, move |task| send.send(task), load);
            assert!(
                std::pin::Pin::new(&mut fetch)
                    .poll(&mut Context::from_waker(Waker::noop()))
                    .is_pending()
            );
            let tasks = Mutex::new(Vec::from_iter(spawned.try_iter()));
            let run_or_drop = move |_: &Small| if is_run { run(&tasks) } else { drop(tasks) };
            assert_eq!(race(&cache, run_or_drop, |_| fetch.wait()).1, Ok(Fetched::Fresh(2)));
        });
    }
}
