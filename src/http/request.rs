//! What a request allows the cache to do.

use http::Method;
use http::header::{self, HeaderName};
use http::request::Parts;
use http_body::Body;

use super::config::Config;
use super::fields::{self, ByteRange, Directives};
use super::request_body;

/// The fields that ask for less than the whole response, if the cache can apply them.
const NARROWING: [HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::RANGE, header::IF_RANGE];

/// A `GET` or `HEAD` that the cache may answer.
pub(super) struct CacheRequest {
    pub(super) parts: Parts,
    pub(super) directives: Directives,
    /// Whether it refuses even a response that has only just arrived.
    pub(super) insists_on_the_service: bool,
    pub(super) has_authorization: bool,
    /// Whether it has cookies or credentials of any kind.
    pub(super) is_personal: bool,
}

impl CacheRequest {
    /// Hands back a request that must go to the service as it is.
    #[allow(clippy::result_large_err, reason = "both sides hold the request")]
    pub(super) fn new(
        parts: Parts,
        body: &mut (impl Body + 'static),
        config: &Config,
    ) -> Result<Self, Parts> {
        let headers = &parts.headers;
        let has = |name: HeaderName| headers.contains_key(name);
        let is_for_the_service =
            has(header::UPGRADE) || has(header::IF_MATCH) || has(header::IF_UNMODIFIED_SINCE);
        let has_two_hosts = headers.get_all(header::HOST).iter().nth(1).is_some();
        if !matches!(parts.method, Method::GET | Method::HEAD)
            || is_for_the_service
            || has_two_hosts
            || !request_body::is_absent(parts.version, headers, body)
        {
            return Err(parts);
        }
        let mut directives = Directives::of(headers);
        directives.no_store |= directives.is_doubtful;
        let is_pragma = || {
            fields::list(headers, header::PRAGMA)
                .any(|pragma| pragma.eq_ignore_ascii_case(b"no-cache"))
        };
        let is_reload = directives.no_cache
            || directives.no_store
            || directives.max_age.is_some_and(|age| age.is_zero())
            || (!has(header::CACHE_CONTROL) && is_pragma());
        if config.ignores_reloads {
            (directives.max_age, directives.min_fresh) = (None, None);
        }
        let has_authorization = has(header::AUTHORIZATION)
            || parts.uri.authority().is_some_and(|authority| authority.as_str().contains('@'));
        let is_personal =
            has_authorization || has(header::COOKIE) || has(header::PROXY_AUTHORIZATION);
        let insists_on_the_service = is_reload && !config.ignores_reloads;
        Ok(Self { parts, directives, insists_on_the_service, has_authorization, is_personal })
    }

    pub(super) fn is_head(&self) -> bool {
        self.parts.method == Method::HEAD
    }

    pub(super) fn range(&self) -> Option<&[u8]> {
        fields::single(&self.parts.headers, header::RANGE).filter(|_| !self.is_head())
    }

    /// Whether it asks for less than the whole response.
    pub(super) fn is_narrowed(&self) -> bool {
        self.is_head() || NARROWING.iter().any(|name| self.parts.headers.contains_key(name))
    }

    /// Whether its answer can be made from the whole response, however large that turns out to be. A range must start
    /// early enough to skip to, unless the service can be asked again.
    pub(super) fn can_widen(&self, max_body: u64, can_repeat: bool) -> bool {
        self.range().is_none_or(|range| {
            let starts_early = |len| matches!(ByteRange::of(range, len), ByteRange::Part(part) if part.start < max_body);
            starts_early(u64::MAX) || (can_repeat && ByteRange::of(range, max_body) != ByteRange::Unsatisfiable)
        })
    }
}

/// Removes the conditions and the range from a request.
pub(super) fn remove_narrowing(request: &mut Parts) {
    NARROWING.iter().for_each(|name| drop(request.headers.remove(name)));
}
