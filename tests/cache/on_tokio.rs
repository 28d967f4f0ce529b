//! The `tokio` feature: async listeners, and `tokio::spawn` in any listener.

use secondhand::{Cache, ManualClock, Map, Refresh, Refreshed, RemovalCause, tokio_spawner};
use tokio::runtime::{Handle, Runtime};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::support::{eventually, ms};

fn spawning(heard: UnboundedSender<u64>) -> impl Fn(&u64, &u64, RemovalCause) + Send + Sync {
    move |key, _, _| {
        let (key, heard) = (*key, heard.clone());
        tokio::spawn(async move { heard.send(key) });
    }
}

#[tokio::test]
async fn a_listener_can_spawn_on_the_sweeper_and_on_a_plain_thread() {
    let (clock, (heard, mut keys)) = (ManualClock::new(), unbounded_channel());
    let cache = Cache::builder()
        .clock(clock.clone())
        .time_to_live(ms(10))
        .on_removal(spawning(heard.clone()))
        .build();
    let map = Map::builder()
        .clock(clock.clone())
        .time_to_live(ms(20))
        .on_removal(spawning(heard))
        .build();
    _ = [1, 3].map(|key| (cache.insert(key, 0), map.insert(key + 1, 0)));
    std::thread::scope(|scope| _ = scope.spawn(|| (cache.invalidate(&1), map.remove(&2))));
    assert_eq!([keys.recv().await, keys.recv().await], [Some(1), Some(2)]);
    for key in [3, 4] {
        clock.advance(ms(10));
        assert_eq!(keys.recv().await, Some(key));
    }
}

#[test]
fn a_cache_that_is_built_outside_a_runtime_can_be_given_one() {
    let (runtime, (heard, mut keys)) = (Runtime::new().unwrap(), unbounded_channel());
    let cache =
        Cache::builder().runtime(runtime.handle().clone()).on_removal(spawning(heard)).build();
    cache.insert(1, 0);
    cache.clear();
    assert_eq!(keys.blocking_recv(), Some(1));
}

#[tokio::test]
async fn an_async_listener_hears_notices_in_order_up_to_its_queues_bound() {
    let (heard, mut notices) = unbounded_channel();
    let listener = move |key: u64, value: u64, cause| {
        let heard = heard.clone();
        async move {
            // An earlier notice takes longer, and a later one must still not overtake it.
            for _ in value..9 {
                tokio::task::yield_now().await;
            }
            if value == 1 {
                std::panic::resume_unwind(Box::new(()));
            }
            heard.send((key, value, cause)).unwrap();
        }
    };
    let cache =
        Cache::builder().record_stats().on_removal_async(listener).max_queued_notices(4).build();
    (0..7).for_each(|value| _ = cache.insert(1, value));
    assert_eq!(cache.stats().dropped_notices, 2);
    for value in [0, 2, 3] {
        assert_eq!(notices.recv().await, Some((1, value, RemovalCause::Replaced)));
    }
    assert_eq!(cache.stats().panics, 1);
    cache.clear();
    drop(cache);
    assert_eq!(
        [notices.recv().await, notices.recv().await],
        [Some((1, 6, RemovalCause::Explicit)), None]
    );
}

#[tokio::test]
async fn an_async_listener_misses_nothing_by_default_however_far_behind_it_is() {
    let (heard, mut keys) = unbounded_channel();
    let listener = move |key: u64, _: u64, _| {
        heard.send(key).unwrap();
        std::future::ready(())
    };
    let mut cache = Cache::builder().on_removal_async(listener).build();
    cache.extend((0..50_000).map(|key| (key, 0)));
    cache.clear();
    assert_eq!(cache.stats().queued_notices, 50_000);
    for _ in 0..50_000 {
        keys.recv().await.unwrap();
    }
    assert_eq!((cache.stats().queued_notices, cache.stats().dropped_notices), (0, 0));
}

#[test]
fn notices_are_counted_as_dropped_once_the_runtime_is_gone() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let builder = Cache::builder().runtime(runtime.handle().clone());
    let cache = builder.on_removal_async(async |_: u64, _: u64, _| ()).build();
    (0..3).for_each(|value| _ = cache.insert(1, value));
    drop(runtime);
    cache.clear();
    assert_eq!(cache.stats().dropped_notices, 3);
}

#[test]
#[should_panic = "must be built inside a tokio runtime"]
fn an_async_listener_needs_a_runtime() {
    let _ = Cache::builder().on_removal_async(async |_: u64, _: u64, _| ()).build();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_ready_made_spawner_runs_refreshes() {
    let clock = ManualClock::new();
    let refresh =
        Refresh::after_async(ms(10), tokio_spawner(Handle::current()), async |_: u64, old: u64| {
            Refreshed::Value(old + 1)
        });
    let cache = Cache::builder().clock(clock.clone()).refresh(refresh).build();
    cache.insert(1, 0);
    clock.advance(ms(10));
    eventually("it is refreshed", || cache.get(&1) == Some(1));
}
