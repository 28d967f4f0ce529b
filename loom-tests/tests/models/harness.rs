//! Running a model, and the caches, keys and values that models use.

use std::cell::Cell;
use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use loom::sync::mpsc;
use loom::thread::{self, JoinHandle};
pub use secondhand_under_loom::*;

/// Loom's default stack is too small for crossbeam's bags.
const STACK_WORDS: usize = 1 << 15;

thread_local!(static FIRST_STARTS: Cell<bool> = const { Cell::new(false) });

/// Runs `body` under every schedule of its [`race`] that has up to three preemptions, or
/// `LOOM_MAX_PREEMPTIONS`. Setting up and checking run one way only.
pub fn model(body: impl Fn() + Send + Sync + Copy + 'static) {
    model_with(3, body);
}

/// As [`model`], for one that is too large for the usual bound.
pub fn model_with(preemptions: usize, body: impl Fn() + Send + Sync + Copy + 'static) {
    if !cfg!(crossbeam_loom) {
        panic!("crossbeam-epoch was built without loom: run `cargo loom`");
    }
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 100_000;
    builder.expect_explicit_explore = true;
    let executions = Arc::new(AtomicUsize::new(0));
    // Loom forgets one thread's load once another has loaded too, and so leaves out some schedules.
    // Starting from each side in turn brings many of them back.
    for first_starts in [false, true] {
        FIRST_STARTS.set(first_starts);
        let count = Arc::clone(&executions);
        builder.check(move || {
            count.fetch_add(1, Relaxed);
            spawn(body).join().unwrap();
        });
    }
    println!("{} executions", executions.load(Relaxed));
    assert!(executions.load(Relaxed) > 2, "the model has no race");
}

pub fn spawn<R: Send + 'static>(work: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    thread::Builder::new().stack_size(STACK_WORDS).spawn(work).unwrap()
}

/// A handle to a cache or a map.
pub trait Subject: Clone + Send + 'static {
    fn take_slot(&self);
}

impl<V: Send + Sync + 'static> Subject for Small<V> {
    fn take_slot(&self) {
        drop(self.pin());
    }
}

/// Runs two calls on one cache at once, and returns both results.
///
/// The second thread starts and chooses its slot outside the race, since exploring that too makes
/// each model far larger. The models in `src/engine/reclaim` cover it.
pub fn race<S: Subject, A: Send + 'static, B>(
    cache: &S,
    first: impl FnOnce(&S) -> A + Send + 'static,
    second: impl FnOnce(&S) -> B,
) -> (A, B) {
    let (handle, (tell, told), (answer, answers)) =
        (cache.clone(), mpsc::channel(), mpsc::channel());
    let thread = spawn(move || {
        handle.take_slot();
        answer.send(None).unwrap();
        told.recv().unwrap();
        if FIRST_STARTS.get() {
            answer.send(None).unwrap();
            loom::explore();
        }
        answer.send(Some(first(&handle))).unwrap();
        told.recv().unwrap();
    });
    cache.take_slot();
    answers.recv().unwrap();
    tell.send(()).unwrap();
    if FIRST_STARTS.get() {
        answers.recv().unwrap();
    } else {
        loom::explore();
    }
    let second = second(cache);
    let first = answers.recv().unwrap().unwrap();
    loom::stop_exploring();
    tell.send(()).unwrap();
    thread.join().unwrap();
    (first, second)
}

/// Counts the executions in which something happened, so that a model can show that it did.
pub struct Witness(AtomicUsize);

impl Witness {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub fn note(&self, happened: bool) {
        self.0.fetch_add(happened.into(), Relaxed);
    }

    #[track_caller]
    pub fn saw(&self, what: &str) {
        assert!(self.0.load(Relaxed) > 0, "in no execution {what}");
    }
}

/// Gives all keys one hash, or spreads them. Loom needs the same hashes in every execution.
#[derive(Clone, Copy)]
pub enum Hashing {
    Colliding,
    Spread,
}

pub struct KeyHasher(Hashing, u64);

impl BuildHasher for Hashing {
    type Hasher = KeyHasher;

    fn build_hasher(&self) -> KeyHasher {
        KeyHasher(*self, 0)
    }
}

impl Hasher for KeyHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.1 = bytes[0].into();
    }

    fn finish(&self) -> u64 {
        if let Hashing::Spread = self.0 { self.1 } else { 7 }
    }
}

pub type Small<V = u8> = Cache<u8, V, Hashing>;

/// A builder for a cache with no thread of its own.
pub fn builder<V>(hashing: Hashing) -> Builder<u8, V, Hashing> {
    Cache::builder().hasher(hashing).sweeper(Sweeper::Manual)
}

/// Builds a cache in which each of `keys` is its own value.
pub fn holding(builder: Builder<u8, u8, Hashing>, keys: impl IntoIterator<Item = u8>) -> Small {
    let mut cache = builder.build();
    cache.extend(keys.into_iter().map(|key| (key, key)));
    cache
}

/// The entries in key order, after checking that the cache's count agrees.
pub fn contents(cache: &Small) -> Vec<(u8, u8)> {
    let mut entries = Vec::from_iter(cache);
    entries.sort_unstable();
    assert_eq!(cache.len(), entries.len(), "{entries:?}");
    entries
}

/// A listener's notices. It is outside loom's view, so it orders nothing.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<(u8, RemovalCause)>>>);

impl Log {
    pub fn listener(&self) -> impl Fn(&u8, &u8, RemovalCause) + Send + Sync + use<> {
        let log = self.clone();
        move |_, value, cause| log.0.lock().unwrap().push((*value, cause))
    }

    /// The values and their causes, in the order of the values.
    pub fn sorted(&self) -> Vec<(u8, RemovalCause)> {
        let mut notices = self.0.lock().unwrap().clone();
        notices.sort_by_key(|notice| notice.0);
        notices
    }
}

/// Counts the drops of its values, outside loom's view.
#[derive(Clone, Default)]
pub struct Drops(Arc<AtomicUsize>);

pub struct Tracked(pub u8, Drops);

impl Drops {
    pub fn value(&self, number: u8) -> Tracked {
        Tracked(number, self.clone())
    }

    pub fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.1.0.fetch_add(1, Relaxed);
    }
}
