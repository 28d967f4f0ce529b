//! Changing a cache, and telling its peers on a bus. These are the rules for what is published.

use std::cell::OnceCell;
use std::hash::{BuildHasher, Hash, Hasher};

use equivalent::Equivalent;

use super::handle::Cache;
use super::publisher::{Publication, Publisher};
use crate::node::Pair;
use crate::options::{Op, Options};
use crate::outcome::{Computed, Inserted, RemovalCause};

/// A cache, with the publisher that is to hear of what is done to it.
pub(crate) struct Publishing<'c, K, V, S> {
    pub(crate) cache: &'c Cache<K, V, S>,
    pub(crate) publisher: &'c dyn Publisher<K>,
}

impl<K, V, S> Cache<K, V, S> {
    /// Present if the cache is on a bus, and publishes from any handle.
    #[inline]
    pub(crate) fn publishing(&self) -> Option<Publishing<'_, K, V, S>> {
        let publisher = self.handle.publisher.as_deref().filter(|_| cfg!(feature = "bus"))?;
        Some(Publishing { cache: self, publisher })
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Publishing<'_, K, V, S> {
    /// Removes the key's value if `take` makes something of it, and publishes the key unless `take` kept it.
    /// `owned` is the same key, if the caller can make one.
    #[inline(never)]
    pub(crate) fn remove<Q: Hash + Equivalent<K> + ?Sized, R>(
        &self,
        key: &Q,
        owned: Option<K>,
        mut take: impl FnMut(&K, &V) -> Option<R>,
    ) -> Option<R> {
        let publication = OnceCell::<Publication<'_>>::new();
        let prepare = |key: &K| _ = publication.get_or_init(|| self.publisher.prepare(key));
        owned.inspect(prepare);
        let mut is_kept = false;
        let taken = self.cache.store.remove(
            self.cache.hash(key),
            RemovalCause::Explicit,
            |stored| key.equivalent(stored).then(|| prepare(stored)).is_some(),
            |entry| {
                let taken = take(entry.key(), entry.value());
                is_kept = taken.is_none();
                taken
            },
        );
        if !is_kept {
            let hash = |mut hasher: &mut dyn Hasher| key.hash(&mut hasher);
            let of_borrowed =
                || self.publisher.prepare_borrowed(&hash, &|other| key.equivalent(other));
            publication.into_inner().unwrap_or_else(of_borrowed)();
        }
        taken
    }

    pub(crate) fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.cache.store.retain(|key, value| {
            let stays = keep(key, value);
            if !stays {
                self.publisher.prepare(key)();
            }
            stays
        });
    }

    pub(crate) fn invalidate_keys(&self, mut matches: impl FnMut(&K) -> bool) {
        self.cache
            .store
            .remove_keys(|key| matches(key).then(|| self.publisher.prepare(key)()).is_some());
    }

    pub(crate) fn clear(&self) {
        self.cache.store.clear(RemovalCause::Explicit);
        self.publisher.note_clear();
    }

    #[inline(never)]
    pub(crate) fn insert(&self, key: K, value: V, options: Options, overwrite: bool) -> Inserted {
        let publication = self.publisher.publishes_writes().then(|| self.publisher.prepare(&key));
        let inserted =
            self.cache.store.insert(self.cache.hash(&key), Pair { key, value }, options, overwrite);
        if let Some(publish) = publication.filter(|_| inserted != Inserted::Present) {
            publish();
        }
        inserted
    }

    #[inline(never)]
    pub(crate) fn compute(
        &self,
        key: K,
        options: Options,
        mut decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Computed {
        let (publish, mut is_published) = (self.publisher.prepare(&key), false);
        let computed = self.cache.store.compute(self.cache.hash(&key), key, options, |current| {
            let op = decide(current);
            is_published = self.publisher.publishes(&op);
            op
        });
        if is_published {
            publish();
        }
        computed
    }
}
