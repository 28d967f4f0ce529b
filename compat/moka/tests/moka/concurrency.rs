//! Calls that overlap. Futures are polled by hand, so that each test has one order.

use std::future::{pending, ready};
use std::pin::pin;
use std::task::Poll;

use pollster::block_on;
use secondhand_moka::future::Cache;
use secondhand_moka::ops::compute::{CompResult, Op};
use secondhand_moka::sync;
use tokio::sync::oneshot;

use crate::support::poll_once;

/// A future, and a function that makes it ready with a value.
fn gate<T>() -> (impl FnOnce(T), impl Future<Output = T>) {
    let (sender, receiver) = oneshot::channel();
    (move |value| assert!(sender.send(value).is_ok()), async { receiver.await.unwrap() })
}

#[test]
fn a_none_is_shared_with_those_who_wait_and_is_not_stored() {
    let (cache, (open, init)) = (Cache::<u8, u8>::new(10), gate());
    let mut first = pin!(cache.optionally_get_with(1, init));
    let mut second = pin!(cache.optionally_get_with(1, ready(Some(2))));
    let mut other_kind = pin!(cache.try_get_with(1, ready(Err::<u8, _>("its own"))));
    assert!(poll_once(first.as_mut()).is_pending() && poll_once(second.as_mut()).is_pending());
    assert!(poll_once(other_kind.as_mut()).is_pending());
    open(None);
    assert_eq!((block_on(first), block_on(second)), (None, None));
    assert_eq!(*block_on(other_kind).unwrap_err(), "its own");
    assert_eq!(block_on(cache.optionally_get_with(1, ready(Some(3)))), Some(3));
}

#[test]
fn only_the_caller_whose_init_ran_has_a_fresh_entry() {
    let (cache, (open, init)) = (Cache::<u8, u8>::new(10), gate());
    let mut cancelled = Box::pin(cache.get_with(1, pending()));
    let mut first = pin!(cache.entry(1).or_insert_with(init));
    let mut second = pin!(cache.entry_by_ref(&1).or_insert_with(ready(2)));
    assert!(poll_once(cancelled.as_mut()).is_pending() && poll_once(first.as_mut()).is_pending());
    drop(cancelled);
    assert!(poll_once(first.as_mut()).is_pending() && poll_once(second.as_mut()).is_pending());
    open(7);
    let entries = [block_on(first), block_on(second)];
    assert_eq!(
        entries.map(|entry| (entry.is_fresh(), entry.into_value())),
        [(true, 7), (false, 7)]
    );
}

#[test]
fn callers_that_reject_a_value_together_replace_it_once() {
    let (cache, (open, init)) = (Cache::<u8, u8>::new(10), gate());
    block_on(cache.insert(1, 1));
    let mut first = pin!(cache.entry(1).or_insert_with_if(init, |_| true));
    let mut second = pin!(cache.entry(1).or_insert_with_if(ready(3), |_| true));
    assert!(poll_once(first.as_mut()).is_pending() && poll_once(second.as_mut()).is_pending());
    assert_eq!(block_on(cache.get(&1)), Some(1));
    open(2);
    let entries = [block_on(first), block_on(second)];
    assert_eq!(
        entries.map(|entry| (entry.is_fresh(), entry.into_value())),
        [(true, 2), (false, 2)]
    );
}

#[test]
fn a_predicate_leaves_the_loads_of_other_keys_alone() {
    let (cache, (open, init)) = (Cache::builder().support_invalidation_closures().build(), gate());
    block_on(cache.insert(1, 1));
    let mut load = pin!(cache.get_with(2, init));
    assert!(poll_once(load.as_mut()).is_pending());
    let id = cache.invalidate_entries_if(|key, _| *key == 1).unwrap();
    open(2);
    assert_eq!((block_on(load), cache.contains_key(&1), cache.contains_key(&2)), (2, false, true));
    assert_eq!(Vec::from_iter(id.split('-').map(str::len)), [8, 4, 4, 4, 12]);
    assert!(Cache::<u8, u8>::new(1).invalidate_entries_if(|_, _| true).is_err());
}

#[test]
fn a_compute_takes_effect_over_a_write_that_overlaps_it_and_the_next_sees_that() {
    for is_present in [false, true] {
        let (cache, (open, op)) = (Cache::<u8, u8>::new(10), gate());
        if is_present {
            block_on(cache.insert(1, 1));
        }
        let mut first = pin!(cache.entry(1).and_compute_with(|_| op));
        let mut second =
            pin!(cache.entry(1).and_upsert_with(|old| ready(old.unwrap().value() + 1)));
        assert!(poll_once(first.as_mut()).is_pending() && poll_once(second.as_mut()).is_pending());
        block_on(cache.insert(1, 50));
        open(Op::Put(10));
        assert_eq!(matches!(block_on(first), CompResult::ReplacedWith(_)), is_present);
        assert_eq!((block_on(second).into_value(), block_on(cache.get(&1))), (11, Some(11)));
    }
}

#[test]
fn a_compute_if_nobody_else_gives_way_only_to_another_compute() {
    let cache = Cache::<u8, u8>::new(10);
    let put = || cache.entry(1).and_try_compute_if_nobody_else(|_| ready(Ok::<_, ()>(Op::Put(2))));
    let mut other = Box::pin(cache.entry(1).and_upsert_with(|_| pending()));
    assert!(poll_once(other.as_mut()).is_pending());
    assert!(matches!(poll_once(pin!(put())), Poll::Ready(Ok(CompResult::StillNone(_)))));
    drop(other);
    assert!(matches!(block_on(put()), Ok(CompResult::Inserted(_))));
}

#[test]
fn upserts_from_many_threads_lose_no_update() {
    let cache = sync::Cache::new(10);
    let add = || {
        for _ in 0..2_000 {
            cache.entry("count").and_upsert_with(|old| old.map_or(0, |old| old.into_value()) + 1);
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(add)));
    assert_eq!(cache.get("count"), Some(8_000));
}

#[test]
fn a_value_from_a_compute_is_still_judged_by_a_caller_that_rejects_it() {
    let (cache, (open, value)) = (Cache::<u8, u8>::new(10), gate());
    block_on(cache.insert(1, 1));
    let mut upsert = pin!(cache.entry(1).and_upsert_with(|_| value));
    assert!(poll_once(upsert.as_mut()).is_pending());
    let mut replace = pin!(cache.entry(1).or_insert_with_if(ready(100), |old| *old < 100));
    assert!(matches!(poll_once(replace.as_mut()), Poll::Ready(entry) if *entry.value() == 100));
    open(2);
    assert_eq!(block_on(upsert).into_value(), 2);
}
