//! What a request's responses are filed under.
//!
//! A key is lines that tell sites and schemes apart, a zero byte, and a *name*. No field or URI has a line feed or a
//! zero byte, so no part can be mistaken for another. The name is the path and query as they were spelled, or what the
//! user's function returns. That function also takes the place of the host, but not of what proxies say.

use http::header::{HOST, HeaderValue};
use http::uri::Authority;

use super::config::Config;
use super::request::CacheRequest;
use super::spelling::path_and_query;

pub(super) type Key = Vec<u8>;

/// A request with a longer key is not cached, so a purge never needs to name one.
pub(super) const MAX_KEY_BYTES: usize = 16 << 10;
/// Enough for most sites, so that a key is allocated once.
const USUAL_SITE_BYTES: usize = 96;

pub(super) fn of(request: &CacheRequest, config: &Config) -> Key {
    let parts = &request.parts;
    let chosen = config.key.as_ref().map(|key| key(parts));
    let name = chosen.as_deref().unwrap_or_else(|| path_and_query(&parts.uri).as_bytes());

    let mut key = Vec::with_capacity(USUAL_SITE_BYTES + name.len());
    key.extend_from_slice(parts.uri.scheme_str().unwrap_or_default().as_bytes());
    key.push(b'\n');
    if chosen.is_none() {
        key.extend_from_slice(parts.uri.authority().map_or("", Authority::as_str).as_bytes());
        key.push(b'\n');
        key.extend_from_slice(parts.headers.get(HOST).map_or(&[], HeaderValue::as_bytes));
        key.push(b'\n');
    }
    key.make_ascii_lowercase();
    key.extend_from_slice(&request.forwarding);
    key.push(0);
    key.extend_from_slice(name);
    key
}

pub(super) fn name_in(key: &[u8]) -> &[u8] {
    key.splitn(2, |byte| *byte == 0).nth(1).unwrap_or_default()
}
