//! Putting a cache on a bus.

use std::cell::Cell;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::Location;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::Bus;
use super::codec::Codec;
use super::linked::{LinkedCache, Outlet};
use super::queue::Sender;
use super::registry::{Member, Target};
use crate::cache::{Builder, WeakCache};
use crate::callback::contain;
use crate::outcome::RemovalCause;

/// How one cache's keys travel, and what it publishes besides explicit removals.
///
/// ```
/// use secondhand::Cache;
/// use secondhand::bus::{Bus, Link, MemoryBroker};
///
/// let bus = Bus::new(MemoryBroker::new());
/// let prices = Cache::builder().name("prices").build_on_with(&bus, Link::new().publish_writes());
/// prices.insert(7_u64, 499);
/// ```
#[must_use]
pub struct Link<K> {
    pub(super) codec: Arc<Codec<K>>,
    evictions: bool,
    expiries: bool,
    pub(super) writes: bool,
    pub(super) clears: bool,
}

impl<K: Serialize + DeserializeOwned + 'static> Link<K> {
    /// Keys travel as JSON, by serde. Each must decode to a key that is equal to it.
    pub fn new() -> Self {
        Self::of(Codec::json())
    }
}

impl<K: Serialize + DeserializeOwned + 'static> Default for Link<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K> Link<K> {
    fn of(codec: Codec<K>) -> Self {
        Self {
            codec: Arc::new(codec),
            evictions: false,
            expiries: false,
            writes: false,
            clears: false,
        }
    }

    /// Keys travel as the text that `encode` makes and `decode` reads.
    ///
    /// ```
    /// # use secondhand::bus::Link;
    /// let link = Link::<std::net::IpAddr>::with_codec(ToString::to_string, str::parse);
    /// ```
    pub fn with_codec<E: fmt::Display>(
        encode: impl Fn(&K) -> String + Send + Sync + 'static,
        decode: impl Fn(&str) -> Result<K, E> + Send + Sync + 'static,
    ) -> Self {
        Self::of(Codec::of_text(encode, move |text| {
            decode(text).map_err(|error| error.to_string())
        }))
    }

    /// Publishes each eviction. A key then stays only while every node that holds it has room for it.
    pub fn publish_evictions(self) -> Self {
        Self { evictions: true, ..self }
    }

    /// Publishes each expiry. A key then goes from all nodes when its oldest copy expires.
    pub fn publish_expiries(self) -> Self {
        Self { expiries: true, ..self }
    }

    /// Publishes removals, evictions and expiries together.
    pub fn publish_all_removals(self) -> Self {
        self.publish_evictions().publish_expiries()
    }

    /// Publishes the key of each write, so that peers drop their older value. Loads and refreshes are
    /// not writes. Fill such a cache by loading, or nodes will keep dropping each other's copies.
    pub fn publish_writes(self) -> Self {
        Self { writes: true, ..self }
    }

    /// Publishes `clear`. Every node then goes cold at once.
    pub fn publish_clears(self) -> Self {
        Self { clears: true, ..self }
    }
}

impl<K> Clone for Link<K> {
    fn clone(&self) -> Self {
        Self { codec: Arc::clone(&self.codec), ..*self }
    }
}

impl<K> fmt::Debug for Link<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link")
            .field("evictions", &self.evictions)
            .field("expiries", &self.expiries)
            .field("writes", &self.writes)
            .field("clears", &self.clears)
            .finish_non_exhaustive()
    }
}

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
        let cache = builder.build_holding(Some(Box::new(Membership {
            bus: bus.clone(),
            sender: Arc::clone(&sender),
        })));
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
        if !self.bus.is_inherited() {
            self.bus.hub().registry.leave(&self.sender);
        }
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
    let outcome = contain(work);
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
        applying(|| self.cache.upgrade().map(|cache| cache.clear_for(RemovalCause::Remote)));
    }
}
