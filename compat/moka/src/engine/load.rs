//! Getting a key's value, or making one if it has none.

use std::convert::{Infallible, identity};
use std::hash::{BuildHasher, Hash, RandomState};
use std::pin::{Pin, pin};
use std::sync::Arc;

use secondhand::Op;

use super::cache::Engine;
use super::key::{GivenKey, Key, Query};
use crate::entry::Entry;

/// The error by which a load that found nothing is shared with those who wait for it.
struct NoValue;

type Loaded<K, V, E> = Result<Entry<K, V>, Arc<E>>;

/// The methods named `load` are for a caller that has just missed the key. Callers of one key share one `init`.
/// Each takes its `init` by reference, since every `async` layer that owned it would double the size of the future.
impl<K, V, S> Engine<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    pub(crate) fn get_entry(&self, key: &impl GivenKey<K>) -> Option<Entry<K, V>> {
        let stored = self.get_ref(key.borrow())?;
        Some(Entry::existing(Arc::clone(&stored.key().0), stored.value.clone()))
    }

    pub(crate) fn try_load<E: Send + Sync + 'static>(
        &self,
        key: impl GivenKey<K>,
        init: Pin<&mut impl Future<Output = Result<V, E>>>,
    ) -> impl Future<Output = Loaded<K, V, E>> {
        self.load_once(Key(key.into_shared()), init, identity, identity)
    }

    pub(crate) fn load(
        &self,
        key: impl GivenKey<K>,
        init: Pin<&mut impl Future<Output = V>>,
    ) -> impl Future<Output = Entry<K, V>> {
        self.load_once(Key(key.into_shared()), init, Ok, never_fails)
    }

    pub(crate) fn optionally_load(
        &self,
        key: impl GivenKey<K>,
        init: Pin<&mut impl Future<Output = Option<V>>>,
    ) -> impl Future<Output = Option<Entry<K, V>>> {
        self.load_once(Key(key.into_shared()), init, |value| value.ok_or(NoValue), Result::ok)
    }

    /// `to_result` and `from_result` translate between the caller's kind of `init` and one that may fail.
    async fn load_once<F: Future, E: Send + Sync + 'static, R>(
        &self,
        key: Key<K>,
        init: Pin<&mut F>,
        to_result: fn(F::Output) -> Result<V, E>,
        from_result: fn(Loaded<K, V, E>) -> R,
    ) -> R {
        let mut is_fresh = false;
        let mut too_heavy = None;
        let load = async {
            let (value, options);
            value = to_result(init.await)?;
            (is_fresh, (options, too_heavy)) = (true, self.weigh(&key, &value));
            Ok((self.stamp(&key, value, None), options))
        };
        let loaded = self.notifying(pin!(self.cache.get_or_load_async(&key, load))).await;
        if too_heavy.is_some() {
            self.notifying(pin!(async { self.report(too_heavy) })).await;
        }
        let entry = if is_fresh { Entry::fresh } else { Entry::existing };
        from_result(loaded.map(|stored| entry(key.0, stored.value)))
    }

    /// As [`Engine::load`], and also replaces a value that `should_replace` picks. That stays readable meanwhile.
    pub(crate) async fn load_or_replace(
        &self,
        key: impl GivenKey<K>,
        init: Pin<&mut impl Future<Output = V>>,
        mut should_replace: impl FnMut(&V) -> bool,
    ) -> Entry<K, V> {
        let seen = self.cache.get_ref(&Query(key.borrow()));
        if let Some(kept) = seen.as_ref().filter(|seen| !should_replace(&seen.value)) {
            self.note_read(kept);
            return Entry::existing(Arc::clone(&kept.key().0), kept.value.clone());
        }
        let key = Key(key.into_shared());
        let mut is_fresh = false;
        let replace = Box::pin(async {
            let Some(current) = self.cache.get_ref(&key) else {
                let entry = self.load_once(key.clone(), init, Ok, never_fails).await;
                is_fresh = entry.is_fresh();
                return entry.into_value();
            };
            let is_rejected =
                seen.as_ref().is_some_and(|seen| std::ptr::eq(seen.value(), current.value()));
            if !is_rejected && !should_replace(&current.value) {
                return current.value.clone();
            }
            let value = init.await;
            self.put(key.clone(), value.clone());
            is_fresh = true;
            value
        });
        let new_group =
            || secondhand::Cache::builder().max_capacity(0).hasher(RandomState::new()).build();
        let group = self.rules.replacements.get_or_init(new_group);
        let value = self.notifying(pin!(group.get_or_insert_with_async(&key, replace))).await;
        if is_fresh { Entry::fresh(key.0, value) } else { Entry::existing(key.0, value) }
    }

    /// Stores a value unless the key has one by now. It waits for no load.
    pub(crate) async fn insert_if_absent(&self, key: impl GivenKey<K>, value: V) -> Entry<K, V> {
        let key = Key(key.into_shared());
        let insert = async move {
            let ((options, too_heavy), mut existing) = (self.weigh(&key, &value), None);
            self.cache.compute_with(key.clone(), options, |old| {
                existing = old.map(|old| old.value.clone());
                if old.is_some() {
                    Op::Keep
                } else {
                    Op::Insert(self.stamp(&key, value.clone(), None))
                }
            });
            if let Some(existing) = existing {
                return Entry::existing(key.0, existing);
            }
            self.report(too_heavy);
            Entry::fresh(key.0, value)
        };
        self.notifying(pin!(insert)).await
    }
}

fn never_fails<T>(result: Result<T, Arc<Infallible>>) -> T {
    result.unwrap_or_else(|never| match *never {})
}
