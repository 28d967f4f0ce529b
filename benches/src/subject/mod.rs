//! One interface over every cache and map that is measured.
//!
//! Each subject that takes a hasher gets foldhash, and is otherwise built with its defaults
//! unless its adapter says why not. The methods that are timed are `#[inline(always)]`, so that an
//! adapter adds no call that a user's code would not have.

#[cfg(feature = "all-peers")]
pub mod moka_server;
#[cfg(feature = "all-peers")]
mod more_peers;
mod ours;
mod peers;
pub mod server;

use std::hash::Hash;

#[cfg(feature = "all-peers")]
pub use more_peers::{DashMap, Foyer, Moka, Papaya, Scc, TinyUfo};
pub use ours::{
    LockingMap, ManualSweeper, PlainClock, Secondhand, WithShortTtl, WithStats, WithTti, WithTtl,
    WithTtlAndStats,
};
pub use peers::{LockedLru, QuickCache, QuickCacheWithDeadlines};

/// A time to live that is longer than any run, so that reads pay for the deadline and never miss by it.
pub const LONG_LIFE_MILLIS: u64 = 3_600_000;
/// A time to live with which entries do expire.
pub const SHORT_LIFE_MILLIS: u64 = 100;

/// The hasher of every subject that takes one.
pub type Hasher = foldhash::fast::RandomState;

/// What the most demanding subject asks of a key or a value.
pub trait Data: Hash + Eq + Clone + Send + Sync + 'static {}

impl<T: Hash + Eq + Clone + Send + Sync + 'static> Data for T {}

/// A cache or map that threads can share.
pub trait Subject<K, V>: Sync + 'static {
    /// An empty subject for `capacity` entries. A map takes that as a hint, and never evicts.
    fn with_capacity(capacity: usize) -> Self;

    /// A clone of the value, counted as a use.
    fn get(&self, key: &K) -> Option<V>;

    /// Stores the value, over any older one.
    fn insert(&self, key: K, value: V);

    /// Removes the key, and returns its value.
    fn remove(&self, key: &K) -> Option<V>;

    /// The value, which is loaded and stored on a miss.
    #[inline(always)]
    fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V
    where
        K: Clone,
        V: Clone,
    {
        self.get(key).unwrap_or_else(|| {
            let value = load();
            self.insert(key.clone(), value.clone());
            value
        })
    }

    /// Finishes any work that was put off.
    fn settle(&self) {}
}

/// A subject that knows how many entries it holds.
pub trait Counted {
    /// The number of entries, which is exact after [`Subject::settle`].
    fn entries(&self) -> usize;
}

/// A settled subject in which each of `0..keys` maps to itself.
pub fn filled<S: Subject<u64, u64>>(capacity: usize, keys: u64) -> S {
    let subject = S::with_capacity(capacity);
    (0..keys).for_each(|key| subject.insert(key, key));
    subject.settle();
    subject
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_stores_overwrites_and_removes<S: Subject<u64, u64>>() {
        let subject: S = filled(1_000, 10);
        subject.insert(3, 30);
        let found = [2, 3, 10].map(|key| subject.get(&key));
        let name = std::any::type_name::<S>();
        assert_eq!(found, [Some(2), Some(30), None], "{name}");
        assert_eq!([subject.remove(&3), subject.get(&3)], [Some(30), None], "{name}");
    }

    #[test]
    fn every_subject_stores_overwrites_and_removes() {
        assert_stores_overwrites_and_removes::<Secondhand<_, _>>();
        assert_stores_overwrites_and_removes::<PlainClock<_, _>>();
        assert_stores_overwrites_and_removes::<WithTtl<_, _>>();
        assert_stores_overwrites_and_removes::<WithTti<_, _>>();
        assert_stores_overwrites_and_removes::<WithStats<_, _>>();
        assert_stores_overwrites_and_removes::<WithTtlAndStats<_, _>>();
        assert_stores_overwrites_and_removes::<ManualSweeper<_, _>>();
        assert_stores_overwrites_and_removes::<LockingMap<_, _>>();
        assert_stores_overwrites_and_removes::<QuickCache<_, _>>();
        assert_stores_overwrites_and_removes::<QuickCacheWithDeadlines<_, _, LONG_LIFE_MILLIS>>();
        assert_stores_overwrites_and_removes::<LockedLru<_, _>>();
        #[cfg(feature = "all-peers")]
        {
            assert_stores_overwrites_and_removes::<Moka<_, _>>();
            assert_stores_overwrites_and_removes::<Scc<_, _>>();
            assert_stores_overwrites_and_removes::<TinyUfo<_, _>>();
            assert_stores_overwrites_and_removes::<Foyer<_, _>>();
            assert_stores_overwrites_and_removes::<DashMap<_, _>>();
            assert_stores_overwrites_and_removes::<Papaya<_, _>>();
        }
    }
}
