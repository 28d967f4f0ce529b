//! Iterators over a cache.

use std::fmt;
use std::iter::FusedIterator;

use crate::expiry::Deadline;
use crate::index::Cursor;
use crate::node::Deadlines;
use crate::reclaim::Scope;
use crate::store::Store;

/// A position among the entries, in hash order. It holds no guard.
struct Walk<T> {
    cursor: Cursor,
    /// Copies of the entries that share the last hash, since a cursor cannot stop between them.
    ties: Vec<(T, Deadline)>,
}

impl<T> Walk<T> {
    /// Copies out the next live entry.
    fn next<K: Eq, V>(&mut self, store: &Store<K, V>, copy: impl Fn(&K, &V) -> T) -> Option<T> {
        while let Some((item, deadline)) = self.ties.pop() {
            if deadline == Deadline::NEVER || !deadline.has_passed(store.time().now()) {
                return Some(item);
            }
        }
        let view = store.view(Scope::AllKeys);
        while !self.cursor.is_done() {
            let live = store.scan_live(&view, &mut self.cursor).into_iter();
            let mut entries = live.map(|found| store.entry(&view, found.node()));
            let Some(first) = entries.next() else { continue };
            for tie in entries.take_while(|entry| entry.hash() == first.hash()) {
                let deadline = tie.deadlines().map_or(Deadline::NEVER, Deadlines::deadline);
                self.ties.push((copy(tie.key(), tie.value()), deadline));
            }
            self.cursor = Cursor::after(first.hash());
            return Some(copy(first.key(), first.value()));
        }
        None
    }
}

macro_rules! iterator {
    ($(#[$doc:meta])* $name:ident -> $item:ty, cloning $($cloned:ident),+: $copy:expr) => {
        $(#[$doc])*
        #[must_use = "an iterator does nothing until it is consumed"]
        pub struct $name<'c, K, V> {
            store: &'c Store<K, V>,
            walk: Walk<$item>,
        }

        impl<'c, K, V> $name<'c, K, V> {
            pub(super) fn new(store: &'c Store<K, V>) -> Self {
                Self { store, walk: Walk { cursor: Cursor::default(), ties: Vec::new() } }
            }
        }

        impl<K, V> Iterator for $name<'_, K, V> where K: Eq, $($cloned: Clone),+ {
            type Item = $item;

            fn next(&mut self) -> Option<$item> {
                self.walk.next(self.store, $copy)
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
