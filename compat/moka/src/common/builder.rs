//! The builder.

/// Defines `CacheBuilder`, with every setting but the async listener, and the constructors of the `Cache`
/// that is in scope.
macro_rules! cache_builder {
    () => {
        /// Builds a cache of type `C`.
        #[must_use = "a builder does nothing until `build` is called"]
        pub struct CacheBuilder<K, V, C> {
            config: Config<K, V>,
            builds: PhantomData<fn() -> C>,
        }

        impl<K, V> Default for CacheBuilder<K, V, Cache<K, V>>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
        {
            fn default() -> Self {
                Self { config: Config::default(), builds: PhantomData }
            }
        }

        impl<K, V> CacheBuilder<K, V, Cache<K, V>>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
        {
            /// Starts to build a cache with this [capacity](Self::max_capacity).
            pub fn new(max_capacity: u64) -> Self {
                Self::default().max_capacity(max_capacity)
            }
        }

        impl<K, V> Cache<K, V>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
        {
            /// Makes a cache that holds up to `max_capacity` entries.
            pub fn new(max_capacity: u64) -> Self {
                CacheBuilder::new(max_capacity).build()
            }

            /// Starts to build a cache with weights, expiry, a listener or other settings.
            pub fn builder() -> CacheBuilder<K, V, Self> {
                CacheBuilder::default()
            }
        }

        impl<K, V, C> CacheBuilder<K, V, C> {
            /// Names the cache.
            pub fn name(mut self, name: &str) -> Self {
                self.config.name = Some(name.to_owned());
                self
            }

            /// Limits the sum of the entries' weights, which without a weigher is their number.
            pub fn max_capacity(mut self, max_capacity: u64) -> Self {
                self.config.policy.max_capacity = Some(max_capacity);
                self
            }

            /// Makes room for this many entries from the start.
            pub fn initial_capacity(mut self, number_of_entries: usize) -> Self {
                self.config.initial_capacity = number_of_entries;
                self
            }

            /// Chooses how a full cache picks what to evict.
            pub fn eviction_policy(mut self, policy: $crate::policy::EvictionPolicy) -> Self {
                self.config.eviction_policy = policy;
                self
            }

            /// Weighs each value as it is written.
            pub fn weigher(
                mut self,
                weigher: impl Fn(&K, &V) -> u32 + Send + Sync + 'static,
            ) -> Self {
                self.config.weigher = Some(Box::new(weigher));
                self
            }

            /// Calls `listener` for each value that leaves, except when the cache is dropped.
            ///
            /// It runs only inside calls to the cache. A write tells it of what that write removed before it returns.
            /// It hears of expiry, `invalidate_all` and `invalidate_entries_if` in later calls, and at the latest in
            /// `run_pending_tasks`. If it panics, it is never called again.
            pub fn eviction_listener<F>(mut self, listener: F) -> Self
            where
                F: Fn(Arc<K>, V, RemovalCause) + Send + Sync + 'static,
            {
                self.config.listener = Some(Listener::Blocking(Box::new(listener)));
                self
            }

            /// Expires each value this long after it is written.
            pub fn time_to_live(mut self, duration: std::time::Duration) -> Self {
                self.config.policy.time_to_live = Some(duration);
                self
            }

            /// Expires each value this long after it is last read or written.
            pub fn time_to_idle(mut self, duration: std::time::Duration) -> Self {
                self.config.policy.time_to_idle = Some(duration);
                self
            }

            /// Gives each entry a deadline of its own, beside the time to live and the time to idle.
            pub fn expire_after(
                mut self,
                expiry: impl $crate::Expiry<K, V> + Send + Sync + 'static,
            ) -> Self {
                self.config.expiry = Some(Box::new(expiry));
                self
            }

            /// Allows `invalidate_entries_if`.
            pub fn support_invalidation_closures(mut self) -> Self {
                self.config.supports_predicates = true;
                self
            }
        }
    };
}

/// Gives the builder of `$cache` the methods that make one.
macro_rules! build_methods {
    ($cache:ident) => {
        impl<K, V> CacheBuilder<K, V, $cache<K, V>>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
        {
            /// Makes the cache, with std's hasher.
            ///
            /// # Panics
            ///
            /// If the time to live or to idle is over 1,000 years.
            pub fn build(self) -> $cache<K, V> {
                self.build_with_hasher(std::hash::RandomState::new())
            }

            /// As [`build`](Self::build), with another hasher. [`secondhand::RandomState`] is a fast one.
            pub fn build_with_hasher<S>(self, hasher: S) -> $cache<K, V, S>
            where
                S: std::hash::BuildHasher + Clone + Send + Sync + 'static,
            {
                $cache(self.config.build(hasher))
            }
        }
    };
}

pub(crate) use {build_methods, cache_builder};
