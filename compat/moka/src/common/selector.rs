//! The two types that `entry` and `entry_by_ref` return.

/// Defines both types, and gives each the same methods.
macro_rules! entry_selectors {
    ($($methods:tt)*) => {
        /// A key, from `entry`, whose value is to be inserted or computed.
        pub struct OwnedKeyEntrySelector<'a, K, V, S> {
            pub(super) engine: &'a Engine<K, V, S>,
            pub(super) key: Owned<K>,
        }

        /// A borrowed key, from `entry_by_ref`, whose value is to be inserted or computed.
        pub struct RefKeyEntrySelector<'a, K, Q: ?Sized, V, S> {
            pub(super) engine: &'a Engine<K, V, S>,
            pub(super) key: Borrowed<'a, Q>,
        }

        impl<K, V, S> OwnedKeyEntrySelector<'_, K, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            $($methods)*
        }

        impl<K, Q, V, S> RefKeyEntrySelector<'_, K, Q, V, S>
        where
            K: Hash + Eq + Send + Sync + 'static,
            Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Clone + Send + Sync + 'static,
        {
            $($methods)*
        }
    };
}

pub(crate) use entry_selectors;
