//! The fields in which a proxy says which site and scheme its client asked for.
//!
//! The layer cannot know which of them the service believes, or whether a client forged one. So it believes none, and
//! puts them all in the key. A forged field then reaches only the responses for requests that have the same forgery.

use http::header::{FORWARDED, HeaderMap, HeaderName, HeaderValue};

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

/// The place of `Forwarded` in [`NAMES`].
const FORWARDED_INDEX: u8 = 0;

/// The lines that a request has of these fields, each with the place of its name in [`NAMES`].
#[derive(Default)]
pub(super) struct ForwardingFields<'a>(Vec<(u8, &'a [u8])>);

impl<'a> ForwardingFields<'a> {
    /// Keeps a line if it is of one of these fields, and returns whether it is.
    pub(super) fn take(&mut self, name: &str, value: &'a HeaderValue) -> bool {
        let Some(index) = NAMES.iter().position(|known| *known == name) else { return false };
        self.0.push((index as u8, value.as_bytes()));
        true
    }

    /// Writes each line as a letter for its name, its value and a line feed, which no value has.
    #[inline]
    pub(super) fn into_key_part(self) -> Vec<u8> {
        let mut lines = self.0;
        if lines.is_empty() {
            return Vec::new();
        }
        lines.sort_by_key(|(index, _)| *index);
        let is_only_hops = |(index, line): &(u8, &[u8])| {
            *index != FORWARDED_INDEX || pairs(line).all(is_about_a_hop)
        };
        if lines.iter().all(is_only_hops) {
            lines.retain(|(index, _)| *index != FORWARDED_INDEX);
        }
        let mut part = Vec::with_capacity(lines.iter().map(|(_, line)| line.len() + 2).sum());
        for (index, line) in lines {
            part.push(b'a' + index);
            if index == FORWARDED_INDEX {
                add_without_hops(line, &mut part);
            } else {
                part.extend_from_slice(line);
            }
            part.push(b'\n');
        }
        part
    }
}

/// The hosts that the request's proxies claim, with any repeats.
pub(super) fn hosts(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let listed = HOST_FIELDS.iter().flat_map(|name| fields::list(headers, name));
    let lines = headers.get_all(FORWARDED).into_iter();
    let pairs = lines.flat_map(|line| pairs(line.as_bytes())).filter_map(name_and_value);
    listed.chain(pairs.filter(|(name, _)| name.eq_ignore_ascii_case(b"host")).map(|(_, host)| host))
}

/// Splits a line of `Forwarded` at every separator, even one in quotes, since some services read it that way.
fn pairs(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|byte| b",;".contains(byte))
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
