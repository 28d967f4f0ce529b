//! A cache's type, and its methods that never wait.

/// Defines a cache type around an engine. `$id` turns a predicate's ID into what `invalidate_entries_if` returns.
macro_rules! cache_type {
    ($(#[$doc:meta])* $cache:ident, $id:ty = $from_id:expr) => {
        $(#[$doc])*
        ///
        /// It is a cheap handle: clones share one cache.
        pub struct $cache<K, V, S = std::hash::RandomState>(pub(super) Engine<K, V, S>);

        impl<K, V, S> Clone for $cache<K, V, S> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        impl<K, V, S> $cache<K, V, S> {
            /// The name that the builder was given.
            pub fn name(&self) -> Option<&str> {
                self.0.name()
            }

            /// The limits that the builder was given.
            pub fn policy(&self) -> $crate::Policy {
                self.0.policy()
            }

            /// The number of entries, which may count some that have just expired.
            pub fn entry_count(&self) -> u64 {
                self.0.entry_count()
            }

            /// The sum of the weights of the entries that [`entry_count`](Self::entry_count) counts.
            pub fn weighted_size(&self) -> u64 {
                self.0.weighted_size()
            }
        }

        impl<K, V, S> $cache<K, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            /// Whether the key has a value. This does not count as a read.
            pub fn contains_key<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> bool {
                self.0.contains_key(key)
            }

            /// Chooses a key, for a method that inserts or computes its value.
            pub fn entry(&self, key: K) -> OwnedKeyEntrySelector<'_, K, V, S> {
                OwnedKeyEntrySelector { engine: &self.0, key: Owned(key) }
            }

            /// As [`entry`](Self::entry), with a key that is cloned only if it is needed.
            pub fn entry_by_ref<'a, Q>(&'a self, key: &'a Q) -> RefKeyEntrySelector<'a, K, Q, V, S>
            where
                Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
            {
                RefKeyEntrySelector { engine: &self.0, key: Borrowed(key) }
            }

            /// Removes every entry before it returns. Loads that are under way are not stored.
            pub fn invalidate_all(&self) {
                self.0.invalidate_all();
            }

            /// Removes each entry that `predicate` picks, before it returns. Loads that are under way go on.
            ///
            /// # Errors
            ///
            /// If the cache was built without `support_invalidation_closures`.
            pub fn invalidate_entries_if<F>(&self, predicate: F) -> Result<$id, $crate::PredicateError>
            where
                F: Fn(&K, &V) -> bool + Send + Sync + 'static,
            {
                self.0.invalidate_entries_if(predicate).map($from_id)
            }

            /// The keys and clones of their values. Each key that is there throughout is yielded once.
            pub fn iter(&self) -> Iter<'_, K, V> {
                self.0.iter()
            }
        }

        impl<'a, K, V, S> IntoIterator for &'a $cache<K, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            type Item = (Arc<K>, V);
            type IntoIter = Iter<'a, K, V>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }

        impl<K, V, S> std::fmt::Debug for $cache<K, V, S>
        where
            K: std::fmt::Debug + Hash + Eq + Send + Sync + 'static,
            V: std::fmt::Debug + Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_map().entries(self).finish()
            }
        }
    };
}

pub(crate) use cache_type;
