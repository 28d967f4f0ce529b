//! Which other URI a response names.

use http::Uri;
use http::request::Parts;

use super::resource::Site;
use super::spelling::{Host, path_and_query, without_dot_segments};

/// The request for what a `Location` or `Content-Location` names, if that is on the same site.
pub(super) fn resolve(base: &Parts, reference: &[u8]) -> Option<Parts> {
    let reference = std::str::from_utf8(reference).ok()?.split('#').next()?;
    let has_scheme = reference.split(['/', '?']).next()?.contains(':');
    let mut request = base.clone();
    let target = if has_scheme || reference.starts_with("//") {
        request.uri =
            if has_scheme { reference.parse() } else { format!("http:{reference}").parse() }
                .ok()?;
        let host = Host::new(request.uri.authority()?.as_str().as_bytes());
        if request.uri.scheme().is_none() || !Site::of(base).is_named(&host) {
            return None;
        }
        path_and_query(&request.uri).to_owned()
    } else if reference.starts_with('/') {
        reference.to_owned()
    } else if reference.is_empty() {
        path_and_query(&base.uri).to_owned()
    } else if reference.starts_with('?') {
        format!("{}{reference}", base.uri.path())
    } else {
        format!("{}/{reference}", base.uri.path().rsplit_once('/')?.0)
    };
    let mut uri = base.uri.clone().into_parts();
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let path = if path.is_empty() { "/" } else { path };
    uri.path_and_query = Some((without_dot_segments(path) + query).parse().ok()?);
    request.uri = Uri::from_parts(uri).ok()?;
    Some(request)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_resolve_on_the_same_host_only() {
        let base =
            http::Request::get("/b/c/d?q").header("host", "a").body(()).unwrap().into_parts().0;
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
            ("https://a:8443/g", "/g"),
        ] {
            assert_eq!(resolved(reference).as_deref(), Some(expected), "{reference}");
        }
        assert_eq!(["//b/g", "http://a.b/g", "mailto:a"].map(resolved), [None, None, None]);
    }
}
