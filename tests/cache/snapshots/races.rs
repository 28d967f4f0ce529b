//! Writes and removals in the middle of a save or a restore.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use secondhand::{Cache, Op, Options};

use crate::support::on_threads;

type Numbers = Cache<u64, u64>;

/// A reader with no bytes, which calls its function when a restore comes to it.
struct Interlude<F>(F);

impl<F: FnMut()> Read for Interlude<F> {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        (self.0)();
        Ok(0)
    }
}

/// How many of 100 saved values are in the cache after a restore in whose middle `change` is made.
fn saved_values_after(change: impl Fn(&Numbers)) -> usize {
    let mut snapshot = Vec::new();
    Numbers::from_iter((0..100).map(|key| (key, 0))).save(&mut snapshot).unwrap();
    let (first, second) = snapshot.split_at(snapshot.len() / 2);
    let cache = Numbers::new(1_000);
    let restored = cache.restore(first.chain(Interlude(|| change(&cache))).chain(second)).unwrap();
    assert_eq!(restored.stored + restored.skipped, 100);
    let left = cache.values().filter(|value| *value == 0).count();

    cache.clear();
    assert_eq!(
        cache.restore(&snapshot[..]).unwrap().stored,
        100,
        "the next restore is not affected"
    );
    left
}

#[test]
fn a_change_of_a_key_wins_over_a_restore_that_began_earlier() {
    let changes: [fn(&Numbers, u64); 7] = [
        |cache, key| _ = cache.invalidate(&key),
        |cache, key| _ = cache.set_ttl(&key, Duration::ZERO),
        |cache, key| _ = cache.compute(key, |_| Op::Remove),
        |cache, key| _ = cache.update(&key, |_| Ok::<_, ()>(Op::Remove)),
        |cache, key| _ = cache.insert(key, 1),
        |cache, key| _ = cache.insert_with(key, 1, Options::new().ttl(Duration::ZERO)),
        |cache, key| _ = cache.insert_with(key, 1, Options::new().weight(u64::MAX)),
    ];
    for change in changes {
        assert_eq!(saved_values_after(|cache| (0..90).for_each(|key| change(cache, key))), 10);
    }
}

#[test]
fn a_change_of_many_keys_ends_a_restore() {
    assert_eq!(saved_values_after(Numbers::clear), 0);
    assert_eq!(saved_values_after(|cache| cache.retain(|_, _| false)), 0);
    assert_eq!(saved_values_after(|cache| cache.invalidate_keys(|_| true)), 0);
}

#[test]
fn a_save_beside_writers_gives_the_same_hottest_entries_as_an_idle_one() {
    const MOST_WRITES: usize = 10_000_000;
    let cache = Numbers::new(20_000);
    (0..20_000).chain([0; 3]).for_each(|key| _ = cache.insert(key, 0));
    let hottest = cache.hottest(2_000);
    let is_saved = AtomicBool::new(false);
    on_threads(3, |thread| {
        if thread > 0 {
            for _ in (0..MOST_WRITES).take_while(|_| !is_saved.load(Relaxed)) {
                cache.insert(0, 0);
            }
            return;
        }
        let listed = cache.hottest(2_000);
        let mut snapshot = Vec::new();
        cache.save(&mut snapshot).unwrap();
        is_saved.store(true, Relaxed);
        let smaller = Numbers::new(2_000);
        smaller.restore(&snapshot[..]).unwrap();
        assert!(listed == hottest && smaller.hottest(2_000) == hottest);
    });
}

#[test]
fn a_weigher_and_a_listener_may_save_their_own_cache() {
    let (sender, counts) = mpsc::channel();
    let cache = Arc::new_cyclic(|weak: &Weak<Numbers>| {
        let weak = weak.clone();
        let save = move || sender.send(weak.upgrade().unwrap().save(io::sink()).unwrap()).unwrap();
        let save_again = save.clone();
        let weigher = move |_: &u64, _: &u64| {
            save();
            1
        };
        Cache::builder().weigher(weigher).on_removal(move |_, _, _| save_again()).build()
    });
    cache.insert(1, 1);
    cache.insert(2, 2);
    cache.invalidate(&1);
    assert_eq!(Vec::from_iter(counts.try_iter()), [0, 1, 1]);
}
