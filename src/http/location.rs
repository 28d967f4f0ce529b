//! Which other URI a response names.

use http::Uri;
use http::request::Parts;
use iri_string::format::ToDedicatedString;
use iri_string::types::{UriAbsoluteString, UriReferenceString};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use super::resource::Site;
use super::spelling::{Host, path_and_query};

/// What servers let through in a path or a query, although RFC 3986 does not.
const NOT_IN_A_URI: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}')
    .add(b'%');
/// Stands for the request's own host while a reference is resolved.
const OWN_ORIGIN: &str = "http://own.invalid";

/// The request for what a `Location` or `Content-Location` names, if that is on the same site.
pub(super) fn resolve(base: &Parts, reference: &[u8]) -> Option<Parts> {
    // Encoding is undone afterwards, so the target keeps its spelling.
    let encode = |text| percent_encode(text, NOT_IN_A_URI).to_string();
    let own = UriAbsoluteString::try_from(
        OWN_ORIGIN.to_owned() + &encode(path_and_query(&base.uri).as_bytes()),
    )
    .ok()?;
    let reference = UriReferenceString::try_from(encode(reference)).ok()?;
    let resolved = reference.resolve_against(&own).try_to_dedicated_string().ok()?;
    let resolved = Uri::try_from(Vec::from_iter(percent_decode_str(resolved.as_str()))).ok()?;

    let host = Host::new(resolved.authority()?.as_str().as_bytes());
    if reference.authority_str().is_some() && !Site::of(base).is_named(&host) {
        return None;
    }
    let mut uri = base.uri.clone().into_parts();
    let query = resolved.query().map(|query| format!("?{query}")).unwrap_or_default();
    uri.path_and_query = Some(format!("{}{query}", resolved.path()).parse().ok()?);
    let mut request = base.clone();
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
            ("g|h%2F%?x[]={}", "/b/c/g|h%2F%?x[]={}"),
            ("https://a:443", "/"),
            ("https://a:8443/g", "/g"),
        ] {
            assert_eq!(resolved(reference).as_deref(), Some(expected), "{reference}");
        }
        assert_eq!(["//b/g", "http://a.b/g", "mailto:a"].map(resolved), [None, None, None]);
    }
}
