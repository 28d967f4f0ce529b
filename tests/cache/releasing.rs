//! The capacity bounds the values that are alive, and not only those in the index.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use secondhand::{Cache, ManualClock, Op, Options, Sweeper};

use crate::support::{Counted, Modulo, Tally, eventually, manual, ms, on_threads, seeds};

fn unswept<K: Send + Sync + 'static, V: Send + Sync + 'static>(capacity: u64) -> Cache<K, V> {
    Cache::builder().max_capacity(capacity).sweeper(Sweeper::Manual).build()
}

/// Adds its weight to a total for as long as it lives.
struct Weighed(u64, Arc<AtomicU64>);

impl Weighed {
    fn new(weight: u64, total: &Arc<AtomicU64>) -> Self {
        total.fetch_add(weight, SeqCst);
        Self(weight, Arc::clone(total))
    }
}

impl Drop for Weighed {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0, SeqCst);
    }
}

#[test]
fn values_that_have_left_weigh_a_sixteenth_of_the_capacity_at_most() {
    for seed in seeds(24) {
        let (mut rng, clock) = (StdRng::seed_from_u64(seed), ManualClock::new());
        let (mut capacity, alive) = (1 << rng.random_range(0..16), Arc::default());
        let builder = manual(&clock).max_capacity(capacity).weigher(|_, value: &Weighed| value.0);
        let cache = if seed % 2 == 0 { builder.on_removal(|_, _, _| {}) } else { builder }.build();
        for step in 0..3_000 {
            let (key, heaviest) = (rng.random_range(0..600), capacity >> rng.random_range(0..16));
            let value = Weighed::new(rng.random_range(1..=heaviest.max(1)), &alive);
            match rng.random_range(0..200) {
                0 => {
                    capacity = 1 << rng.random_range(0..16);
                    cache.set_capacity(capacity);
                }
                1 => _ = cache.evict(100),
                2 => cache.retain(|key, _| key % 3 == 0),
                3..10 => clock.advance(ms(1)),
                10..20 => _ = cache.set_ttl(&key, ms(3)),
                20..30 => _ = cache.invalidate(&key),
                _ => {}
            }
            cache.insert_with(key, value, Options::new().ttl(ms(rng.random_range(1..99))));
            let waiting = alive.load(SeqCst) - cache.weight();
            assert!(waiting <= capacity / 16, "{waiting} of {capacity}, seed {seed}, step {step}");
        }
    }
}

#[test]
fn an_unbounded_cache_keeps_a_weight_of_1024_at_most() {
    let alive = Arc::default();
    let builder = Cache::builder().weigher(|_, value: &Weighed| value.0);
    let cache = builder.sweeper(Sweeper::Manual).build();
    for step in 0..20_000 {
        cache.insert(step % 5_000, Weighed::new(100, &alive));
        assert!(alive.load(SeqCst) - cache.weight() <= 1_024, "step {step}");
    }
}

#[test]
fn the_bound_holds_across_shards_with_more_threads_than_cores() {
    const THREADS: u64 = 16;
    let (cache, alive) = (unswept(256), Arc::<AtomicU64>::default());
    on_threads(THREADS, |thread| {
        for step in 0..5_000 {
            cache.insert((thread, step), Weighed::new(1, &alive));
            // Each other writer may have a new value, its victim and one batch in hand.
            let (alive, allowed) = (alive.load(SeqCst), 256 + 16 + (THREADS - 1) * (2 + 16));
            assert!(alive <= allowed, "{alive} values are alive");
        }
    });
    // A few values may have been left to a reader of the same key, until the next write.
    cache.insert((THREADS, 0), Weighed::new(1, &alive));
    assert!(alive.load(SeqCst) - cache.weight() <= 16);
}

#[test]
fn a_removal_drops_the_value_after_its_notice_and_before_it_returns() {
    type Values = Cache<u64, Arc<()>>;
    let ways: [fn(&Values); 7] = [
        |cache| drop(cache.remove(&1)),
        |cache| _ = cache.invalidate(&1),
        |cache| drop(cache.remove_if(&1, |_, _| true)),
        |cache| _ = cache.compute(1, |_| Op::Remove),
        |cache| _ = (cache.set_ttl(&1, ms(60_000)), cache.invalidate(&1)),
        |cache| cache.retain(|key, _| *key != 1),
        |cache| cache.clear(),
    ];
    for (number, way) in ways.into_iter().enumerate() {
        for has_listener in [false, true] {
            let (value, notices) = (Arc::new(()), Arc::new(AtomicU64::new(0)));
            let (weak, count) = (Arc::downgrade(&value), Arc::clone(&notices));
            let mut builder = Cache::builder().max_capacity(100_000);
            if has_listener {
                builder = builder.on_removal(move |key, _, _| {
                    count.fetch_add((*key == 1 && weak.strong_count() > 1).into(), SeqCst);
                });
            }
            let cache = builder.build();
            (0..100).for_each(|_| _ = cache.insert(0, Arc::new(())));
            cache.insert(1, Arc::clone(&value));
            way(&cache);
            assert_eq!(Arc::strong_count(&value), 1, "way {number}");
            assert_eq!(notices.load(SeqCst), u64::from(has_listener), "way {number}");
        }
    }
}

#[test]
fn removals_inside_destructors_are_dropped_before_the_outermost_call_returns() {
    struct Link(u64, Weak<Cache<u64, (Link, Counted)>>);

    impl Drop for Link {
        fn drop(&mut self) {
            self.1.upgrade().map(|cache| cache.invalidate(&(self.0 + 1)));
        }
    }

    let (cache, tally) = (Arc::new(unswept(1 << 20)), Tally::default());
    for key in 0..50_000 {
        cache.insert(key, (Link(key, Arc::downgrade(&cache)), tally.value()));
    }
    cache.invalidate(&0);
    assert_eq!(tally.alive(), 0);
}

#[test]
fn a_ref_keeps_its_own_value_and_no_other() {
    let (cache, tally) = (unswept(96), Tally::default());
    cache.insert(0, (0, tally.value()));
    let first = cache.get_ref(&0).unwrap();
    let mut recent = std::collections::VecDeque::new();
    for key in 1..20_000 {
        cache.insert(key, (key, tally.value()));
        recent.push_back(cache.get_ref(&key).unwrap());
        if recent.len() > 200 {
            assert_eq!(recent.pop_front().unwrap().0, key - 200);
        }
        assert!(tally.alive() <= 96 + 6 + 201, "{} values are alive", tally.alive());
    }
    cache.clear();
    assert_eq!((tally.alive(), cache.stats().awaiting_reclamation), (201, 201));
    drop(recent);
    assert_eq!((tally.alive(), cache.stats().awaiting_reclamation, first.0), (1, 1, 0));
}

#[test]
fn a_ref_keeps_a_value_that_has_no_destructor() {
    let cache = unswept(10_000);
    cache.insert(0, [7; 4]);
    let before = cache.get_ref(&0).unwrap();
    cache.set_ttl(&0, ms(60_000));
    let after = cache.get_ref(&0).unwrap();
    cache.insert(1_000, [7; 4]);
    let plain = cache.get_ref(&1_000).unwrap();
    [0, 1_000].iter().for_each(|key| assert!(cache.invalidate(key)));
    // The overwrites make the removed nodes spare, and the new keys then use up all that are.
    (0..100).for_each(|_| _ = cache.insert(1, [1; 4]));
    (1..1_000).for_each(|key| _ = cache.insert(key, [key; 4]));
    assert_eq!((*before, *after, *after.key(), *plain), ([7; 4], [7; 4], 0, [7; 4]));
}

#[test]
fn refs_from_before_and_after_set_ttl_each_keep_the_value() {
    for first_to_go in [0, 1] {
        let (cache, tally) = (unswept(10), Tally::default());
        cache.insert(0, tally.value());
        let mut refs = vec![cache.get_ref(&0).unwrap()];
        cache.set_ttl(&0, ms(60_000));
        refs.push(cache.get_ref(&0).unwrap());
        cache.invalidate(&0);
        drop(refs.remove(first_to_go));
        cache.run_pending_tasks();
        assert_eq!((tally.alive(), cache.stats().awaiting_reclamation), (1, 1));
        drop(refs);
        assert_eq!(tally.alive(), 0);
    }
}

#[test]
fn any_number_of_refs_may_share_a_value_and_move_between_threads() {
    let (cache, tally) = (unswept(10), Tally::default());
    (0..2).for_each(|key| _ = cache.insert(key, (key, tally.value())));
    let refs = Mutex::new(Vec::new());
    on_threads(4, |_| {
        let own = Vec::from_iter((0..50_000).map(|step| cache.get_ref(&(step % 2)).unwrap()));
        refs.lock().unwrap().extend(own);
    });
    cache.clear();
    let mut refs = refs.into_inner().unwrap();
    let last = refs.pop().unwrap();
    assert!(refs.iter().all(|held| held.0 == *held.key()));
    assert_eq!(tally.alive(), 2);
    drop(refs);
    assert_eq!((tally.alive(), last.0), (1, 1));
    drop(last);
    assert_eq!(tally.alive(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ref_may_be_held_across_an_await_in_a_spawned_task() {
    let cache = Cache::new(1);
    cache.insert(1, "one".to_owned());
    let task = tokio::spawn(async move {
        let held = cache.get_ref(&1).unwrap();
        cache.clear();
        tokio::task::yield_now().await;
        held.len()
    });
    assert_eq!(task.await.unwrap(), 3);
}

#[test]
fn guards_may_be_dropped_after_their_cache_which_still_drops_every_value() {
    let (cache, tally) = (unswept(10), Tally::default());
    (0..3).for_each(|key| _ = cache.insert(key, tally.value()));
    let _stored = cache.get_ref(&0).unwrap();
    let _removed = cache.get_ref(&1).unwrap();
    let _given_a_ttl = (cache.get_ref(&2), cache.set_ttl(&2, ms(60_000)), cache.get_ref(&2));
    cache.invalidate(&1);
    let _pinned = cache.pin();
    cache.invalidate(&2);
    drop(cache);
    assert_eq!(tally.alive(), 0);
}

/// A value whose next clone waits for the test, which stalls a reader in the middle of `get`.
struct Stalling(Arc<Counted>, Arc<Mutex<Option<Gate>>>);

type Gate = (mpsc::Sender<()>, mpsc::Receiver<()>);

impl Clone for Stalling {
    fn clone(&self) -> Self {
        let gate = self.1.lock().unwrap().take();
        if let Some((entered, released)) = gate {
            entered.send(()).unwrap();
            released.recv().unwrap_err();
        }
        Self(Arc::clone(&self.0), Arc::clone(&self.1))
    }
}

struct Stalls {
    cache: Cache<u64, Stalling>,
    gate: Arc<Mutex<Option<Gate>>>,
}

impl Stalls {
    fn new(sweeper: Sweeper) -> Self {
        let cache = Cache::builder().max_capacity(160).sweeper(sweeper).build();
        Self { cache, gate: Arc::default() }
    }

    fn insert(&self, key: u64, tally: &Tally) {
        self.cache.insert(key, Stalling(Arc::new(tally.value()), Arc::clone(&self.gate)));
    }

    /// Stalls a reader of `key`, until the result is called.
    fn stall(&self, key: u64) -> impl FnOnce() + use<> {
        let ((entered, has_entered), (release, released)) = (mpsc::channel(), mpsc::channel());
        *self.gate.lock().unwrap() = Some((entered, released));
        let cache = self.cache.clone();
        let reader = thread::spawn(move || drop(cache.get(&key).unwrap()));
        has_entered.recv().unwrap();
        move || {
            drop(release);
            reader.join().unwrap();
        }
    }
}

#[test]
fn a_stalled_reader_delays_only_the_values_of_its_key() {
    for sweeper in [Sweeper::Manual, Sweeper::Shared] {
        let (stalls, read, others) = (Stalls::new(sweeper), Tally::default(), Tally::default());
        stalls.insert(0, &read);
        let resume = stalls.stall(0);
        stalls.cache.invalidate(&0);
        for key in 1..5_000 {
            stalls.insert(key, &others);
            assert!(others.alive() <= 160 + 10, "{} values are alive", others.alive());
        }
        stalls.cache.evict(usize::MAX);
        stalls.cache.run_pending_tasks();
        assert_eq!((read.alive(), others.alive()), (1, 0));
        resume();
        if sweeper == Sweeper::Manual {
            stalls.insert(1, &others);
            assert_eq!(read.alive(), 0, "the next write drops it");
        }
        eventually("it is dropped", || read.alive() == 0);
    }
}

#[test]
fn a_value_waits_for_every_reader_from_before_it_left_and_for_no_later_one() {
    for first_to_resume in [0, 1] {
        let (stalls, old, new) = (Stalls::new(Sweeper::Manual), Tally::default(), Tally::default());
        stalls.insert(0, &old);
        let mut earlier = vec![stalls.stall(0), stalls.stall(0)];
        stalls.cache.invalidate(&0);
        stalls.insert(0, &new);
        let later = stalls.stall(0);
        earlier.remove(first_to_resume)();
        stalls.cache.run_pending_tasks();
        assert_eq!(old.alive(), 1);
        earlier.remove(0)();
        stalls.cache.run_pending_tasks();
        assert_eq!(old.alive(), 0);
        later();
    }
}

#[test]
fn with_no_sweeper_writes_drop_what_a_pin_held_sixteen_at_a_time() {
    let (cache, tally) = (unswept(100_000), Tally::default());
    let pinned = cache.pin();
    (0..=160).for_each(|_| _ = cache.insert(0, tally.value()));
    assert_eq!(tally.dropped(), 0);
    drop(pinned);
    for key in 1..=10 {
        cache.insert(key, tally.value());
        assert_eq!(tally.dropped(), 16 * key);
    }
}

#[test]
fn a_call_of_several_steps_drops_one_batch_of_what_a_pin_held() {
    type Call = fn(&Cache<u64, Option<Arc<Counted>>>, u64);
    let calls: [Call; 6] = [
        |cache, key| _ = cache.update(&key, |_| Ok::<_, ()>(Op::Insert(None))),
        |cache, key| _ = cache.update(&key, |_| Ok::<_, ()>(Op::Remove)),
        |cache, key| _ = cache.get_or_insert_with(&key, || None),
        |cache, key| _ = cache.fetch(&key, || Ok::<_, ()>(Some(None))),
        |cache, key| _ = cache.fetch(&key, || Ok::<Option<_>, ()>(None)),
        |cache, key| _ = cache.fetch(&key, || Err::<Option<_>, ()>(())),
    ];
    let (stale, past_its_window, live, vacant) = (1, 2, 3, 4);
    for (number, call) in calls.into_iter().enumerate() {
        for key in [stale, past_its_window, live, vacant] {
            let (clock, tally) = (ManualClock::new(), Tally::default());
            let builder = manual(&clock).stale_on_error(ms(100)).absence_ttl(ms(100));
            let cache = builder.on_removal(|_, _, _| {}).build();
            for (key, ttl) in [(stale, 150), (past_its_window, 50), (live, 500)] {
                cache.insert_with(key, None, Options::new().ttl(ms(ttl)));
            }
            let pinned = cache.pin();
            (0..=100).for_each(|_| _ = cache.insert(0, Some(Arc::new(tally.value()))));
            drop(pinned);
            clock.advance(ms(200));
            call(&cache, key);
            assert!(tally.dropped() <= 16, "{} by call {number} on key {key}", tally.dropped());
        }
    }
}

#[test]
fn calls_nest_to_any_depth_and_each_protects_its_value() {
    fn descend(cache: &Cache<u64, Counted>, tally: &Tally, key: u64) {
        cache.compute(key, |value| {
            if value.is_some() {
                cache.invalidate(&key);
                descend(cache, tally, key + 1);
            } else {
                assert_eq!(tally.alive(), 100);
            }
            Op::Keep
        });
    }
    let (cache, tally) = (unswept(1_000), Tally::default());
    (0..100).for_each(|key| _ = cache.insert(key, tally.value()));
    descend(&cache, &tally, 0);
    cache.run_pending_tasks();
    assert_eq!(tally.alive(), 0);
}

/// A key that counts its drops, and its comparisons with other keys.
#[derive(Clone)]
struct Key(u64, Arc<[AtomicU64; 2]>);

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.1[1].fetch_add((self.0 != other.0).into(), SeqCst);
        self.0 == other.0
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0);
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.1[0].fetch_add(1, SeqCst);
    }
}

#[test]
fn a_lookup_compares_only_keys_that_have_its_whole_hash() {
    let counts = Arc::<[AtomicU64; 2]>::default();
    let builders = [Cache::builder(), Cache::builder().record_stats()];
    for builder in builders {
        let cache = builder.hasher(Modulo(u64::MAX)).build();
        (0..1_000).for_each(|key| _ = cache.insert(Key(key, Arc::clone(&counts)), ()));
        let hits = (0..20_000).filter(|key| cache.contains_key(&Key(*key, Arc::clone(&counts))));
        assert_eq!((hits.count(), counts[1].load(SeqCst)), (1_000, 0));
    }
}

#[test]
fn no_call_runs_more_than_sixteen_destructors_beyond_its_own() {
    for has_listener in [false, true] {
        let (counts, clock) = (Arc::<[AtomicU64; 2]>::default(), ManualClock::new());
        let builder = manual(&clock).max_capacity(10_000).time_to_live(ms(50)).record_stats();
        let cache = if has_listener { builder.on_removal(|_, _, _| {}) } else { builder }.build();
        let mut pinned = None;
        for step in 0..60_000 {
            match step % 20_000 {
                12_000 => pinned = Some(cache.pin()),
                13_000 => drop(pinned.take()),
                19_000 => clock.advance(ms(50)),
                _ => {}
            }
            let item = |number| Key(number, Arc::clone(&counts));
            let left = || cache.stats().evicted + cache.stats().expired;
            let (key, dropped_before, left_before) = (item(step), counts[0].load(SeqCst), left());
            let _loaded = if step % 3 == 0 {
                Some(cache.get_or_insert_with(&key, || item(step)))
            } else {
                cache.insert(key.clone(), item(step));
                None
            };
            // A load also drops the copy of the key with which it reserved its place.
            let own = 2 * (left() - left_before) + u64::from(step % 3 == 0);
            let dropped = counts[0].load(SeqCst) - dropped_before;
            assert!(dropped <= own + 16, "{dropped} destructors at step {step}");
        }
    }
}

#[test]
fn a_thread_local_destructor_may_use_the_cache() {
    struct OnExit(Arc<Cache<u64, Counted>>, Tally, mpsc::Sender<usize>);

    impl Drop for OnExit {
        fn drop(&mut self) {
            self.0.invalidate(&0);
            self.2.send(self.1.alive()).unwrap();
        }
    }

    thread_local!(static ON_EXIT: RefCell<Option<OnExit>> = const { RefCell::new(None) });

    let (lock, tally, (report, reports)) = (Mutex::new(()), Tally::default(), mpsc::channel());
    let cache = Arc::new_cyclic(|cache: &Weak<Cache<u64, Counted>>| {
        let cache = cache.clone();
        let listener = move |_: &_, _: &_, _| {
            let _held = lock.lock().unwrap();
            cache.upgrade().map(|cache| cache.invalidate(&1));
        };
        Cache::builder().on_removal(listener).build()
    });
    thread::spawn(move || {
        // What is set before the thread's first use of the cache is dropped after all that follows.
        ON_EXIT.set(Some(OnExit(Arc::clone(&cache), tally.clone(), report)));
        (0..3).for_each(|key| _ = cache.insert(key, tally.value()));
        cache.invalidate(&2);
        (0..2).for_each(|key| _ = cache.insert_if_absent(key, tally.value()));
    });
    assert_eq!(reports.recv_timeout(ms(60_000)), Ok(0));
}

#[test]
fn a_key_that_is_read_without_pause_still_has_its_old_values_dropped() {
    let (cache, tally) = (unswept(100), Tally::default());
    cache.insert(0, tally.value());
    cache.compute(0, |_| {
        cache.invalidate(&0);
        Op::Keep
    });
    // Nested calls alternate between two slots, so one of these is in the slot of the call above.
    cache.compute(0, |_| {
        cache.compute(0, |_| {
            cache.run_pending_tasks();
            assert_eq!(tally.alive(), 0);
            Op::Keep
        });
        Op::Keep
    });
}

#[test]
fn a_destructor_that_the_last_ref_runs_does_not_nest_callbacks() {
    struct Link(u64, Weak<Cache<u64, (Link, Counted)>>);

    impl Drop for Link {
        fn drop(&mut self) {
            static LOCK: Mutex<()> = Mutex::new(());
            let _held = LOCK.lock().unwrap();
            if let Some(cache) = self.1.upgrade() {
                let _next = cache.get_ref(&(self.0 + 1));
                cache.invalidate(&(self.0 + 1));
            }
        }
    }

    let (cache, tally) = (Arc::new(unswept(1 << 20)), Tally::default());
    for key in 0..20_000 {
        cache.insert(key, (Link(key, Arc::downgrade(&cache)), tally.value()));
    }
    let first = cache.get_ref(&0).unwrap();
    cache.invalidate(&0);
    drop(first);
    assert_eq!(tally.alive(), 0);
}

#[test]
fn the_bound_follows_a_capacity_that_a_listener_lowers() {
    let tally = Tally::default();
    let cache = Arc::new_cyclic(|cache: &Weak<Cache<u64, Counted>>| {
        let cache = cache.clone();
        let shrink = move |key: &u64, _: &_, _| {
            cache.upgrade().filter(|_| *key == 1).inspect(|cache| cache.set_capacity(64));
        };
        Cache::builder().max_capacity(9_999).sweeper(Sweeper::Manual).on_removal(shrink).build()
    });
    (0..100).for_each(|_| _ = cache.insert(0, tally.value()));
    (0..2).for_each(|_| _ = cache.insert(1, tally.value()));
    for key in 2..1_000 {
        cache.insert(key, tally.value());
        assert!(key < 200 || tally.alive() <= 64 + 4, "{} values are alive", tally.alive());
    }
}

#[test]
fn a_thread_may_hold_thousands_of_pins() {
    let (cache, tally) = (unswept(10), Tally::default());
    cache.insert(0, tally.value());
    let mut pins = Vec::from_iter((0..5_000).map(|_| cache.pin()));
    cache.invalidate(&0);
    pins.drain(..4_999);
    cache.run_pending_tasks();
    assert_eq!(tally.alive(), 1);
    drop(pins);
    cache.run_pending_tasks();
    assert_eq!(tally.alive(), 0);
}
