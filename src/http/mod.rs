//! A tower layer that caches HTTP responses, as a shared cache in the sense of RFC 9111.
//!
//! ```
//! use std::time::Duration;
//! use axum::{Router, routing::get};
//! use secondhand::http::CacheLayer;
//!
//! let cache = CacheLayer::new(64 << 20, Duration::from_secs(10));
//! let app: Router = Router::new().route("/", get(|| async { "slow" })).layer(cache.clone());
//!
//! cache.purge(&"http://example.com/".parse().unwrap());
//! assert_eq!(cache.stats().hits, 0);
//! ```
//!
//! **The layer must know each request's full path,** or `/tenants/a/page` and `/tenants/b/page` will
//! share a response. It recovers the prefix that axum 0.8 strips in `nest` and `nest_service`. If
//! anything else strips a prefix, such as another version of axum or another router, put the layer
//! outside it, or give it a [`key`](CacheLayer::key) function that includes the prefix.
//!
//! The page `docs/http.md` says what is stored and who may be given it.

mod answer;
mod ask;
mod body;
mod config;
mod directives;
mod exchange;
mod fields;
mod head;
mod key;
mod nesting;
mod range;
mod service;
mod shared;
mod shelf;
mod stats;
mod striped;
mod tee;
mod traffic;
mod upstream;
mod vary;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ::http::request::Parts;
use ::http::{Request, Uri};

pub use body::CacheBody;
use config::Config;
pub use service::{CacheFuture, CacheService};
use shared::Shelf;
pub use stats::Stats;

use crate::expiry::{Clock, TimeSource};

const USUAL_MAX_BODY: u64 = 8 << 20;
const USUAL_MAX_WAIT: Duration = Duration::from_secs(5);

/// Caches a service's responses to `GET`. Its clones, and the services that it makes, share one cache.
///
/// Each setting starts a new, empty cache, so make them all before the layer is cloned or used.
#[derive(Clone)]
pub struct CacheLayer(Arc<Shelf>);

impl CacheLayer {
    /// Makes a cache of up to `max_bytes` of responses.
    ///
    /// A `200` that says nothing about its freshness lives for `default_ttl`, unless its request had
    /// cookies or credentials. Pass `None` or zero to keep only what the service says may be kept.
    #[must_use]
    pub fn new(max_bytes: u64, default_ttl: impl Into<Option<Duration>>) -> Self {
        Self(Arc::new(Shelf::new(Config {
            max_bytes,
            max_body: USUAL_MAX_BODY,
            max_wait: USUAL_MAX_WAIT,
            default_ttl: default_ttl.into().unwrap_or_default(),
            key: None,
            stores_set_cookie: false,
            uses_heuristics: false,
            stale_if_unreachable: Duration::ZERO,
            time: TimeSource::default(),
        })))
    }

    fn configure(self, change: impl FnOnce(&mut Config)) -> Self {
        let mut config = self.0.config.clone();
        change(&mut config);
        Self(Arc::new(Shelf::new(config)))
    }

    /// Sets the largest body that is stored. A larger one passes through. The default is 8 MiB.
    #[must_use]
    pub fn max_body_bytes(self, bytes: u64) -> Self {
        self.configure(|config| config.max_body = bytes)
    }

    /// Sets how long one client may hold up another: a request waits this long for the head of a
    /// response that it might share, before it calls the service itself. The default is 5 seconds.
    #[must_use]
    pub fn max_wait(self, wait: Duration) -> Self {
        self.configure(|config| config.max_wait = wait)
    }

    /// Takes each request's key from `key`, in place of its host, path and query. Requests with one
    /// key share responses, as far as `Vary` and the other rules allow.
    ///
    /// Inside a nested axum 0.8 router, the URI that `key` sees has the full path, prefix included.
    ///
    /// To find what an unsafe method invalidates, `key` is asked about a `GET` with the same headers
    /// and extensions. [`purge`](Self::purge) asks it about one that has only a URI.
    ///
    /// ```
    /// // Campaign parameters in the query change nothing on this site.
    /// let cache = secondhand::http::CacheLayer::new(1 << 20, None).key(|request| request.uri.path().to_owned());
    /// assert!(!cache.purge_key("/index.html"));
    /// ```
    #[must_use]
    pub fn key<K: Into<Vec<u8>>>(self, key: impl Fn(&Parts) -> K + Send + Sync + 'static) -> Self {
        self.configure(|config| config.key = Some(Arc::new(move |request| key(request).into())))
    }

    /// Stores responses that have `Set-Cookie` too. **The cookie is then sent to every client** that
    /// is given the response.
    #[must_use]
    pub fn store_set_cookie(self) -> Self {
        self.configure(|config| config.stores_set_cookie = true)
    }

    /// Gives a response that has `Last-Modified`, and no lifetime, a tenth of its age, up to a day,
    /// in place of the default. It applies to the statuses that RFC 9110 allows it for.
    #[must_use]
    pub fn heuristic_freshness(self) -> Self {
        self.configure(|config| config.uses_heuristics = true)
    }

    /// When the service returns an error rather than a response, serves what has been stale for up
    /// to `window`, unless the response forbids that.
    #[must_use]
    pub fn stale_if_unreachable(self, window: Duration) -> Self {
        self.configure(|config| config.stale_if_unreachable = window)
    }

    /// Reads the time from `clock`, in place of the system's.
    #[must_use]
    pub fn clock(self, clock: impl Clock) -> Self {
        self.configure(|config| config.time = TimeSource::Custom(Arc::new(clock)))
    }

    /// Removes every stored response for `uri`, which needs the host and the full path that clients
    /// ask for, and returns whether there was one. Responses that are on their way are not stored.
    pub fn purge(&self, uri: &Uri) -> bool {
        let (mut request, ()) = Request::new(()).into_parts();
        request.uri = uri.clone();
        self.0.purge(&key::of(&request, &self.0.config))
    }

    /// As [`purge`](Self::purge), for a key that the function given to [`key`](Self::key) returns.
    pub fn purge_key(&self, key: impl AsRef<[u8]>) -> bool {
        self.0.purge(key.as_ref())
    }

    /// Removes every stored response. Responses that are on their way are not stored.
    pub fn purge_all(&self) {
        self.0.purge_all();
    }

    /// What the cache has done, and what it holds.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.0.stats()
    }
}

impl<S> tower_layer::Layer<S> for CacheLayer {
    type Service = CacheService<S>;

    fn layer(&self, inner: S) -> CacheService<S> {
        CacheService { shelf: Arc::clone(&self.0), inner }
    }
}

impl fmt::Debug for CacheLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Config { max_bytes, default_ttl, .. } = &self.0.config;
        f.debug_struct("CacheLayer")
            .field("max_bytes", max_bytes)
            .field("default_ttl", default_ttl)
            .finish_non_exhaustive()
    }
}
