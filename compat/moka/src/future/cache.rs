//! The async cache.

use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use super::selector::{OwnedKeyEntrySelector, RefKeyEntrySelector};
use crate::common::cache_type;
use crate::engine::{Borrowed, Engine, Iter, Owned};
use crate::{Entry, Equivalent};

/// What `invalidate_entries_if` returns: a random UUID.
pub type PredicateId = String;

cache_type! {
    /// A concurrent cache for async callers.
    Cache, PredicateId = std::convert::identity
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Clone + Send + Sync + 'static,
{
    /// A clone of the key's value.
    #[inline(always)]
    pub fn get<Q: Equivalent<K> + Hash + ?Sized>(
        &self,
        key: &Q,
    ) -> impl Future<Output = Option<V>> {
        // The compiler does not inline the `poll` of an `async fn`, which would cost a hit a tenth of its speed.
        let mut delivery = None;
        poll_fn(
            #[inline(always)]
            move |context| {
                if delivery.is_some() || self.0.has_backlog() {
                    let delivery =
                        delivery.get_or_insert_with(|| Box::pin(self.0.deliver_for_read()));
                    ready!(delivery.as_mut().poll(context));
                }
                Poll::Ready(self.0.get(key))
            },
        )
    }

    /// The key's value, which `init` makes if there is none.
    ///
    /// Callers who miss the same key wait for one of them to run its `init`. If that panics or is cancelled,
    /// another runs its own.
    #[inline]
    pub async fn get_with(&self, key: K, init: impl Future<Output = V>) -> V {
        let init = pin!(init);
        match self.get(&key).await {
            Some(value) => value,
            None => self.0.load(Owned(key), init).await.into_value(),
        }
    }

    /// As [`get_with`](Self::get_with), with a key that is cloned only on a miss.
    #[inline]
    pub async fn get_with_by_ref<Q>(&self, key: &Q, init: impl Future<Output = V>) -> V
    where
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        let init = pin!(init);
        match self.get(key).await {
            Some(value) => value,
            None => self.0.load(Borrowed(key), init).await.into_value(),
        }
    }

    /// As [`get_with`](Self::get_with). A `None` from `init` is shared with those who wait, and is not stored.
    #[inline]
    pub async fn optionally_get_with<F>(&self, key: K, init: F) -> Option<V>
    where
        F: Future<Output = Option<V>>,
    {
        let init = pin!(init);
        match self.get(&key).await {
            Some(value) => Some(value),
            None => self.0.optionally_load(Owned(key), init).await.map(Entry::into_value),
        }
    }

    /// As [`optionally_get_with`](Self::optionally_get_with), with a key that is cloned only on a miss.
    #[inline]
    pub async fn optionally_get_with_by_ref<F, Q>(&self, key: &Q, init: F) -> Option<V>
    where
        F: Future<Output = Option<V>>,
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        let init = pin!(init);
        match self.get(key).await {
            Some(value) => Some(value),
            None => self.0.optionally_load(Borrowed(key), init).await.map(Entry::into_value),
        }
    }

    /// As [`get_with`](Self::get_with), with an `init` that may fail.
    ///
    /// # Errors
    ///
    /// The error of the `init` that ran, which is shared with those who wait for the same type of error.
    #[inline]
    pub async fn try_get_with<F, E>(&self, key: K, init: F) -> Result<V, Arc<E>>
    where
        F: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        let init = pin!(init);
        match self.get(&key).await {
            Some(value) => Ok(value),
            None => self.0.try_load(Owned(key), init).await.map(Entry::into_value),
        }
    }

    /// As [`try_get_with`](Self::try_get_with), with a key that is cloned only on a miss.
    #[inline]
    pub async fn try_get_with_by_ref<F, E, Q>(&self, key: &Q, init: F) -> Result<V, Arc<E>>
    where
        F: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
        Q: Equivalent<K> + ToOwned<Owned = K> + Hash + ?Sized,
    {
        let init = pin!(init);
        match self.get(key).await {
            Some(value) => Ok(value),
            None => self.0.try_load(Borrowed(key), init).await.map(Entry::into_value),
        }
    }

    /// As [`get_with`](Self::get_with), and also replaces a value for which `replace_if` returns true.
    #[deprecated(note = "use `entry(key).or_insert_with_if(init, replace_if)`")]
    pub async fn get_with_if(
        &self,
        key: K,
        init: impl Future<Output = V>,
        replace_if: impl FnMut(&V) -> bool + Send,
    ) -> V {
        self.entry(key).or_insert_with_if(init, replace_if).await.into_value()
    }

    /// Stores a value, over any older one.
    pub async fn insert(&self, key: K, value: V) {
        self.0.insert(key, value).await;
    }

    /// Removes the key's value. A load of the key that is under way is not stored.
    pub async fn invalidate<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) {
        self.0.invalidate(key).await;
    }

    /// As [`invalidate`](Self::invalidate), and returns a clone of the value.
    pub async fn remove<Q: Equivalent<K> + Hash + ?Sized>(&self, key: &Q) -> Option<V> {
        self.0.remove(key).await
    }

    /// Removes the entries that have expired, and delivers every notice that is waiting.
    pub async fn run_pending_tasks(&self) {
        self.0.run_pending_tasks().await;
    }
}
