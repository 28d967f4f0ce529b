//! Single operations on one thread, beside quick_cache where it has the same one.
//!
//! ```sh
//! cargo bench -p secondhand-benches
//! cargo bench -p secondhand-benches -- get-hit
//! ```
//!
//! These show what each call costs. The caches are timed one after the other, so take ratios
//! between them from `compare` instead.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{Bencher, Criterion};
use secondhand::Op;
use secondhand_benches::keys::{Popularity, string_key};
use secondhand_benches::subject::{PlainClock, QuickCache, Secondhand, Subject, WithTtl, filled};

const CAPACITY: usize = 100_000;
const RESIDENT: Popularity = Popularity { keys: 50_000, exponent: 0.99 };
const STREAM_LENGTH: usize = 1 << 18;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let keys = RESIDENT.streams(1, STREAM_LENGTH).remove(0);
    common::<Secondhand<_, _>>(&mut criterion, "secondhand", &keys);
    common::<PlainClock<_, _>>(&mut criterion, "secondhand-clock", &keys);
    common::<WithTtl<_, _>>(&mut criterion, "secondhand-ttl", &keys);
    common::<QuickCache<_, _>>(&mut criterion, "quick_cache", &keys);
    strings::<Secondhand<_, _>>(&mut criterion, "secondhand", &keys);
    strings::<QuickCache<_, _>>(&mut criterion, "quick_cache", &keys);
    ours_only(&mut criterion, &keys);
    criterion.final_summary();
}

/// Times `call` on one key after another.
fn each_key<T>(bencher: &mut Bencher, keys: &[u64], mut call: impl FnMut(u64) -> T) {
    let mut keys = keys.iter().copied().cycle();
    bencher.iter(|| call(keys.next().expect("a cycle has no end")));
}

fn common<S: Subject<u64, u64>>(criterion: &mut Criterion, name: &str, keys: &[u64]) {
    let subject: S = filled(CAPACITY, RESIDENT.keys);
    criterion.bench_function(&format!("get-hit/{name}"), |bencher| {
        each_key(bencher, keys, |key| subject.get(&key));
    });
    criterion.bench_function(&format!("get-miss/{name}"), |bencher| {
        each_key(bencher, keys, |key| subject.get(&(key + RESIDENT.keys)));
    });
    criterion.bench_function(&format!("overwrite/{name}"), |bencher| {
        each_key(bencher, keys, |key| subject.insert(key, key));
    });

    let mut new_key = 2 * CAPACITY as u64;
    let full: S = filled(CAPACITY, new_key);
    criterion.bench_function(&format!("insert-evicting/{name}"), |bencher| {
        bencher.iter(|| {
            new_key += 1;
            full.insert(new_key, new_key);
        });
    });
    criterion.bench_function(&format!("build-and-drop/{name}"), |bencher| {
        bencher.iter(|| S::with_capacity(black_box(CAPACITY)));
    });
}

fn strings<S: Subject<String, Arc<str>>>(criterion: &mut Criterion, name: &str, keys: &[u64]) {
    let texts: Vec<String> = (0..RESIDENT.keys).map(string_key).collect();
    let subject = S::with_capacity(CAPACITY);
    for text in &texts {
        subject.insert(text.clone(), Arc::from(text.as_str()));
    }
    criterion.bench_function(&format!("get-hit-string/{name}"), |bencher| {
        each_key(bencher, keys, |key| subject.get(&texts[key as usize]));
    });
}

fn ours_only(criterion: &mut Criterion, keys: &[u64]) {
    let Secondhand(cache) = filled(CAPACITY, RESIDENT.keys);
    criterion.bench_function("get-pinned/secondhand", |bencher| {
        let pinned = cache.pin();
        each_key(bencher, keys, |key| pinned.get(&key).copied());
    });
    criterion.bench_function("get-ref/secondhand", |bencher| {
        each_key(bencher, keys, |key| cache.get_ref(&key).map(|value| *value));
    });
    criterion.bench_function("peek/secondhand", |bencher| {
        each_key(bencher, keys, |key| cache.peek(&key));
    });
    criterion.bench_function("compute/secondhand", |bencher| {
        let increment = |old: Option<&u64>| Op::Insert(old.map_or(0, |old| old + 1));
        each_key(bencher, keys, |key| cache.compute(key, increment));
    });
    criterion.bench_function("remove-and-insert/secondhand", |bencher| {
        each_key(bencher, keys, |key| (cache.remove(&key), cache.insert(key, key)));
    });
}
