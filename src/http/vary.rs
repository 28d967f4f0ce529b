//! Which requests a stored response is for (RFC 9111, 4.1).

use http::Method;
use http::header::{self, HeaderMap, HeaderName};
use http::request::Parts;

use super::encoding::Encoding;
use super::{fields, nesting};

/// The parts of a request that chose a response, beyond its key.
#[derive(Clone)]
pub(super) struct Selector {
    /// See [`nesting::rewritten_from`].
    rewritten_from: Option<Box<str>>,
    varied: Vec<(HeaderName, Option<Vec<u8>>)>,
    encoding: Encoding,
    /// Inside a router, a `HEAD` may have a handler of its own, whose response is not that of a `GET`.
    pub(super) is_head_only: bool,
}

/// A field's lines as one value. Case and spaces go only where they are known to mean nothing.
fn normalised(headers: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    let mut lines = headers.get_all(name).iter().map(|line| line.as_bytes().trim_ascii());
    let mut value = lines.next()?.to_vec();
    for line in lines {
        value.extend_from_slice(b", ");
        value.extend_from_slice(line);
    }
    if [header::ACCEPT_CHARSET, header::ACCEPT_ENCODING, header::ACCEPT_LANGUAGE].contains(name) {
        value.retain(|byte| !byte.is_ascii_whitespace());
        value.make_ascii_lowercase();
    }
    Some(value)
}

/// The fields that a response's `Vary` names, or `None` if no request can be known to match.
pub(super) fn names(response: &HeaderMap) -> Option<Vec<HeaderName>> {
    fields::list(response, header::VARY)
        .map(|name| HeaderName::from_bytes(name).ok().filter(|_| name != b"*"))
        .collect()
}

impl Selector {
    pub(super) fn new(request: &Parts, names: Vec<HeaderName>, encoding: Encoding) -> Self {
        let with_value = |name: HeaderName| {
            let value = normalised(&request.headers, &name);
            (name, value)
        };
        Self {
            rewritten_from: nesting::rewritten_from(request).map(Box::from),
            is_head_only: request.method == Method::HEAD && nesting::is_routed(request),
            varied: names.into_iter().map(with_value).collect(),
            encoding,
        }
    }

    /// The selector that the response to this request is likely to have, if it varies by these fields.
    pub(super) fn expected(request: &Parts, names: Vec<HeaderName>) -> Self {
        Self::new(request, names, Encoding::expected_for(&request.headers))
    }

    pub(super) fn matches(&self, request: &Parts) -> bool {
        let field_matches = |(name, value): &(HeaderName, Option<Vec<u8>>)| {
            normalised(&request.headers, name) == *value
                || (name == header::ACCEPT_ENCODING && self.encoding.suits(&request.headers))
        };
        (!self.is_head_only || request.method == Method::HEAD)
            && self.rewritten_from.as_deref() == nesting::rewritten_from(request)
            && self.varied.iter().all(field_matches)
    }

    pub(super) fn varies_by(&self, name: &HeaderName) -> bool {
        self.varied.iter().any(|(varied, _)| varied == name)
    }

    pub(super) fn names(&self) -> Vec<HeaderName> {
        self.varied.iter().map(|(name, _)| name.clone()).collect()
    }

    pub(super) fn weight(&self) -> u64 {
        let varied = self
            .varied
            .iter()
            .map(|(name, value)| 64 + name.as_str().len() + value.as_ref().map_or(0, Vec::len));
        (self.rewritten_from.as_deref().map_or(0, str::len) + varied.sum::<usize>()) as u64
    }
}
