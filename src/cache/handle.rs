//! The `Cache` type itself: a cheap handle to an engine and a hasher.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::publishing::{Peers, Publisher};
use crate::engine::{Access, Engine, SweeperHandle};
use crate::options::Temperature;
use crate::refresh::RefreshGuard;
use crate::sys::hash::{KeyHash, RandomState};

/// A concurrent cache on which no read or write waits for another thread.
///
/// It is a cheap handle: clones share one cache, and dropping the last drops every value. The
/// default hasher is this crate's [`RandomState`], not std's. With another, name it as the third type.
///
/// ```
/// use secondhand::Cache;
///
/// let cache: Cache<String, u32> = Cache::new(10_000);
/// std::thread::scope(|scope| {
///     scope.spawn(|| cache.insert("one".to_owned(), 1));
///     scope.spawn(|| cache.insert("two".to_owned(), 2));
/// });
/// assert_eq!(cache.get("one"), Some(1));
/// assert_eq!(cache.len(), 2);
/// ```
///
/// # Sharing
///
/// Any thread may read or drop a key or value, so both must be `Send + Sync`:
///
/// ```
/// secondhand::Cache::new(1).insert(1, std::sync::Arc::new(1));
/// ```
///
/// ```compile_fail,E0277
/// secondhand::Cache::new(1).insert(1, std::rc::Rc::new(1));
/// ```
///
/// ```compile_fail,E0277
/// secondhand::Cache::new(1).insert(1, std::cell::Cell::new(1));
/// ```
pub struct Cache<K, V, S = RandomState> {
    /// Dropped first: the last handle makes the sweeper let go, and so holds the engine's last
    /// reference.
    pub(super) handle: Arc<Handle<S>>,
    pub(crate) engine: Arc<Engine<K, V>>,
    pub(super) peers: Peers<K>,
    pub(super) temperature: Temperature,
    /// Whether `insert` may take the engine's simple path. That is never so on a bus, or for a cold handle.
    pub(super) inserts_simply: bool,
}

/// What the handles of one cache share, and its background threads do not. It is aligned so that
/// cloning a handle does not write the line from which every read takes the hasher.
#[repr(align(128))]
pub(super) struct Handle<S> {
    #[cfg(feature = "memory")]
    pub(super) budget_place: Option<Box<dyn super::BudgetPlace>>,
    pub(super) _sweeper: SweeperHandle,
    pub(super) _refresh: Option<RefreshGuard>,
    pub(super) hasher: S,
    /// Present if the cache has an async listener.
    #[cfg(feature = "tokio")]
    pub(super) notices: Option<crate::sys::runtime::NoticeQueue>,
    #[cfg(feature = "serde")]
    pub(super) snapshots: super::SnapshotSettings,
}

impl<K, V, S> Cache<K, V, S> {
    /// Makes a handle that is on no bus.
    pub(super) fn from_parts(handle: Arc<Handle<S>>, engine: Arc<Engine<K, V>>) -> Self {
        let inserts_simply = engine.is_simple();
        Self {
            handle,
            engine,
            peers: Peers::NONE,
            temperature: Temperature::Ordinary,
            inserts_simply,
        }
    }

    #[cfg(feature = "bus")]
    pub(crate) fn with_membership(self, membership: Arc<dyn Publisher<K>>) -> Self {
        Self { peers: Peers { membership: Some(membership), is_local: false }, ..self }
    }

    /// Returns a handle to the same cache whose changes stay in this process, as do those of its clones.
    ///
    /// In a cache on a bus, every other handle tells the peers to drop their copy of each key that it writes or removes.
    /// Use this one to tidy up, or to store what you have only read from the source. A loading method does the latter
    /// better, since it also notices an invalidation that comes during the read. For a cache on no bus, this is the same
    /// as `clone`.
    ///
    /// ```
    /// let sessions: secondhand::Cache<u32, bool> = [(1, true), (2, false)].into_iter().collect();
    /// sessions.local().retain(|_, is_active| *is_active);
    /// assert_eq!(sessions.len(), 1);
    /// ```
    #[must_use]
    pub fn local(&self) -> Self {
        let mut local = self.clone();
        local.peers.is_local = true;
        local
    }

    /// Returns a handle to the same cache for a scan, which displaces few of the entries in use. Its clones are cold too,
    /// so keep the ordinary handle for other work.
    ///
    /// - Its reads and updates do not count as uses. They neither protect an entry from eviction nor restart its time to
    ///   idle, though reads are in the statistics. A value that it stores has a new time to idle, as any new value does.
    /// - The new entries that it inserts or loads are *cold*. They may fill any room that is free. In a full cache they get
    ///   about a thirty-second of the capacity, from which the oldest leaves first, so a scan can read that far ahead. If that is
    ///   too little for 16 of them, they get more, up to about a quarter. Ordinary inserts take the room back when the scan ends.
    /// - A cold entry that is used through an ordinary handle becomes an ordinary one. One that is pinned stays.
    ///
    /// ```
    /// let blocks = secondhand::Cache::new(1_000);
    /// for number in 0..900 {
    ///     blocks.insert(number, "hot");
    /// }
    /// let scan = blocks.cold();
    /// for number in 1_000..20_000 {
    ///     for ahead in number..number + 4 {
    ///         scan.get_or_insert_with(&ahead, || "scanned");
    ///     }
    /// }
    /// assert!((0..900).all(|number| blocks.contains_key(&number)));
    /// ```
    #[must_use]
    pub fn cold(&self) -> Self {
        Self { temperature: Temperature::Cold, inserts_simply: false, ..self.clone() }
    }

    /// What a read through this handle counts as, unless it is a peek.
    #[inline(always)]
    pub(super) fn access(&self) -> Access {
        self.temperature.into()
    }

    /// Whom to tell of a change that is made through this handle, on this thread.
    #[inline]
    pub(crate) fn publisher(&self) -> Option<&dyn Publisher<K>> {
        self.peers.publisher()
    }
}

impl<K, V, S: BuildHasher> Cache<K, V, S> {
    #[inline]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        KeyHash::of(key, &self.handle.hasher)
    }
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            handle: Arc::clone(&self.handle),
            engine: Arc::clone(&self.engine),
            peers: self.peers.clone(),
            ..*self
        }
    }
}

// SAFETY: `_fields_are_send_and_sync` checks that these are the bounds which the compiler would work out. They are
// spelled out because doing so takes it past its recursion limit when caches are nested.
#[allow(unsafe_code)]
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send + Sync> Send for Cache<K, V, S> {}
// SAFETY: as above.
#[allow(unsafe_code)]
unsafe impl<K: Send + Sync, V: Send + Sync, S: Send + Sync> Sync for Cache<K, V, S> {}

fn _fields_are_send_and_sync<K: Send + Sync, V: Send + Sync, S: Send + Sync>(
    cache: Cache<K, V, S>,
) -> impl Send + Sync {
    let Cache { handle, engine, peers, temperature: _, inserts_simply: _ } = cache;
    (handle, engine, peers)
}

/// A panic in the user's code leaves the cache whole and usable.
impl<K, V, S> UnwindSafe for Cache<K, V, S> {}
impl<K, V, S> RefUnwindSafe for Cache<K, V, S> {}

/// Shows the name, size and capacity, and no keys or values.
impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("name", &self.name())
            .field("len", &self.len())
            .field("weight", &self.weight())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for &Cache<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Extend<(K, V)> for Cache<K, V, S> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        (&*self).extend(entries);
    }
}

/// Collects into an unbounded cache.
impl<K, V, S> FromIterator<(K, V)> for Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: BuildHasher + Default,
{
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut cache = Self::default();
        cache.extend(entries);
        cache
    }
}
