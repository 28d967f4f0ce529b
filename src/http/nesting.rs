//! Recovers the path prefix that axum strips from a request to a nested router or service.
//!
//! The outermost router records the URI that it was given as `OriginalUri`. Every `nest` and
//! `nest_service` then strips its prefix, for routes and fallbacks alike, and appends the prefix's
//! pattern, such as `/tenants/{t}`, to `NestedPath`.
//!
//! The cache works with the full URI throughout. Only the inner service gets the stripped one.

use std::mem;

use axum::extract::{NestedPath, OriginalUri};
use http::request::Parts;
use http::uri::{PathAndQuery, Uri};

/// The original URI of a nested request, and the pattern of the prefix that it has lost.
fn nesting(request: &Parts) -> Option<(&Uri, &str)> {
    let pattern = request.extensions.get::<NestedPath>()?;
    let OriginalUri(original) = request.extensions.get()?;
    Some((original, pattern.as_str()))
}

/// Whether an axum router has seen the request, and so may already have chosen its handler.
pub(super) fn is_routed(request: &Parts) -> bool {
    request.extensions.get::<OriginalUri>().is_some()
}

/// Gives a nested request its full URI, and returns the stripped one. Other requests are unchanged.
pub(super) fn restore_prefix(request: &mut Parts) -> Option<Uri> {
    let (original, pattern) = nesting(request)?;
    // A rewritten URI may be too long to take the prefix.
    let full = with_prefix(&request.uri, original, pattern).unwrap_or_else(|| original.clone());
    Some(mem::replace(&mut request.uri, full))
}

/// The original path and query of a nested request whose path a middleware has rewritten. The
/// request must have been through [`restore_prefix`].
///
/// If the rewrite came before a prefix was stripped, the restored prefix may be the wrong one, and
/// two tenants may have one key. So a response is reused only for requests that agree on this too.
pub(super) fn rewritten_from(request: &Parts) -> Option<&str> {
    let (original, _) = nesting(request)?;
    let target = original.path_and_query()?;
    (target.path() != request.uri.path()).then_some(target.as_str())
}

/// Puts the prefix of `original` in front of `stripped`, which a middleware may have rewritten.
fn with_prefix(stripped: &Uri, original: &Uri, pattern: &str) -> Option<Uri> {
    let (prefix, rest) = split_prefix(original.path(), pattern);
    // axum strips `/a` from both `/a` and `/a/` to leave `/`, so only the original tells them apart.
    let is_same_path = rest.trim_start_matches('/') == stripped.path().trim_start_matches('/');
    let rest = if is_same_path { rest } else { stripped.path() };
    let target = match stripped.query() {
        query if is_same_path && query == original.query() => original.path_and_query()?.clone(),
        Some(query) => PathAndQuery::try_from(format!("{prefix}{rest}?{query}")).ok()?,
        None => PathAndQuery::try_from(format!("{prefix}{rest}")).ok()?,
    };
    let mut parts = stripped.clone().into_parts();
    parts.path_and_query = Some(target);
    Uri::from_parts(parts).ok()
}

/// Splits `path` after as many segments as `pattern` has. Empty segments do not count, since axum
/// drops one that follows a prefix.
fn split_prefix<'a>(path: &'a str, pattern: &str) -> (&'a str, &'a str) {
    let segments = pattern.split('/').filter(|segment| !segment.is_empty());
    let rest = segments.fold(path, |rest, _| {
        rest.trim_start_matches('/').trim_start_matches(|character| character != '/')
    });
    path.split_at(path.len() - rest.len())
}
