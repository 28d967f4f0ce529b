//! Where and when listeners run.

use std::pin::pin;
use std::sync::{Arc, LazyLock, OnceLock};
use std::thread;
use std::time::Duration;

use pollster::block_on;
use secondhand_moka::future::{self, FutureExt};
use secondhand_moka::notification::RemovalCause::{Expired, Explicit, Replaced, Size};
use secondhand_moka::sync;
use tokio::sync::Semaphore;

use crate::support::{Log, eventually, poll_once};

#[test]
fn expiry_is_reported_inside_a_later_call_and_before_the_keys_next_notice() {
    let (log, theirs) = (Log::new(), thread::current().id());
    let for_listener = log.clone();
    let cache = sync::Cache::builder()
        .time_to_live(Duration::from_millis(1))
        .eviction_listener(move |_, value, cause| {
            for_listener.push((value, cause, thread::current().id()))
        })
        .build();
    let calls: [&dyn Fn(); 3] =
        [&|| _ = cache.get(&9), &|| cache.invalidate(&9), &|| cache.run_pending_tasks()];
    for call in calls {
        cache.insert(1, 1);
        eventually("the sweeper has removed it", || cache.entry_count() == 0);
        eventually("a call on this thread has reported it", || {
            call();
            log.take() == [(1, Expired, theirs)]
        });
    }

    let for_listener = log.clone();
    let report = move |_, value, cause| for_listener.push((value, cause, theirs));
    let cache = sync::Cache::builder().eviction_listener(report).build();
    cache.insert(1, 1);
    cache.invalidate_all();
    assert_eq!(log.take(), []);
    (2..4).for_each(|value| cache.insert(1, value));
    assert_eq!(log.take(), [(1, Explicit, theirs), (2, Replaced, theirs)]);
}

#[test]
fn every_value_is_kept_or_reported_when_the_cache_is_full_or_it_is_too_heavy() {
    let (log, capacity) = (Log::new(), 20);
    let for_listener = log.clone();
    let cache = sync::Cache::builder()
        .max_capacity(capacity)
        .weigher(|_, value: &u32| value % 30)
        .eviction_listener(move |_, value, cause| for_listener.push((value, cause)))
        .build();
    for value in 0..300 {
        match value % 3 {
            0 => cache.insert(value, value),
            1 => assert_eq!(cache.get_with(value, || value), value),
            _ => assert!(cache.entry(value).or_insert(value).is_fresh()),
        }
        assert!(cache.weighted_size() <= capacity);
    }
    cache.run_pending_tasks();
    let evicted =
        log.take().into_iter().inspect(|notice| assert_eq!(notice.1, Size)).map(|notice| notice.0);
    let mut values = Vec::from_iter(evicted.chain(cache.iter().map(|entry| entry.1)));
    values.sort_unstable();
    assert!(values.into_iter().eq(0..300));
}

#[test]
fn weightless_entries_take_no_room() {
    let cache =
        sync::Cache::builder().max_capacity(1).weigher(|key, _| u32::from(*key == 0)).build();
    (0..1_000).for_each(|key| cache.insert(key, ()));
    assert_eq!((cache.entry_count(), cache.weighted_size()), (1_000, 1));
}

#[test]
fn a_write_awaits_its_listener_and_a_later_call_finishes_one_that_was_cancelled() {
    let (log, permits) = (Log::new(), Arc::new(Semaphore::new(0)));
    let (for_listener, gate) = (log.clone(), Arc::clone(&permits));
    let listener = move |_, value, cause| {
        let (log, gate) = (for_listener.clone(), Arc::clone(&gate));
        async move {
            log.push(("began", value, cause));
            gate.acquire().await.unwrap().forget();
            log.push(("ended", value, cause));
        }
        .boxed()
    };
    let cache = future::Cache::builder().async_eviction_listener(listener).build();
    block_on(cache.insert(1, 1));
    assert!(poll_once(pin!(cache.insert(1, 2))).is_pending());
    assert!(poll_once(pin!(cache.run_pending_tasks())).is_pending());

    // One call waits for the notice that another is delivering.
    let (mut read, mut flush) = (pin!(cache.get(&1)), pin!(cache.run_pending_tasks()));
    assert!(poll_once(read.as_mut()).is_pending() && poll_once(flush.as_mut()).is_pending());
    permits.add_permits(1);
    assert_eq!((block_on(read), block_on(flush)), (Some(2), ()));
    assert_eq!(log.take(), [("began", 1, Replaced), ("ended", 1, Replaced)]);
}

#[tokio::test]
async fn a_listener_may_use_its_cache_and_the_runtime_however_long_the_backlog() {
    static CACHE: OnceLock<future::Cache<u32, u32>> = OnceLock::new();
    let listener = |key: Arc<u32>, _, _| {
        async move {
            let cache = CACHE.get().unwrap();
            if *key > 0 {
                tokio::spawn(async {}).await.unwrap();
                cache
                    .entry(0)
                    .and_upsert_with(|old| async { old.map_or(0, |old| old.into_value()) + 1 })
                    .await;
                cache.run_pending_tasks().await;
            }
        }
        .boxed()
    };
    let cache =
        CACHE.get_or_init(|| future::Cache::builder().async_eviction_listener(listener).build());
    for key in 1..=5_000 {
        cache.insert(key, key).await;
    }
    cache.invalidate_all();
    cache.run_pending_tasks().await;
    assert_eq!(cache.get(&0).await, Some(5_000));
}

#[test]
fn a_listener_that_panics_is_logged_and_never_called_again() {
    static LINES: LazyLock<Log<String>> = LazyLock::new(Log::new);
    struct Logger;

    impl log::Log for Logger {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }

        fn log(&self, record: &log::Record<'_>) {
            LINES.push(record.args().to_string());
        }

        fn flush(&self) {}
    }

    log::set_logger(&Logger).unwrap();
    log::set_max_level(log::LevelFilter::Error);
    let listener = |_, _, _| async { panic!("broken") }.boxed();
    let cache = future::Cache::builder().name("fragile").async_eviction_listener(listener).build();
    (0..5).for_each(|value| block_on(cache.insert(1, value)));
    assert_eq!(
        LINES.take(),
        [r#"the listener of the cache "fragile" panicked, and is now off: "broken""#]
    );
}

#[test]
fn computes_in_a_listener_take_turns_whatever_set_it_off() {
    let counts = sync::Cache::<u8, u32>::new(1);
    let for_listener = counts.clone();
    let count = move |_, _, _| {
        for_listener.entry(0).and_upsert_with(|old| {
            thread::yield_now();
            old.map_or(0, |old| old.into_value()) + 1
        });
    };
    let cache = sync::Cache::builder().max_capacity(2).eviction_listener(count).build();
    thread::scope(|scope| {
        for keys in [0..500, 500..1_000] {
            scope.spawn(|| keys.for_each(|key| cache.get_with(key, || ())));
        }
    });
    cache.run_pending_tasks();
    assert_eq!(u64::from(counts.get(&0).unwrap()) + cache.entry_count(), 1_000);
}

#[tokio::test]
async fn a_write_does_not_wait_for_a_listener_that_waits_for_it() {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
    let listener = move |_, value: u32, _| {
        let sender = sender.clone();
        async move { sender.send(value).await.unwrap() }.boxed()
    };
    let cache = future::Cache::builder().async_eviction_listener(listener).build();
    for key in 0..2_000 {
        cache.insert(key, key).await;
    }
    cache.invalidate_all();
    let consume = async {
        for key in 5_000..7_000 {
            receiver.recv().await.unwrap();
            cache.insert(key, key).await;
        }
    };
    tokio::join!(cache.run_pending_tasks(), consume);
    assert_eq!(cache.entry_count(), 2_000);
}

#[test]
fn a_listener_can_deliver_the_backlog_of_another_cache() {
    let log = Log::new();
    let for_listener = log.clone();
    let second = sync::Cache::builder()
        .eviction_listener(move |_, value, _| for_listener.push(value))
        .build();
    let demote = move |_, value, _| {
        second.insert(1, value);
        second.invalidate_all();
        second.run_pending_tasks();
    };
    let first = sync::Cache::builder().eviction_listener(demote).build();
    (1..3).for_each(|value| first.insert(1, value));
    assert_eq!(log.take(), [1]);
}
