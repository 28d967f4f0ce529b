//! One pass over a request's fields.
//!
//! Credentials have too many names to look up, so each request's fields must be read through. The same pass notes the
//! other fields that the layer acts on, which spares a hit a dozen lookups of fields that it does not have.

use http::request::Parts;

use super::config::Config;
use super::credentials::{self, Credentials};
use super::forwarding::ForwardingFields;

#[derive(Default)]
pub(super) struct Survey<'a> {
    pub(super) credentials: Credentials,
    pub(super) forwarding: ForwardingFields<'a>,
    pub(super) hosts: usize,
    /// Whether there is a field that only the service can act on.
    pub(super) is_for_the_service: bool,
    pub(super) has_cache_control: bool,
    pub(super) has_pragma: bool,
    pub(super) has_condition_or_range: bool,
    /// Whether there is a field that could announce a body.
    pub(super) has_framing: bool,
}

impl<'a> Survey<'a> {
    #[inline]
    pub(super) fn of(request: &'a Parts, config: &Config) -> Self {
        let mut survey =
            Self { credentials: Credentials::new(&request.uri, config), ..Self::default() };
        for (name, value) in &request.headers {
            let mut is_credential = value.is_sensitive();
            match name.as_str() {
                "host" => survey.hosts += 1,
                "upgrade" | "if-match" | "if-unmodified-since" => survey.is_for_the_service = true,
                "cache-control" => survey.has_cache_control = true,
                "pragma" => survey.has_pragma = true,
                "if-none-match" | "if-modified-since" | "range" | "if-range" => {
                    survey.has_condition_or_range = true
                }
                "content-length" | "transfer-encoding" => survey.has_framing = true,
                "cookie" | "authorization" => is_credential = true,
                // Most requests have these, so they skip the searches below.
                "accept"
                | "accept-encoding"
                | "accept-language"
                | "connection"
                | "origin"
                | "priority"
                | "referer"
                | "upgrade-insecure-requests"
                | "user-agent"
                | "x-forwarded-for"
                | "x-real-ip"
                | "x-request-id" => {}
                other if other.starts_with("sec-fetch-") || other.starts_with("sec-ch-") => {}
                other => {
                    if !survey.forwarding.take(other, value) {
                        is_credential |= credentials::is_usual(other);
                    }
                }
            }
            if is_credential {
                survey.credentials.add(name);
            }
        }
        for name in &config.credential_fields {
            if request.headers.contains_key(name) {
                survey.credentials.add(name);
            }
        }
        survey
    }
}
