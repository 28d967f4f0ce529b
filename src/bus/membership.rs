//! Putting a cache on a bus.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash};
use std::panic::Location;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::Bus;
use super::codec::Codec;
use super::link::Link;
use super::linked::LinkedCache;
use super::outlet::Outlet;
use super::queue::Sender;
use super::registry::{Member, Target};
use crate::cache::{Builder, WeakCache};
use crate::callback::catch_panic;
use crate::outcome::RemovalCause;

impl<K, V, S> Builder<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Builds a cache whose explicit removals reach every cache with its [`name`](Self::name) on the
    /// bus's broker. Needs the feature `bus`.
    ///
    /// A cache with no name is named after the file, line and column of this call. **That shifts
    /// between builds**, so name any cache that must stay in step through a deployment.
    ///
    /// The bus clears its caches when it first subscribes. Fill this one, or restore a snapshot, after
    /// [`Bus::wait_until_connected`].
    #[must_use]
    #[track_caller]
    pub fn build_on(self, bus: &Bus) -> LinkedCache<K, V, S>
    where
        K: Serialize + DeserializeOwned,
    {
        self.build_on_with(bus, Link::new())
    }

    /// As [`build_on`](Self::build_on), with a codec of the user's or more that is published.
    #[must_use]
    #[track_caller]
    pub fn build_on_with(self, bus: &Bus, link: Link<K>) -> LinkedCache<K, V, S> {
        let site = Location::caller();
        let name = self.given_name().map_or_else(|| site.to_string(), str::to_owned);
        let (codec, Link { evictions, expiries, .. }) = (Arc::clone(&link.codec), &link);
        let (evictions, expiries) = (*evictions, *expiries);
        let sender = Arc::new(Sender::new(name.clone()));
        let outlet = Arc::new(Outlet { bus: bus.clone(), sender: Arc::clone(&sender), link });

        let mut builder = self.name(name);
        if evictions || expiries {
            let outlet = Arc::clone(&outlet);
            builder = builder.also_on_removal(move |key, _, cause| match cause {
                RemovalCause::Evicted if evictions => outlet.publish(key),
                RemovalCause::Expired if expiries && !IS_APPLYING.get() => outlet.publish(key),
                _ => {}
            });
        }
        let membership = Membership { bus: bus.clone(), sender: Arc::clone(&sender) };
        let publisher = outlet.link.from_any_handle.then(|| Arc::clone(&outlet) as _);
        let cache = builder.build_linked(Some(Box::new(membership)), publisher);
        bus.hub()
            .registry
            .join(Member::new(sender, Box::new(Inlet { cache: cache.downgrade(), codec })));
        LinkedCache { cache, outlet }
    }
}

/// The cache holds this, and so stays on the bus until its last handle of any kind is dropped.
struct Membership {
    bus: Bus,
    sender: Arc<Sender>,
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.bus.leave(&self.sender);
    }
}

thread_local! {
    /// Whether this thread is applying a peer's invalidation. An entry that it finds past its
    /// deadline leaves as expired, and must not be published for that.
    static IS_APPLYING: Cell<bool> = const { Cell::new(false) };
}

struct Inlet<K, V, S> {
    cache: WeakCache<K, V, S>,
    codec: Arc<Codec<K>>,
}

fn applying<T>(work: impl FnOnce() -> T) -> Option<T> {
    IS_APPLYING.set(true);
    let outcome = catch_panic(work);
    IS_APPLYING.set(false);
    outcome
}

impl<K, V, S> Target for Inlet<K, V, S>
where
    K: Hash + Eq + Send + Sync,
    V: Send + Sync,
    S: BuildHasher + Send + Sync,
{
    fn invalidate(&self, keys: &[&RawValue]) -> Result<(), String> {
        let Some(cache) = self.cache.upgrade() else { return Ok(()) };
        let invalidate = |key: &&RawValue| {
            self.codec.decode(key).map(|key| _ = cache.invalidate_for(&key, RemovalCause::Remote))
        };
        applying(|| keys.iter().try_for_each(invalidate))
            .unwrap_or_else(|| Err("its `Hash` or `Eq` panicked".to_owned()))
    }

    fn clear(&self) {
        applying(|| self.cache.upgrade().map(|cache| cache.store.clear(RemovalCause::Remote)));
    }
}
