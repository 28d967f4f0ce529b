//! The settings of one layer.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use http::request::Parts;

use crate::Builder;
use crate::sys::time::TimeSource;

type KeyFunction = Arc<dyn Fn(&Parts) -> Vec<u8> + Send + Sync>;

#[derive(Clone)]
pub(super) struct Config {
    pub(super) max_bytes: u64,
    #[cfg(feature = "memory")]
    pub(super) memory: Option<crate::MemoryLimit>,
    pub(super) max_body_bytes: u64,
    pub(super) max_wait: Duration,
    pub(super) default_ttl: Duration,
    pub(super) key: Option<KeyFunction>,
    /// The fields that the user has named as credentials, beyond the usual ones.
    pub(super) credential_fields: Vec<HeaderName>,
    pub(super) sharing_rule: SharingRule,
    pub(super) stores_set_cookie: bool,
    pub(super) uses_heuristics: bool,
    pub(super) stale_if_unreachable: Duration,
    pub(super) ignores_reloads: bool,
    pub(super) time: TimeSource,
    pub(super) name: String,
    #[cfg(feature = "bus")]
    pub(super) bus: Option<crate::bus::Bus>,
    /// The layer's place on that bus.
    #[cfg(feature = "bus")]
    pub(super) fleet: Option<Arc<super::fleet::Fleet>>,
}

impl Config {
    /// The largest body that can be stored.
    pub(super) fn max_body(&self) -> u64 {
        self.max_body_bytes.min(self.max_bytes)
    }

    /// How long to go on with work that no client is waiting for, while it gets no further.
    pub(super) fn background_patience(&self) -> Duration {
        self.max_wait.saturating_mul(12)
    }

    /// Has a cache read the layer's clock.
    pub(super) fn with_clock<K, V, S>(&self, builder: Builder<K, V, S>) -> Builder<K, V, S> {
        match &self.time {
            TimeSource::Custom(clock) => builder.clock(Arc::clone(clock)),
            _ => builder,
        }
    }
}

/// What lets a request with credentials store or reuse a response.
#[derive(Clone, Copy, Default)]
pub(super) enum SharingRule {
    /// The response says `public` or `s-maxage`, or its `Vary` names every credential.
    #[default]
    Declared,
    /// Only `Authorization` restricts sharing, and `must-revalidate` lifts that too (RFC 9111, 3.5).
    Rfc9111,
}
