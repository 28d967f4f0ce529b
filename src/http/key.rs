//! What a request's responses are filed under, and which other URIs a response names.

use http::header::{HOST, HeaderValue};
use http::request::Parts;
use http::uri::Uri;

use super::config::Config;

pub(super) type Key = Vec<u8>;

/// A host as requests for one resource all have it: in lower case, and with no default port.
pub(super) type Host = Box<[u8]>;

/// What a response was asked for by, whatever its key.
pub(super) struct Resource {
    pub(super) host: Host,
    pub(super) target: Box<str>,
}

impl Resource {
    pub(super) fn of(request: &Parts) -> Self {
        Self { host: host(request), target: target(&request.uri).into() }
    }
}

fn host_as_sent(request: &Parts) -> &[u8] {
    let authority = request.uri.authority().map(|authority| authority.as_str().as_bytes());
    let host = authority
        .or_else(|| request.headers.get(HOST).map(HeaderValue::as_bytes))
        .unwrap_or_default();
    host.strip_suffix(b":80").or_else(|| host.strip_suffix(b":443")).unwrap_or(host)
}

pub(super) fn host(request: &Parts) -> Host {
    host_as_sent(request).to_ascii_lowercase().into()
}

fn target(uri: &Uri) -> &str {
    uri.path_and_query().map_or("/", |target| target.as_str())
}

/// Requests that differ only in their scheme or the spelling of their host have one key, so that
/// they are invalidated together. They still share no response: see `Selector`.
pub(super) fn of(request: &Parts, config: &Config) -> Key {
    if let Some(key) = &config.key {
        return key(request);
    }
    let host = host_as_sent(request);
    // A target has no space, so no host can be mistaken for the start of one.
    let mut key = [host, b" ", target(&request.uri).as_bytes()].concat();
    key[..host.len()].make_ascii_lowercase();
    key
}

/// The request for what a `Location` or `Content-Location` names, if that is on the same host.
pub(super) fn resolve(base: &Parts, reference: &[u8]) -> Option<Parts> {
    let reference = std::str::from_utf8(reference).ok()?.split('#').next()?;
    let has_scheme = reference.split(['/', '?']).next()?.contains(':');
    let mut request = base.clone();
    let target = if has_scheme || reference.starts_with("//") {
        request.uri =
            if has_scheme { reference.parse() } else { format!("http:{reference}").parse() }
                .ok()?;
        if request.uri.scheme().is_none() || host(&request) != host(base) {
            return None;
        }
        target(&request.uri).to_owned()
    } else if reference.starts_with('/') {
        reference.to_owned()
    } else if reference.is_empty() {
        target(&base.uri).to_owned()
    } else if reference.starts_with('?') {
        format!("{}{reference}", base.uri.path())
    } else {
        format!("{}/{reference}", base.uri.path().rsplit_once('/')?.0)
    };
    let mut uri = base.uri.clone().into_parts();
    uri.path_and_query = Some(without_dot_segments(&target).parse().ok()?);
    request.uri = Uri::from_parts(uri).ok()?;
    Some(request)
}

/// RFC 3986, 5.2.4.
fn without_dot_segments(target: &str) -> String {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            segment => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}{query}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_resolve_on_the_same_host_only() {
        let base =
            http::Request::get("/b/c/d?q").header(HOST, "a").body(()).unwrap().into_parts().0;
        let resolved = |reference: &str| {
            resolve(&base, reference.as_bytes()).map(|request| request.uri.to_string())
        };
        for (reference, expected) in [
            ("g", "/b/c/g"),
            ("../g?x/../y#z", "/b/g?x/../y"),
            ("../../../g", "/g"),
            ("..", "/b/"),
            ("?y", "/b/c/d?y"),
            ("", "/b/c/d?q"),
            ("/./g", "/g"),
            ("//A/g", "/g"),
            ("https://a:443", "/"),
        ] {
            assert_eq!(resolved(reference).as_deref(), Some(expected), "{reference}");
        }
        assert_eq!(["//b/g", "http://a:81/g", "mailto:a"].map(resolved), [None, None, None]);
    }
}
