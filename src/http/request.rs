//! What a request allows the cache to do.

use http::Method;
use http::header::{self, HeaderName};
use http::request::Parts;
use http_body::Body;

use super::config::Config;
use super::credentials::Credentials;
use super::fields::{self, ByteRange, Directives};
use super::request_body;
use super::survey::Survey;

/// The fields that ask for less than the whole response, if the cache can apply them.
const NARROWING: [HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::RANGE, header::IF_RANGE];

/// A `GET` or `HEAD` that the cache may answer.
pub(super) struct CacheRequest {
    pub(super) parts: Parts,
    pub(super) directives: Directives,
    /// Whether it refuses even a response that has only just arrived.
    pub(super) insists_on_the_service: bool,
    pub(super) credentials: Credentials,
    /// The part of its key that comes from a proxy's fields.
    pub(super) forwarding: Vec<u8>,
    /// Whether it has any of [`NARROWING`].
    pub(super) has_condition_or_range: bool,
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
        let survey = Survey::of(&parts, config);
        if !matches!(parts.method, Method::GET | Method::HEAD)
            || survey.is_for_the_service
            || survey.hosts > 1
            || !request_body::is_absent(parts.version, survey.has_framing.then_some(headers), body)
        {
            return Err(parts);
        }
        let mut directives =
            if survey.has_cache_control { Directives::of(headers) } else { Directives::default() };
        directives.no_store |= directives.is_doubtful;
        let is_pragma = || {
            fields::list(headers, header::PRAGMA)
                .any(|pragma| pragma.eq_ignore_ascii_case(b"no-cache"))
        };
        let is_reload = directives.no_cache
            || directives.no_store
            || directives.max_age.is_some_and(|age| age.is_zero())
            || (!survey.has_cache_control && survey.has_pragma && is_pragma());
        if config.ignores_reloads {
            (directives.max_age, directives.min_fresh) = (None, None);
        }
        let insists_on_the_service = is_reload && !config.ignores_reloads;
        Ok(Self {
            directives,
            insists_on_the_service,
            credentials: survey.credentials,
            forwarding: survey.forwarding.into_key_part(),
            has_condition_or_range: survey.has_condition_or_range,
            parts,
        })
    }

    pub(super) fn is_personal(&self) -> bool {
        !self.credentials.is_empty()
    }

    pub(super) fn is_head(&self) -> bool {
        self.parts.method == Method::HEAD
    }

    pub(super) fn range(&self) -> Option<&[u8]> {
        if !self.has_condition_or_range || self.is_head() {
            return None;
        }
        fields::single(&self.parts.headers, header::RANGE)
    }

    /// Whether it asks for less than the whole response.
    pub(super) fn is_narrowed(&self) -> bool {
        self.is_head() || self.has_condition_or_range
    }

    pub(super) fn remove_narrowing(&mut self) {
        remove_narrowing(&mut self.parts);
        self.has_condition_or_range = false;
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
