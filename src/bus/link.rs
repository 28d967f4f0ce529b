//! The settings with which a cache joins a bus.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::Codec;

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
    pub(super) evictions: bool,
    pub(super) expiries: bool,
    pub(super) writes: bool,
    pub(super) clears: bool,
    pub(super) from_any_handle: bool,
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
            from_any_handle: false,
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

    /// Publishes what is done through any handle to the cache, such as a plain `&Cache` or a clone of one, by the
    /// same rules as for the [`LinkedCache`](super::LinkedCache).
    ///
    /// ```
    /// use secondhand::Cache;
    /// use secondhand::bus::{Bus, Link, MemoryBroker};
    ///
    /// fn log_out(sessions: &Cache<String, u64>, token: &str) {
    ///     sessions.invalidate(token);
    /// }
    ///
    /// let (bus, link) = (Bus::new(MemoryBroker::new()), Link::new().publish_from_any_handle());
    /// let sessions = Cache::builder().name("sessions").build_on_with(&bus, link);
    /// log_out(&sessions, "7f3a");
    /// assert!(bus.flush(std::time::Duration::from_secs(60)));
    /// assert_eq!(bus.stats().published, 1);
    /// ```
    ///
    /// `Cache::invalidate` and `Cache::remove` only borrow their key. If the cache does not hold it, it is rebuilt from
    /// what its `Hash` writes, and checked for equality. That works for strings, integers, UUIDs, and types that derive
    /// `Hash` and `Deserialize` over those. With [`with_codec`](Self::with_codec) it works for keys that hash as their
    /// text does. For any other key, peers are told to clear, and
    /// [`UnsendableKey`](super::ProblemKind::UnsendableKey) is reported.
    pub fn publish_from_any_handle(self) -> Self {
        Self { from_any_handle: true, ..self }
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
            .field("from_any_handle", &self.from_any_handle)
            .finish_non_exhaustive()
    }
}
