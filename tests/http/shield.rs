//! One call reaches the service, whatever the clients ask for and whatever becomes of the call.

use std::time::Duration;

use crate::site::{FRESH, Site, in_time};

const TAG: (&str, &str) = ("etag", "\"1\"");
const PRIVATE: (&str, &str) = ("cache-control", "private");

#[tokio::test]
async fn conditional_range_and_head_misses_share_one_plain_call() {
    let kinds = [
        ("HEAD /", &[][..], 200, ""),
        ("GET /", &[("if-none-match", TAG.1)], 304, ""),
        ("GET /", &[("if-none-match", "\"0\"")], 200, "0123456789"),
        ("GET /", &[("range", "bytes=2-4")], 206, "234"),
        ("GET /", &[], 200, "0123456789"),
    ];
    for (first, has_length) in (0..kinds.len()).flat_map(|first| [(first, true), (first, false)]) {
        let (mut site, mut all) = (Site::new().await, Vec::new());
        for (line, fields, status, body) in kinds.iter().cycle().skip(first).take(2 * kinds.len()) {
            all.push((site.send(line, fields).await, status, body));
        }
        let call = site.call().await;
        assert_eq!((call.request.method.as_str(), call.request.headers.len()), ("GET", 1));
        let mut feed = call.stream(&[
            FRESH,
            TAG,
            if has_length { ("content-length", "10") } else { ("x", "y") },
        ]);
        for piece in ["012", "3456789"] {
            feed.send_data(piece.into()).await.unwrap();
        }
        drop(feed);
        for (sent, status, body) in all {
            let got = sent.whole().await;
            assert_eq!((got.status, &*got.body), (*status, *body), "kind {first} led");
        }
        assert_eq!(site.hit("GET /", &[]).await.body, "0123456789");
    }
}

#[tokio::test]
async fn a_response_that_cannot_be_shared_is_narrowed_for_its_client_and_the_next_request_goes_as_it_is()
 {
    let mut site = Site::new().await;
    let range = [("range", "bytes=2-4")];
    let got = site.miss("GET /", &range, 200, &[PRIVATE], "0123456789").await;
    assert_eq!(
        (got.status, &*got.body, got.field("content-range")),
        (206, "234", Some("bytes 2-4/10"))
    );
    let _sent = site.send("GET /", &range).await;
    assert_eq!(site.call().await.request.headers["range"], range[0].1);

    // A range that starts beyond any body that could be stored is never widened.
    let _sent = site.send("GET /film", &[("range", "bytes=9000000000-")]).await;
    assert!(site.call().await.request.headers.contains_key("range"));
}

#[tokio::test]
async fn a_range_that_cannot_be_cut_from_the_whole_is_asked_for_again() {
    let mut site =
        Site::in_router(|layer| layer, |page| axum::Router::new().route("/", page)).await;
    let sent = site.send("GET /", &[("range", "bytes=-3")]).await;
    let _endless = site.call().await.stream(&[PRIVATE]);
    let second = site.call().await;
    assert_eq!(second.request.headers["range"], "bytes=-3");
    second.answer(206, &[], "789");
    assert_eq!(sent.whole().await.body, "789");
}

#[tokio::test]
async fn a_crowd_is_served_stale_after_one_failed_call() {
    for status in [Some(503), None] {
        let (mut site, mut all) = (Site::new().await, Vec::new());
        site.miss("GET /", &[], 200, &[("cache-control", "max-age=10, stale-if-error=99")], "old")
            .await;
        site.advance(15);
        for _ in 0..50 {
            all.push(site.send("GET /", &[]).await);
        }
        let call = site.call().await;
        match status {
            Some(status) => call.answer(status, &[], "down"),
            None => drop(call),
        }
        for sent in all {
            assert_eq!(sent.whole().await.body, "old");
        }
        assert_eq!((site.has_call(), site.layer.stats().stale), (false, 50));
    }
}

#[tokio::test]
async fn after_a_failure_with_nothing_stale_one_waiter_tries_for_the_rest() {
    let (mut site, mut all) = (Site::new().await, Vec::new());
    for _ in 0..10 {
        all.push(site.send("GET /", &[]).await);
    }
    site.call().await.answer(503, &[], "down");
    site.call().await.answer(200, &[], "up");
    for (number, sent) in all.into_iter().enumerate() {
        assert_eq!(sent.whole().await.body, if number == 0 { "down" } else { "up" });
    }
}

#[tokio::test]
async fn a_call_outlives_its_client_only_while_others_wait() {
    let mut site = Site::new().await;
    let (first, second) = (site.send("GET /", &[]).await, site.send("GET /", &[]).await);
    let call = site.call().await;
    site.hang_up(first).await;
    call.answer(200, &[], "body");
    assert_eq!((&*second.whole().await.body, site.has_call()), ("body", false));

    let (first, second) = (site.send("GET /b", &[]).await, site.send("GET /b", &[]).await);
    let mut call = site.call().await;
    site.hang_up(first).await;
    site.hang_up(second).await;
    call.cancelled().await;
}

#[tokio::test]
async fn a_background_validation_that_hangs_is_abandoned_and_another_follows() {
    let mut site = Site::with(|layer| layer.max_wait(Duration::from_millis(1))).await;
    site.miss(
        "GET /",
        &[],
        200,
        &[("cache-control", "max-age=10, stale-while-revalidate=99")],
        "old",
    )
    .await;
    site.advance(15);
    for _ in 0..2 {
        assert_eq!(site.send("GET /", &[]).await.whole().await.body, "old");
        site.call().await.cancelled().await;
    }
}

#[tokio::test]
async fn reloads_can_be_ignored() {
    let mut site = Site::with(|layer| layer.ignore_reloads()).await;
    site.miss("GET /", &[], 200, &[FRESH], "body").await;
    site.advance(5);
    for wish in ["no-cache", "max-age=0", "max-age=1", "min-fresh=999", "no-store"] {
        assert!(site.is_hit("GET /", &[("cache-control", wish)]).await, "{wish}");
    }
    assert!(site.is_hit("GET /", &[("pragma", "no-cache")]).await);
    site.miss("GET /b", &[("cache-control", "no-store")], 200, &[FRESH], "body").await;
    assert!(!site.is_hit("GET /b", &[]).await);
}

#[tokio::test]
async fn a_body_is_stored_although_its_only_client_does_not_read_it() {
    let mut site = Site::new().await;
    site.miss("HEAD /", &[], 200, &[FRESH], "body").await;
    in_time(async {
        while site.layer.stats().entries == 0 {
            tokio::task::yield_now().await;
        }
    })
    .await;
    assert_eq!(site.hit("GET /", &[]).await.body, "body");
}

#[tokio::test]
async fn inside_a_router_heads_share_a_call_whose_response_no_get_is_given() {
    let mut site =
        Site::in_router(|layer| layer, |page| axum::Router::new().route("/", page)).await;
    let heads = [site.send("HEAD /", &[]).await, site.send("HEAD /", &[]).await];
    site.call().await.answer(200, &[FRESH], "");
    for sent in heads {
        assert_eq!(sent.whole().await.status, 200);
    }
    assert_eq!(site.miss("GET /", &[], 200, &[FRESH], "body").await.body, "body");
    assert_eq!(site.hit("HEAD /", &[]).await.field("content-length"), Some("4"));
}

#[tokio::test]
async fn a_head_declares_no_length_for_a_body_of_unknown_length() {
    let mut site = Site::new().await;
    let sent = site.send("HEAD /", &[]).await;
    let _endless = site.call().await.stream(&[PRIVATE]);
    assert_eq!(sent.whole().await.field("content-length"), None);
}

#[tokio::test]
async fn a_range_is_cut_from_a_chunked_body() {
    let mut site = Site::new().await;
    let sent = site.send("GET /", &[("range", "bytes=2-4")]).await;
    let mut feed = site.call().await.stream(&[FRESH, ("transfer-encoding", "chunked")]);
    feed.send_data("0123456789".into()).await.unwrap();
    drop(feed);
    let got = sent.whole().await;
    assert_eq!((&*got.body, got.field("content-length")), ("234", Some("3")));
}

#[tokio::test]
async fn a_range_of_another_version_makes_no_second_call() {
    let mut site =
        Site::in_router(|layer| layer, |page| axum::Router::new().route("/", page)).await;
    let fields = [("range", "bytes=2-4"), ("if-range", "\"0\"")];
    let got = site.miss("GET /", &fields, 200, &[PRIVATE, TAG], "0123456789").await;
    assert_eq!((got.status, &*got.body, site.has_call()), (200, "0123456789", false));
}
