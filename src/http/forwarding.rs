//! The fields in which a proxy says which site and scheme its client asked for.
//!
//! The layer cannot know which of them the service believes, or whether a client forged one. So it believes none, and
//! puts them all in the key. A forged field then reaches only the responses for requests that have the same forgery.

use http::header::{FORWARDED, HeaderMap, HeaderName};

use super::fields;

/// The fields that list hosts and nothing else.
static HOST_FIELDS: [HeaderName; 3] = [
    HeaderName::from_static("x-forwarded-host"),
    HeaderName::from_static("x-original-host"),
    HeaderName::from_static("x-host"),
];

/// Every field that is part of the key.
const NAMES: [&str; 26] = [
    "forwarded",
    // The host and port.
    "x-forwarded-host",
    "x-original-host",
    "x-host",
    "x-forwarded-server",
    "x-forwarded-port",
    // The scheme.
    "x-forwarded-proto",
    "x-forwarded-protocol",
    "x-forwarded-scheme",
    "x-forwarded-ssl",
    "x-original-proto",
    "x-scheme",
    "x-url-scheme",
    "front-end-https",
    "cf-visitor",
    "cloudfront-forwarded-proto",
    "fastly-ssl",
    // The path before the proxy changed it.
    "x-forwarded-prefix",
    "x-forwarded-path",
    "x-forwarded-uri",
    "x-original-uri",
    "x-original-url",
    "x-rewrite-url",
    "x-replaced-path",
    "x-script-name",
    "x-envoy-original-path",
];

/// Which of the fields a request has, as one bit for each of [`NAMES`].
#[derive(Clone, Copy, Default)]
pub(super) struct ForwardingFields(u32);

impl ForwardingFields {
    #[inline]
    pub(super) fn note(&mut self, name: &HeaderName) {
        if let Some(index) = NAMES.iter().position(|known| *known == name.as_str()) {
            self.0 |= 1 << index;
        }
    }

    /// Writes each line of these fields as a letter for its name, its value and a line feed, which no value has.
    #[inline]
    pub(super) fn add_to_key(self, headers: &HeaderMap, key: &mut Vec<u8>) {
        let mut left = self.0;
        while left != 0 {
            let index = left.trailing_zeros() as usize;
            left &= left - 1;
            let is_forwarded = NAMES[index] == FORWARDED.as_str();
            if is_forwarded && forwarded_pairs(headers).all(is_about_a_hop) {
                continue;
            }
            for line in headers.get_all(NAMES[index]) {
                key.push(b'a' + index as u8);
                if is_forwarded {
                    add_without_hops(line.as_bytes(), key);
                } else {
                    key.extend_from_slice(line.as_bytes());
                }
                key.push(b'\n');
            }
        }
    }
}

/// The hosts that the request's proxies claim, with any repeats.
pub(super) fn hosts(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let listed = HOST_FIELDS.iter().flat_map(|name| fields::list(headers, name));
    let pairs = forwarded_pairs(headers).filter_map(name_and_value);
    listed.chain(pairs.filter(|(name, _)| name.eq_ignore_ascii_case(b"host")).map(|(_, host)| host))
}

/// Splits `Forwarded` at every separator, even one in quotes, since some services read it that way.
fn forwarded_pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(FORWARDED).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| b",;".contains(byte)))
}

/// Writes a line of `Forwarded` without what differs from client to client. The commas stay, because a service may
/// believe only the first element, or only the last.
fn add_without_hops(line: &[u8], key: &mut Vec<u8>) {
    for element in line.split(|byte| *byte == b',') {
        for pair in element.split(|byte| *byte == b';').filter(|pair| !is_about_a_hop(pair)) {
            key.extend_from_slice(pair);
            key.push(b';');
        }
        key.push(b',');
    }
}

fn name_and_value(pair: &[u8]) -> Option<(&[u8], &[u8])> {
    let pair = pair.trim_ascii();
    let (name, rest) = pair.split_at(pair.iter().position(|byte| *byte == b'=')?);
    let value = &rest[1..];
    let unquoted = value.strip_prefix(b"\"").and_then(|quoted| quoted.strip_suffix(b"\""));
    Some((name, unquoted.unwrap_or(value)))
}

/// Whether a pair is a plain `for=` or `by=`. Anything odd stays in the key, since a service could read a host from it.
fn is_about_a_hop(pair: &[u8]) -> bool {
    name_and_value(pair).is_some_and(|(name, node)| {
        (name.eq_ignore_ascii_case(b"for") || name.eq_ignore_ascii_case(b"by"))
            && node.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:[]_-".contains(byte))
    })
}
