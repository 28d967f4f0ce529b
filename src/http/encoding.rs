//! Which clients can share a response that varies by `Accept-Encoding` (RFC 9110, 12.5.3).
//!
//! Browsers spell that field in many ways, and most of them get the same encoding. So a response suits any client that
//! accepts its encoding, however the request for it was spelled.

use http::StatusCode;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, HeaderMap};

use super::fields;

const GZIP: &[u8] = b"gzip";
const IDENTITY: &[u8] = b"identity";

/// What a client must accept to be given a response that was made for another `Accept-Encoding`.
#[derive(Clone)]
pub(super) enum Encoding {
    /// The response has this one content coding.
    Coded(Box<[u8]>),
    /// It has none, although gzip was offered. So the service would hardly compress it for anyone.
    Declined,
    /// It has none, and gzip was not offered. Clients that offer to decompress are better off with a copy of their own.
    NotOffered,
    /// Only the same `Accept-Encoding` will do.
    Unshared,
}

impl Encoding {
    pub(super) fn of(request: &HeaderMap, status: StatusCode, response: &HeaderMap) -> Self {
        match Vec::from_iter(fields::list(response, CONTENT_ENCODING))[..] {
            _ if status == StatusCode::NOT_ACCEPTABLE => Self::Unshared,
            [coding] if !coding.eq_ignore_ascii_case(IDENTITY) => Self::Coded(coding.into()),
            [] | [_] if accepts(request, GZIP) == Some(true) => Self::Declined,
            [] | [_] => Self::NotOffered,
            _ => Self::Unshared,
        }
    }

    /// A guess for a response that has yet to come, by which others decide whether to wait for it.
    pub(super) fn expected_for(request: &HeaderMap) -> Self {
        if accepts(request, GZIP) == Some(true) {
            Self::Coded(GZIP.into())
        } else {
            Self::NotOffered
        }
    }

    pub(super) fn suits(&self, request: &HeaderMap) -> bool {
        let accepts_identity = || accepts(request, IDENTITY) != Some(false);
        let offers_a_coding = || {
            preferences(request)
                .any(|(coding, is_accepted)| is_accepted && !coding.eq_ignore_ascii_case(IDENTITY))
        };
        match self {
            // A request with no such field accepts anything in theory, but seldom in practice.
            Self::Coded(coding) => accepts(request, coding) == Some(true),
            Self::Declined => accepts_identity(),
            Self::NotOffered => accepts_identity() && !offers_a_coding(),
            Self::Unshared => false,
        }
    }
}

/// Whether a request accepts a coding, or `None` if it does not say. A refusal outranks an acceptance.
fn accepts(request: &HeaderMap, coding: &[u8]) -> Option<bool> {
    let said_of = |name: &[u8]| {
        preferences(request)
            .filter(|(listed, _)| listed.eq_ignore_ascii_case(name))
            .map(|(_, is_accepted)| is_accepted)
            .min()
    };
    said_of(coding).or_else(|| said_of(b"*"))
}

/// Each coding that a request lists, and whether it is accepted. A weight that cannot be read is a refusal.
fn preferences(request: &HeaderMap) -> impl Iterator<Item = (&[u8], bool)> {
    fields::list(request, ACCEPT_ENCODING).map(|member| {
        let mut parts = member.splitn(2, |byte| *byte == b';').map(<[u8]>::trim_ascii);
        let coding = parts.next().unwrap_or_default();
        (coding, parts.next().is_none_or(|parameter| weight(parameter).is_some_and(|q| q > 0.0)))
    })
}

fn weight(parameter: &[u8]) -> Option<f32> {
    let [b'q' | b'Q', b'=', number @ ..] = parameter else { return None };
    str::from_utf8(number).ok()?.parse().ok()
}
