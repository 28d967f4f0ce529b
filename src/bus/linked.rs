//! A cache's handle that publishes what is done through it.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::sync::Arc;

use equivalent::Equivalent;

use super::codec::WireKey;
use super::problem::{Problem, ProblemKind};
use super::queue::Sender;
use super::{Bus, Link};
use crate::runtime::block_on;
use crate::{Cache, Computed, Inserted, Op, Options, RandomState, Updated, WithOptions};

/// One cache's way onto the bus.
pub(super) struct Outlet<K> {
    pub(super) bus: Bus,
    pub(super) sender: Arc<Sender>,
    pub(super) link: Link<K>,
}

impl<K> Outlet<K> {
    pub(super) fn publish(&self, key: &K) {
        self.send(self.link.codec.encode(key));
    }

    fn publishes<V>(&self, op: &Op<V>) -> bool {
        match op {
            Op::Keep => false,
            Op::Insert(_) => self.link.writes,
            Op::Remove => true,
        }
    }

    fn send(&self, key: Result<WireKey, String>) {
        if self.bus.is_inherited() {
            return;
        }
        let (hub, name) = (self.bus.hub(), &self.sender.cache);
        let (kind, why) = match key.map(|key| hub.queue.push(&self.sender, Some(key))) {
            Ok(true) => return,
            Ok(false) => (ProblemKind::Overflow, "the queue is full".to_owned()),
            Err(why) => {
                self.publish_clear();
                (ProblemKind::UnsendableKey, why)
            }
        };
        hub.monitor
            .report(Problem::new(kind, &format!("the cache {name:?} cannot publish a key: {why}")));
    }

    pub(super) fn publish_clear(&self) {
        if !self.bus.is_inherited() {
            self.bus.hub().queue.push(&self.sender, None);
        }
    }
}

/// A [`Cache`] on a [`Bus`], from [`build_on`](crate::Builder::build_on). Clones share it.
///
/// It derefs to the cache, so reads and loads are the cache's own. The methods here publish, by way
/// of a queue whose lock they hold briefly. **What is done through a plain `&Cache` stays local**, as
/// in `Cache::invalidate(&linked, key)`.
pub struct LinkedCache<K, V, S = RandomState> {
    pub(super) cache: Cache<K, V, S>,
    pub(super) outlet: Arc<Outlet<K>>,
}

impl<K: Hash + Eq, V, S: BuildHasher> LinkedCache<K, V, S> {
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
        let was_held = self.cache.invalidate(key);
        self.outlet.publish(&key.to_owned().into());
        was_held
    }

    /// As [`Cache::remove_if`], and publishes the key unless `condition` kept the value here.
    pub fn remove_if<Q>(&self, key: &Q, mut condition: impl FnMut(&K, &V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned: Into<K>> + ?Sized,
        V: Clone,
    {
        let mut goes = true;
        let removed = self.cache.remove_if(key, |key, value| {
            goes = condition(key, value);
            goes
        });
        if goes {
            self.outlet.publish(&key.to_owned().into());
        }
        removed
    }

    /// As [`Cache::retain`], and publishes each key that `keep` turns down. Keys that only peers hold
    /// are not looked at.
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.cache.retain(|key, value| {
            let stays = keep(key, value);
            if !stays {
                self.outlet.publish(key);
            }
            stays
        });
    }

    /// As [`Cache::invalidate_keys`], and publishes each key that `matches`. Keys that only peers hold are not
    /// looked at.
    pub fn invalidate_keys(&self, mut matches: impl FnMut(&K) -> bool) {
        self.cache.invalidate_keys(|key| matches(key).then(|| self.outlet.publish(key)).is_some());
    }

    /// As [`Cache::clear`]. It is published only with [`Link::publish_clears`].
    pub fn clear(&self) {
        self.cache.clear();
        if self.outlet.link.clears {
            self.outlet.publish_clear();
        }
    }

    /// As [`Cache::insert`]. The key is published only with [`Link::publish_writes`].
    pub fn insert(&self, key: K, value: V) -> Inserted {
        self.write(key, |key| self.cache.insert(key, value))
    }

    /// As [`Cache::insert_with`]. The key is published only with [`Link::publish_writes`].
    pub fn insert_with(&self, key: K, value: V, options: Options) -> Inserted {
        self.write(key, |key| self.cache.insert_with(key, value, options))
    }

    /// As [`Cache::insert_if_absent`]. The key is published only if it was absent, and with
    /// [`Link::publish_writes`].
    pub fn insert_if_absent(&self, key: K, value: V) -> Inserted {
        self.write(key, |key| self.cache.insert_if_absent(key, value))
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
        mut decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Computed {
        let (encoded, mut is_news) = (self.outlet.link.codec.encode(&key), false);
        let computed = self.cache.compute_with(key, options, |current| {
            let op = decide(current);
            is_news = self.outlet.publishes(&op);
            op
        });
        if is_news {
            self.outlet.send(encoded);
        }
        computed
    }

    fn write(&self, key: K, write: impl FnOnce(K) -> Inserted) -> Inserted {
        let encoded = self.outlet.link.writes.then(|| self.outlet.link.codec.encode(&key));
        let inserted = write(key);
        if let Some(encoded) = encoded.filter(|_| inserted != Inserted::Present) {
            self.outlet.send(encoded);
        }
        inserted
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
        let (mut is_news, outlet) = (false, &self.outlet);
        let noted = &mut is_news;
        let decide = move |value| async move {
            let decision: WithOptions<Op<V>> = decide(value).await?.into();
            *noted = outlet.publishes(&decision.0);
            Ok(decision)
        };
        let updated = self.cache.update_async(key, decide).await;
        if is_news {
            outlet.publish(&key.to_owned().into());
        }
        updated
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
