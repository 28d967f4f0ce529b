//! Single flight for futures: by hand, on a bare executor, and on tokio.

use std::collections::{HashMap, VecDeque};
use std::future::{pending, poll_fn, ready};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Poll, Wake, Waker};

use secondhand::{Cache, Fetched, Lookup, ManualClock, Op, Options, Sweeper};

use crate::loading::permit;
use crate::support::{eventually, manual, ms, poll_once};

/// A loader that is pending for its first two polls.
async fn slowly(value: u64) -> u64 {
    let mut polls = 0..2;
    poll_fn(|_| polls.next().map_or(Poll::Ready(value), |_| Poll::Pending)).await
}

#[test]
fn a_survivor_takes_over_when_loaders_are_dropped_at_each_of_their_polls() {
    let cache = Cache::<u64, u64>::new(10);
    let mut callers =
        Vec::from_iter((0..300).map(|id| Box::pin(cache.get_or_insert_with_async(&1, slowly(id)))));
    let mut survivor = Box::pin(cache.get_or_insert_with_async(&1, slowly(999)));
    for polls in (0..3).cycle().take(300) {
        let mut doomed = callers.pop().unwrap();
        (0..polls).for_each(|_| assert!(poll_once(doomed.as_mut()).is_pending()));
        if polls > 0 {
            assert!(poll_once(survivor.as_mut()).is_pending());
        }
    }
    assert_eq!((0..3).map(|_| poll_once(survivor.as_mut())).last(), Some(Poll::Ready(999)));
    assert_eq!(cache.get(&1), Some(999));
}

#[derive(Default)]
struct Wakes(AtomicU64);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

/// A future that is polled only when it has been woken, as on a runtime.
struct Task<F>(Pin<Box<F>>, Arc<Wakes>);

impl<F: Future> Task<F> {
    fn new(future: F) -> Self {
        Self(Box::pin(future), Arc::new(Wakes(1.into())))
    }

    fn poll_if_woken(&mut self) -> Option<Poll<F::Output>> {
        let waker = Waker::from(Arc::clone(&self.1));
        let is_woken = self.1.0.swap(0, SeqCst) > 0;
        is_woken.then(|| self.0.as_mut().poll(&mut Context::from_waker(&waker)))
    }
}

/// A cache whose sweeper waits in the listener, and so wakes nobody, until the sender is dropped.
fn with_stalled_sweeper() -> (Cache<u64, u64>, mpsc::SyncSender<()>) {
    let clock = ManualClock::new();
    let (gate, waiting) = mpsc::sync_channel(0);
    let waiting = Mutex::new(waiting);
    let stall = move |_: &u64, _: &u64, _| waiting.lock().unwrap().iter().for_each(drop);
    let builder = Cache::builder().clock(clock.clone()).sweeper(Sweeper::Dedicated);
    let cache = builder.on_removal(stall).build();
    cache.insert_with(0, 0, Options::new().ttl(ms(1)));
    clock.advance(ms(1));
    gate.send(()).unwrap();
    (cache, gate)
}

#[test]
fn a_waiter_that_is_never_polled_again_does_not_hold_up_the_others() {
    for sweeper in [Sweeper::Shared, Sweeper::Manual] {
        let cache = Cache::<u64, u64>::builder().sweeper(sweeper).build();
        let leader = permit(&cache, 1);
        let [mut set_aside, mut other] =
            [1, 2].map(|value| Task::new(cache.get_or_insert_with_async(&1, ready(value))));
        assert_eq!(set_aside.poll_if_woken(), Some(Poll::Pending));
        assert_eq!(other.poll_if_woken(), Some(Poll::Pending));
        drop(leader);
        eventually("the other has loaded", || other.poll_if_woken() == Some(Poll::Ready(2)));
    }
}

#[test]
fn a_waiter_that_is_cancelled_before_it_takes_over_wakes_the_next() {
    let (cache, _gate) = with_stalled_sweeper();
    let leader = permit(&cache, 1);
    let [mut first, mut second] =
        [1, 2].map(|value| Task::new(cache.get_or_insert_with_async(&1, ready(value))));
    assert_eq!([first.poll_if_woken(), second.poll_if_woken()], [Some(Poll::Pending); 2]);
    drop(leader);
    assert_eq!(second.poll_if_woken(), None);
    drop(first);
    assert_eq!(second.poll_if_woken(), Some(Poll::Ready(2)));
}

#[test]
fn a_waiter_is_given_the_stale_value_if_it_comes_due_when_the_leader_changes() {
    let clock = ManualClock::new();
    let builder = Cache::builder().clock(clock.clone()).time_to_live(ms(1_000));
    let cache = builder.stale_on_error(ms(100_000)).build();
    cache.insert(1, 1);
    clock.advance(ms(2_000));
    let leader = permit(&cache, 1);
    let mut successor = Box::pin(cache.get_or_insert_with_async(&1, pending()));
    let mut other = Box::pin(cache.fetch_async(&1, pending::<Result<Option<u64>, ()>>()));
    assert!(poll_once(successor.as_mut()).is_pending() && poll_once(other.as_mut()).is_pending());
    drop(leader);
    assert!(poll_once(successor.as_mut()).is_pending());
    assert!(matches!(poll_once(other.as_mut()), Poll::Ready(Ok(Fetched::Stale(1)))));
}

#[test]
fn a_key_can_be_loaded_after_an_errors_destructor_has_panicked_in_a_waiter() {
    struct Fragile;

    impl Drop for Fragile {
        fn drop(&mut self) {
            panic!("the error's destructor");
        }
    }

    let cache: Cache<u64, u64> = manual(&ManualClock::new()).build();
    let failure = async {
        slowly(0).await;
        Err::<u64, _>(Fragile)
    };
    let mut leader = Box::pin(cache.try_get_or_insert_with_async(&1u64, failure));
    let mut waiter = Box::pin(cache.get_or_insert_with_async(&1, ready(1)));
    assert!(poll_once(leader.as_mut()).is_pending() && poll_once(waiter.as_mut()).is_pending());
    while poll_once(leader.as_mut()).is_pending() {}
    assert!(catch_unwind(AssertUnwindSafe(|| poll_once(waiter.as_mut()))).is_err());
    drop(waiter);
    assert_eq!(poll_once(pin!(cache.get_or_insert_with_async(&1, ready(2)))), Poll::Ready(2));
}

#[test]
fn each_cancelled_leader_wakes_one_waiter() {
    type Caller<'c> = Pin<Box<dyn Future<Output = ()> + 'c>>;
    type Way = fn(&Cache<u64, u64>) -> Caller<'_>;
    let ways: [Way; 2] = [
        |cache| Box::pin(async { _ = cache.get_or_insert_with_async(&1, pending()).await }),
        |cache| {
            Box::pin(async {
                _ = cache.fetch_async(&1, pending::<Result<Option<u64>, ()>>()).await
            })
        },
    ];
    for way in ways {
        let (cache, _gate) = with_stalled_sweeper();
        let mut tasks = VecDeque::from_iter((0..500).map(|_| Task::new(way(&cache))));
        let mut polls = 0;
        while !tasks.is_empty() {
            polls += tasks.iter_mut().filter_map(Task::poll_if_woken).count();
            tasks.pop_front();
        }
        assert_eq!(polls, 500 + 499);
    }
}

#[test]
fn waiters_get_the_answer_of_whoever_takes_over_from_a_cancelled_leader() {
    for (newcomer_leads, answer) in
        [false, true].into_iter().flat_map(|b| [(b, Ok(7)), (b, Err(7))])
    {
        let (cache, loads) = (Cache::<u64, u64>::new(10), AtomicU64::new(0));
        let caller = || {
            Task::new(cache.try_get_or_insert_with_async(&1, async {
                loads.fetch_add(1, SeqCst);
                // This gives the other waiters a turn, and asks for another poll.
                let mut polls = 0..1;
                poll_fn(|context| {
                    context.waker().wake_by_ref();
                    polls.next().map_or(Poll::Ready(answer), |_| Poll::Pending)
                })
                .await
            }))
        };
        let leader = permit(&cache, 1);
        let mut tasks = VecDeque::from_iter((0..10).map(|_| caller()));
        assert!(tasks.iter_mut().all(|task| task.poll_if_woken() == Some(Poll::Pending)));
        drop(leader);
        // The waiter that has been woken to take over is cancelled too.
        tasks.pop_front();
        if newcomer_leads {
            tasks.push_front(caller());
        }
        for _ in 0..3 {
            tasks.retain_mut(|task| match task.poll_if_woken() {
                Some(Poll::Ready(result)) => {
                    assert_eq!(result, answer.map_err(Arc::new));
                    false
                }
                _ => true,
            });
        }
        assert_eq!((tasks.len(), loads.load(SeqCst)), (0, 1));
    }
}

#[test]
fn a_waiter_that_moves_to_another_task_wakes_that_one() {
    let (cache, tasks) = (Cache::new(10), [(); 2].map(|()| Arc::new(Wakes::default())));
    let permit = permit(&cache, 1);
    let mut waiter = Box::pin(cache.get_or_insert_with_async(&1, pending()));
    for task in &tasks {
        assert!(
            waiter
                .as_mut()
                .poll(&mut Context::from_waker(&Waker::from(Arc::clone(task))))
                .is_pending()
        );
    }
    permit.insert(5);
    assert_eq!(tasks.map(|task| task.0.load(SeqCst)), [0, 1]);
    assert_eq!(poll_once(waiter.as_mut()), Poll::Ready(5));
}

#[test]
fn a_blocking_caller_shares_an_async_load() {
    let cache = Cache::<u64, u64>::builder().record_stats().build();
    let mut loader = Box::pin(cache.get_or_insert_with_async(&1, slowly(5)));
    assert!(poll_once(loader.as_mut()).is_pending());
    std::thread::scope(|scope| {
        let blocked = scope.spawn(|| cache.get_or_insert_with(&1, || unreachable!()));
        eventually("it has missed", || cache.stats().misses == 2);
        while poll_once(loader.as_mut()).is_pending() {}
        assert_eq!(blocked.join().unwrap(), 5);
    });
}

#[test]
#[should_panic = "the key that it is itself loading"]
fn an_async_loader_may_not_ask_for_its_own_key() {
    let cache = Cache::<u64, u64>::new(10);
    pollster::block_on(
        cache.get_or_insert_with_async(&1, cache.get_or_insert_with_async(&1, async { 1 })),
    );
}

/// Uses every async method. It is spawned on tokio, so each is `Send`.
async fn use_every_twin(cache: Cache<String, u64>, loads: Arc<AtomicU64>, pause: fn() -> Pause) {
    let load = async |value| {
        loads.fetch_add(1, SeqCst);
        pause().await;
        value
    };
    assert_eq!(cache.get_or_insert_with_async("a", load(1)).await, 1);
    assert_eq!(
        cache.try_get_or_insert_with_async("b", async { Ok::<_, ()>(load(2).await) }).await,
        Ok(2)
    );
    let weighed = async { Ok::<_, ()>((load(3).await, Options::new().weight(3))) };
    assert_eq!(cache.get_or_load_async("c", weighed).await, Ok(3));
    match cache.get_or_reserve_async("d").await {
        Lookup::Hit(value) => assert_eq!(value, 4),
        Lookup::Miss(permit) => assert!(permit.insert(load(4).await).is_stored()),
    }
    let fetched = cache.fetch_async("f", async { Ok::<_, ()>(Some(load(6).await)) });
    assert_eq!(fetched.await, Ok(Fetched::Fresh(6)));
    let updated = cache.update_async("g", async |old| {
        Ok::<_, ()>(if old.is_some() { Op::Keep } else { Op::Insert(load(7).await) })
    });
    assert_eq!(updated.await.unwrap().value, Some(7));
    let load = &load;
    let batch =
        |keys: Vec<String>| async move { Ok::<_, ()>(keys.into_iter().zip([load(5).await])) };
    let expected = HashMap::from([("a".to_owned(), 1), ("e".to_owned(), 5)]);
    assert_eq!(cache.get_all_or_load_async(["a", "e"], batch).await, Ok(expected));
}

type Pause = std::pin::Pin<Box<dyn Future<Output = ()> + Send>>;

#[test]
fn every_twin_works_on_tokio_with_one_thread_or_several() {
    use tokio::runtime::Builder;
    for mut runtime in [Builder::new_current_thread(), Builder::new_multi_thread()] {
        let (cache, loads) = (Cache::new(100), Arc::new(AtomicU64::new(0)));
        runtime.build().unwrap().block_on(async {
            let task = |_| {
                use_every_twin(cache.clone(), Arc::clone(&loads), || {
                    Box::pin(tokio::task::yield_now())
                })
            };
            (0..100).map(task).collect::<tokio::task::JoinSet<_>>().join_all().await;
        });
        assert_eq!((loads.load(SeqCst), cache.weight()), (7, 9));
    }
}

#[test]
fn every_twin_works_on_a_bare_executor() {
    let (cache, loads) = (Cache::new(100), Arc::new(AtomicU64::new(0)));
    crate::support::on_threads(4, |_| {
        let pause = || Box::pin(async { std::thread::yield_now() }) as Pause;
        pollster::block_on(use_every_twin(cache.clone(), Arc::clone(&loads), pause));
    });
    assert_eq!(loads.load(SeqCst), 7);
}

#[test]
fn a_loading_future_holds_one_copy_of_its_loader() {
    async fn large<T>(answer: fn() -> T) -> T {
        let buffer = [0u8; 16 << 10];
        slowly(0).await;
        std::hint::black_box(&buffer);
        answer()
    }

    let cache = Cache::<u64, u64>::new(10);
    let sizes = [
        size_of_val(&cache.get_or_insert_with_async(&1, large(|| 1))),
        size_of_val(&cache.try_get_or_insert_with_async(&1, large(|| Ok::<_, ()>(1)))),
        size_of_val(&cache.get_or_load_async(&1, large(|| Ok::<_, ()>((1, Options::new()))))),
        size_of_val(&cache.get_all_or_load_async([&1], |_| large(|| Ok::<_, ()>([(1, 1)])))),
        size_of_val(&cache.fetch_async(&1, large(|| Ok::<_, ()>(Some(1))))),
        size_of_val(&cache.update_async(&1, |_| large(|| Ok::<_, ()>(Op::Insert(1))))),
    ];
    assert!(sizes.iter().all(|size| *size < 20 << 10), "{sizes:?}");
}

#[test]
fn a_waiter_takes_over_from_one_caller_that_hangs_up_and_only_a_second_counts_as_a_failure() {
    let clock = secondhand::ManualClock::new();
    let second = std::time::Duration::from_secs(1);
    let cache = crate::support::manual::<u32, u32>(&clock)
        .time_to_live(second)
        .stale_on_error(99 * second)
        .build();
    let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
    let hang =
        || Box::pin(cache.fetch_async(&1, std::future::pending::<Result<Option<u32>, ()>>()));
    for (hang_ups, expected) in
        [(1, secondhand::Fetched::Fresh(2)), (2, secondhand::Fetched::Stale(1))]
    {
        cache.insert(1, 1);
        clock.advance(second);
        let mut waiter = Box::pin(cache.fetch_async(&1, async { Ok::<_, ()>(Some(2)) }));
        for earlier in 0..hang_ups {
            let mut leader = hang();
            assert!(leader.as_mut().poll(context).is_pending());
            assert!(earlier + 1 < hang_ups || waiter.as_mut().poll(context).is_pending());
        }
        assert_eq!(pollster::block_on(waiter), Ok(expected));
    }
}

#[test]
fn a_permit_that_fails_tells_all_who_wait_and_can_be_asked_for_without_waiting() {
    use secondhand::Lookup;

    let cache = secondhand::Cache::<u32, u32>::new(10);
    let at_once = || cache.get_or_reserve_timeout(&1, std::time::Duration::ZERO);
    let Some(Lookup::Miss(permit)) = at_once() else { panic!("the key is free") };
    assert!(at_once().is_none());
    let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
    let mut waiters =
        Vec::from_iter((0..8).map(|_| Box::pin(cache.try_get_or_reserve_async::<&str, _>(&1))));
    assert!(waiters.iter_mut().all(|waiter| waiter.as_mut().poll(context).is_pending()));
    permit.fail("bad block");
    assert!(
        waiters.into_iter().all(|waiter| *pollster::block_on(waiter).unwrap_err() == "bad block")
    );
    assert!(matches!(at_once(), Some(Lookup::Miss(_))));
}
