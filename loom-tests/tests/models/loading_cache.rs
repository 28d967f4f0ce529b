//! A loading cache's queue of jobs, and its read-ahead against writes.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Waker};
use std::time::Duration;

use crate::harness::Hashing::Spread;
use crate::harness::*;

type Loading = LoadingCache<u8, u8, (), Hashing>;

impl Subject for Loading {
    fn take_slot(&self) {
        self.cache().take_slot();
    }
}

#[test]
fn read_ahead_never_brings_back_a_row_whose_invalidation_has_returned() {
    static STORED: Witness = Witness::new();
    model_with(2, || {
        let row = Arc::new(loom::sync::Mutex::new(0));
        let source = Arc::clone(&row);
        let cache =
            builder(Spread).bulk_loader(move |_| Ok([(2, *source.lock().unwrap())])).build();
        let change = move |cache: &Loading| {
            *row.lock().unwrap() = 1;
            cache.cache().invalidate(&2);
            cache.cache().peek(&2)
        };
        let (seen, _) = race(&cache, change, |cache| cache.get(&1).is_ok());
        let kept = cache.cache().peek(&2);
        STORED.note(kept.is_some());
        assert!(seen != Some(0) && kept != Some(0));
    });
    STORED.saw("was the read-ahead stored");
}

#[test]
fn a_job_that_comes_as_the_only_call_ends_is_not_forgotten() {
    model_with(2, || {
        let tasks = Arc::new(Mutex::new(Vec::<Task>::new()));
        let (spawned, running) = (Arc::clone(&tasks), Arc::new(AtomicU8::new(0)));
        let load = move |keys: Vec<u8>| {
            assert_eq!(running.fetch_add(1, Relaxed), 0);
            loom::thread::yield_now();
            running.fetch_sub(1, Relaxed);
            std::future::ready(Ok(keys.into_iter().map(|key| (key, key))))
        };
        let builder =
            builder(Spread).bulk_loader_async(move |task| spawned.lock().unwrap().push(task), load);
        let cache = builder
            .batch(2, Duration::ZERO)
            .max_concurrent_loads(1)
            .load_timeout(Duration::MAX)
            .build();
        let run_tasks = move || {
            for mut task in std::iter::from_fn(|| tasks.lock().unwrap().pop()) {
                while task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {}
            }
        };
        let begin = |cache: &Loading, key| {
            assert!(
                Box::pin(cache.get_async(&key))
                    .as_mut()
                    .poll(&mut Context::from_waker(Waker::noop()))
                    .is_pending()
            );
        };
        begin(&cache, 1);
        let run_later = run_tasks.clone();
        race(&cache, move |cache| (begin(cache, 2), run_later()), |_| run_tasks());
        assert_eq!(contents(cache.cache()), [(1, 1), (2, 2)]);
    });
}
