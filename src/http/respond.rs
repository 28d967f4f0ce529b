//! Making the response that a client gets: conditions, ranges, `Age` and `Cache-Status`.

use std::fmt::Write;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Response, StatusCode};

use super::body::CacheBody;
use super::fields::{self, ByteRange};
use super::head::Head;
use super::request::CacheRequest;
use super::status::is_failure;
use super::storage::Stored;
use crate::sys::time::Moment;

/// The fields that a `304` repeats (RFC 9110, 15.4.5), ours, and a cookie that its validation set.
const IN_A_304: [HeaderName; 11] = [
    header::AGE,
    header::CACHE_STATUS,
    fields::CDN_CACHE_CONTROL,
    header::CACHE_CONTROL,
    header::CONTENT_LOCATION,
    header::DATE,
    header::ETAG,
    header::EXPIRES,
    header::LAST_MODIFIED,
    header::SET_COOKIE,
    header::VARY,
];

/// The fields that describe a body, and so go with it.
const OF_THE_CONTENT: [&str; 8] = [
    "content-digest",
    "content-encoding",
    "content-language",
    "content-length",
    "content-md5",
    "content-range",
    "content-type",
    "transfer-encoding",
];

/// What the cache did, for `Cache-Status` (RFC 9211).
#[derive(Clone, Copy, Default)]
pub(super) struct CacheStatus {
    /// Why the request went to the service, if it did.
    pub(super) forwarded: Option<&'static str>,
    /// What the service answered. It is reported if the client gets another status.
    pub(super) forwarded_status: Option<StatusCode>,
    pub(super) seconds_left: Option<i64>,
    pub(super) is_stored: bool,
    pub(super) is_collapsed: bool,
}

impl CacheStatus {
    pub(super) fn forwarded(reason: &'static str) -> Self {
        Self { forwarded: Some(reason), ..Self::default() }
    }

    pub(super) fn with_ttl(self, head: &Head, now: Moment) -> Self {
        Self { seconds_left: Some(head.seconds_left(now)), ..self }
    }

    /// Whether the response is the service's answer to this client's own call.
    fn is_own_answer(self) -> bool {
        !self.is_collapsed && self.forwarded_status.is_some_and(|status| !is_failure(status))
    }

    pub(super) fn add_to(self, response: &mut Response<CacheBody>) {
        let mut text = String::with_capacity(64);
        text += "secondhand; ";
        text.extend(self.forwarded.map_or(["hit", ""], |reason| ["fwd=", reason]));
        if let Some(status) = self.forwarded_status.filter(|status| *status != response.status()) {
            text.extend(["; fwd-status=", status.as_str()]);
        }
        if let Some(seconds) = self.seconds_left {
            // Writing to a string cannot fail.
            let _ = write!(text, "; ttl={seconds}");
        }
        if self.is_stored {
            text += "; stored";
        }
        if self.is_collapsed {
            text += "; collapsed";
        }
        if let Ok(value) = HeaderValue::try_from(text) {
            // A map that is full goes without.
            let _ = response.headers_mut().try_append(header::CACHE_STATUS, value);
        }
    }
}

fn set(response: &mut Response<CacheBody>, name: HeaderName, value: impl TryInto<HeaderValue>) {
    if let Ok(value) = value.try_into() {
        let _ = response.headers_mut().try_insert(name, value);
    }
}

/// The whole of a stored response, with a body that may still be arriving.
pub(super) fn whole(head: &Head, body: CacheBody, now: Moment) -> Response<CacheBody> {
    let mut response = Response::new(body);
    *response.status_mut() = head.status;
    *response.headers_mut() = head.headers.clone();
    set(&mut response, header::AGE, head.age(now).as_secs().min(fields::MOST_SECONDS));
    response
}

/// As much of a stored response as the request asks for.
pub(super) fn stored(
    request: &CacheRequest,
    stored: Stored,
    status: CacheStatus,
    now: Moment,
) -> Response<CacheBody> {
    let len = stored.body.len() as u64;
    let response = whole(&stored.head, CacheBody::full(stored.body), now);
    narrow(request, response, status.with_ttl(&stored.head, now), Some(len), u64::MAX)
}

/// As much of a whole response as the request asks for, with its `Cache-Status`. A range is ignored if the body's length is
/// not known, or if it starts after `max_skip`.
#[inline]
pub(super) fn narrow(
    request: &CacheRequest,
    mut response: Response<CacheBody>,
    status: CacheStatus,
    len: Option<u64>,
    max_skip: u64,
) -> Response<CacheBody> {
    if request.is_narrowed() {
        response = part_asked_for(request, response, status, len, max_skip);
    }
    status.add_to(&mut response);
    response
}

fn part_asked_for(
    request: &CacheRequest,
    mut response: Response<CacheBody>,
    status: CacheStatus,
    len: Option<u64>,
    max_skip: u64,
) -> Response<CacheBody> {
    let asked = &request.parts.headers;
    if request.has_condition_or_range
        && response.status().is_success()
        && is_unchanged(asked, response.headers())
    {
        // What the service has just said to this client may be news to it, such as a token.
        let is_kept = |name: &HeaderName| {
            IN_A_304.contains(name)
                || (status.is_own_answer() && !OF_THE_CONTENT.contains(&name.as_str()))
        };
        return without_content(response, StatusCode::NOT_MODIFIED, is_kept);
    } else if request.is_head() {
        *response.body_mut() = CacheBody::omitted();
        if let Some(len) = len.filter(|_| response.status() != StatusCode::NO_CONTENT) {
            set_len(&mut response, len);
        }
        return response;
    }
    let range = request.range().filter(|_| needs_cut(request, &response));
    let Some((range, len)) = range.zip(len) else { return response };
    match ByteRange::of(range, len) {
        ByteRange::Part(range) if range.start <= max_skip => {
            *response.status_mut() = StatusCode::PARTIAL_CONTENT;
            set_len(&mut response, range.end - range.start);
            set(
                &mut response,
                header::CONTENT_RANGE,
                format!("bytes {}-{}/{len}", range.start, range.end - 1),
            );
            response.headers_mut().remove("content-digest");
            response.map(|body| body.slice(range))
        }
        ByteRange::Unsatisfiable => {
            let is_kept =
                |name: &HeaderName| [header::CACHE_STATUS, header::SET_COOKIE].contains(name);
            let mut response =
                without_content(response, StatusCode::RANGE_NOT_SATISFIABLE, is_kept);
            set(&mut response, header::CONTENT_RANGE, format!("bytes */{len}"));
            response
        }
        _ => response,
    }
}

/// Whether the request asks for one range of this response, rather than for all or none of it.
pub(super) fn needs_cut(request: &CacheRequest, response: &Response<CacheBody>) -> bool {
    let asked = &request.parts.headers;
    let fields = response.headers();
    request.range().is_some_and(|range| !matches!(ByteRange::of(range, u64::MAX), ByteRange::Whole))
        && response.status() == StatusCode::OK
        && is_range_current(asked, fields)
        && !is_unchanged(asked, fields)
}

fn set_len(response: &mut Response<CacheBody>, len: u64) {
    response.headers_mut().remove(header::TRANSFER_ENCODING);
    set(response, header::CONTENT_LENGTH, len);
}

fn without_content(
    mut response: Response<CacheBody>,
    status: StatusCode,
    is_kept: impl Fn(&HeaderName) -> bool,
) -> Response<CacheBody> {
    let fields = response.headers().iter().filter(|(name, _)| is_kept(name));
    *response.headers_mut() = fields.map(|(name, value)| (name.clone(), value.clone())).collect();
    (*response.status_mut(), *response.body_mut()) = (status, CacheBody::default());
    response
}

/// Redirects a request to itself. The reference is relative, so it holds behind any prefix and names no other host.
pub(super) fn ask_again(request: &CacheRequest, status: CacheStatus) -> Response<CacheBody> {
    let uri = &request.parts.uri;
    let mut response = empty(StatusCode::TEMPORARY_REDIRECT);
    let segment = uri.path().rsplit('/').next().unwrap_or_default();
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    set(&mut response, header::LOCATION, format!("./{segment}{query}"));
    set(&mut response, header::CACHE_CONTROL, "no-store");
    status.add_to(&mut response);
    response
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
    // `Date` cannot stand in for `Last-Modified`: a page may change many times within its second.
    fields::date(request, header::IF_MODIFIED_SINCE).is_some_and(|since| {
        fields::date(stored, header::LAST_MODIFIED).is_some_and(|modified| modified <= since)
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
