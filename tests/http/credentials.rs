//! What counts as a credential, and which responses a request with one may share.

use http::{HeaderName, HeaderValue, Request, Response};
use secondhand::http::CacheLayer;
use tower::{Layer, ServiceExt};

use crate::site::{FRESH, Fields, Site};

const ANN: Fields = &[("cookie", "ann")];
const BOB: Fields = &[("cookie", "bob")];
const PUBLIC: (&str, &str) = ("cache-control", "public, max-age=100");
const TAG: (&str, &str) = ("etag", "\"1\"");

#[tokio::test]
async fn the_usual_names_and_those_that_the_user_adds_are_credentials() {
    let credentials = "cookie authorization proxy-authorization x-api-key apikey x_api_key x-goog-api-key \
        x-auth-token private-token x-amz-security-token x-session-id jsessionid cf-access-jwt-assertion \
        x-forwarded-user x-forwarded-client-cert x-ms-client-principal-id x-badge";
    let others =
        "user-agent sec-fetch-user idempotency-key x-forwarded-for traceparent x-author keep-alive";
    let mut site =
        Site::with(|layer| layer.credential_field(HeaderName::from_static("x-badge"))).await;
    site.miss("GET /anyones", &[], 200, &[FRESH], "").await;
    for (names, is_shared) in [(credentials, false), (others, true)] {
        for name in names.split(' ') {
            let line = format!("GET /{name}");
            site.miss(&line, &[(name, "ann")], 200, &[FRESH], "").await;
            assert_eq!(site.is_hit(&line, &[]).await, is_shared, "stored with {name}");
            assert_eq!(
                site.is_hit("GET /anyones", &[(name, "ann")]).await,
                is_shared,
                "reused with {name}"
            );
        }
    }
}

#[tokio::test]
async fn a_sensitive_value_and_a_user_name_in_the_uri_are_credentials() {
    let layer = CacheLayer::new(1 << 20, None);
    let service = layer.layer(tower::service_fn(async |_: Request<String>| {
        Response::builder().header(FRESH.0, FRESH.1).body(String::new())
    }));
    for (uri, is_sensitive, entries) in
        [("/", true, 0), ("http://ann@example.com/", false, 0), ("/", false, 1)]
    {
        let mut value = HeaderValue::from_static("ann");
        value.set_sensitive(is_sensitive);
        let request = Request::get(uri).header("x-badge", value).body(String::new()).unwrap();
        service.clone().oneshot(request).await.unwrap();
        assert_eq!(layer.stats().entries, entries, "{uri} {is_sensitive}");
    }
}

#[tokio::test]
async fn a_response_is_shared_only_if_it_says_so_or_the_standards_rule_is_chosen() {
    let control = |value| ("cache-control", value);
    let cdn = |value| ("cdn-cache-control", value);
    let modified = ("last-modified", "Sun, 06 Nov 1994 08:49:37 GMT");
    // Whether it is shared by default, and by the standard's rule.
    let cases: &[(&str, Fields, [bool; 2])] = &[
        ("cookie", &[PUBLIC], [true, true]),
        ("cookie", &[control("s-maxage=100")], [true, true]),
        ("cookie", &[cdn("public, max-age=100")], [true, true]),
        ("cookie", &[FRESH], [false, true]),
        ("cookie", &[("expires", "Fri, 01 Jan 2500 00:00:00 GMT")], [false, true]),
        ("cookie", &[cdn("max-age=100")], [false, true]),
        ("cookie", &[PUBLIC, cdn("max-age=100")], [false, true]),
        ("cookie", &[FRESH, ("vary", "accept")], [false, true]),
        ("cookie", &[modified], [false, false]),
        ("cookie", &[], [false, false]),
        ("x-api-key", &[FRESH], [false, true]),
        ("authorization", &[PUBLIC], [true, true]),
        ("authorization", &[control("max-age=100, must-revalidate")], [false, true]),
        ("authorization", &[FRESH], [false, false]),
    ];
    let mut sites = [
        Site::with(|layer| layer.heuristic_freshness()).await,
        Site::with(|layer| layer.heuristic_freshness().rfc_9111_sharing()).await,
    ];
    for (number, (name, fields, expected)) in cases.iter().enumerate() {
        let line = format!("GET /{number}");
        for (site, is_shared) in sites.iter_mut().zip(expected) {
            site.miss(&line, &[(name, "ann")], 200, fields, "").await;
            assert_eq!(site.is_hit(&line, &[(name, "bob")]).await, *is_shared, "{name} {fields:?}");
            assert_eq!(site.is_hit(&line, &[]).await, *is_shared, "{name} {fields:?}");
        }
    }
}

#[tokio::test]
async fn vary_must_name_every_credential() {
    let both = [("cookie", "ann"), ("x-api-key", "1")];
    let mut site = Site::new().await;
    site.miss("GET /", &both, 200, &[FRESH, ("vary", "cookie")], "").await;
    assert_eq!(site.layer.stats().entries, 0);

    site.miss("GET /", ANN, 200, &[FRESH, ("vary", "Cookie")], "ann's").await;
    assert_eq!(site.hit("GET /", ANN).await.body, "ann's");
    for other in [BOB, &both, &[]] {
        assert!(!site.is_hit("GET /", other).await, "{other:?}");
    }

    site.miss("GET /both", &both, 200, &[FRESH, ("vary", "x-api-key, cookie")], "").await;
    assert!(site.is_hit("GET /both", &both).await);
    assert!(!site.is_hit("GET /both", &[("cookie", "ann"), ("x-api-key", "2")]).await);
}

#[tokio::test]
async fn a_waiter_with_a_further_credential_makes_its_own_call() {
    let mut site = Site::new().await;
    let first = site.send("GET /", ANN).await;
    let same = site.send("GET /", ANN).await;
    let with_key = site.send("GET /", &[("cookie", "ann"), ("x-api-key", "1")]).await;
    site.call().await.answer(200, &[FRESH, ("vary", "cookie")], "by cookie");
    site.call().await.answer(200, &[], "by key");
    assert_eq!(
        [first.whole().await.body, same.whole().await.body, with_key.whole().await.body],
        ["by cookie", "by cookie", "by key"]
    );
}

#[tokio::test]
async fn a_stale_response_is_no_more_shared_than_a_fresh_one() {
    let control = ("cache-control", "max-age=1, stale-while-revalidate=99, stale-if-error=99");
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &[control, TAG], "please log in").await;
    site.advance(2);
    let sent = site.send("GET /", &[("cookie", "ann"), ("cache-control", "max-stale")]).await;
    let call = site.call().await;
    assert!(!call.request.headers.contains_key("if-none-match"));
    call.answer(503, &[], "down");
    assert_eq!(sent.whole().await.body, "down");
}

#[tokio::test]
async fn a_304_to_a_user_is_stored_only_as_far_as_it_says_that_it_may_be() {
    let note = ("x-note", "for ann");
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &[PUBLIC, TAG], "page").await;

    site.advance(100);
    assert_eq!(site.miss("GET /", ANN, 304, &[note], "").await.field(note.0), Some(note.1));
    assert_eq!(site.hit("GET /", BOB).await.field(note.0), None);

    site.advance(100);
    site.miss("GET /", ANN, 304, &[PUBLIC, ("x-note", "for all")], "").await;
    assert_eq!(site.hit("GET /", BOB).await.field(note.0), Some("for all"));

    site.advance(100);
    assert_eq!(site.miss("GET /", ANN, 304, &[FRESH, note], "").await.body, "page");
    assert!(!site.is_hit("GET /", &[]).await);
}
