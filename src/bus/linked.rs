//! A cache's handle that publishes what is done through it.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::sync::Arc;

use equivalent::Equivalent;

use super::outlet::Outlet;
#[cfg(doc)]
use super::{Bus, Link};
use crate::cache::Publishing;
use crate::runtime::block_on;
use crate::{Cache, Computed, Inserted, Op, Options, RandomState, Updated, WithOptions};

/// A [`Cache`] on a [`Bus`], from [`build_on`](crate::Builder::build_on). Clones share it.
///
/// It derefs to the cache, so reads and loads are the cache's own. The methods here publish, by way
/// of a queue whose lock they hold briefly. **What is done through a plain `&Cache` stays local**, as
/// in `Cache::invalidate(&linked, key)`, unless the link has [`Link::publish_from_any_handle`].
pub struct LinkedCache<K, V, S = RandomState> {
    pub(super) cache: Cache<K, V, S>,
    pub(super) outlet: Arc<Outlet<K>>,
}

impl<K: Hash + Eq, V, S: BuildHasher> LinkedCache<K, V, S> {
    fn publishing(&self) -> Publishing<'_, K, V, S> {
        Publishing { cache: &self.cache, publisher: &*self.outlet }
    }

    /// As [`Cache::remove`], and publishes the key whether or not it was held here.
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        V: Clone,
    {
        self.remove_if(key, |_, _| true)
    }

    /// As [`Cache::invalidate`], and publishes the key whether or not it was held here.
    pub fn invalidate<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
    {
        self.publishing().remove(key, Some(key.to_owned().into()), |_, _| Some(())).is_some()
    }

    /// As [`Cache::remove_if`], and publishes the key unless `condition` kept the value here.
    pub fn remove_if<Q>(&self, key: &Q, mut condition: impl FnMut(&K, &V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        V: Clone,
    {
        let take = |key: &K, value: &V| condition(key, value).then(|| value.clone());
        self.publishing().remove(key, Some(key.to_owned().into()), take)
    }

    /// As [`Cache::retain`], and publishes each key that `keep` turns down. Keys that only peers hold
    /// are not looked at.
    pub fn retain(&self, keep: impl FnMut(&K, &V) -> bool) {
        self.publishing().retain(keep);
    }

    /// As [`Cache::invalidate_keys`], and publishes each key that `matches`. Keys that only peers hold are not
    /// looked at.
    pub fn invalidate_keys(&self, matches: impl FnMut(&K) -> bool) {
        self.publishing().invalidate_keys(matches);
    }

    /// As [`Cache::clear`]. It is published only with [`Link::publish_clears`].
    pub fn clear(&self) {
        self.publishing().clear();
    }

    /// As [`Cache::insert`]. The key is published only with [`Link::publish_writes`].
    pub fn insert(&self, key: K, value: V) -> Inserted {
        self.insert_with(key, value, Options::new())
    }

    /// As [`Cache::insert_with`]. The key is published only with [`Link::publish_writes`].
    pub fn insert_with(&self, key: K, value: V, options: Options) -> Inserted {
        self.publishing().insert(key, value, options, true)
    }

    /// As [`Cache::insert_if_absent`]. The key is published only if it was absent, and with
    /// [`Link::publish_writes`].
    pub fn insert_if_absent(&self, key: K, value: V) -> Inserted {
        self.publishing().insert(key, value, Options::new(), false)
    }

    /// As [`Cache::compute`]. The key is published for [`Op::Remove`], and for [`Op::Insert`] with
    /// [`Link::publish_writes`].
    pub fn compute(&self, key: K, decide: impl FnMut(Option<&V>) -> Op<V>) -> Computed {
        self.compute_with(key, Options::new(), decide)
    }

    /// As [`Cache::compute_with`], and publishes as [`compute`](Self::compute) does.
    pub fn compute_with(
        &self,
        key: K,
        options: Options,
        decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Computed {
        self.publishing().compute(key, options, decide)
    }
}

impl<K: Send + Sync + 'static, V: Clone, S: BuildHasher> LinkedCache<K, V, S> {
    /// As [`Cache::update`], and publishes as [`compute`](Self::compute) does, even if it is superseded here.
    ///
    /// # Errors
    ///
    /// The error of `decide`. Nothing is published then.
    pub fn update<Q, T, E>(
        &self,
        key: &Q,
        decide: impl FnOnce(Option<V>) -> Result<T, E>,
    ) -> Result<Updated<V>, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        T: Into<WithOptions<Op<V>>>,
    {
        block_on(self.update_async(key, |value| std::future::ready(decide(value))))
    }

    /// The async twin of [`update`](Self::update).
    pub async fn update_async<Q, F, T, E>(
        &self,
        key: &Q,
        decide: impl FnOnce(Option<V>) -> F,
    ) -> Result<Updated<V>, E>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        F: Future<Output = Result<T, E>>,
        T: Into<WithOptions<Op<V>>>,
    {
        self.cache.update_and_publish(key, decide, Some(&*self.outlet)).await
    }
}

impl<K, V, S> Deref for LinkedCache<K, V, S> {
    type Target = Cache<K, V, S>;

    #[inline]
    fn deref(&self) -> &Cache<K, V, S> {
        &self.cache
    }
}

impl<'c, K: Eq + Clone, V: Clone, S> IntoIterator for &'c LinkedCache<K, V, S> {
    type Item = (K, V);
    type IntoIter = crate::Iter<'c, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K, V, S> std::panic::UnwindSafe for LinkedCache<K, V, S> {}
impl<K, V, S> std::panic::RefUnwindSafe for LinkedCache<K, V, S> {}

impl<K, V, S> Clone for LinkedCache<K, V, S> {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), outlet: Arc::clone(&self.outlet) }
    }
}

impl<K, V, S> fmt::Debug for LinkedCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LinkedCache").field(&self.cache).finish()
    }
}
