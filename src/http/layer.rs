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
///
/// The [module](super) has the warnings, and the page `docs/http.md` has the main rules. These are the rules for rarer
/// cases.
///
/// # Storing
///
/// - `must-understand` overrides `no-store` for a status that the layer knows. A directive that is malformed or repeated is
///   read in the way that allows the least reuse.
/// - A response is stored whole or not at all. A body with a declared length is stored when its last byte arrives, unless
///   further data, trailers or an error have already followed.
/// - A stale response stays for an hour if it has a validator, and otherwise for a minute, or for as long as
///   `stale-while-revalidate` or `stale-if-error` needs it.
/// - An answer that means "not now" never displaces a response that may still be served. That is any `5xx`, and 408, 421,
///   425, 428, 429, 431 and 511.
/// - Clients that accept a stored encoding share that copy, however they spell `Accept-Encoding`. A copy that is not
///   compressed goes to a client that offers compression only if the service has declined gzip for it.
///
/// # Shared calls
///
/// - For a request that waits for another's call, the time that the service took does not count as age. After a response
///   that could not be shared, requests for that key skip the wait for two minutes. Requests with credentials share calls
///   only with each other.
/// - Conditional, range and `HEAD` misses share a call too. The service is sent a plain `GET`, and each client gets the
///   part that it asked for. A range that starts beyond the largest stored body goes to the service as it is. Inside an
///   axum router a `HEAD` may have a handler of its own, so there its response is shared only with other `HEAD` requests.
/// - If a call fails, one of the waiters that cannot be given a stale response tries again for the rest. After a second
///   failure each makes its own call, since an error may be for one client only.
/// - Bodies stream to every client that shares them, as they arrive. If one of unknown length turns out too large to store,
///   the fastest client may get 8 MiB ahead of the slowest, memory allowing. It then waits, and all the clients that read
///   nothing for `max_wait` get an error.
///
/// The layer's `poll_ready` always succeeds, so that fresh hits do not wait for the service. A load shedder outside the
/// layer would therefore never see a limit inside it. Fresh hits take no lock. Misses and stale hits take a short one for
/// their key.
///
/// # Validation
///
/// A response with no `Last-Modified` never satisfies `If-Modified-Since`. If the service's `304` has a validator that does
/// not match the stored response, the response is fetched again. A strong entity tag there matches only the same strong
/// tag.
///
/// Two things depend on the type of the request's body. Both work when that is axum's `Body`, as it is for a layer that is
/// added with `Router::layer`. Elsewhere, put `map_request(|request| request.map(Body::new))` just outside the cache.
///
/// - **Calling the service twice for one request,** as after a `304` that does not match, needs a new empty request body.
///   With hyper's `Incoming`, the client is sent a `307` to the same URI in place of a second fetch, or the whole body in
///   place of a range that cannot be cut from it.
/// - **Over HTTP/2, a middleware's wrapper may hide that a `GET` has no body.** The layer looks inside axum's `Body`. With
///   another type that does not say, the request goes to the service.
///
/// # Nested routers
///
/// Inside a nested axum 0.8 router, at any depth, the layer puts the stripped prefix back. For this the feature `http`
/// depends on axum, without its default features.
///
/// If a middleware rewrites the URI before the layer sees it, the key is the nesting prefix, if there is one, followed by
/// the rewritten URI. Nested requests whose paths were rewritten to the same one are invalidated together, but share a
/// response only if their original paths and queries were the same too.
///
/// # Limits
///
/// [`new`](Self::new) and [`max_body_bytes`](Self::max_body_bytes) set the limits on memory. Each response that is being
/// sent also holds a frame of its body, and the server's own buffers.
///
/// | What | Limit |
/// |---|---|
/// | A key, with a proxy's fields | 16 KiB. A request with a longer one goes to the service. |
/// | Hosts that one request's proxies name | 16. With more, its response is not stored, and an unsafe method purges on every host. |
/// | Variants of one key | 16; the oldest makes way |
/// | Groups of one response | 64 strings of up to 128 bytes. With more, or a malformed `Cache-Groups`, it is not stored. |
/// | A structured field | 16 KiB. A longer `Cache-Group-Invalidation` purges everything on its host. If any other is longer, the response is not stored. |
/// | Purges by group during one call | 4,096. After more, its response is not stored. |
/// | Shared calls for one key at once | 1,024 |
/// | A validation in the background | 12 times `max_wait`, or four times as long as the last response took. Each that times out gives the next four times as long. |
/// | A pause in a body that clients are reading | none, so give the service a time-out |
/// | Header sizes | the server's own |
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
        let (mut config, family) = (self.0.config.clone(), Arc::clone(&self.0.family));
        change(&mut config);
        // The old cache leaves its memory budget before the new one joins.
        drop(self);
        Self(State::new(config, family))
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
    ///
    /// By default, then, a crowd of any size makes two calls in 25 s and four in seven minutes, and a hung call holds up
    /// only its own client for good.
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
    /// `purge` and an unsafe method remove the responses that were fetched for the URI, and those under the key that the
    /// function gives it, on every site. [`purge_prefix`](Self::purge_prefix) goes by the URI that each response was
    /// fetched for. Hosts may share responses, so `Cache-Group-Invalidation` purges its groups on every host.
    ///
    /// These fields are part of every key, with or without a function. Keys are hashed with SipHash.
    ///
    /// | A proxy's field for | Names |
    /// |---|---|
    /// | the host | `Forwarded` without its `for` and `by`, `X-Forwarded-Host`, `X-Original-Host`, `X-Host`, `X-Forwarded-Server`, `X-Forwarded-Port` |
    /// | the scheme | `X-Forwarded-Proto`, `X-Forwarded-Protocol`, `X-Forwarded-Scheme`, `X-Forwarded-Ssl`, `X-Original-Proto`, `X-Scheme`, `X-Url-Scheme`, `Front-End-Https`, `CF-Visitor`, `CloudFront-Forwarded-Proto`, `Fastly-SSL` |
    /// | the path | `X-Forwarded-Prefix`, `X-Forwarded-Path`, `X-Forwarded-Uri`, `X-Original-Uri`, `X-Original-Url`, `X-Rewrite-Url`, `X-Replaced-Path`, `X-Script-Name`, `X-Envoy-Original-Path` |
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
    /// [marked as sensitive](http::HeaderValue::set_sensitive), and names that have one of the words below.
    /// tower-http's `SetSensitiveRequestHeadersLayer` marks values, if it is outside the cache.
    ///
    /// - These count as whole words: `account`, `assertion`, `authenticated`, `authentication`, `bearer`, `cert`,
    ///   `certificate`, `consumer`, `dpop`, `email`, `identity`, `oidc`, `principal`, `sid`, `tenant`, `user`, `userid`,
    ///   `userinfo` and `username`.
    /// - These also count at the end of a longer word: `auth`, `authorization`, `cookie`, `credential`, `credentials`,
    ///   `jwt`, `key`, `password`, `secret`, `session`, `sessionid`, `signature` and `token`.
    /// - A name that ends in `User-Agent` or `Idempotency-Key` does not count.
    ///
    /// The rule for credentials also holds for shared calls and for stale responses. If a `304` to a request with
    /// credentials does not meet it, the `304` renews the stored response, but its other fields go only to its own client.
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
    /// In a message of the bus, a purge is one key: `key KEY`, `prefix HOST TARGET` or `group HOST NAME`, where the host
    /// `*` is every host. A URI is the key `HOST%20TARGET`, with an empty host for every host. Spaces, `%`, `*` and bytes
    /// that are not visible ASCII are percent-encoded. A host that has every byte encoded leaves out the sites that a proxy
    /// forwards to it.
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
    ///
    /// Spellings are stored apart, since a router may answer them differently. The host that a proxy puts in `Host` covers
    /// every site behind it, whereas an unsafe method leaves the pages of the other sites. A purge costs in proportion to
    /// what it removes.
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
