//! Borrows of values that are in the cache.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::time::Duration;

use equivalent::Equivalent;

use super::publishing::Peers;
use crate::engine::{EntryGuard, Reader};
use crate::sys::hash::{KeyHash, RandomState};
use crate::sys::time::Span;

/// A value borrowed from a cache, by [`Cache::get_ref`](crate::Cache::get_ref).
///
/// It blocks nobody: the entry can be replaced or removed, and this value stays readable. It keeps
/// this value alive and no other, so it may be held for long, and across an `.await`. If the value
/// leaves the cache meanwhile, the last `Ref` to it drops it.
///
/// Its methods hide those of the value with the same names. Reach them as in `guard.value().weight()`.
///
/// ```
/// let cache = secondhand::Cache::new(1);
/// cache.insert(1, "one".to_owned());
/// let guard = cache.get_ref(&1).unwrap();
/// let text: &str = &guard;
/// assert_eq!(text, "one");
/// drop(guard);
/// ```
///
/// The value cannot be used after its guard:
///
/// ```compile_fail,E0505
/// let cache = secondhand::Cache::new(1);
/// cache.insert(1, "one".to_owned());
/// let guard = cache.get_ref(&1).unwrap();
/// let text: &str = &guard;
/// drop(guard);
/// assert_eq!(text, "one");
/// ```
///
/// It can move to another thread or task:
///
/// ```
/// let cache = secondhand::Cache::new(1);
/// cache.insert(1, "one".to_owned());
/// let guard = cache.get_ref(&1).unwrap();
/// std::thread::scope(|scope| _ = scope.spawn(move || assert_eq!(*guard, "one")));
/// ```
///
/// It cannot be used after its cache:
///
/// ```compile_fail,E0505
/// let cache = secondhand::Cache::new(1);
/// cache.insert(1, "one".to_owned());
/// let guard = cache.get_ref(&1).unwrap();
/// drop(cache);
/// assert_eq!(*guard, "one");
/// ```
pub struct Ref<'c, K, V> {
    pub(super) entry: EntryGuard<'c, K, V>,
    pub(super) peers: &'c Peers<K>,
}

impl<K, V> Ref<'_, K, V> {
    /// The key that was stored with the value.
    #[must_use]
    pub fn key(&self) -> &K {
        self.entry.key()
    }

    /// The value, which this guard also derefs to.
    #[must_use]
    pub fn value(&self) -> &V {
        self.entry.value()
    }

    /// The weight that the entry counts for.
    #[must_use]
    pub fn weight(&self) -> u64 {
        self.entry.weight()
    }

    /// The time until the value expires, if it does: the nearer of its time to live and to idle.
    #[must_use]
    pub fn ttl(&self) -> Option<Duration> {
        self.entry.time_left()
    }

    /// As [`Cache::set_ttl`](crate::Cache::set_ttl), but only for this very value. Returns false if it has expired
    /// or left the cache, so a time that was worked out from one value is never given to the next.
    ///
    /// This is not a method, so that it hides none of the value's.
    ///
    /// ```
    /// use std::time::Duration;
    /// use secondhand::{Cache, Ref};
    ///
    /// let leases = Cache::new(10);
    /// leases.insert("printer", Duration::from_secs(60));
    /// let lease = leases.get_ref("printer").unwrap();
    /// assert!(Ref::set_ttl(&lease, *lease));
    ///
    /// leases.insert("printer", Duration::from_secs(5));
    /// assert!(!Ref::set_ttl(&lease, *lease));
    /// ```
    pub fn set_ttl(this: &Self, ttl: impl Into<Option<Duration>>) -> bool {
        let span = Span::new(ttl.into());
        let publisher = this.peers.publisher().filter(|_| span == Span::ZERO);
        let _change = publisher.map(|publisher| publisher.begin_change(this.entry.hash()));
        let is_set = this.entry.set_ttl(span);
        if let Some(publisher) = publisher.filter(|_| is_set) {
            publisher.publish(this.key());
        }
        is_set
    }
}

impl<K, V> Deref for Ref<'_, K, V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        self.value()
    }
}

impl<K, V: fmt::Debug> fmt::Debug for Ref<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value().fmt(f)
    }
}

impl<K, V: fmt::Display> fmt::Display for Ref<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value().fmt(f)
    }
}

/// A handle for a run of reads, from [`Cache::pin`](crate::Cache::pin).
///
/// Each read sees the cache as it is then, and what it returns stays readable for as long as the
/// handle lives. No value that leaves the cache is dropped meanwhile, so hold it briefly. To keep
/// one value for longer, use a [`Ref`].
///
/// ```
/// let cache = secondhand::Cache::new(1);
/// cache.insert(1, "one".to_owned());
/// let pinned = cache.pin();
/// let text = pinned.get(&1).unwrap();
/// assert_eq!(text, "one");
/// drop(pinned);
/// ```
///
/// ```compile_fail,E0505
/// let cache = secondhand::Cache::new(1);
/// cache.insert(1, "one".to_owned());
/// let pinned = cache.pin();
/// let text = pinned.get(&1).unwrap();
/// drop(pinned);
/// assert_eq!(text, "one");
/// ```
pub struct Pinned<'c, K, V, S = RandomState> {
    pub(super) hasher: &'c S,
    pub(super) reader: Reader<'c, K, V>,
}

impl<K, V, S: BuildHasher> Pinned<'_, K, V, S> {
    /// Borrows the key's value, and counts that as a use.
    #[inline(always)]
    pub fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<&V> {
        self.reader.get(KeyHash::of(key, self.hasher), key)
    }
}

impl<K, V, S> fmt::Debug for Pinned<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pinned").finish_non_exhaustive()
    }
}
