//! What the test programs share.

#![allow(dead_code, reason = "each test program uses only some of this")]

use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use secondhand::{Builder, Cache, Clock, ManualClock, RemovalCause, Sweeper};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Polls until `condition` holds, and fails if it still does not after far longer than it needs.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(ms(1));
    }
}

/// Runs `work` on `threads` threads at once, giving each its number.
pub fn on_threads(threads: u64, work: impl Fn(u64) + Sync) {
    let start = std::sync::Barrier::new(threads as usize);
    std::thread::scope(|scope| {
        let (start, work) = (&start, &work);
        let spawn = |number| {
            scope.spawn(move || {
                start.wait();
                work(number);
            })
        };
        // A scope alone returns before thread-local values are dropped, which a count of the heap would see.
        for thread in Vec::from_iter((0..threads).map(spawn)) {
            thread.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload));
        }
    });
}

/// A builder for a cache in which nothing happens unless the test makes it.
pub fn manual<K, V>(clock: &ManualClock) -> Builder<K, V> {
    Cache::builder().clock(clock.clone()).sweeper(Sweeper::Manual)
}

/// A clock whose wall time moves only with it, so that spans since a save are exact.
pub struct Exact(pub ManualClock);

impl Clock for Exact {
    fn now(&self) -> Duration {
        self.0.now()
    }

    fn wall_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.0.now()
    }
}

/// Counts the values that it has made, and those of them that have been dropped.
#[derive(Clone, Default)]
pub struct Tally(Arc<[AtomicUsize; 2]>);

/// A value that is not `Clone`.
pub struct Counted(Tally);

impl Tally {
    pub fn value(&self) -> Counted {
        self.0[0].fetch_add(1, SeqCst);
        Counted(self.clone())
    }

    pub fn dropped(&self) -> usize {
        self.0[1].load(SeqCst)
    }

    pub fn alive(&self) -> usize {
        let dropped = self.dropped();
        self.0[0].load(SeqCst) - dropped
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0[1].fetch_add(1, SeqCst);
    }
}

/// The notices that a listener has been given.
#[derive(Clone)]
pub struct Log<K, V>(Arc<Mutex<Vec<(K, V, RemovalCause)>>>);

impl<K: Clone + Send + 'static, V: Clone + Send + 'static> Log<K, V> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn listener(&self) -> impl Fn(&K, &V, RemovalCause) + Send + Sync + use<K, V> {
        let log = self.clone();
        move |key, value, cause| log.0.lock().unwrap().push((key.clone(), value.clone(), cause))
    }

    pub fn len(&self) -> usize {
        self.0.lock().unwrap().len()
    }

    pub fn take(&self) -> Vec<(K, V, RemovalCause)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// Hashes an integer to itself modulo this, so `Modulo(1)` is a constant hash.
#[derive(Clone, Copy)]
pub struct Modulo(pub u64);

pub struct ModuloHasher {
    modulus: u64,
    sum: u64,
}

impl BuildHasher for Modulo {
    type Hasher = ModuloHasher;

    fn build_hasher(&self) -> ModuloHasher {
        ModuloHasher { modulus: self.0, sum: 0 }
    }
}

impl Hasher for ModuloHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.sum =
            bytes.iter().rev().fold(self.sum, |sum, byte| sum.rotate_left(8) ^ u64::from(*byte));
    }

    fn finish(&self) -> u64 {
        self.sum % self.modulus
    }
}

/// How many seeds a randomised test tries: `usual`, times `SECONDHAND_EFFORT` if that is set.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    let effort = std::env::var("SECONDHAND_EFFORT")
        .map_or(1, |effort| effort.parse().expect("a whole number"));
    0..usual * effort
}

/// Polls a future with a waker that does nothing.
pub fn poll_once<F: Future + ?Sized>(future: std::pin::Pin<&mut F>) -> std::task::Poll<F::Output> {
    future.poll(&mut std::task::Context::from_waker(std::task::Waker::noop()))
}

/// A snapshot with these records and sound checksums, written from src/snapshot/mod.rs alone.
#[cfg(feature = "serde")]
pub fn snapshot_of(version: u32, records: &[&[u8]]) -> Vec<u8> {
    let time_and_schema = vec![0; if version == 1 { 8 } else { 16 }];
    let header = [&b"2ndhand\n"[..], &version.to_le_bytes(), &time_and_schema].concat();
    let frames = records
        .iter()
        .copied()
        .chain([&b""[..]])
        .map(|record| [&(record.len() as u32).to_le_bytes(), record].concat());
    let (mut snapshot, mut checksum) = (Vec::new(), crc32fast::Hasher::new());
    for part in [header].into_iter().chain(frames) {
        checksum.update(&part);
        snapshot.extend(part.into_iter().chain(checksum.clone().finalize().to_le_bytes()));
    }
    snapshot
}
