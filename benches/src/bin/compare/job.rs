//! The timed loops. Each is compiled for its subject, and reached by one indirect call a batch.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::Arc;

use secondhand_benches::keys::Values;
use secondhand_benches::subject::server::Server;
use secondhand_benches::subject::{Hasher, Secondhand, Subject, filled};

use crate::workload::{Inputs, Workload};

/// Batch lengths are powers of two within these bounds.
pub const MIN_BATCH: usize = 16;
pub const MAX_BATCH: usize = 1_024;

/// The keys of one call to `get_many`.
const KEYS_PER_CALL: usize = 32;

/// Consecutive operations of one thread.
#[derive(Clone, Copy)]
pub struct Batch {
    pub thread: usize,
    /// How many operations this thread has already done on this subject.
    pub position: u64,
    pub len: usize,
}

/// What the reads of a batch found.
#[derive(Clone, Copy, Default)]
pub struct Reads {
    pub total: u64,
    pub hits: u64,
}

impl Reads {
    #[inline]
    pub fn count<T>(&mut self, found: Option<T>) -> bool {
        let is_hit = found.map(black_box).is_some();
        self.total += 1;
        self.hits += u64::from(is_hit);
        is_hit
    }

    #[inline]
    pub fn of<T>(keys: &[u64], get: impl Fn(&u64) -> Option<T>) -> Self {
        let mut reads = Self::default();
        for key in keys {
            reads.count(get(key));
        }
        reads
    }
}

/// A subject, ready to run batches of a workload.
pub type Job<'a> = dyn Fn(Batch) -> Reads + Sync + 'a;

/// The job of a subject that is `N` with numbers, `A` with `Arc` values, and `S` with strings.
pub fn shared<N, A, S>(inputs: &Inputs) -> Box<Job<'_>>
where
    N: Subject<u64, u64>,
    A: Subject<u64, Arc<u64>>,
    S: Subject<String, Arc<str>>,
{
    match inputs.workload {
        Workload::Read
        | Workload::ReadPinned
        | Workload::ReadRef
        | Workload::ReadLarge
        | Workload::ReadMany
        | Workload::Ttl
        | Workload::Idle
        | Workload::Stats => read::<N>(inputs),
        Workload::HotRef => read_arc::<A>(inputs),
        Workload::Mixed => mixed::<N>(inputs),
        Workload::MixedArc => mixed_arc::<A>(inputs),
        Workload::CacheAside
        | Workload::TtlAside
        | Workload::Expiring
        | Workload::Small
        | Workload::Tiny => cache_aside::<N>(inputs),
        Workload::Load => load::<N>(inputs),
        Workload::Churn => churn::<N>(inputs),
        Workload::ChurnArc => churn_arc::<A>(inputs),
        Workload::RemoveArc => remove_arc::<A>(inputs),
        Workload::Strings => strings::<S>(inputs),
        Workload::ServerRead | Workload::ServerLoad => unreachable!("only a `Server` runs these"),
        Workload::ReadText
        | Workload::Count
        | Workload::ComeAndGo
        | Workload::Iterate
        | Workload::Create => unreachable!("only maps run these"),
    }
}

fn prepared<S: Subject<u64, u64>>(inputs: &Inputs) -> S {
    filled(inputs.capacity, inputs.resident_keys)
}

fn prepared_with_arcs<S: Subject<u64, Arc<u64>>>(inputs: &Inputs) -> S {
    let subject = S::with_capacity(inputs.capacity);
    (0..inputs.resident_keys).for_each(|key| subject.insert(key, Arc::new(key)));
    subject.settle();
    subject
}

pub fn read<S: Subject<u64, u64>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared(inputs);
    Box::new(move |batch| Reads::of(inputs.drawn_keys(batch), |key| subject.get(key)))
}

fn read_arc<S: Subject<u64, Arc<u64>>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared_with_arcs(inputs);
    Box::new(move |batch| {
        Reads::of(inputs.drawn_keys(batch), |key| subject.get(key).map(|value| *value))
    })
}

/// Reads through a guard for each key, which clones nothing.
pub fn read_ref(inputs: &Inputs) -> Box<Job<'_>> {
    if inputs.workload == Workload::HotRef {
        let Secondhand(cache) = prepared_with_arcs(inputs);
        Box::new(move |batch| {
            Reads::of(inputs.drawn_keys(batch), |key| cache.get_ref(key).map(|value| **value))
        })
    } else {
        let Secondhand(cache) = prepared(inputs);
        Box::new(move |batch| {
            Reads::of(inputs.drawn_keys(batch), |key| cache.get_ref(key).map(|value| *value))
        })
    }
}

/// Reads with one pin for each batch.
pub fn read_pinned(inputs: &Inputs) -> Box<Job<'_>> {
    let Secondhand(cache) = prepared(inputs);
    Box::new(move |batch| {
        let pinned = cache.pin();
        Reads::of(inputs.drawn_keys(batch), |key| pinned.get(key).copied())
    })
}

/// Reads [`KEYS_PER_CALL`] keys with each call. Each key counts as an operation.
pub fn read_many(inputs: &Inputs) -> Box<Job<'_>> {
    let Secondhand(cache) = prepared(inputs);
    Box::new(move |batch| {
        let mut reads = Reads::default();
        for keys in inputs.drawn_keys(batch).chunks(KEYS_PER_CALL) {
            for found in cache.get_many(keys) {
                reads.count(found);
            }
        }
        reads
    })
}

/// Reads with no synchronisation at all: the limit for any concurrent map.
pub fn read_unsynchronised(inputs: &Inputs) -> Box<Job<'_>> {
    let mut map = HashMap::with_capacity_and_hasher(inputs.capacity, Hasher::default());
    map.extend((0..inputs.resident_keys).map(|key| (key, key)));
    Box::new(move |batch| Reads::of(inputs.drawn_keys(batch), |key| map.get(key).copied()))
}

fn mixed<S: Subject<u64, u64>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared(inputs);
    Box::new(move |batch| {
        let mut reads = Reads::default();
        for [read @ .., written] in inputs.drawn_keys(batch).as_chunks::<4>().0 {
            for key in read {
                reads.count(subject.get(key));
            }
            subject.insert(*written, batch.position);
        }
        reads
    })
}

fn mixed_arc<S: Subject<u64, Arc<u64>>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared_with_arcs(inputs);
    Box::new(move |batch| {
        let mut reads = Reads::default();
        for [read @ .., written] in inputs.drawn_keys(batch).as_chunks::<4>().0 {
            for key in read {
                reads.count(subject.get(key));
            }
            subject.insert(*written, Arc::new(batch.position));
        }
        reads
    })
}

pub fn cache_aside<S: Subject<u64, u64>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared(inputs);
    Box::new(move |batch| {
        let mut reads = Reads::default();
        for &key in inputs.drawn_keys(batch) {
            if !reads.count(subject.get(&key)) {
                subject.insert(key, key);
            }
        }
        reads
    })
}

fn load<S: Subject<u64, u64>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared(inputs);
    Box::new(move |batch| {
        let mut reads = Reads::default();
        for key in inputs.drawn_keys(batch) {
            let mut is_hit = true;
            let value = subject.get_or_insert_with(key, || {
                is_hit = false;
                *key
            });
            reads.count(Some(black_box(value)).filter(|_| is_hit));
        }
        reads
    })
}

fn churn<S: Subject<u64, u64>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared(inputs);
    Box::new(move |batch| {
        for key in inputs.new_keys(batch) {
            subject.insert(key, key);
        }
        Reads::default()
    })
}

fn churn_arc<S: Subject<u64, Arc<u64>>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared_with_arcs(inputs);
    Box::new(move |batch| {
        for key in inputs.new_keys(batch) {
            subject.insert(key, Arc::new(key));
        }
        Reads::default()
    })
}

/// An insert and a removal are one operation. A removal that finds its key counts as a hit.
fn remove_arc<S: Subject<u64, Arc<u64>>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject: S = prepared_with_arcs(inputs);
    Box::new(move |batch| {
        let mut removals = Reads::default();
        for key in inputs.new_keys(batch) {
            subject.insert(key, Arc::new(key));
            if let Some(earlier) = inputs.key_to_remove(key) {
                removals.count(subject.remove(&earlier));
            }
        }
        removals
    })
}

/// A miss allocates its key and its value, as a real load would.
fn strings<S: Subject<String, Arc<str>>>(inputs: &Inputs) -> Box<Job<'_>> {
    let subject = S::with_capacity(inputs.capacity);
    Box::new(move |batch| {
        let mut reads = Reads::default();
        for &key in inputs.drawn_keys(batch) {
            let key = &inputs.strings[key as usize];
            if !reads.count(subject.get(key)) {
                subject.insert(key.clone(), Arc::from(key.as_str()));
            }
        }
        reads
    })
}

pub fn server_read(subject: impl Server, inputs: &Inputs) -> Box<Job<'_>> {
    let values = Values::default();
    for (key, text) in (0..inputs.resident_keys).zip(&inputs.strings) {
        subject.insert(text.clone(), values.allocate(key));
    }
    subject.settle();
    Box::new(move |batch| {
        let mut reads = Reads::default();
        for &key in inputs.drawn_keys(batch) {
            reads.count(subject.get(&inputs.strings[key as usize]));
        }
        reads
    })
}

pub fn server_load(subject: impl Server, inputs: &Inputs) -> Box<Job<'_>> {
    let values = Values::default();
    Box::new(move |batch| {
        let mut reads = Reads::default();
        for &key in inputs.drawn_keys(batch) {
            let mut is_hit = true;
            let value = subject.get_or_insert_with(&inputs.strings[key as usize], || {
                is_hit = false;
                values.allocate(key)
            });
            reads.count(Some(black_box(value)).filter(|_| is_hit));
        }
        reads
    })
}
