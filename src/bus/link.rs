//! The settings with which a cache joins a bus.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::Codec;

/// How one cache's keys travel, and what it publishes besides writes and removals. Pass it to
/// [`build_on_with`](crate::Builder::build_on_with).
///
/// The sender checks that each key decodes to an equal key. If one does not, the peers are told to clear, and
/// [`UnsendableKey`](super::ProblemKind::UnsendableKey) is reported.
///
/// ```
/// use secondhand::Cache;
/// use secondhand::bus::{Bus, Link, MemoryBroker};
///
/// let bus = Bus::new(MemoryBroker::new());
/// let prices = Cache::builder().name("prices").build_on_with(&bus, Link::new().publish_expiries());
/// prices.insert(7_u64, 499);
/// ```
#[must_use]
pub struct Link<K> {
    pub(super) codec: Arc<Codec<K>>,
    pub(super) evictions: bool,
    pub(super) expiries: bool,
}

impl<K: Serialize + DeserializeOwned + 'static> Link<K> {
    /// Keys travel as JSON, by serde.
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
        Self { codec: Arc::new(codec), evictions: false, expiries: false }
    }

    /// Keys travel as the text that `encode` makes and `decode` reads.
    ///
    /// ```
    /// # use secondhand::bus::Link;
    /// let link = Link::<std::net::IpAddr>::with_codec(ToString::to_string, str::parse);
    /// ```
    pub fn with_codec<E>(
        encode: impl Fn(&K) -> String + Send + Sync + 'static,
        decode: impl Fn(&str) -> Result<K, E> + Send + Sync + 'static,
    ) -> Self {
        Self::of(Codec::of_text(encode, move |text| decode(text).ok()))
    }

    /// Publishes each eviction. A key then stays only while every node that holds it has room for it.
    ///
    /// A full cache then sends a key for nearly every miss. A published eviction does not purge a shared tier.
    pub fn publish_evictions(self) -> Self {
        Self { evictions: true, ..self }
    }

    /// Publishes each expiry. A key then goes from all nodes when its oldest copy expires.
    ///
    /// A published expiry does not purge a shared tier.
    pub fn publish_expiries(self) -> Self {
        Self { expiries: true, ..self }
    }

    /// Publishes removals, evictions and expiries together.
    pub fn publish_all_removals(self) -> Self {
        self.publish_evictions().publish_expiries()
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
            .finish_non_exhaustive()
    }
}
