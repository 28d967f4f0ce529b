//! Conditions, `HEAD`, ranges and stale responses.

use crate::site::{FRESH, Fields, Site};

const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
const TAG: (&str, &str) = ("etag", "\"1\"");

#[tokio::test]
async fn a_stale_response_is_validated_and_freshened() {
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &[FRESH, TAG, ("last-modified", DATE), ("x", "old")], "body")
        .await;
    site.advance(100);
    let sent = site.send("GET /", &[("if-none-match", "\"0\"")]).await;
    let call = site.call().await;
    assert_eq!(call.request.headers["if-none-match"], TAG.1);
    assert_eq!(call.request.headers["if-modified-since"], DATE);
    call.answer(304, &[("x", "new")], "");
    for got in [sent.whole().await, site.hit("GET /", &[]).await] {
        assert_eq!((got.status, &*got.body, got.field("x")), (200, "body", Some("new")));
    }
    assert_eq!(site.layer.stats().revalidated, 1);
}

#[tokio::test]
async fn a_client_validates_against_the_cache() {
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &[TAG, ("last-modified", DATE)], "body").await;
    assert_eq!(site.hit("GET /", &[("if-none-match", "\"0\", W/\"1\"")]).await.status, 304);
    assert_eq!(site.hit("GET /", &[("if-modified-since", DATE)]).await.status, 304);
    assert_eq!(
        site.hit("GET /", &[("if-none-match", "\"0\""), ("if-modified-since", DATE)]).await.status,
        200
    );
}

#[tokio::test]
async fn a_head_fills_the_cache_and_is_answered_from_it() {
    let mut site = Site::new().await;
    assert_eq!(site.miss("HEAD /", &[], 200, &[FRESH], "body").await.body, "");
    let head = site.hit("HEAD /", &[]).await;
    assert_eq!((&*head.body, head.field("content-length")), ("", Some("4")));
    assert_eq!(site.hit("GET /", &[]).await.body, "body");
}

#[tokio::test]
async fn ranges_come_from_the_stored_body() {
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &[TAG], "0123456789").await;
    let part = site.hit("GET /", &[("range", "bytes=2-4"), ("if-range", TAG.1)]).await;
    assert_eq!(
        (part.status, &*part.body, part.field("content-range")),
        (206, "234", Some("bytes 2-4/10"))
    );
    assert_eq!(
        site.hit("GET /", &[("range", "bytes=2-4"), ("if-range", "\"0\"")]).await.body,
        "0123456789"
    );
    assert_eq!(site.hit("GET /", &[("range", "bytes=10-")]).await.status, 416);
}

#[tokio::test]
async fn stale_while_revalidate_serves_at_once_and_makes_one_call() {
    let mut site = Site::new().await;
    site.miss(
        "GET /",
        &[],
        200,
        &[("cache-control", "max-age=10, stale-while-revalidate=10")],
        "old",
    )
    .await;
    site.advance(15);
    for _ in 0..3 {
        assert_eq!(site.send("GET /", &[]).await.whole().await.body, "old");
    }
    site.call().await.answer(200, &[FRESH], "new");
    crate::site::in_time(async { while site.hit("GET /", &[]).await.body != "new" {} }).await;
}

#[tokio::test]
async fn stale_if_error_covers_failures_within_its_window() {
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &[("cache-control", "max-age=10, stale-if-error=10")], "old")
        .await;
    site.advance(15);
    assert_eq!(site.miss("GET /", &[], 503, &[], "down").await.body, "old");
    let sent = site.send("GET /", &[]).await;
    drop(site.call().await);
    assert_eq!(sent.whole().await.body, "old");
    site.advance(5);
    assert_eq!(site.miss("GET /", &[], 503, &[], "down").await.body, "down");
}

#[tokio::test]
async fn after_a_304_for_another_tag_the_response_is_fetched_again() {
    let other = [FRESH, ("etag", "\"2\"")];
    let mut site =
        Site::in_router(|layer| layer, |page| axum::Router::new().route("/", page)).await;
    site.miss("GET /", &[], 200, &[FRESH, TAG], "one").await;
    site.advance(100);
    let sent = site.send("GET /", &[]).await;
    site.call().await.answer(304, &other, "");
    let second = site.call().await;
    assert!(!second.request.headers.contains_key("if-none-match"));
    second.answer(200, &other, "two");
    assert_eq!([sent.whole().await.body, site.hit("GET /", &[]).await.body], ["two"; 2]);

    // Only hyper can make the body of a request of this type, so the client is asked to repeat its own.
    let mut site = Site::new().await;
    site.miss("GET //a/b?c", &[], 200, &[FRESH, TAG], "one").await;
    site.advance(100);
    let got = site.miss("GET //a/b?c", &[], 304, &other, "").await;
    assert_eq!((got.status, got.field("location")), (307, Some("./b?c")));
    assert_eq!(site.layer.stats().entries, 0);
}

#[tokio::test]
async fn a_request_with_no_store_leaves_what_is_stored() {
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &[FRESH, TAG], "body").await;
    site.miss("GET /", &[("cache-control", "no-store")], 304, &[], "").await;
    assert!(site.is_hit("GET /", &[]).await);
}

#[tokio::test]
async fn a_page_with_no_validator_is_never_said_to_be_unchanged() {
    let since = [("if-modified-since", "Fri, 01 Jan 2500 00:00:00 GMT")];
    let mut site = Site::new().await;
    for (number, control) in ["no-store", "private", "max-age=100"].into_iter().enumerate() {
        let fields = [("cache-control", control), ("date", "Fri, 01 Jan 2400 00:00:00 GMT")];
        let got = site.miss(&format!("GET /{number}"), &since, 200, &fields, "new").await;
        assert_eq!((got.status, &*got.body), (200, "new"), "{control}");
    }
    assert_eq!(site.hit("GET /2", &since).await.status, 200);
}

#[tokio::test]
async fn a_304_freshens_only_a_response_with_its_validator() {
    let weak = ("etag", "W/\"1\"");
    let modified = ("last-modified", DATE);
    let earlier = ("last-modified", "Sat, 05 Nov 1994 08:49:37 GMT");
    let cases: &[(Fields, Fields, bool)] = &[
        (&[modified], &[TAG], false),
        (&[modified], &[TAG, modified], false),
        (&[modified], &[weak], false),
        (&[weak], &[TAG], false),
        (&[TAG], &[TAG, ("etag", "\"2\"")], false),
        (&[TAG, modified], &[earlier], false),
        (&[TAG], &[TAG], true),
        (&[TAG], &[weak], true),
        (&[weak], &[weak], true),
        (&[TAG], &[modified], true),
        (&[modified], &[modified], true),
        (&[modified], &[], true),
    ];
    let mut site = Site::new().await;
    for (number, (stored, news, is_freshened)) in cases.iter().enumerate() {
        let line = format!("GET /{number}");
        site.miss(&line, &[], 200, &[&[FRESH], *stored].concat(), "old").await;
        site.advance(100);
        let got = site.miss(&line, &[], 304, news, "").await;
        assert_eq!(got.body == "old", *is_freshened, "{stored:?} {news:?}");
        assert_eq!(site.is_hit(&line, &[]).await, *is_freshened, "{stored:?} {news:?}");
    }
}

#[tokio::test]
async fn a_304_has_the_fields_that_the_service_has_just_sent_to_that_client() {
    let mut site = Site::new().await;
    let asked = [("if-none-match", "\"1\"")];
    let page = |control| {
        [("cache-control", control), ("etag", "\"1\""), ("x-csrf", "new"), ("content-type", "a/b")]
    };
    for (line, control) in [("GET /private", "private"), ("GET /", "max-age=10")] {
        let got = site.miss(line, &asked, 200, &page(control), "body").await;
        assert_eq!(
            (got.status, got.field("x-csrf"), got.field("content-type")),
            (304, Some("new"), None)
        );
        assert!(
            got.field("cache-status")
                .unwrap()
                .starts_with("secondhand; fwd=uri-miss; fwd-status=200")
        );
    }
    site.settle().await;
    site.advance(15);
    let got = site.miss("GET /", &asked, 304, &[("x-csrf", "newer")], "").await;
    assert_eq!((got.status, got.field("x-csrf")), (304, Some("newer")));
}

#[tokio::test]
async fn cache_status_says_why_a_request_was_forwarded_and_what_the_service_answered() {
    let mut site = Site::new().await;
    let page = [("cache-control", "max-age=10"), ("etag", "\"1\"")];
    let got = site.miss("GET /", &[("range", "bytes=0-1")], 200, &page, "body").await;
    assert_eq!(got.field("cache-status"), Some("secondhand; fwd=uri-miss; fwd-status=200; stored"));
    let got = site.miss("GET /", &[("authorization", "ann")], 200, &page, "ann").await;
    assert_eq!(got.field("cache-status"), Some("secondhand; fwd=request"));

    site.advance(15);
    let all = [site.send("GET /", &[]).await, site.send("GET /", &[]).await];
    site.call().await.answer(304, &[], "");
    for (sent, end) in all.into_iter().zip(["", "; collapsed"]) {
        let expected = format!("secondhand; fwd=stale; fwd-status=304; ttl=10{end}");
        assert_eq!(sent.whole().await.field("cache-status"), Some(&*expected));
    }
}
