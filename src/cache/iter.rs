//! Iterators over a cache.

use std::fmt;
use std::iter::FusedIterator;

use crate::engine::{Engine, Scan};

macro_rules! iterator {
    ($(#[$doc:meta])* $name:ident -> $item:ty, cloning $($cloned:ident),+: $copy:expr) => {
        $(#[$doc])*
        #[must_use = "an iterator does nothing until it is consumed"]
        pub struct $name<'c, K, V> {
            engine: &'c Engine<K, V>,
            scan: Scan<$item>,
        }

        impl<'c, K, V> $name<'c, K, V> {
            pub(super) fn new(engine: &'c Engine<K, V>) -> Self {
                Self { engine, scan: Scan::default() }
            }
        }

        impl<K, V> Iterator for $name<'_, K, V> where K: Eq, $($cloned: Clone),+ {
            type Item = $item;

            fn next(&mut self) -> Option<$item> {
                self.scan.next(self.engine, $copy)
            }
        }

        impl<K, V> FusedIterator for $name<'_, K, V> where K: Eq, $($cloned: Clone),+ {}

        impl<K, V> fmt::Debug for $name<'_, K, V> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

iterator! {
    /// Clones of a cache's entries, from [`Cache::iter`](crate::Cache::iter).
    Iter -> (K, V), cloning K, V: |key, value| (key.clone(), value.clone())
}

iterator! {
    /// Clones of a cache's keys, from [`Cache::keys`](crate::Cache::keys).
    Keys -> K, cloning K: |key, _| key.clone()
}

iterator! {
    /// Clones of a cache's values, from [`Cache::values`](crate::Cache::values).
    Values -> V, cloning V: |_, value| value.clone()
}
