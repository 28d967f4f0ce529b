//! The engine itself: reading, writing and invalidating.

use std::hash::{BuildHasher, Hash, RandomState};
use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};

use secondhand::{Equivalent, Op, Options, Ref};

use super::config::Weigher;
use super::expiry::{OwnExpiry, Stored};
use super::iter::Iter;
use super::key::{Key, Query};
use super::notifier::{self, Notifier};
use super::weight;
use crate::error::PredicateError;
use crate::notification::RemovalCause;
use crate::policy::Policy;

pub(crate) struct Engine<K, V, S> {
    pub(super) cache: secondhand::Cache<Key<K>, Stored<V>, S>,
    pub(super) rules: Arc<Rules<K, V>>,
}

pub(super) struct Rules<K, V> {
    pub(super) policy: Policy,
    pub(super) weigher: Option<Weigher<K, V>>,
    pub(super) expiry: Option<OwnExpiry<K, V>>,
    pub(super) notifier: Option<Arc<Notifier<K, V>>>,
    pub(super) supports_predicates: bool,
    /// It stores nothing, and only lets the callers of `or_insert_with_if` share one `init`.
    pub(super) replacements: OnceLock<secondhand::Cache<Key<K>, V, RandomState>>,
}

impl<K, V, S> Clone for Engine<K, V, S> {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), rules: Arc::clone(&self.rules) }
    }
}

impl<K, V, S> Engine<K, V, S> {
    pub(crate) fn name(&self) -> Option<&str> {
        self.cache.name()
    }

    pub(crate) fn policy(&self) -> Policy {
        self.rules.policy.clone()
    }

    pub(crate) fn entry_count(&self) -> u64 {
        self.cache.len() as u64
    }

    pub(crate) fn weighted_size(&self) -> u64 {
        let total = self.cache.weight();
        if self.rules.weigher.is_some() { weight::unscale(total) } else { total }
    }
}

impl<K, V, S> Engine<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    pub(crate) fn contains_key<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> bool {
        self.cache.contains_key(&Query(key))
    }

    pub(crate) fn iter(&self) -> Iter<'_, K, V> {
        Iter(self.cache.iter())
    }

    /// Whether a read should first call [`Engine::deliver_for_read`].
    #[inline(always)]
    pub(crate) fn has_backlog(&self) -> bool {
        self.rules.notifier.as_ref().is_some_and(|notifier| notifier.has_backlog())
    }

    pub(crate) async fn deliver_for_read(&self) {
        if let Some(notifier) = &self.rules.notifier {
            notifier.deliver_for_read().await;
        }
    }

    #[inline(always)]
    pub(crate) fn get<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        match self.rules.expiry {
            None => self.cache.get(&Query(key)).map(|stored| stored.value),
            Some(_) => self.get_ref(key).map(|stored| stored.value.clone()),
        }
    }

    /// Reads a key's entry, and tells the [`Expiry`](crate::Expiry) if there is one.
    #[inline(never)]
    pub(super) fn get_ref<Q>(&self, key: &Q) -> Option<Ref<'_, Key<K>, Stored<V>>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.cache.get_ref(&Query(key)).inspect(|entry| self.note_read(entry))
    }

    pub(super) fn note_read(&self, entry: &Ref<'_, Key<K>, Stored<V>>) {
        let Rules { policy, expiry, .. } = &*self.rules;
        if let (Some(expiry), Some(times)) = (expiry, &entry.times)
            && expiry.on_read(policy, &entry.key().0, &entry.value, times)
        {
            Ref::set_ttl(entry, times.time_to_live(policy, times.age()));
        }
    }

    /// Runs a write, and delivers the notices that it causes.
    #[inline]
    pub(super) async fn notifying<F: Future>(&self, write: Pin<&mut F>) -> F::Output {
        match &self.rules.notifier {
            Some(notifier) => notifier.around(write).await,
            None => write.await,
        }
    }

    pub(crate) async fn insert(&self, key: K, value: V) {
        self.notifying(pin!(async { self.put(Key(Arc::new(key)), value) })).await;
    }

    pub(super) fn put(&self, key: Key<K>, value: V) {
        let (options, too_heavy) = self.weigh(&key, &value);
        if self.rules.expiry.is_none() {
            self.cache.insert_with(key, Stored { value, times: None }, options);
        } else {
            let replace =
                |old: Option<&Stored<V>>| Op::Insert(self.stamp(&key, value.clone(), old));
            self.cache.compute_with(key.clone(), options.renew_ttl(), replace);
        }
        self.report(too_heavy);
    }

    /// Gives a value the times that the [`Expiry`](crate::Expiry) wants, as the successor of `old`.
    #[inline]
    pub(super) fn stamp(&self, key: &Key<K>, value: V, old: Option<&Stored<V>>) -> Stored<V> {
        let (Rules { policy, expiry, .. }, old) =
            (&*self.rules, old.and_then(|old| old.times.as_deref()));
        let times = expiry.as_ref().map(|expiry| expiry.on_write(policy, &key.0, &value, old));
        Stored { value, times }
    }

    /// The options to store a value with. If it outweighs the cache, this also returns a copy to
    /// [report](Self::report), since secondhand refuses such a value in silence, where moka stores and then evicts
    /// it.
    #[inline]
    pub(super) fn weigh(&self, key: &Key<K>, value: &V) -> (Options, Option<(Arc<K>, V)>) {
        let Rules { policy, weigher, notifier, .. } = &*self.rules;
        let Some(weight) = weigher.as_ref().map(|weigh| weigh(&key.0, value)) else {
            return (Options::new(), None);
        };

        let is_too_heavy = policy.max_capacity.is_some_and(|most| u64::from(weight) > most);
        let too_heavy =
            (is_too_heavy && notifier.is_some()).then(|| (Arc::clone(&key.0), value.clone()));
        (Options::new().weight(weight::scale_weight(weight)), too_heavy)
    }

    #[inline]
    pub(super) fn report(&self, too_heavy: Option<(Arc<K>, V)>) {
        if let (Some((key, value)), Some(notifier)) = (too_heavy, &self.rules.notifier) {
            notifier.notify(&key, &value, RemovalCause::Size);
        }
    }

    pub(crate) async fn invalidate<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) {
        self.notifying(pin!(async { self.cache.invalidate(&Query(key)) })).await;
    }

    pub(crate) async fn remove<Q: Hash + Equivalent<K> + ?Sized>(&self, key: &Q) -> Option<V> {
        self.notifying(pin!(async { Some(self.cache.remove(&Query(key))?.value) })).await
    }

    pub(crate) fn invalidate_all(&self) {
        notifier::deferring(|| self.cache.clear());
    }

    /// Returns the predicate's ID. Keys that have no value are left alone, so their loads go on.
    pub(crate) fn invalidate_entries_if(
        &self,
        predicate: impl Fn(&K, &V) -> bool,
    ) -> Result<String, PredicateError> {
        if !self.rules.supports_predicates {
            return Err(PredicateError::InvalidationClosuresDisabled);
        }
        notifier::deferring(|| {
            for key in self.cache.keys() {
                self.cache.remove_if(&key, |key, stored| predicate(&key.0, &stored.value));
            }
        });
        Ok(random_uuid())
    }

    pub(crate) async fn run_pending_tasks(&self) {
        // The listener is kept out of the sweep, which others wait for.
        notifier::deferring(|| self.cache.run_pending_tasks());
        if let Some(notifier) = &self.rules.notifier {
            notifier.deliver_all().await;
        }
    }
}

/// A UUID of version 4.
fn random_uuid() -> String {
    let [a, b, c, d, e] =
        [32, 16, 12, 14, 48].map(|bits| RandomState::new().hash_one(()) >> (64 - bits));
    format!("{a:08x}-{b:04x}-4{c:03x}-{:04x}-{e:012x}", 0x8000 | d)
}
