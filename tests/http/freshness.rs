//! What is stored, under which key, and for how long.

use std::time::Duration;

use axum::{Router, routing::get};
use secondhand::http::CacheLayer;

use crate::site::{DEFAULT_TTL, FRESH, Fields, Site, send};

#[tokio::test]
async fn a_200_lives_for_the_default_and_hits_say_their_age() {
    let mut site = Site::new().await;
    let first = site.miss("GET /a", &[], 200, &[("x", "1"), ("x", "2")], "one").await;
    assert_eq!(first.field("cache-status"), Some("secondhand; fwd=uri-miss; stored"));
    site.advance(DEFAULT_TTL - 1);
    let hit = site.hit("GET /a", &[]).await;
    assert_eq!((hit.status, &*hit.body, hit.field("age")), (200, "one", Some("9")));
    assert_eq!(hit.field("cache-status"), Some("secondhand; hit; ttl=1"));
    assert_eq!(Vec::from_iter(hit.headers.get_all("x")), ["1", "2"]);
    site.advance(1);
    assert!(!site.is_hit("GET /a", &[]).await);
    let stats = site.layer.stats();
    assert_eq!((stats.hits, stats.misses), (1, 2));
}

#[tokio::test]
async fn the_response_decides_whether_it_is_reused() {
    let thirty_digits = "9".repeat(30);
    let cases: &[(u16, Fields, bool)] = &[
        (404, &[], false),
        (404, &[FRESH], true),
        (206, &[FRESH], false),
        (200, &[("cache-control", "Private, No-Store")], false),
        (200, &[FRESH, ("cache-control", "PRIVATE")], false),
        (200, &[("cache-control", "max-age=100, s-maxage=0")], false),
        (200, &[("expires", "0")], false),
        (404, &[("expires", "Fri, 01 Jan 2500 00:00:00 GMT")], true),
        (200, &[FRESH, ("age", &thirty_digits)], false),
        (200, &[FRESH, ("age", "50")], true),
        (200, &[FRESH, ("vary", "*")], false),
        (200, &[FRESH, ("vary", "a"), ("vary", "b, *")], false),
        (200, &[("cache-control", "private"), ("connection", "cache-control")], false),
    ];
    let mut site = Site::new().await;
    for (number, (status, fields, is_reused)) in cases.iter().enumerate() {
        let line = format!("GET /{number}");
        site.miss(&line, &[], *status, fields, "body").await;
        assert_eq!(site.is_hit(&line, &[]).await, *is_reused, "{status} {fields:?}");
    }
}

#[tokio::test]
async fn the_request_decides_what_it_accepts() {
    let mut site = Site::new().await;
    site.miss("GET /a", &[], 200, &[FRESH], "body").await;
    site.miss("GET /b", &[], 200, &[("cache-control", "no-cache"), ("etag", "\"1\"")], "body")
        .await;
    site.advance(50);
    for (wish, is_hit) in [
        ("max-age=60", true),
        ("max-age=40", false),
        ("min-fresh=40", true),
        ("min-fresh=60", false),
        ("no-cache", false),
        ("only-if-cached", true),
    ] {
        assert_eq!(site.is_hit("GET /a", &[("cache-control", wish)]).await, is_hit, "{wish}");
    }
    site.advance(60);
    assert!(site.is_hit("GET /a", &[("cache-control", "max-stale=20")]).await);
    assert!(!site.is_hit("GET /a", &[("cache-control", "max-stale=5")]).await);
    assert_eq!(site.hit("GET /a", &[("cache-control", "only-if-cached")]).await.status, 504);
    let revalidated = site.miss("GET /b", &[("cache-control", "max-stale")], 304, &[], "").await;
    assert_eq!((revalidated.status, &*revalidated.body), (200, "body"));
}

#[tokio::test]
async fn the_key_has_the_host_and_the_query_unless_the_user_chooses() {
    let mut site = Site::new().await;
    site.miss("GET /a?1", &[], 200, &[], "").await;
    assert!(site.is_hit("GET /a?1", &[("host", "EXAMPLE.com")]).await);
    assert!(!site.is_hit("GET /a?1", &[("host", "example.org")]).await);
    assert!(!site.is_hit("GET /a?2", &[]).await);

    let mut site = Site::with(|layer| layer.key(|request| request.uri.path().to_owned())).await;
    site.miss("GET /a?1", &[], 200, &[], "").await;
    assert!(site.is_hit("GET /a?2", &[("host", "example.org")]).await);
    assert!(site.layer.purge_key("/a") && !site.is_hit("GET /a?1", &[]).await);
}

#[tokio::test]
async fn every_line_of_vary_counts_and_variants_are_bounded() {
    let mut site = Site::new().await;
    let varied = [("vary", "a"), ("vary", "B")];
    for number in (0..17).map(|number| number.to_string()) {
        site.miss("GET /", &[("a", "1"), ("b", &number)], 200, &varied, &number).await;
    }
    assert_eq!(site.hit("GET /", &[("a", "1"), ("b", "1")]).await.body, "1");
    assert!(!site.is_hit("GET /", &[("a", "2"), ("b", "1")]).await);
    assert!(!site.is_hit("GET /", &[("a", "1")]).await);
    assert!(!site.is_hit("GET /", &[("a", "1"), ("b", "0")]).await);
}

#[tokio::test]
async fn unsafe_methods_and_purges_invalidate() {
    let mut site = Site::new().await;
    for line in ["GET /a", "GET /b", "GET /c", "GET /d"] {
        site.miss(line, &[], 200, &[], "").await;
    }
    site.miss("POST /a", &[], 403, &[], "").await;
    assert!(site.is_hit("GET /a", &[]).await);
    site.miss(
        "POST /a",
        &[],
        201,
        &[("location", "b"), ("content-location", "http://example.org/c")],
        "",
    )
    .await;
    assert!(!site.is_hit("GET /a", &[]).await && !site.is_hit("GET /b", &[]).await);
    assert!(site.layer.purge(&"http://example.com/c".parse().unwrap()));
    assert!(!site.is_hit("GET /c", &[]).await && site.is_hit("GET /d", &[]).await);
    site.layer.purge_all();
    assert!(!site.is_hit("GET /d", &[]).await);
}

#[tokio::test]
async fn hop_by_hop_fields_are_not_stored() {
    let mut site = Site::new().await;
    site.miss(
        "GET /",
        &[],
        200,
        &[("connection", "x"), ("x", "1"), ("keep-alive", "1"), ("y", "1")],
        "",
    )
    .await;
    let hit = site.hit("GET /", &[]).await;
    assert_eq!(
        ["connection", "x", "keep-alive", "y"].map(|name| hit.field(name)),
        [None, None, None, Some("1")]
    );
}

#[tokio::test]
async fn responses_are_weighed_by_their_bytes() {
    let mut site = Site::new().await;
    for number in 0..20 {
        site.miss(&format!("GET /{number}"), &[], 200, &[], &"x".repeat(100_000)).await;
    }
    let stats = site.layer.stats();
    assert_eq!(stats.entries, 10);
    assert!((1_000_000..=1 << 20).contains(&stats.bytes), "{stats:?}");
}

#[tokio::test]
async fn it_works_in_axum_and_nested_routers_keep_apart() {
    let layer = CacheLayer::new(1 << 20, Duration::from_secs(600));
    let page = |text: &'static str| Router::new().route("/page", get(move || async move { text }));
    let app = Router::new().nest("/a", page("a")).nest("/b", page("b")).layer(layer.clone());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app).into_future());
    assert_eq!(send(address, "HEAD /a/page", &[]).whole().await.body, "");
    for name in ["a", "b", "a", "b"] {
        assert_eq!(send(address, &format!("GET /{name}/page"), &[]).whole().await.body, name);
    }
    assert_eq!(layer.stats().hits, 2);
}
