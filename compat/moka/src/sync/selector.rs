//! The methods of `entry` and `entry_by_ref`.

use std::future::ready;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;
use std::sync::Arc;

use super::block_on::block_on;
use crate::common::entry_selectors;
use crate::engine::{Borrowed, Engine, IfBusy, Owned};
use crate::ops::compute::{CompResult, Op};
use crate::{Entry, Equivalent};

entry_selectors! {
    /// Keeps, replaces or removes the key's value, as `f` says on being given its entry.
    ///
    /// `f` runs once. Computes and upserts of one key take turns, in the order in which they were called.
    pub fn and_compute_with<F>(self, f: F) -> CompResult<K, V>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Op<V>,
    {
        block_on(self.engine.compute(self.key, |old| ready(f(old)), Ok))
    }

    /// As [`and_compute_with`](Self::and_compute_with), with a function that may fail.
    ///
    /// # Errors
    ///
    /// The error of `f`. The key then keeps its value.
    pub fn and_try_compute_with<F, E>(self, f: F) -> Result<CompResult<K, V>, E>
    where
        F: FnOnce(Option<Entry<K, V>>) -> Result<Op<V>, E>,
        E: Send + Sync + 'static,
    {
        block_on(self.engine.try_compute(self.key, IfBusy::Wait, |old| ready(f(old)), |op| op))
    }

    /// As [`and_compute_with`](Self::and_compute_with), with a function that always gives a new value.
    pub fn and_upsert_with<F>(self, f: F) -> Entry<K, V>
    where
        F: FnOnce(Option<Entry<K, V>>) -> V,
    {
        block_on(self.engine.compute(self.key, |old| ready(f(old)), |value| Ok(Op::Put(value)))).unwrap()
    }

    /// The key's entry, which is given the default value if there is none.
    pub fn or_default(self) -> Entry<K, V>
    where
        V: Default,
    {
        match self.existing() {
            Some(entry) => entry,
            None => block_on(self.engine.insert_if_absent(self.key, V::default())),
        }
    }

    /// The key's entry, which is given this value if there is none.
    pub fn or_insert(self, default: V) -> Entry<K, V> {
        match self.existing() {
            Some(entry) => entry,
            None => block_on(self.engine.insert_if_absent(self.key, default)),
        }
    }

    /// As the cache's `get_with`. The entry is fresh only for the caller whose `init` ran.
    pub fn or_insert_with(self, init: impl FnOnce() -> V) -> Entry<K, V> {
        match self.existing() {
            Some(entry) => entry,
            None => block_on(self.engine.load(self.key, pin!(async { init() }))),
        }
    }

    /// As [`or_insert_with`](Self::or_insert_with), and also replaces a value for which `replace_if` returns true.
    pub fn or_insert_with_if(
        self,
        init: impl FnOnce() -> V,
        replace_if: impl FnMut(&V) -> bool,
    ) -> Entry<K, V> {
        block_on(self.engine.load_or_replace(self.key, pin!(async { init() }), replace_if))
    }

    /// As the cache's `optionally_get_with`.
    pub fn or_optionally_insert_with(self, init: impl FnOnce() -> Option<V>) -> Option<Entry<K, V>> {
        match self.existing() {
            Some(entry) => Some(entry),
            None => block_on(self.engine.optionally_load(self.key, pin!(async { init() }))),
        }
    }

    /// As the cache's `try_get_with`.
    ///
    /// # Errors
    ///
    /// The error of the `init` that ran.
    pub fn or_try_insert_with<F, E>(self, init: F) -> Result<Entry<K, V>, Arc<E>>
    where
        F: FnOnce() -> Result<V, E>,
        E: Send + Sync + 'static,
    {
        match self.existing() {
            Some(entry) => Ok(entry),
            None => block_on(self.engine.try_load(self.key, pin!(async { init() }))),
        }
    }

    fn existing(&self) -> Option<Entry<K, V>> {
        if self.engine.has_backlog() {
            block_on(self.engine.deliver_for_read());
        }
        self.engine.get_entry(&self.key)
    }
}
