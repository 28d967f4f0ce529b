//! Blocking loaders and callers, on real threads.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Cache, LoadError, LoadingCache, ManualClock};

use crate::support::{eventually, ms, on_threads};

#[test]
fn a_blocking_loader_runs_on_a_blocking_caller_and_never_on_an_async_one() {
    let cache = Cache::<u32, thread::ThreadId>::builder()
        .loader(|_| Ok::<_, ()>(thread::current().id()))
        .build();
    let here = Some(thread::current().id());
    assert_eq!(cache.get(&1).unwrap().into_value(), here);
    assert_ne!(pollster::block_on(cache.get_async(&2)).unwrap().into_value(), here);
}

#[test]
fn a_blocking_caller_leaves_its_own_slow_load() {
    let (clock, (reply, replies)) = (ManualClock::new(), mpsc::channel());
    let replies = Mutex::new(replies);
    let builder = Cache::<u32, u32>::builder().clock(clock.clone()).time_to_live(ms(1_000));
    let for_loader = clock.clone();
    let load = move |_| {
        for_loader.advance(ms(50));
        replies.lock().unwrap().recv()
    };
    let cache = builder
        .stale_on_error(ms(99_000))
        .stale_on_slow_load(ms(50))
        .loader::<u32, _>(load)
        .build();
    cache.cache().insert(1, 1);
    clock.advance(ms(1_000));
    assert!(cache.get(&1).unwrap().is_stale());
    reply.send(2).unwrap();
    eventually("the load fills the cache", || cache.cache().get(&1) == Some(2));
}

#[test]
fn a_loader_may_ask_for_other_keys_at_the_limit_and_panics_on_its_own() {
    static FIBONACCI: OnceLock<LoadingCache<u32, u64, String>> = OnceLock::new();
    fn load(number: u32) -> Result<u64, String> {
        let earlier = match number {
            0 | 1 => return Ok(1),
            99 => [99, 99],
            _ => [number - 1, number - 2],
        };
        let answers = FIBONACCI.get().unwrap().get_many(&earlier);
        answers
            .into_iter()
            .map(|answer| Ok(answer.map_err(|error| error.to_string())?.into_value().unwrap()))
            .sum()
    }
    let cache =
        FIBONACCI.get_or_init(|| Cache::builder().loader(load).max_concurrent_loads(1).build());
    assert_eq!(cache.get(&20).unwrap().into_value(), Some(10_946));
    assert_eq!(cache.get(&99).unwrap_err(), LoadError::Panicked);
}

#[test]
fn a_listener_may_ask_for_a_key_of_the_call_that_evicts() {
    static CACHE: OnceLock<LoadingCache<u32, u32, ()>> = OnceLock::new();
    static HEARD: AtomicU32 = AtomicU32::new(0);
    let ask_for_the_last = |_: &u32, _: &u32, _| {
        if HEARD.fetch_add(1, SeqCst) == 0 {
            assert_eq!(CACHE.get().unwrap().get(&3).unwrap().into_value(), Some(3));
        }
    };
    let builder = Cache::builder().max_capacity(1).on_removal(ask_for_the_last);
    let builder = builder
        .bulk_loader(|keys| Ok(keys.into_iter().map(|key| (key, key))))
        .max_concurrent_loads(1);
    let cache = CACHE.get_or_init(|| builder.build());
    assert!(cache.get_many(&[1, 2, 3]).iter().all(Result::is_ok));
    assert_eq!((HEARD.load(SeqCst) > 0, cache.cache().stats().panics), (true, 0));
}

#[test]
fn no_caller_is_given_a_row_from_before_an_invalidation_that_has_returned() {
    const KEYS: u32 = 12;
    let rows = Arc::new([const { AtomicU32::new(0) }; KEYS as usize]);
    let confirmed = [const { AtomicU32::new(0) }; KEYS as usize];
    let (source, running) = (Arc::clone(&rows), AtomicU32::new(0));
    let load = move |keys: Vec<u32>| {
        assert!(running.fetch_add(1, SeqCst) < 2);
        let read = |key: u32| (key, source[key as usize].load(SeqCst));
        let rows = Vec::from_iter(keys.iter().copied().chain([(keys[0] + 1) % KEYS]).map(read));
        thread::yield_now();
        running.fetch_sub(1, SeqCst);
        Ok::<_, ()>(rows)
    };
    let builder =
        Cache::<u32, u32>::builder().max_capacity(8).time_to_live(ms(20)).bulk_loader(load);
    let cache = builder.batch(3, ms(1)).max_concurrent_loads(2).refresh_before_expiry(0.9).build();
    on_threads(6, |thread| {
        let mut random = SmallRng::seed_from_u64(thread);
        for _ in 0..1_500 {
            let keys = [(); 2].map(|()| random.random_range(0..KEYS));
            let place = keys[0] as usize;
            if random.random_ratio(1, 4) {
                let version = rows[place].fetch_add(1, SeqCst) + 1;
                cache.cache().invalidate(&keys[0]);
                confirmed[place].fetch_max(version, SeqCst);
                continue;
            }
            let least = confirmed[place].load(SeqCst);
            let answer = if thread % 2 == 0 {
                cache.get_many(&keys).remove(0)
            } else {
                pollster::block_on(cache.get_async(&keys[0]))
            };
            assert!(answer.unwrap().into_value().unwrap() >= least);
        }
    });
}

#[test]
fn loaders_that_all_need_one_other_key_stay_within_the_limit() {
    static CACHE: OnceLock<LoadingCache<u32, u32, ()>> = OnceLock::new();
    static RUNNING: AtomicU32 = AtomicU32::new(0);
    const SHARED: u32 = 99;
    let load = |key| {
        if key != SHARED {
            assert!(RUNNING.fetch_add(1, SeqCst) < 4);
            CACHE.get().unwrap().get(&SHARED).unwrap();
            RUNNING.fetch_sub(1, SeqCst);
        }
        Ok(key)
    };
    let cache = CACHE.get_or_init(|| Cache::builder().loader(load).max_concurrent_loads(4).build());
    // The key that they need is at the back of the queue.
    assert!(cache.get_many(&Vec::from_iter(0..=SHARED)).iter().all(Result::is_ok));
}

#[test]
fn a_bulk_loader_that_loads_from_its_own_cache_panics_instead_of_hanging() {
    static CACHE: OnceLock<LoadingCache<u32, u32, ()>> = OnceLock::new();
    let load = |keys: Vec<u32>| {
        Ok([(keys[0], CACHE.get().unwrap().get(&0).unwrap().into_value().unwrap())])
    };
    let cache = CACHE.get_or_init(|| Cache::builder().bulk_loader(load).build());
    assert_eq!(cache.get(&1).unwrap_err(), LoadError::Panicked);
    cache.cache().insert(0, 7);
    assert_eq!(cache.get(&1).unwrap().into_value(), Some(7));
}

#[test]
fn a_listener_that_interrupts_get_many_may_ask_for_one_of_its_keys() {
    static CACHE: OnceLock<LoadingCache<u32, u32, ()>> = OnceLock::new();
    let clock = ManualClock::new();
    let ask_for_the_first = |_: &u32, _: &u32, _| assert!(CACHE.get().unwrap().get(&1).is_ok());
    let builder = crate::support::manual(&clock)
        .record_stats()
        .time_to_live(ms(10))
        .on_removal(ask_for_the_first);
    let cache = CACHE.get_or_init(|| builder.loader(Ok).build());
    cache.cache().insert(2, 0);
    clock.advance(ms(10));
    assert!(cache.get_many(&[1, 2]).iter().all(Result::is_ok));
    assert_eq!((cache.cache().stats().expired, cache.cache().stats().panics), (1, 0));
}
