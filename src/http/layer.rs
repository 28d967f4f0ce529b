//! The layer: its settings, and purging by hand.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::header::{HOST, HeaderValue};
use http::request::Parts;
use http::{HeaderName, Request, Uri};

use super::config::{Config, SharingRule};
#[cfg(feature = "bus")]
use super::fleet::Fleet;
use super::service::CacheService;
use super::spelling::{Host, Target};
use super::state::State;
use super::stats::Stats;
use super::storage::{Purge, Sites};
use crate::sys::time::{Clock, TimeSource};

const USUAL_MAX_BODY: u64 = 8 << 20;
const USUAL_MAX_WAIT: Duration = Duration::from_secs(5);

/// Caches a service's responses to `GET`. Its clones, and the services that it makes, share one cache.
///
/// A clone that is given a further setting keeps its responses apart, in `max_bytes` of its own, so that its rules
/// never decide what another clone serves. Purges and [`stats`](Self::stats) through any clone still cover them all.
#[derive(Clone)]
pub struct CacheLayer(Arc<State>);

impl CacheLayer {
    /// Makes a cache of up to `max_bytes` of responses. With those that are arriving or still being sent, their
    /// bodies take at most twice that. Beyond it, responses pass through and are not stored.
    ///
    /// A `200` that says nothing about its freshness lives for `default_ttl`, unless its request had
    /// credentials. **Pass `None` unless every such page is the same for all visitors.** The layer then
    /// keeps only what the service says may be kept.
    #[must_use]
    pub fn new(max_bytes: u64, default_ttl: impl Into<Option<Duration>>) -> Self {
        let config = Config {
            max_bytes,
            #[cfg(feature = "memory")]
            memory: None,
            max_body_bytes: USUAL_MAX_BODY,
            max_wait: USUAL_MAX_WAIT,
            default_ttl: default_ttl.into().unwrap_or_default(),
            key: None,
            credential_fields: Vec::new(),
            sharing_rule: SharingRule::default(),
            stores_set_cookie: false,
            uses_heuristics: false,
            stale_if_unreachable: Duration::ZERO,
            ignores_reloads: false,
            time: TimeSource::default(),
            name: "http".to_owned(),
            #[cfg(feature = "bus")]
            bus: None,
            #[cfg(feature = "bus")]
            fleet: None,
        };
        Self(State::new(config, Arc::default()))
    }

    /// Keeps its responses within a share of a [`MemoryBudget`](crate::MemoryBudget), which is never more than `max_bytes`. Needs
    /// the feature `memory`.
    ///
    /// Bodies that are arriving or still being sent may take as much again as the share, or the size of the largest body if
    /// that is more.
    ///
    /// ```
    /// let memory = secondhand::MemoryBudget::new(256 << 20);
    /// let layer = secondhand::http::CacheLayer::new(u64::MAX, None).memory_budget(&memory);
    /// ```
    #[cfg(feature = "memory")]
    #[must_use]
    pub fn memory_budget(self, share: impl Into<crate::MemoryLimit>) -> Self {
        self.configure(|config| config.memory = Some(share.into()))
    }

    fn configure(self, change: impl FnOnce(&mut Config)) -> Self {
        let mut config = self.0.config.clone();
        change(&mut config);
        Self(State::new(config, Arc::clone(&self.0.family)))
    }

    /// Changes the name or the bus, and joins the bus under that name.
    fn configure_fleet(self, change: impl FnOnce(&mut Config)) -> Self {
        #[cfg(feature = "bus")]
        let family = Arc::clone(&self.0.family);
        self.configure(|config| {
            change(config);
            #[cfg(feature = "bus")]
            if let Some(bus) = &config.bus {
                let purge_locally = move |purge: &Purge| _ = family.purge_locally(purge);
                config.fleet = Some(Arc::new(Fleet::join(bus, &config.name, purge_locally)));
            }
        })
    }

    /// Sets the largest body that is stored. A larger one passes through. The default is 8 MiB.
    #[must_use]
    pub fn max_body_bytes(self, bytes: u64) -> Self {
        self.configure(|config| config.max_body_bytes = bytes)
    }

    /// Sets how long one client may hold up another. When a call that others are waiting for has got no further for this
    /// long, one of them makes a second call, and the rest take whichever response comes first. Each further call comes
    /// after four times as long. The default is 5 seconds.
    #[must_use]
    pub fn max_wait(self, wait: Duration) -> Self {
        self.configure(|config| config.max_wait = wait)
    }

    /// Takes each request's key from `key`, in place of its host, path and query. Requests with one key share
    /// responses, as far as `Vary` and the other rules allow, so include the host if you serve more than one. Schemes,
    /// and the sites that a proxy names in fields such as `X-Forwarded-Host`, are kept apart whatever the key.
    ///
    /// Inside a nested axum 0.8 router, the URI that `key` sees has the full path, prefix included.
    ///
    /// To find what an unsafe method invalidates, `key` is asked about a `GET` with the same headers
    /// and extensions. [`purge`](Self::purge) asks it about one that has only a URI and its `Host`.
    ///
    /// ```
    /// // Campaign parameters in the query change nothing on this server's only site.
    /// let cache = secondhand::http::CacheLayer::new(1 << 20, None).key(|request| request.uri.path().to_owned());
    /// assert!(!cache.purge_key("/index.html"));
    /// ```
    #[must_use]
    pub fn key<K: Into<Vec<u8>>>(self, key: impl Fn(&Parts) -> K + Send + Sync + 'static) -> Self {
        self.configure(|config| config.key = Some(Arc::new(move |request| key(request).into())))
    }

    /// Treats the request field `name` as a credential. A request that has it then stores or reuses a response only if
    /// that says `public` or `s-maxage`, or names the field in its `Vary`.
    ///
    /// The layer already knows `Cookie`, `Authorization`, values that are
    /// [marked as sensitive](http::HeaderValue::set_sensitive), and names with a word such as `key`, `token`, `session`
    /// or `user`.
    ///
    /// ```
    /// use http::HeaderName;
    ///
    /// let badge = HeaderName::from_static("x-badge");
    /// let cache = secondhand::http::CacheLayer::new(1 << 20, None).credential_field(badge);
    /// ```
    #[must_use]
    pub fn credential_field(self, name: HeaderName) -> Self {
        self.configure(|config| config.credential_fields.push(name))
    }

    /// Shares responses by RFC 9111's looser rule for credentials. Any response that states a lifetime is then shared
    /// among requests with cookies, keys or tokens. With `Authorization`, it must also say `public`, `s-maxage` or
    /// `must-revalidate`. **Every page for one user must then say `Cache-Control: private`.**
    #[must_use]
    pub fn rfc_9111_sharing(self) -> Self {
        self.configure(|config| config.sharing_rule = SharingRule::Rfc9111)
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

    /// Ignores `no-cache`, `max-age`, `min-fresh` and `Pragma` in requests, so that a reload cannot get past the cache.
    /// A request with `no-store` may then be answered from the cache, but its own response is still not stored.
    #[must_use]
    pub fn ignore_reloads(self) -> Self {
        self.configure(|config| config.ignores_reloads = true)
    }

    /// Names the cache, in the labels of its metrics and on a bus. The default is `http`.
    #[must_use]
    pub fn name(self, name: impl Into<String>) -> Self {
        self.configure_fleet(|config| config.name = name.into())
    }

    /// Sends every purge, and every invalidation by an unsafe method, to the other layers on `bus` that have the same
    /// [name](Self::name), and applies theirs. They must all make their keys in the same way. Needs the feature `bus`.
    ///
    /// ```
    /// use secondhand::bus::{Bus, MemoryBroker};
    ///
    /// // Between processes: `RedisBroker::open("redis://127.0.0.1:6379")?`.
    /// let bus = Bus::new(MemoryBroker::new());
    /// let cache = secondhand::http::CacheLayer::new(64 << 20, None).name("shop").bus(&bus);
    /// cache.purge_group("prices");
    /// ```
    #[cfg(feature = "bus")]
    #[must_use]
    pub fn bus(self, bus: &crate::bus::Bus) -> Self {
        self.configure_fleet(|config| config.bus = Some(bus.clone()))
    }

    /// Reads the time from `clock`, in place of the system's. Waits end by this clock or by real time, whichever is sooner.
    #[must_use]
    pub fn clock(self, clock: impl Clock) -> Self {
        self.configure(|config| config.time = TimeSource::Custom(Arc::new(clock)))
    }

    /// Removes every stored response for `uri`, and returns whether there was one. Responses that are on their way are
    /// not stored.
    ///
    /// It covers every scheme, port and spelling, such as `/~ann` and `/%7Eann`. The host may be the one in `Host`, or
    /// one that a proxy forwards. If `uri` has no host, it is for every host.
    pub fn purge(&self, uri: &Uri) -> bool {
        self.0.family.purge_target(&[sites_of(uri)], &request_for(uri)) > 0
    }

    /// As [`purge`](Self::purge), for each response whose path and query start with those of `prefix`. Returns how many
    /// keys had a response.
    ///
    /// ```
    /// let cache = secondhand::http::CacheLayer::new(1 << 20, None);
    /// assert_eq!(cache.purge_prefix(&"/blog/".parse().unwrap()), 0);
    /// ```
    pub fn purge_prefix(&self, prefix: &Uri) -> usize {
        self.0.family.purge(&Purge::Prefix(sites_of(prefix), Target::of(prefix)))
    }

    /// As [`purge`](Self::purge), for each response on any host that lists this group in its `Cache-Groups` field.
    /// Returns how many keys had one.
    pub fn purge_group(&self, group: &str) -> usize {
        self.0.family.purge(&Purge::Group(Sites::All, group.into()))
    }

    /// As [`purge`](Self::purge), on every site, for a key that the function given to [`key`](Self::key) returns.
    pub fn purge_key(&self, key: impl AsRef<[u8]>) -> bool {
        self.0.family.purge(&Purge::Key(key.as_ref().to_vec())) > 0
    }

    /// Removes every stored response. Responses that are on their way are not stored.
    pub fn purge_all(&self) {
        self.0.family.purge(&Purge::All);
    }

    /// What the cache has done, and what it holds.
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.0.family.stats()
    }
}

fn sites_of(uri: &Uri) -> Sites {
    uri.authority()
        .map_or(Sites::All, |authority| Sites::named(Host::new(authority.as_str().as_bytes())))
}

fn request_for(uri: &Uri) -> Parts {
    let (mut request, ()) = Request::new(()).into_parts();
    request.uri = uri.clone();
    if let Some(authority) = uri.authority()
        && let Ok(host) = HeaderValue::from_str(authority.as_str())
    {
        request.headers.insert(HOST, host);
    }
    request
}

impl<S> tower_layer::Layer<S> for CacheLayer {
    type Service = CacheService<S>;

    fn layer(&self, inner: S) -> CacheService<S> {
        #[cfg(feature = "metrics")]
        self.0.counters.register(&self.0.config.name);
        CacheService { state: Arc::clone(&self.0), inner }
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
