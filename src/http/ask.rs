//! What a request allows the cache to do.

use http::header::{self, HeaderName};
use http::request::Parts;
use http::{Method, Version};
use http_body::Body;

use super::directives::Directives;
use super::fields;

/// The fields that ask for less than the whole response, if the cache can apply them.
pub(super) const NARROWING: [HeaderName; 4] =
    [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::RANGE, header::IF_RANGE];

/// A `GET` or `HEAD` that the cache may answer.
pub(super) struct Ask {
    pub(super) request: Parts,
    pub(super) directives: Directives,
    pub(super) has_authorization: bool,
    /// Whether it has cookies or credentials of any kind.
    pub(super) is_personal: bool,
}

impl Ask {
    /// Hands back a request that must go to the service as it is.
    #[allow(clippy::result_large_err, reason = "both sides hold the request")]
    pub(super) fn new(request: Parts, body: &impl Body) -> Result<Self, Parts> {
        let headers = &request.headers;
        let has = |name: HeaderName| headers.contains_key(name);
        let mut directives = Directives::of(headers);
        directives.no_cache |= !has(header::CACHE_CONTROL)
            && fields::list(headers, header::PRAGMA)
                .any(|pragma| pragma.eq_ignore_ascii_case(b"no-cache"));
        // A body could choose the response, and is no part of the key.
        let may_be_unannounced = request.version >= Version::HTTP_2
            && !body.is_end_stream()
            && body.size_hint().upper() != Some(0);
        let has_body = may_be_unannounced
            || body.size_hint().lower() > 0
            || has(header::TRANSFER_ENCODING)
            || headers
                .get_all(header::CONTENT_LENGTH)
                .iter()
                .any(|length| fields::number(length.as_bytes()) != Some(0));
        let is_for_the_service =
            has(header::UPGRADE) || has(header::IF_MATCH) || has(header::IF_UNMODIFIED_SINCE);
        let has_two_hosts = headers.get_all(header::HOST).iter().nth(1).is_some();
        if !matches!(request.method, Method::GET | Method::HEAD)
            || has_body
            || is_for_the_service
            || has_two_hosts
        {
            return Err(request);
        }
        let has_authorization = has(header::AUTHORIZATION)
            || request.uri.authority().is_some_and(|authority| authority.as_str().contains('@'));
        let is_personal =
            has_authorization || has(header::COOKIE) || has(header::PROXY_AUTHORIZATION);
        Ok(Self { request, directives, has_authorization, is_personal })
    }

    pub(super) fn is_head(&self) -> bool {
        self.request.method == Method::HEAD
    }

    /// Whether the service's answer to this, as it stands, would be a whole response.
    pub(super) fn is_for_everything(&self) -> bool {
        !self.is_head() && !NARROWING.iter().any(|name| self.request.headers.contains_key(name))
    }

    /// Whether it refuses even a response that has only just arrived.
    pub(super) fn insists_on_the_service(&self) -> bool {
        self.directives.no_cache
            || self.directives.no_store
            || self.directives.max_age.is_some_and(|age| age.is_zero())
    }

    /// The plain `GET` that would bring a stored response up to date on this request's behalf.
    pub(super) fn for_revalidation(mut self) -> Self {
        self.request.method = Method::GET;
        NARROWING.iter().for_each(|name| drop(self.request.headers.remove(name)));
        self
    }
}
