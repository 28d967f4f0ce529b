//! The blocking caches.

use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use super::block_on::block_on;
use super::selector::{OwnedKeyEntrySelector, RefKeyEntrySelector};
use crate::common::cache_type;
use crate::engine::{Borrowed, Engine, Iter, Owned};
use crate::{Entry, Equivalent};

/// What `invalidate_entries_if` returns: a random UUID.
pub type PredicateId = String;

cache_type! {
    /// A concurrent cache for blocking callers.
    Cache, PredicateId = std::convert::identity
}

cache_type! {
    /// The same as [`Cache`]. moka divides this one to make writes faster, which they do not need here.
    SegmentedCache, () = drop
}

macro_rules! blocking_methods {
    ($cache:ident) => {
        impl<K, V, S> $cache<K, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            /// A clone of the key's value.
            #[inline(always)]
            pub fn get<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
                if self.0.has_backlog() {
                    block_on(self.0.deliver_for_read());
                }
                self.0.get(key)
            }

            /// The key's value, which `init` makes if there is none.
            ///
            /// Callers who miss the same key wait for one of them to run its `init`. If that panics, another
            /// runs its own.
            #[inline]
            pub fn get_with(&self, key: K, init: impl FnOnce() -> V) -> V {
                match self.get(&key) {
                    Some(value) => value,
                    None => block_on(self.0.load(Owned(key), pin!(async { init() }))).into_value(),
                }
            }

            /// As [`get_with`](Self::get_with), with a key that is cloned only on a miss.
            #[inline]
            pub fn get_with_by_ref<Q>(&self, key: &Q, init: impl FnOnce() -> V) -> V
            where
                Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
            {
                match self.get(key) {
                    Some(value) => value,
                    None => {
                        block_on(self.0.load(Borrowed(key), pin!(async { init() }))).into_value()
                    }
                }
            }

            /// As [`get_with`](Self::get_with). A `None` from `init` is shared with those who wait, and is not stored.
            #[inline]
            pub fn optionally_get_with<F>(&self, key: K, init: F) -> Option<V>
            where
                F: FnOnce() -> Option<V>,
            {
                match self.get(&key) {
                    Some(value) => Some(value),
                    None => block_on(self.0.optionally_load(Owned(key), pin!(async { init() })))
                        .map(Entry::into_value),
                }
            }

            /// As [`optionally_get_with`](Self::optionally_get_with), with a key that is cloned only on a miss.
            #[inline]
            pub fn optionally_get_with_by_ref<F, Q>(&self, key: &Q, init: F) -> Option<V>
            where
                F: FnOnce() -> Option<V>,
                Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
            {
                match self.get(key) {
                    Some(value) => Some(value),
                    None => block_on(self.0.optionally_load(Borrowed(key), pin!(async { init() })))
                        .map(Entry::into_value),
                }
            }

            /// As [`get_with`](Self::get_with), with an `init` that may fail.
            ///
            /// # Errors
            ///
            /// The error of the `init` that ran, which is shared with those who wait for the same type of error.
            #[inline]
            pub fn try_get_with<F, E>(&self, key: K, init: F) -> Result<V, Arc<E>>
            where
                F: FnOnce() -> Result<V, E>,
                E: Send + Sync + 'static,
            {
                match self.get(&key) {
                    Some(value) => Ok(value),
                    None => block_on(self.0.try_load(Owned(key), pin!(async { init() })))
                        .map(Entry::into_value),
                }
            }

            /// As [`try_get_with`](Self::try_get_with), with a key that is cloned only on a miss.
            #[inline]
            pub fn try_get_with_by_ref<F, E, Q>(&self, key: &Q, init: F) -> Result<V, Arc<E>>
            where
                F: FnOnce() -> Result<V, E>,
                E: Send + Sync + 'static,
                Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
            {
                match self.get(key) {
                    Some(value) => Ok(value),
                    None => block_on(self.0.try_load(Borrowed(key), pin!(async { init() })))
                        .map(Entry::into_value),
                }
            }

            /// As [`get_with`](Self::get_with), and also replaces a value for which `replace_if` returns true.
            #[deprecated(note = "use `entry(key).or_insert_with_if(init, replace_if)`")]
            pub fn get_with_if(
                &self,
                key: K,
                init: impl FnOnce() -> V,
                replace_if: impl FnMut(&V) -> bool,
            ) -> V {
                self.entry(key).or_insert_with_if(init, replace_if).into_value()
            }

            /// Stores a value, over any older one.
            pub fn insert(&self, key: K, value: V) {
                block_on(self.0.insert(key, value));
            }

            /// Removes the key's value. A load of the key that is under way is not stored.
            pub fn invalidate<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) {
                block_on(self.0.invalidate(key));
            }

            /// As [`invalidate`](Self::invalidate), and returns a clone of the value.
            pub fn remove<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
                block_on(self.0.remove(key))
            }

            /// Removes the entries that have expired, and delivers every notice that is waiting.
            pub fn run_pending_tasks(&self) {
                block_on(self.0.run_pending_tasks());
            }
        }
    };
}

blocking_methods!(Cache);
blocking_methods!(SegmentedCache);

impl<K, V, S> SegmentedCache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Clone + Send + Sync + 'static,
{
    /// The old name of [`get_with`](Self::get_with).
    #[deprecated(note = "use `get_with`")]
    pub fn get_or_insert_with(&self, key: K, init: impl FnOnce() -> V) -> V {
        self.get_with(key, init)
    }

    /// The old name of [`try_get_with`](Self::try_get_with).
    #[deprecated(note = "use `try_get_with`")]
    pub fn get_or_try_insert_with<F, E>(&self, key: K, init: F) -> Result<V, Arc<E>>
    where
        F: FnOnce() -> Result<V, E>,
        E: Send + Sync + 'static,
    {
        self.try_get_with(key, init)
    }
}
