//! On tokio, with its time paused.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use secondhand::{Cache, Clock, Refresh, Refreshed, TokioClock};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::support::{Log, eventually, ms};

const HOUR: Duration = Duration::from_secs(3_600);

#[tokio::test(start_paused = true)]
async fn a_thousand_misses_at_once_make_few_calls() {
    let sizes = Arc::new(Mutex::new(Vec::new()));
    let for_loader = Arc::clone(&sizes);
    let load = move |keys: Vec<u32>| {
        for_loader.lock().unwrap().push(keys.len());
        async {
            sleep(ms(2)).await;
            Ok::<_, ()>(keys.into_iter().map(|key| (key, key)))
        }
    };
    let cache =
        Cache::<u32, u32>::builder().bulk_loader_async(tokio::spawn, load).batch(256, HOUR).build();
    let ask = |key| {
        let cache = cache.clone();
        async move { cache.get_many_async(&[key]).await[0].as_ref().unwrap().value() == Some(&key) }
    };
    assert!(
        JoinSet::from_iter((0..1_000).map(ask))
            .join_all()
            .await
            .into_iter()
            .all(|is_right| is_right)
    );
    assert!(sizes.lock().unwrap().len() <= 5, "{sizes:?}");
}

#[tokio::test(start_paused = true)]
async fn refreshes_slow_loads_and_notices_happen_at_their_own_times() {
    let (start, log) = (Instant::now(), Log::new());
    let builder = Cache::<u32, u64>::builder()
        .clock(TokioClock::new())
        .time_to_live(10 * HOUR)
        .on_removal(log.listener());
    let load = move |_| async move {
        sleep(HOUR).await;
        Ok::<_, ()>(start.elapsed().as_secs() / HOUR.as_secs())
    };
    let builder = builder
        .stale_on_error(100 * HOUR)
        .stale_on_slow_load(ms(50))
        .loader_async(tokio::spawn, load);
    let cache = builder.refresh_before_expiry(0.2).load_timeout(2 * HOUR).build();
    for _ in 0..2 {
        assert_eq!(cache.get_async(&1).await.unwrap().into_value(), Some(1));
    }
    sleep(9 * HOUR + ms(100)).await;
    assert_eq!((cache.cache().peek(&1), log.take().len()), (Some(10), 1));

    sleep(11 * HOUR).await;
    let asked = Instant::now();
    assert!(cache.get_async(&1).await.unwrap().is_stale());
    assert!((ms(50)..ms(60)).contains(&asked.elapsed()));
    sleep(200 * HOUR).await;
    assert_eq!((cache.cache().len(), log.len()), (0, 2));
}

#[tokio::test(start_paused = true)]
async fn a_clock_of_the_users_sees_paused_time_on_the_sweeper_too() {
    struct Paused(Instant, Arc<Mutex<Vec<Duration>>>);

    impl Clock for Paused {
        fn now(&self) -> Duration {
            if std::thread::current().name().is_some_and(|name| name.starts_with("secondhand")) {
                self.1.lock().unwrap().push(self.0.elapsed());
            }
            self.0.elapsed()
        }
    }

    let readings = Arc::default();
    let cache = Cache::builder()
        .clock(Paused(Instant::now(), Arc::clone(&readings)))
        .time_to_live(ms(1))
        .build();
    cache.insert(1, 1);
    eventually("the sweeper has read the clock often", || readings.lock().unwrap().len() > 10);
    assert!(readings.lock().unwrap().iter().all(Duration::is_zero));
    assert_eq!(cache.get(&1), Some(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn tokios_own_spawn_works_from_the_sweeper_and_from_other_threads() {
    let count_up = |_: u32, old: u32| async move { Refreshed::Value(old + 1) };
    let refreshes = [
        Refresh::after_async(ms(1), tokio::spawn, count_up),
        Refresh::after_async(ms(1), |task| drop(tokio::spawn(task)), count_up),
    ];
    for refresh in refreshes {
        let cache = Cache::builder().refresh(refresh).build();
        cache.insert(1, 0);
        eventually("it is refreshed", || cache.get(&1) > Some(0));
    }
    let cache = Cache::<u32, u32>::builder()
        .loader_async(tokio::spawn, async |key| Ok::<_, ()>(key))
        .build();
    assert_eq!(
        std::thread::spawn(move || cache.get(&7)).join().unwrap().unwrap().into_value(),
        Some(7)
    );
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_can_wait_for_an_async_listener() {
    let heard = Arc::new(Mutex::new(0));
    let for_listener = Arc::clone(&heard);
    let listener = move |_, _, _| {
        let heard = Arc::clone(&for_listener);
        async move {
            sleep(ms(10)).await;
            *heard.lock().unwrap() += 1;
        }
    };
    let mut cache = Cache::<u32, u32>::builder().on_removal_async(listener).build();
    cache.extend((0..100).map(|key| (key, key)));
    cache.clear();
    cache.flush_notices().await;
    assert_eq!(*heard.lock().unwrap(), 100);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_listener_on_a_worker_thread_may_block_for_an_async_loader() {
    static CACHE: std::sync::OnceLock<secondhand::LoadingCache<u32, u32, ()>> =
        std::sync::OnceLock::new();
    let ask = |key: &u32, _: &u32, _| assert!(*key != 1 || CACHE.get().unwrap().get(&99).is_ok());
    let builder = Cache::builder().max_capacity(1).record_stats().on_removal(ask);
    let cache =
        CACHE.get_or_init(|| builder.loader_async(tokio::spawn, async |key| Ok(key)).build());
    cache.cache().insert(1, 1);
    cache.get_async(&2).await.unwrap();
    assert_eq!((cache.cache().stats().loads, cache.cache().stats().panics), (2, 0));
}

#[test]
fn a_cache_follows_its_callers_to_a_new_runtime_and_needs_one_to_refresh() {
    let loads = Arc::new(Mutex::new(0));
    let for_loader = Arc::clone(&loads);
    let load = move |key| {
        *for_loader.lock().unwrap() += 1;
        async move { Ok::<_, ()>(key) }
    };
    let clock = secondhand::ManualClock::new();
    let builder = Cache::<u32, u32>::builder()
        .clock(clock.clone())
        .time_to_live(HOUR)
        .loader_async(tokio::spawn, load);
    let builder = builder.refresh_before_expiry(0.5);
    assert!(
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| builder.clone().build())).is_err()
    );
    let cache = tokio::runtime::Runtime::new().unwrap().block_on(async { builder.build() });
    let runtime = tokio::runtime::Runtime::new().unwrap();
    assert!((0..2).all(|_| runtime.block_on(cache.get_async(&1)).is_ok()));
    clock.advance(HOUR / 2);
    eventually("it is refreshed", || *loads.lock().unwrap() == 2);
}
