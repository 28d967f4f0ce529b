//! Values are dropped once, promptly, and never under a reader.

use std::sync::Barrier;

use secondhand::{Cache, Options, Sweeper};

use crate::support::{Log, Tally, eventually, ms, on_threads};

#[test]
fn every_value_is_dropped_by_the_time_the_last_handle_is() {
    for sweeper in [Sweeper::Shared, Sweeper::Dedicated, Sweeper::Manual] {
        let tally = Tally::default();
        let cache = Cache::builder().sweeper(sweeper).build();
        (0..100).for_each(|key| _ = cache.insert(key, tally.value()));
        (0..30)
            .for_each(|key| _ = cache.insert_with(key, tally.value(), Options::new().ttl(ms(1))));
        (20..50).for_each(|key| _ = cache.invalidate(&key));
        (40..70).for_each(|key| _ = cache.set_ttl(&key, ms(60_000)));
        let other = cache.clone();
        drop(cache);
        assert!(other.contains_key(&99));
        drop(other);
        assert_eq!(tally.dropped(), 130);
    }
}

#[test]
fn dropping_the_cache_reports_nothing() {
    let log = Log::new();
    Cache::builder().on_removal(log.listener()).build().insert(1, 1);
    assert_eq!(log.len(), 0);
}

#[test]
fn values_that_idle_threads_removed_are_dropped() {
    let (tally, cache) = (Tally::default(), Cache::unbounded());
    (0..24).for_each(|key| _ = cache.insert(key, tally.value()));
    let done = Barrier::new(9);
    on_threads(9, |thread| {
        if thread < 8 {
            (0..3).for_each(|key| assert!(cache.invalidate(&(3 * thread + key))));
        } else {
            eventually("all are dropped", || tally.dropped() == 24);
        }
        done.wait();
    });
}

#[test]
fn a_guard_blocks_nobody_and_keeps_its_value() {
    let (tally, cache) = (Tally::default(), Cache::new(10));
    cache.insert(0, (String::from("held"), tally.value()));
    let held = cache.get_ref(&0).unwrap();
    (1..=1_000).for_each(|key| _ = cache.insert(key, (String::new(), tally.value())));
    cache.clear();
    cache.run_pending_tasks();
    assert_eq!((cache.len(), held.0.as_str()), (0, "held"));
    assert_eq!(cache.stats().awaiting_reclamation, 1);
    drop(held);
    assert_eq!(tally.alive(), 0);
}

#[test]
fn two_threads_can_each_hold_one_key_and_write_the_other() {
    let cache: Cache<u64, u64> = [(0, 0), (1, 1)].into_iter().collect();
    let both = Barrier::new(2);
    on_threads(2, |thread| {
        let held = cache.get_ref(&thread).unwrap();
        both.wait();
        cache.insert(1 - thread, 9);
        both.wait();
        assert_eq!((*held, cache.get(&thread)), (thread, Some(9)));
    });
}

#[test]
#[cfg(unix)]
fn an_evicted_socket_is_closed() {
    use std::io::Read;

    let (cached, mut peer) = std::os::unix::net::UnixStream::pair().unwrap();
    let cache = Cache::new(1);
    cache.insert(1, Some(cached));
    cache.insert(2, None);
    peer.set_read_timeout(Some(ms(60_000))).unwrap();
    assert_eq!(peer.read(&mut [0]).unwrap(), 0, "the other end is closed");
}
