//! Loads that outlive their callers.

use std::future::ready;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::task::Poll;

use secondhand::{Cache, Fetched, ManualClock, Task, spawn_thread};

use crate::support::{eventually, manual, ms, poll_once};

type Numbers = Cache<u64, u64>;
type Loaded = Result<Option<u64>, ()>;

/// A spawner whose tasks run only when the test says.
#[derive(Default)]
struct Tasks(Mutex<Vec<Task>>);

impl Tasks {
    fn spawner(&self) -> impl Fn(Task) + Send {
        |task| self.0.lock().unwrap().push(task)
    }

    fn run_the_only_one(&self) {
        let [mut task] =
            std::mem::take(&mut *self.0.lock().unwrap()).try_into().ok().expect("one task");
        assert!(poll_once(task.as_mut()).is_ready());
    }
}

#[test]
fn callers_that_all_give_up_still_fill_the_cache() {
    let (cache, tasks, loads) = (Numbers::new(10), Tasks::default(), AtomicU64::new(0));
    let load = || ready(Loaded::Ok(Some(loads.fetch_add(1, SeqCst) + 7)));
    for _ in 0..500 {
        assert!(
            poll_once(Pin::new(&mut cache.fetch_detached(&1, tasks.spawner(), load))).is_pending()
        );
    }
    tasks.run_the_only_one();
    assert_eq!(cache.fetch_detached(&1, tasks.spawner(), load).wait(), Ok(Fetched::Fresh(7)));
    assert_eq!(loads.into_inner(), 1);
}

#[test]
fn a_blocking_caller_can_time_out_while_a_thread_loads() {
    let (cache, (go, gone)) = (Numbers::new(10), mpsc::channel());
    let fetch =
        cache.fetch_detached(&1, spawn_thread, || async move { Loaded::Ok(gone.recv().ok()) });
    assert_eq!(fetch.wait_timeout(ms(1)), None);
    go.send(7).unwrap();
    eventually("the value arrives", || cache.get(&1) == Some(7));
}

#[tokio::test]
async fn it_works_with_tokios_spawn_and_is_send() {
    let cache = Cache::<String, u64>::new(10);
    let fetch =
        async move { cache.fetch_detached("a", tokio::spawn, || ready(Loaded::Err(()))).await };
    assert_eq!(tokio::spawn(fetch).await.unwrap(), Err(().into()));
}

#[test]
fn a_slow_load_goes_on_after_its_caller_has_had_the_stale_value() {
    let (clock, tasks) = (ManualClock::new(), Tasks::default());
    let cache = manual(&clock)
        .time_to_live(ms(10))
        .stale_on_error(ms(99))
        .stale_on_slow_load(ms(0))
        .build();
    cache.insert(1, 10);
    clock.advance(ms(10));
    let fetch = || cache.fetch_detached(&1, tasks.spawner(), || ready(Loaded::Ok(Some(11)))).wait();
    assert_eq!([fetch(), fetch()], [Ok(Fetched::Stale(10)), Ok(Fetched::Stale(10))]);
    tasks.run_the_only_one();
    assert_eq!(fetch(), Ok(Fetched::Fresh(11)));
}

#[test]
fn a_later_removal_wins_over_a_detached_load() {
    let (cache, tasks) = (Numbers::new(10), Tasks::default());
    let mut fetch = cache.fetch_detached(&1, tasks.spawner(), || ready(Loaded::Ok(Some(7))));
    assert!(poll_once(Pin::new(&mut fetch)).is_pending());
    cache.invalidate(&1);
    tasks.run_the_only_one();
    assert_eq!(
        (poll_once(Pin::new(&mut fetch)), cache.get(&1)),
        (Poll::Ready(Ok(Fetched::Fresh(7))), None)
    );
}

#[test]
fn a_dropped_task_falls_to_its_caller_or_else_frees_the_key() {
    let (cache, tasks) = (Numbers::new(10), Tasks::default());
    assert_eq!(
        cache.fetch_detached(&1, drop, || ready(Loaded::Ok(Some(7)))).wait(),
        Ok(Fetched::Fresh(7))
    );

    assert_eq!(
        cache.fetch_detached(&2, tasks.spawner(), || ready(Loaded::Ok(None))).wait_timeout(ms(0)),
        None
    );
    drop(tasks);
    assert_eq!(cache.get_or_insert_with(&2, || 8), 8);
}

#[test]
fn a_panic_in_the_load_or_the_spawner_reaches_the_caller_and_frees_the_key() {
    let cache = Numbers::builder().record_stats().build();
    let panic = || std::panic::resume_unwind(Box::new("ours"));
    let fetches: [&dyn Fn() -> _; 2] = [
        &|| cache.fetch_detached(&1, spawn_thread, || async move { panic() as Loaded }).wait(),
        &|| cache.fetch_detached(&1, |_| panic(), || ready(Loaded::Ok(None))).wait(),
    ];
    for fetch in fetches {
        assert_eq!(
            catch_unwind(AssertUnwindSafe(fetch)).unwrap_err().downcast_ref(),
            Some(&"ours")
        );
    }
    assert_eq!((cache.get_or_insert_with(&1, || 8), cache.stats().panics), (8, 1));
}

#[test]
fn a_task_on_a_thread_is_woken_even_if_it_has_blocked_meanwhile() {
    let mut polls = 0..;
    let load = std::future::poll_fn(move |context| {
        if polls.next() == Some(3) {
            return Poll::Ready(Loaded::Ok(Some(7)));
        }
        context.waker().wake_by_ref();
        std::thread::park_timeout(ms(0));
        Poll::Pending
    });
    assert_eq!(
        Numbers::new(10).fetch_detached(&1, spawn_thread, || load).wait(),
        Ok(Fetched::Fresh(7))
    );
}

#[test]
#[should_panic = "the key that it is itself loading"]
fn the_maker_of_a_load_may_not_ask_for_its_own_key() {
    let cache = Numbers::new(10);
    let load = || ready(Loaded::Ok(Some(cache.get_or_insert_with(&1, || 1))));
    let _ = cache.fetch_detached(&1, spawn_thread, load).wait();
}
