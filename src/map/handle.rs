//! The `Map` type: its constructors, its size and its capacity.

use std::fmt;
use std::hash::{BuildHasher, Hash, RandomState};

use super::raw::RawMap;
use crate::sys::sync::{Relaxed, advisory};

/// A concurrent map whose values are changed in place and taken back by value, with DashMap's
/// interface.
///
/// **It locks each entry.** A guard holds up only its own key: other keys, growth and `len` go on.
/// A thread that holds a key's guard must not ask for that key mutably, nor for it at all if the
/// guard is mutable, and nor may it iterate over it so. If values are replaced and not changed in
/// place, [`Cache::unbounded`](crate::Cache::unbounded) takes no lock and is faster.
///
/// As with DashMap, a key's `Eq` and `Borrow` must not use the map. A lookup briefly locks an entry whose key has
/// the same 32-bit hash, so on rare occasions a `try_` method finds an entry locked that has no guard.
///
/// As with DashMap, the default hasher is std's SipHash, not [`secondhand::RandomState`](crate::RandomState).
///
/// ```
/// let counts = secondhand::Map::new();
/// for word in ["a", "b", "a"] {
///     *counts.entry(word).or_insert(0) += 1;
/// }
/// let a = counts.get("a").unwrap();
/// assert_eq!(counts.remove("b"), Some(("b", 1))); // never blocked by `a`
/// assert_eq!(*a, 2);
/// ```
///
/// A mutable guard can move to another thread:
///
/// ```
/// let map = secondhand::Map::new();
/// let guard = map.entry(1).or_insert(std::sync::Mutex::new(1));
/// std::thread::scope(|scope| drop(scope.spawn(move || drop(guard))));
/// ```
///
/// But only if the key and value can:
///
/// ```compile_fail,E0277
/// let (map, mutex) = (secondhand::Map::new(), std::sync::Mutex::new(1));
/// let guard = map.entry(1).or_insert(mutex.lock().unwrap());
/// std::thread::scope(|scope| drop(scope.spawn(move || drop(guard))));
/// ```
pub struct Map<K, V, S = RandomState> {
    pub(super) raw: RawMap<K, V>,
    pub(super) hasher: S,
    /// The room that the user has asked for.
    pub(super) reserved: advisory::AtomicUsize,
}

/// The error of [`Map::try_reserve`]: no map can hold that many entries.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TryReserveError {}

impl fmt::Display for TryReserveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("that many entries would not fit in the address space")
    }
}

impl std::error::Error for TryReserveError {}

impl<K, V> Map<K, V> {
    /// Makes an empty map.
    #[must_use]
    pub fn new() -> Self {
        Self::with_capacity(0)
    }

    /// Makes a map with room for `capacity` entries. That is no limit: for one, see [`Map::builder`].
    #[must_use]
    pub fn with_capacity(capacity: usize) -> Self {
        Self::with_capacity_and_hasher(capacity, RandomState::new())
    }

    /// As [`new`](Self::new). The map chooses its own number of shards, so this one is ignored.
    #[must_use]
    pub fn with_shard_amount(_shard_amount: usize) -> Self {
        Self::new()
    }

    /// As [`with_capacity`](Self::with_capacity). The number of shards is ignored.
    #[must_use]
    pub fn with_capacity_and_shard_amount(capacity: usize, _shard_amount: usize) -> Self {
        Self::with_capacity(capacity)
    }
}

impl<K, V, S> Map<K, V, S> {
    pub(super) fn from_parts(raw: RawMap<K, V>, hasher: S, reserved: usize) -> Self {
        Self { raw, hasher, reserved: reserved.into() }
    }

    /// Makes a map that hashes keys with `hasher`. [`RandomState`](crate::RandomState) is a fast one.
    pub fn with_hasher(hasher: S) -> Self {
        Self::with_capacity_and_hasher(0, hasher)
    }

    /// As [`with_hasher`](Self::with_hasher), with room for `capacity` entries.
    pub fn with_capacity_and_hasher(capacity: usize, hasher: S) -> Self {
        Self::from_parts(RawMap::plain(capacity), hasher, capacity)
    }

    /// As [`with_hasher`](Self::with_hasher). The number of shards is ignored.
    pub fn with_hasher_and_shard_amount(hasher: S, _shard_amount: usize) -> Self {
        Self::with_hasher(hasher)
    }

    /// As [`with_capacity_and_hasher`](Self::with_capacity_and_hasher). The number of shards is
    /// ignored.
    pub fn with_capacity_and_hasher_and_shard_amount(
        capacity: usize,
        hasher: S,
        _shard_amount: usize,
    ) -> Self {
        Self::with_capacity_and_hasher(capacity, hasher)
    }

    /// The map's hasher.
    pub fn hasher(&self) -> &S {
        &self.hasher
    }

    /// The number of entries. It waits for no guard, and is exact while no thread is writing.
    /// An entry that has expired is counted until it is swept.
    pub fn len(&self) -> usize {
        self.raw.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of entries, or the room that has been asked for if that is more.
    pub fn capacity(&self) -> usize {
        self.len().max(self.reserved.load(Relaxed))
    }

    /// Makes room for `additional` more entries.
    ///
    /// # Errors
    ///
    /// If that many would not fit in the address space.
    pub fn try_reserve(&mut self, additional: usize) -> Result<(), TryReserveError> {
        let fits =
            |entries: &usize| std::alloc::Layout::array::<([u64; 2], K, V)>(*entries).is_ok();
        let entries = self.len().checked_add(additional).filter(fits).ok_or(TryReserveError {})?;
        self.reserved.fetch_max(entries, Relaxed);
        self.raw.reserve(entries);
        Ok(())
    }

    /// Gives back the memory that the entries do not need, room that was asked for included.
    pub fn shrink_to_fit(&self) {
        self.reserved.store(0, Relaxed);
        self.raw.shrink_to_fit();
    }

    /// The limit that [`MapBuilder::max_capacity`](crate::MapBuilder::max_capacity) set, if it did.
    pub fn max_capacity(&self) -> Option<u64> {
        self.raw.max_capacity()
    }

    /// The sum of the entries' weights, which without a weigher is their number.
    pub fn weight(&self) -> u64 {
        self.raw.weight()
    }

    /// Does now all the expiry and eviction that is due in a map from [`Map::builder`], and frees spare memory.
    pub fn run_pending_tasks(&self) {
        self.raw.run_pending_tasks();
    }
}

impl<K, V, S: BuildHasher> Map<K, V, S> {
    /// Hashes `item` with the map's hasher.
    pub fn hash_usize<T: Hash>(&self, item: &T) -> usize {
        self.hasher.hash_one(item) as usize
    }
}
