//! Asking the user's [`Expiry`], and remembering what it needs to be told.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::policy::{Expiry, Policy};

/// A stored value. It has times only in a cache with an [`Expiry`].
#[derive(Clone)]
pub(super) struct Stored<V> {
    pub(super) value: V,
    pub(super) times: Option<Arc<Times>>,
}

/// All but the first are counted from the first.
pub(super) struct Times {
    written_at: Instant,
    changing: Mutex<ChangingTimes>,
}

#[derive(Clone, Copy)]
struct ChangingTimes {
    last_use: Duration,
    /// The deadline that the [`Expiry`] gave.
    own_deadline: Option<Duration>,
}

impl Times {
    fn new(written_at: Instant, own_deadline: Option<Duration>) -> Arc<Self> {
        let changing = Mutex::new(ChangingTimes { last_use: Duration::ZERO, own_deadline });
        Arc::new(Self { written_at, changing })
    }

    fn lock(&self) -> MutexGuard<'_, ChangingTimes> {
        self.changing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The time to live for secondhand, which has one deadline for both the cache's and the entry's own.
    pub(super) fn time_to_live(&self, policy: &Policy, age: Duration) -> Option<Duration> {
        let deadlines = self.lock().own_deadline.into_iter().chain(policy.time_to_live);
        deadlines.min().map(|deadline| deadline.saturating_sub(age))
    }

    pub(super) fn age(&self) -> Duration {
        self.written_at.elapsed()
    }
}

impl ChangingTimes {
    /// The time from `age` to the earliest deadline of all.
    fn left(self, policy: &Policy, age: Duration) -> Option<Duration> {
        let idle_deadline = policy.time_to_idle.map(|idle| self.last_use.saturating_add(idle));
        let deadlines = [self.own_deadline, policy.time_to_live, idle_deadline];
        deadlines.into_iter().flatten().min().map(|deadline| deadline.saturating_sub(age))
    }
}

pub(crate) struct OwnExpiry<K, V>(pub(crate) Box<dyn Expiry<K, V> + Send + Sync>);

impl<K, V> OwnExpiry<K, V> {
    /// The times of a value that is about to be stored, over the live one that has `old`, if there is one.
    pub(super) fn on_write(
        &self,
        policy: &Policy,
        key: &K,
        value: &V,
        old: Option<&Times>,
    ) -> Arc<Times> {
        let now = Instant::now();
        let Some(old) = old else {
            return Times::new(now, self.0.as_ref().expire_after_create(key, value, now));
        };
        let age = now.saturating_duration_since(old.written_at);
        let old = *old.lock();
        let own_left = old.own_deadline.map(|deadline| deadline.saturating_sub(age));
        // The write has restarted the cache's own two times.
        let restarted = ChangingTimes { last_use: Duration::ZERO, own_deadline: own_left };
        let left = restarted.left(policy, Duration::ZERO);
        let wanted = self.0.as_ref().expire_after_update(key, value, now, left);
        Times::new(now, if wanted == left { own_left } else { wanted })
    }

    /// Notes a read. Returns whether the entry's own deadline has changed.
    pub(super) fn on_read(&self, policy: &Policy, key: &K, value: &V, times: &Times) -> bool {
        let now = Instant::now();
        let age = now.saturating_duration_since(times.written_at);
        let left = {
            let mut changing = times.lock();
            let left = changing.left(policy, age);
            changing.last_use = changing.last_use.max(age);
            left
        };
        let wanted = self.0.as_ref().expire_after_read(key, value, now, left, times.written_at);
        if wanted != left {
            times.lock().own_deadline = wanted.map(|wanted| age.saturating_add(wanted));
        }
        wanted != left
    }
}
