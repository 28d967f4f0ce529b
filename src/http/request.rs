//! What a request allows the cache to do.

use http::Method;
use http::header::{self, HeaderName};
use http::request::Parts;
use http_body::Body;

use super::config::Config;
use super::credentials::Credentials;
use super::fields::{self, ByteRange, Directives};
use super::forwarding::ForwardingFields;
use super::request_body;

/// The fields that ask for less than the whole response, if the cache can apply them.
const NARROWING: [HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::RANGE, header::IF_RANGE];

/// The fields that only the service can act on.
const FOR_THE_SERVICE: [HeaderName; 3] =
    [header::UPGRADE, header::IF_MATCH, header::IF_UNMODIFIED_SINCE];

/// A `GET` or `HEAD` that the cache may answer.
pub(super) struct CacheRequest {
    pub(super) parts: Parts,
    pub(super) directives: Directives,
    /// Whether it refuses even a response that has only just arrived.
    pub(super) insists_on_the_service: bool,
    pub(super) credentials: Credentials,
    pub(super) forwarding: ForwardingFields,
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
        let mut credentials = Credentials::new(&parts.uri, config);
        let mut forwarding = ForwardingFields::default();
        let mut is_for_the_service = false;
        let mut hosts = 0;
        // Credentials take a pass over the fields anyway, and looking each of these up would cost a hit more.
        for (name, value) in headers {
            credentials.note(name, value, config);
            forwarding.note(name);
            if name == header::HOST {
                hosts += 1;
            } else if FOR_THE_SERVICE.contains(name) {
                is_for_the_service = true;
            }
        }
        if !matches!(parts.method, Method::GET | Method::HEAD)
            || is_for_the_service
            || hosts > 1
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
            || (!headers.contains_key(header::CACHE_CONTROL) && is_pragma());
        if config.ignores_reloads {
            (directives.max_age, directives.min_fresh) = (None, None);
        }
        let insists_on_the_service = is_reload && !config.ignores_reloads;
        Ok(Self { parts, directives, insists_on_the_service, credentials, forwarding })
    }

    pub(super) fn is_personal(&self) -> bool {
        !self.credentials.is_empty()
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
