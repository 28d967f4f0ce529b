//! The methods of `entry` and `entry_by_ref`.

use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use crate::common::entry_selectors;
use crate::engine::{Borrowed, Engine, IfBusy, Owned};
use crate::ops::compute::{CompResult, Op};
use crate::{Entry, Equivalent};

entry_selectors! {
    /// Keeps, replaces or removes the key's value, as `f` says on being given its entry.
    ///
    /// `f` runs once. Computes and upserts of one key take turns, in the order in which they were called.
    pub async fn and_compute_with<F, Fut>(self, f: F) -> CompResult<K, V>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Fut,
        Fut: Future<Output = Op<V>>,
    {
        self.engine.compute(self.key, f, Ok).await
    }

    /// As [`and_compute_with`](Self::and_compute_with), with a function that may fail.
    ///
    /// # Errors
    ///
    /// The error of `f`. The key then keeps its value.
    pub async fn and_try_compute_with<F, Fut, E>(self, f: F) -> Result<CompResult<K, V>, E>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Fut,
        Fut: Future<Output = Result<Op<V>, E>>,
        E: Send + Sync + 'static,
    {
        self.engine.try_compute(self.key, IfBusy::Wait, f, |op| op).await
    }

    /// As [`and_try_compute_with`](Self::and_try_compute_with), unless another compute of the key is under way.
    /// Then `f` does not run, and the result is what the key has now.
    ///
    /// # Errors
    ///
    /// The error of `f`. The key then keeps its value.
    pub async fn and_try_compute_if_nobody_else<F, Fut, E>(self, f: F) -> Result<CompResult<K, V>, E>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Fut,
        Fut: Future<Output = Result<Op<V>, E>>,
        E: Send + Sync + 'static,
    {
        self.engine.try_compute(self.key, IfBusy::GiveUp, f, |op| op).await
    }

    /// As [`and_compute_with`](Self::and_compute_with), with a function that always gives a new value.
    pub async fn and_upsert_with<F, Fut>(self, f: F) -> Entry<K, V>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Fut,
        Fut: Future<Output = V>,
    {
        self.engine.compute(self.key, f, |value| Ok(Op::Put(value))).await.unwrap()
    }

    /// The key's entry, which is given the default value if there is none.
    pub async fn or_default(self) -> Entry<K, V>
    where
        V: Default,
    {
        match self.existing().await {
            Some(entry) => entry,
            None => self.engine.insert_if_absent(self.key, V::default()).await,
        }
    }

    /// The key's entry, which is given this value if there is none.
    pub async fn or_insert(self, default: V) -> Entry<K, V> {
        match self.existing().await {
            Some(entry) => entry,
            None => self.engine.insert_if_absent(self.key, default).await,
        }
    }

    /// As the cache's `get_with`. The entry is fresh only for the caller whose `init` ran.
    pub async fn or_insert_with(self, init: impl Future<Output = V>) -> Entry<K, V> {
        let init = pin!(init);
        match self.existing().await {
            Some(entry) => entry,
            None => self.engine.load(self.key, init).await,
        }
    }

    /// As [`or_insert_with`](Self::or_insert_with), and also replaces a value for which `replace_if` returns true.
    pub async fn or_insert_with_if(
        self,
        init: impl Future<Output = V>,
        replace_if: impl FnMut(&V) -> bool + Send,
    ) -> Entry<K, V> {
        self.engine.load_or_replace(self.key, pin!(init), replace_if).await
    }

    /// As the cache's `optionally_get_with`.
    pub async fn or_optionally_insert_with(self, init: impl Future<Output = Option<V>>) -> Option<Entry<K, V>> {
        let init = pin!(init);
        match self.existing().await {
            Some(entry) => Some(entry),
            None => self.engine.optionally_load(self.key, init).await,
        }
    }

    /// As the cache's `try_get_with`.
    ///
    /// # Errors
    ///
    /// The error of the `init` that ran.
    pub async fn or_try_insert_with<F, E>(self, init: F) -> Result<Entry<K, V>, Arc<E>>
    where
        F: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        let init = pin!(init);
        match self.existing().await {
            Some(entry) => Ok(entry),
            None => self.engine.try_load(self.key, init).await,
        }
    }

    async fn existing(&self) -> Option<Entry<K, V>> {
        if self.engine.has_backlog() {
            self.engine.deliver_for_read().await;
        }
        self.engine.get_entry(&self.key)
    }
}
