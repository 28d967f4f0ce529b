//! Making a response from a stored one: conditions, ranges, `Age` and `Cache-Status`.

use std::fmt::Write;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Response, StatusCode};

use super::ask::Ask;
use super::body::CacheBody;
use super::fields;
use super::head::Head;
use super::range::Part;
use crate::expiry::Moment;

/// The fields that a `304` repeats (RFC 9110, 15.4.5), and a cookie that its validation set.
const IN_A_304: [HeaderName; 8] = [
    header::CACHE_CONTROL,
    header::CONTENT_LOCATION,
    header::DATE,
    header::ETAG,
    header::EXPIRES,
    header::LAST_MODIFIED,
    header::SET_COOKIE,
    header::VARY,
];

/// What the cache did, for `Cache-Status` (RFC 9211).
#[derive(Clone, Copy, Default)]
pub(super) struct Report {
    /// Why the request went to the service, if it did.
    pub(super) forwarded: Option<&'static str>,
    pub(super) forwarded_status: Option<StatusCode>,
    pub(super) seconds_left: Option<i64>,
    pub(super) is_stored: bool,
    pub(super) is_collapsed: bool,
}

impl Report {
    pub(super) fn forwarded(reason: &'static str) -> Self {
        Self { forwarded: Some(reason), ..Self::default() }
    }

    pub(super) fn add_to(self, headers: &mut HeaderMap) {
        let mut text = String::with_capacity(64);
        text += "secondhand; ";
        text.extend(self.forwarded.map_or(["hit", ""], |reason| ["fwd=", reason]));
        // Writing to a string cannot fail.
        self.forwarded_status.map(|status| write!(text, "; fwd-status={}", status.as_u16()));
        self.seconds_left.map(|seconds| write!(text, "; ttl={seconds}"));
        text.extend(
            [(self.is_stored, "; stored"), (self.is_collapsed, "; collapsed")]
                .iter()
                .filter(|flag| flag.0)
                .map(|flag| flag.1),
        );
        if let Ok(value) = HeaderValue::try_from(text) {
            // A map that is full goes without.
            let _ = headers.try_append(header::CACHE_STATUS, value);
        }
    }
}

fn set(response: &mut Response<CacheBody>, name: HeaderName, value: impl TryInto<HeaderValue>) {
    if let Ok(value) = value.try_into() {
        let _ = response.headers_mut().try_insert(name, value);
    }
}

/// The whole of a response, with a body that may still be arriving.
pub(super) fn whole(
    head: &Head,
    body: CacheBody,
    report: Report,
    now: Moment,
) -> Response<CacheBody> {
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers.clone());
    stamp(response, head, report, now)
}

fn stamp(
    mut response: Response<CacheBody>,
    head: &Head,
    report: Report,
    now: Moment,
) -> Response<CacheBody> {
    set(&mut response, header::AGE, head.age(now).as_secs().min(fields::MOST_SECONDS));
    Report { seconds_left: Some(head.seconds_left(now)), ..report }.add_to(response.headers_mut());
    response
}

/// As much of a stored response as `ask` asks for.
pub(super) fn stored(
    ask: &Ask,
    head: &Head,
    body: &Bytes,
    report: Report,
    now: Moment,
) -> Response<CacheBody> {
    let request = &ask.request.headers;
    if head.status.is_success() && is_unchanged(request, &head.headers) {
        let mut response = empty(StatusCode::NOT_MODIFIED);
        let repeated = head.headers.iter().filter(|(name, _)| IN_A_304.contains(name));
        *response.headers_mut() =
            repeated.map(|(name, value)| (name.clone(), value.clone())).collect();
        return stamp(response, head, report, now);
    }
    let range = fields::single(request, header::RANGE).filter(|_| {
        head.status == StatusCode::OK && !ask.is_head() && is_range_current(request, &head.headers)
    });
    match range.map_or(Part::Whole, |range| Part::of(range, body.len())) {
        Part::Whole if ask.is_head() => {
            let mut response = whole(head, CacheBody::default(), report, now);
            if head.status != StatusCode::NO_CONTENT {
                set(&mut response, header::CONTENT_LENGTH, body.len());
            }
            response
        }
        Part::Whole => whole(head, CacheBody::full(body.clone()), report, now),
        Part::Bytes(range) => {
            let mut response = whole(head, CacheBody::full(body.slice(range.clone())), report, now);
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            set(&mut response, header::CONTENT_LENGTH, range.len());
            set(
                &mut response,
                header::CONTENT_RANGE,
                format!("bytes {}-{}/{}", range.start, range.end - 1, body.len()),
            );
            response.headers_mut().remove("content-digest");
            response
        }
        Part::Unsatisfiable => {
            let mut response = empty(StatusCode::RANGE_NOT_SATISFIABLE);
            report.add_to(response.headers_mut());
            set(&mut response, header::CONTENT_RANGE, format!("bytes */{}", body.len()));
            response
        }
    }
}

pub(super) fn empty(status: StatusCode) -> Response<CacheBody> {
    let mut response = Response::new(CacheBody::default());
    *response.status_mut() = status;
    response
}

/// Whether the client's copy is this one (RFC 9111, 4.3.2).
fn is_unchanged(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let ours = fields::single(stored, header::ETAG).map(fields::opaque_tag);
        return fields::entity_tags(request, header::IF_NONE_MATCH)
            .any(|tag| tag == b"*" || Some(fields::opaque_tag(tag)) == ours);
    }
    fields::date(request, header::IF_MODIFIED_SINCE).is_some_and(|since| {
        let name = if stored.contains_key(header::LAST_MODIFIED) {
            header::LAST_MODIFIED
        } else {
            header::DATE
        };
        fields::date(stored, name).is_some_and(|modified| modified <= since)
    })
}

/// Whether any `If-Range` holds, which takes a strong validator (RFC 9110, 13.1.5).
fn is_range_current(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if !request.contains_key(header::IF_RANGE) {
        return true;
    }
    let validator = fields::single(request, header::IF_RANGE);
    if validator.is_some_and(|tag| tag.starts_with(b"\"")) {
        return validator == fields::single(stored, header::ETAG);
    }
    let modified = fields::date(stored, header::LAST_MODIFIED);
    modified.is_some()
        && fields::date(request, header::IF_RANGE) == modified
        && modified < fields::date(stored, header::DATE)
}
