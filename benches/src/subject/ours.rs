//! secondhand, in each configuration that is measured.

use std::time::Duration;

use secondhand::{Cache, Map, Policy, Sweeper};

use super::{Counted, Data, Hasher, LONG_LIFE_MILLIS, SHORT_LIFE_MILLIS, Subject};

pub(super) const LIFETIME: Duration = Duration::from_millis(LONG_LIFE_MILLIS);

/// Defines a subject whose builder is given a capacity, the hasher, and the listed settings.
macro_rules! subject {
    ($(#[$doc:meta])* $name:ident $(, $setting:ident($($argument:expr)?))*) => {
        $(#[$doc])*
        pub struct $name<K, V>(pub Cache<K, V, Hasher>);

        impl<K: Data, V: Data> Subject<K, V> for $name<K, V> {
            fn with_capacity(capacity: usize) -> Self {
                let builder = Cache::builder().max_capacity(capacity as u64);
                Self(builder$(.$setting($($argument)?))*.hasher(Hasher::default()).build())
            }

            #[inline(always)]
            fn get(&self, key: &K) -> Option<V> {
                self.0.get(key)
            }

            #[inline(always)]
            fn get_or_insert_with(&self, key: &K, load: impl FnOnce() -> V) -> V {
                self.0.get_or_insert_with(key, load)
            }

            #[inline(always)]
            fn insert(&self, key: K, value: V) {
                self.0.insert(key, value);
            }

            #[inline(always)]
            fn remove(&self, key: &K) -> Option<V> {
                self.0.remove(key)
            }

            fn settle(&self) {
                self.0.run_pending_tasks();
            }
        }

        impl<K: Data, V: Data> Counted for $name<K, V> {
            fn entries(&self) -> usize {
                self.0.len()
            }
        }
    };
}

subject! {
    /// secondhand with its defaults.
    Secondhand
}

subject! {
    /// secondhand with [`Policy::Clock`].
    PlainClock, policy(Policy::Clock)
}

subject! {
    /// secondhand with [`Sweeper::Manual`], so that its callers do all the maintenance.
    ManualSweeper, sweeper(Sweeper::Manual)
}

subject! {
    /// secondhand with a time to live.
    WithTtl, time_to_live(LIFETIME)
}

subject! {
    /// secondhand with a time to idle.
    WithTti, time_to_idle(LIFETIME)
}

subject! {
    /// secondhand with statistics.
    WithStats, record_stats()
}

subject! {
    /// secondhand with a time to live and statistics.
    WithTtlAndStats, time_to_live(LIFETIME), record_stats()
}

subject! {
    /// secondhand with a time to live that entries reach, and statistics.
    WithShortTtl, time_to_live(Duration::from_millis(SHORT_LIFE_MILLIS)), record_stats()
}

/// secondhand's drop-in for DashMap.
pub struct LockingMap<K, V>(Map<K, V, Hasher>);

impl<K: Data, V: Data> Subject<K, V> for LockingMap<K, V> {
    fn with_capacity(capacity: usize) -> Self {
        Self(Map::with_capacity_and_hasher(capacity, Hasher::default()))
    }

    #[inline(always)]
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key).map(|value| value.clone())
    }

    #[inline(always)]
    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    #[inline(always)]
    fn remove(&self, key: &K) -> Option<V> {
        self.0.remove(key).map(|(_, value)| value)
    }
}
