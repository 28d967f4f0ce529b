//! Nobody waits: with threads frozen at each step of each operation, the others finish.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use secondhand::{
    Cache, Clock, ClockWaker, Computed, Lookup, ManualClock, Op, Options, Sweeper, before_each_step,
};

use crate::support::{Log, Modulo, ms};

const CAPACITY: u64 = 6;
/// What one frozen writer may keep out of the budget here: its own entry, and a stripe that it is
/// emptying. That is well inside the promised 32.
const OVERSHOOT: u64 = 2;
const PATIENCE: Duration = Duration::from_secs(30);

/// A cache with one shard, in which every value is unique and accounted for.
struct Subject {
    cache: Cache<u64, u64, Modulo>,
    clock: ManualClock,
    log: Log<u64, u64>,
    last_value: AtomicU64,
    stored: Mutex<BTreeSet<u64>>,
}

impl Subject {
    fn new(
        modulus: u64,
        keys: u64,
        sweeper: Sweeper,
        clock: impl FnOnce(ManualClock) -> Arc<dyn Clock>,
    ) -> Arc<Self> {
        Self::with_stale_window(modulus, keys, sweeper, clock, ms(0))
    }

    fn with_stale_window(
        modulus: u64,
        keys: u64,
        sweeper: Sweeper,
        clock: impl FnOnce(ManualClock) -> Arc<dyn Clock>,
        window: Duration,
    ) -> Arc<Self> {
        let (manual, log) = (ManualClock::new(), Log::new());
        let builder = Cache::builder()
            .max_capacity(CAPACITY)
            .shards(1)
            .stale_on_error(window)
            .absence_ttl(ms(5))
            .hasher(Modulo(modulus))
            .sweeper(sweeper);
        let cache = builder.clock(clock(manual.clone())).on_removal(log.listener()).build();
        let subject =
            Self { cache, clock: manual, log, last_value: 0.into(), stored: Mutex::default() };
        (0..keys).for_each(|key| subject.insert(key, Options::new()));
        Arc::new(subject)
    }

    fn value(&self) -> u64 {
        self.last_value.fetch_add(1, SeqCst)
    }

    fn insert(&self, key: u64, options: Options) {
        let value = self.value();
        if self.cache.insert_with(key, value, options).is_stored() {
            self.stored.lock().unwrap().insert(value);
        }
    }

    fn compute(&self, key: u64) {
        let value = self.value();
        self.cache.compute(key, |_| Op::Insert(value));
        self.stored.lock().unwrap().insert(value);
    }

    fn load(&self, key: u64) {
        let value = self.value();
        if let Some(Lookup::Miss(permit)) = self.cache.get_or_reserve_timeout(&key, ms(0))
            && permit.insert(value).is_stored()
        {
            self.stored.lock().unwrap().insert(value);
        }
    }

    fn update(&self, key: u64) {
        let value = self.value();
        let updated = self.cache.update(&key, |_| Ok::<_, ()>(Op::Insert(value)));
        if updated.is_ok_and(|updated| updated.outcome != Computed::Superseded) {
            self.stored.lock().unwrap().insert(value);
        }
    }

    /// Makes key 0 stale, and then does `work` while it holds a permit to load it.
    fn reload(&self, work: fn(&Self)) {
        self.cache.set_ttl(&0, ms(0));
        let permit = self.cache.get_or_reserve_timeout(&0, ms(0));
        work(self);
        drop(permit);
    }

    /// Every kind of call that promises not to wait, on the keys that frozen threads are using.
    fn carry_on(&self, frozen: u64) {
        let cache = &self.cache;
        let check_budget = || assert!(cache.iter().count() as u64 <= CAPACITY + OVERSHOOT * frozen);
        for key in (0..10).chain([50, 51]) {
            self.insert(key, Options::new());
            assert!(cache.get(&key).is_some());
            check_budget();
        }
        self.compute(0);
        cache.invalidate(&1);
        self.insert(2, Options::new().ttl(ms(1)));
        self.clock.advance(ms(10));
        cache.remove_expired();
        assert_eq!(cache.get(&2), None);
        cache.evict(usize::MAX);
        assert!(cache.iter().count() <= 1, "only a frozen thread's pin keeps an entry");
        assert_eq!(cache.get_or_reserve_timeout(&70, ms(0)).map(drop), Some(()));
        self.insert(0, Options::new());
        cache.set_pinned(&0, false);
        cache.set_ttl(&0, ms(5));
        let _ = (cache.hottest(2), cache.stats(), cache.len());
        cache.clear();
        assert_eq!(cache.iter().count(), 0);
        (0..12).for_each(|key| self.insert(key, Options::new()));
        check_budget();
    }

    fn check_at_rest(&self) {
        self.clock.advance(ms(20));
        self.cache.run_pending_tasks();
        let weights =
            Vec::from_iter(self.cache.keys().map(|key| self.cache.get_ref(&key).unwrap().weight()));
        assert_eq!((self.cache.len(), self.cache.weight()), (weights.len(), weights.iter().sum()));
        assert!(self.cache.weight() <= CAPACITY);
        let mut values = Vec::from_iter(
            self.cache.values().chain(self.log.take().iter().map(|notice| notice.1)),
        );
        values.sort_unstable();
        assert!(
            values.iter().eq(self.stored.lock().unwrap().iter()),
            "each value is present or was reported once"
        );
    }
}

/// Freezes the calling thread before its step number `step`, until the sender is dropped.
pub fn freeze_at(step: usize, frozen: mpsc::Sender<bool>, thaw: mpsc::Receiver<()>) {
    let mut steps = 0..;
    before_each_step(Some(Box::new(move || {
        if steps.next() == Some(step) {
            frozen.send(true).unwrap();
            thaw.recv().unwrap_err();
        }
    })));
}

/// Runs [`Subject::carry_on`] on another thread, so that a wait shows as a failure and not a hang.
fn others_finish(subject: &Arc<Subject>, frozen: u64, context: &str) {
    let (subject, (done, is_done)) = (Arc::clone(subject), mpsc::channel());
    let thread = std::thread::spawn(move || {
        subject.carry_on(frozen);
        done.send(()).unwrap();
    });
    assert_eq!(is_done.recv_timeout(PATIENCE), Ok(()), "{context}");
    thread.join().unwrap();
}

/// A name, how many keys the cache starts with, and a call.
type Operation = (&'static str, u64, fn(&Subject));

const OPERATIONS: [Operation; 18] = [
    ("get", 6, |subject| _ = subject.cache.get(&0)),
    ("insert", 1, |subject| subject.insert(50, Options::new())),
    ("insert that grows the table", 4, |subject| {
        (50..53).for_each(|key| subject.insert(key, Options::new()))
    }),
    ("insert that evicts", 6, |subject| subject.insert(50, Options::new())),
    ("heavy insert with a deadline", 6, |subject| {
        subject.insert(0, Options::new().weight(3).ttl(ms(1)))
    }),
    ("pinned insert", 6, |subject| subject.insert(50, Options::new().pinned())),
    ("overwrites and their chores", 6, |subject| {
        (0..4).for_each(|key| subject.insert(key, Options::new()))
    }),
    ("compute", 6, |subject| subject.compute(0)),
    ("load", 6, |subject| subject.load(50)),
    ("remove", 6, |subject| _ = subject.cache.remove(&5)),
    ("set_ttl", 6, |subject| _ = subject.cache.set_ttl(&0, ms(1))),
    ("set_pinned", 6, |subject| {
        _ = (subject.cache.set_pinned(&0, true), subject.cache.set_pinned(&0, false))
    }),
    ("evict", 6, |subject| _ = subject.cache.evict(2)),
    ("set_capacity", 6, |subject| subject.cache.set_capacity(CAPACITY)),
    ("clear, which shrinks the table", 6, |subject| subject.cache.clear()),
    ("iter", 3, |subject| _ = subject.cache.iter().count()),
    ("hottest", 3, |subject| _ = subject.cache.hottest(1)),
    ("run_pending_tasks", 8, |subject| subject.cache.run_pending_tasks()),
];

/// These run in a cache with a stale window.
const LOADING_OPERATIONS: [Operation; 6] = [
    ("absence", 6, |subject| _ = subject.cache.fetch(&50, || Ok::<_, ()>(None))),
    ("update", 6, |subject| subject.update(0)),
    ("update of a missing key", 6, |subject| subject.update(50)),
    ("load of a stale entry", 6, |subject| _ = (subject.cache.set_ttl(&0, ms(0)), subject.load(0))),
    ("failed load of a stale entry", 6, |subject| subject.reload(|_| ())),
    ("eviction of a stale entry", 1, |subject| {
        subject.reload(|subject| _ = subject.cache.evict(1))
    }),
];

fn freeze_everywhere(threads: u64, modulus: u64) -> usize {
    freeze_in(&OPERATIONS, ms(0), threads, modulus)
}

/// Freezes `threads` threads at each step of each operation in turn. Returns how many steps that was.
fn freeze_in(
    operations: &[Operation],
    stale_window: Duration,
    threads: u64,
    modulus: u64,
) -> usize {
    let mut total = 0;
    for &(name, keys, operation) in operations {
        // A second `run_pending_tasks` may wait for the first.
        let threads = if name == "run_pending_tasks" { 1 } else { threads };
        for step in 0.. {
            let subject = Subject::with_stale_window(
                modulus,
                keys,
                Sweeper::Manual,
                |clock| Arc::new(clock),
                stale_window,
            );
            let context = format!("{threads} frozen at step {step} of {name}");
            let (mut frozen, mut held) = (0, Vec::new());
            for _ in 0..threads {
                let (subject, (report, reports), (thaw, thawed)) =
                    (Arc::clone(&subject), mpsc::channel(), mpsc::channel());
                let thread = std::thread::spawn(move || {
                    freeze_at(step, report.clone(), thawed);
                    operation(&subject);
                    before_each_step(None);
                    let _ = report.send(false);
                });
                frozen += u64::from(reports.recv_timeout(PATIENCE).expect(&context));
                held.push((thaw, thread));
            }
            others_finish(&subject, frozen, &context);
            let (thaws, threads): (Vec<_>, Vec<_>) = held.into_iter().unzip();
            drop(thaws);
            threads.into_iter().for_each(|thread| thread.join().expect(&context));
            subject.check_at_rest();
            if frozen == 0 {
                assert!(step > 3, "{name} took no steps");
                total += step;
                break;
            }
        }
    }
    total
}

#[test]
fn others_finish_with_a_load_or_update_frozen_at_any_step() {
    println!(
        "{} steps",
        [u64::MAX, 1]
            .map(|modulus| freeze_in(&LOADING_OPERATIONS, ms(5), 1, modulus))
            .iter()
            .sum::<usize>()
    );
}

#[test]
fn others_finish_with_one_thread_frozen_at_any_step() {
    println!("{} steps", freeze_everywhere(1, u64::MAX) + freeze_everywhere(1, 1));
}

#[test]
fn others_finish_with_more_threads_frozen_than_there_are_shards() {
    println!("{} steps", freeze_everywhere(3, u64::MAX));
}

#[test]
fn a_spill_writer_that_is_frozen_while_its_bucket_moves_brings_nothing_back() {
    thread_local!(static COMPARED: std::cell::RefCell<Vec<u64>> = const { std::cell::RefCell::new(Vec::new()) });

    #[derive(Eq)]
    struct Key(u64);

    impl PartialEq for Key {
        fn eq(&self, other: &Self) -> bool {
            COMPARED.with_borrow_mut(|keys| keys.extend([self.0, other.0]));
            self.0 == other.0
        }
    }

    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
            state.write_u64(self.0);
        }
    }

    type Write = fn(&Cache<Key, u64, Modulo>);
    let writes: [Write; 2] =
        [|cache| _ = cache.invalidate(&Key(3)), |cache| _ = cache.insert(Key(99), 0)];
    for write in writes {
        for step in 0.. {
            // Every key is in the first of 8 buckets. Two more start a resize, and do not finish it.
            let mut cache = Cache::builder()
                .hasher(Modulo(1))
                .initial_capacity(16)
                .sweeper(Sweeper::Manual)
                .build();
            cache.extend((0..16).map(|key| (Key(key), key)));
            let (handle, (report, reports), (thaw, thawed)) =
                (cache.clone(), mpsc::channel(), mpsc::channel());
            let writer = std::thread::spawn(move || {
                freeze_at(step, report.clone(), thawed);
                write(&handle);
                before_each_step(None);
                report.send(false).unwrap();
            });
            let was_frozen = reports.recv().unwrap();
            cache.extend([(Key(16), 0), (Key(17), 0)]);
            assert!(cache.invalidate(&Key(2)) && !cache.contains_key(&Key(2)), "step {step}");
            drop(thaw);
            writer.join().unwrap();
            assert!(!cache.contains_key(&Key(2)), "step {step}");
            // The old bucket's spill still points to the removed node, which could have been freed.
            COMPARED.take();
            cache.insert(Key(4), 0);
            assert!(!COMPARED.take().contains(&2), "step {step}");
            if !was_frozen {
                break;
            }
        }
    }
}

type Freezer = Box<dyn FnOnce() + Send>;

/// A clock that the sweeper reads early in each sweep, which is our way onto its thread.
struct Trap(ManualClock, Arc<Mutex<Option<Freezer>>>);

impl Clock for Trap {
    fn now(&self) -> Duration {
        if std::thread::current().name() == Some("secondhand") {
            let freezer = self.1.lock().unwrap().take();
            freezer.into_iter().for_each(|freeze| freeze());
        }
        self.0.now()
    }

    fn subscribe(&self, waker: ClockWaker) {
        self.0.subscribe(waker);
    }
}

#[test]
fn others_finish_with_the_sweeper_frozen_at_any_step() {
    // More than one sweep takes. The clock keeps calling the sweeper until it gets that far.
    for step in 0..400 {
        let trap = Arc::new(Mutex::new(None::<Freezer>));
        let subject = Subject::new(u64::MAX, 3, Sweeper::Dedicated, |clock| {
            Arc::new(Trap(clock, Arc::clone(&trap)))
        });
        (3..6).for_each(|key| subject.insert(key, Options::new().ttl(ms(1))));
        let ((report, reports), (thaw, thawed)) = (mpsc::channel(), mpsc::channel());
        *trap.lock().unwrap() = Some(Box::new(move || freeze_at(step, report, thawed)));
        crate::support::eventually("the sweeper freezes", || {
            subject.clock.advance(ms(1));
            reports.try_recv().is_ok()
        });
        others_finish(&subject, 1, &format!("the sweeper frozen at step {step}"));
        drop(thaw);
        subject.check_at_rest();
    }
}
