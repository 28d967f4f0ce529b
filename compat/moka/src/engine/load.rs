//! Getting a key's value, or making one if it has none.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use secondhand::Op;

use super::cache::Engine;
use super::key::{GivenKey, Key};
use crate::entry::Entry;

/// The error by which a load that found nothing is shared with those who wait for it.
struct NoValue;

/// The methods named `load` are for a caller that has just missed the key. Callers of one key share one `init`.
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

    pub(crate) async fn try_load<E: Send + Sync + 'static>(
        &self,
        key: impl GivenKey<K>,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<Entry<K, V>, Arc<E>> {
        self.notifying(self.load_once(Key(key.into_shared()), init)).await
    }

    pub(crate) async fn load(
        &self,
        key: impl GivenKey<K>,
        init: impl Future<Output = V>,
    ) -> Entry<K, V> {
        let loaded = self.try_load(key, async { Ok::<_, Infallible>(init.await) }).await;
        loaded.unwrap_or_else(|never| match *never {})
    }

    pub(crate) async fn optionally_load(
        &self,
        key: impl GivenKey<K>,
        init: impl Future<Output = Option<V>>,
    ) -> Option<Entry<K, V>> {
        self.try_load(key, async { init.await.ok_or(NoValue) }).await.ok()
    }

    async fn load_once<E: Send + Sync + 'static>(
        &self,
        key: Key<K>,
        init: impl Future<Output = Result<V, E>>,
    ) -> Result<Entry<K, V>, Arc<E>> {
        let (mut is_fresh, mut too_heavy) = (false, None);
        let load = async {
            let (value, options);
            value = init.await?;
            (is_fresh, (options, too_heavy)) = (true, self.weigh(&key, &value));
            Ok((self.stamp(&key, value, None), options))
        };
        let value = self.cache.get_or_load_async(&key, load).await?.value;
        self.report(too_heavy);
        Ok(if is_fresh { Entry::fresh(key.0, value) } else { Entry::existing(key.0, value) })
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
        self.notifying(insert).await
    }
}
