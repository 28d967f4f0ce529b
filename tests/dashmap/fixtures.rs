//! Keys and values that can be told apart and counted, and the source of a run's choices.

use std::borrow::Borrow;
use std::fmt::{self, Debug};
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::{Modulo, ModuloHasher};

/// Has only three hashes.
#[derive(Clone, Default)]
pub struct Colliding;

impl BuildHasher for Colliding {
    type Hasher = ModuloHasher;

    fn build_hasher(&self) -> ModuloHasher {
        Modulo(3).build_hasher()
    }
}

#[derive(Debug, Default)]
struct Counts {
    cloned: AtomicUsize,
    dropped: AtomicUsize,
}

#[derive(Default)]
struct Token(Arc<Counts>);

impl Clone for Token {
    fn clone(&self) -> Self {
        self.0.cloned.fetch_add(1, Relaxed);
        Self(self.0.clone())
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        self.0.dropped.fetch_add(1, Relaxed);
    }
}

/// Keys with one `id` are equal, and `serial` shows which of them a map has kept.
#[derive(Clone)]
pub struct Key {
    pub id: u32,
    serial: u32,
    _token: Token,
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Key {}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.id.hash(hasher);
    }
}

impl Borrow<u32> for Key {
    fn borrow(&self) -> &u32 {
        &self.id
    }
}

impl Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "k{}#{}", self.id, self.serial)
    }
}

#[derive(Clone, Default)]
pub struct Value {
    pub part: (u32, String),
    _token: Token,
}

impl Value {
    pub fn bump(&mut self) -> u32 {
        self.part.0 += 1;
        self.part.0
    }

    pub fn bumped(mut self, by: u32) -> Self {
        self.part.0 += by;
        self
    }
}

impl Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "v{}+{}", self.part.1, self.part.0)
    }
}

/// Makes a run's choices, and keeps its transcript.
pub struct Script {
    rng: StdRng,
    ids: u32,
    serial: u32,
    keys: Arc<Counts>,
    values: Arc<Counts>,
    pub transcript: Vec<String>,
}

impl Script {
    pub fn new(seed: u64, ids: u32) -> Self {
        let (rng, keys, values) = (StdRng::seed_from_u64(seed), Arc::default(), Arc::default());
        Self { rng, ids, serial: 0, keys, values, transcript: Vec::new() }
    }

    pub fn below(&mut self, limit: u32) -> u32 {
        self.rng.random_range(0..limit)
    }

    pub fn flip(&mut self) -> bool {
        self.rng.random()
    }

    pub fn id(&mut self) -> u32 {
        self.below(self.ids)
    }

    pub fn key(&mut self) -> Key {
        self.serial += 1;
        Key { id: self.id(), serial: self.serial, _token: Token(self.keys.clone()) }
    }

    pub fn value(&mut self) -> Value {
        self.serial += 1;
        Value { part: (0, self.serial.to_string()), _token: Token(self.values.clone()) }
    }

    pub fn pairs(&mut self) -> Vec<(Key, Value)> {
        (0..self.below(24)).map(|_| (self.key(), self.value())).collect()
    }

    pub fn keys(&mut self) -> Vec<Key> {
        (0..self.below(24)).map(|_| self.key()).collect()
    }

    /// Pairs with no key twice, for when the order of insertion is not defined.
    #[cfg(feature = "rayon")]
    pub fn distinct_pairs(&mut self) -> Vec<(Key, Value)> {
        let mut pairs = self.pairs();
        pairs.sort_by_key(|(key, _)| key.id);
        pairs.dedup_by_key(|(key, _)| key.id);
        pairs
    }

    /// Records an outcome, where it came from, and the clones and drops so far.
    #[track_caller]
    pub fn note(&mut self, outcome: impl Debug) {
        let (at, keys, values) = (std::panic::Location::caller().line(), &self.keys, &self.values);
        self.transcript.push(format!("driver.rs:{at}: {outcome:?}; {keys:?}, {values:?}"));
    }

    #[track_caller]
    pub fn note_sorted(&mut self, items: impl IntoIterator<Item: Debug>) {
        let mut items: Vec<_> = items.into_iter().map(show).collect();
        items.sort();
        self.note(items.join(" "));
    }

    /// Records a collection's text, whatever the order of its items.
    #[track_caller]
    pub fn note_listing(&mut self, text: &str) {
        let (open, close) = (&text[..1], &text[text.len() - 1..]);
        self.note((open, close));
        self.note_sorted(text[1..text.len() - 1].split(',').map(str::trim));
    }
}

pub fn show(item: impl Debug) -> String {
    format!("{item:?}")
}
