//! Crowds in front of a service that is slow, hung or failing, over both versions of HTTP. The clock is manual.

use std::time::Duration;

use http::Version;

use crate::site::{Call, FRESH, Fields, Sent, Site};

const VERSIONS: [Version; 2] = [Version::HTTP_11, Version::HTTP_2];
/// It is so long that real time never ends a wait.
const WAIT: u64 = 500;
const LASTING: (&str, &str) = ("cache-control", "max-age=9999999");
const COVERS_ERRORS: (&str, &str) = ("cache-control", "max-age=10, stale-if-error=3600");
const RENEWED_IN_BACKGROUND: (&str, &str) =
    ("cache-control", "max-age=10, stale-while-revalidate=9999999");

async fn site(version: Version) -> Site {
    Site::with(|layer| layer.max_wait(Duration::from_secs(WAIT))).await.speaking(version).await
}

async fn crowd(site: &mut Site, count: usize, fields: Fields<'_>) -> Vec<Sent> {
    let mut all = Vec::new();
    for _ in 0..count {
        all.push(site.send("GET /", fields).await);
    }
    all
}

async fn assert_all_get(crowd: impl IntoIterator<Item = Sent>, body: &str) {
    for sent in crowd {
        assert_eq!(sent.whole().await.body, body);
    }
}

/// Lets this many waits pass, one at a time, and returns the calls that were made meanwhile.
async fn calls_in(site: &mut Site, waits: u64) -> Vec<Call> {
    let mut calls = Vec::new();
    for _ in 0..waits {
        site.advance(WAIT);
        site.settle().await;
        while site.has_call() {
            calls.push(site.call().await);
        }
    }
    calls
}

#[tokio::test]
async fn the_calls_for_a_slow_response_follow_the_wait_and_not_the_crowd() {
    for version in VERSIONS {
        for (clients, waits, backups) in
            [(10, 1, 1), (100, 1, 1), (10, 20, 2), (100, 20, 2), (10, 80, 3)]
        {
            let mut site = site(version).await;
            let mut all = crowd(&mut site, clients, &[]).await;
            let first = site.call().await;
            let later = calls_in(&mut site, waits).await;
            assert_eq!(later.len(), backups, "{clients} clients, {waits} waits");
            all.extend(crowd(&mut site, 5, &[]).await);
            first.answer(200, &[LASTING], "page");
            site.settle().await;
            assert_eq!(site.layer.stats().collapsed as usize, all.len() - 1 - backups);
            later.into_iter().for_each(|call| call.answer(200, &[LASTING], "page"));
            assert_all_get(all, "page").await;
            assert!(!site.has_call());
        }
    }
}

#[tokio::test]
async fn hung_calls_hold_up_only_their_own_clients_and_leave_later_crowds_no_more_patient() {
    for version in VERSIONS {
        let mut site = site(version).await;
        let mut hung = Vec::new();
        for _ in 0..3 {
            let served = site.layer.stats().collapsed;
            let all = crowd(&mut site, 20, &[]).await;
            let first = site.call().await;
            let mut later = calls_in(&mut site, 5).await;
            assert_eq!(later.len(), 2);
            later.pop().unwrap().answer(200, &[("cache-control", "max-age=1")], "page");
            site.settle().await;
            assert_eq!(site.layer.stats().collapsed - served, 17);
            hung.push((all, first, later));
            site.advance(2);
        }
    }
}

#[tokio::test]
async fn a_slow_call_outlives_its_client_through_a_backup() {
    let mut site = site(Version::HTTP_11).await;
    let mut all = crowd(&mut site, 5, &[]).await;
    let first = site.call().await;
    site.hang_up(all.remove(0)).await;
    let backups = calls_in(&mut site, 1).await;
    first.answer(200, &[LASTING], "page");
    site.settle().await;
    assert_eq!((backups.len(), site.layer.stats().collapsed), (1, 3));
}

#[tokio::test]
async fn a_body_that_pauses_is_still_stored_and_makes_few_calls() {
    for version in VERSIONS {
        let mut site = site(version).await;
        let mut all = Vec::new();
        let mut feeds = Vec::new();
        for _ in 0..10 {
            all.extend(crowd(&mut site, 5, &[]).await);
            while site.has_call() {
                feeds.push(site.call().await.stream(&[LASTING]));
            }
            site.settle().await;
            site.advance(WAIT);
        }
        assert_eq!(feeds.len(), 3);
        let mut first = feeds.remove(0);
        first.send_data("page".into()).await.unwrap();
        drop(first);
        assert_all_get(all.drain(..5), "page").await;
        assert_eq!(site.hit("GET /", &[]).await.body, "page");
    }
}

#[tokio::test]
async fn a_slow_validation_in_the_background_renews_the_page() {
    for version in VERSIONS {
        // The first validation of a much slower service is taken for hung.
        for (waits, calls) in [(2, 1), (11, 1), (30, 2)] {
            let mut site = site(version).await;
            site.miss("GET /", &[], 200, &[RENEWED_IN_BACKGROUND], "old").await;
            site.advance(15);
            let mut made = Vec::new();
            let mut waited = 0;
            while waited < waits {
                assert_all_get(crowd(&mut site, 2, &[]).await, "old").await;
                if site.has_call() {
                    made.push(site.call().await);
                    waited = 0;
                }
                assert!(calls_in(&mut site, 1).await.is_empty());
                waited += 1;
            }
            assert_eq!(made.len(), calls);
            let mut feed = made.pop().unwrap().stream(&[LASTING]);
            feed.send_data("new".into()).await.unwrap();
            drop(feed);
            site.settle().await;
            assert_eq!(site.hit("GET /", &[]).await.body, "new");
        }
    }
}

#[tokio::test]
async fn those_who_waited_share_a_response_that_took_longer_than_its_life() {
    for version in VERSIONS {
        for directives in ["max-age=1", "s-maxage=1", "max-age=0, stale-while-revalidate=1"] {
            let mut site = site(version).await;
            for body in ["one", "two"] {
                let all = crowd(&mut site, 50, &[]).await;
                site.advance(3);
                site.call().await.answer(200, &[("cache-control", directives)], body);
                assert_all_get(all, body).await;
                assert!(!site.has_call(), "{directives}");
            }
        }
    }
}

#[tokio::test]
async fn a_response_that_was_never_fresh_is_not_shared_however_long_it_took() {
    let too_old = [("cache-control", "max-age=5"), ("age", "5")];
    for fields in [&[("cache-control", "no-cache"), ("etag", "\"1\"")], &too_old] {
        let mut site = site(Version::HTTP_11).await;
        let _all = crowd(&mut site, 5, &[]).await;
        site.advance(3);
        let _feed = site.call().await.stream(fields);
        let _own = [site.call().await, site.call().await, site.call().await, site.call().await];
        assert_eq!(site.layer.stats().hits, 0);
    }
}

#[tokio::test]
async fn an_answer_that_says_not_now_leaves_the_stale_page() {
    for version in VERSIONS {
        let mut site = site(version).await;
        site.miss("GET /", &[], 200, &[COVERS_ERRORS], "page").await;
        site.advance(15);
        for status in [408, 425, 429, 431, 501, 503, 507] {
            for fields in [&[][..], &[FRESH]] {
                // A reload is never served stale, so the answer reaches the rules for storing.
                let got = site
                    .miss("GET /", &[("cache-control", "no-cache")], status, fields, "later")
                    .await;
                assert_eq!(got.status, status);
                assert_eq!(
                    site.miss("GET /", &[], 503, &[], "down").await.body,
                    "page",
                    "{status}"
                );
            }
        }
        // Nor does a body that breaks off cost it.
        let sent = site.send("GET /", &[]).await;
        let feed = site.call().await.stream(&[FRESH]);
        let _head = sent.head().await;
        feed.abort(std::io::Error::other("broken"));
        site.settle().await;
        assert_eq!(site.miss("GET /", &[], 503, &[], "down").await.body, "page");

        site.miss("GET /", &[], 404, &[], "gone").await;
        assert_eq!(site.miss("GET /", &[], 503, &[], "down").await.body, "down");
    }
}

#[tokio::test]
async fn one_refusal_does_not_release_a_crowd() {
    let mut site = site(Version::HTTP_2).await;
    let mut all = crowd(&mut site, 20, &[]).await;
    site.call().await.answer(429, &[], "later");
    site.call().await.answer(200, &[FRESH], "page");
    assert_eq!(all.remove(0).whole().await.status, 429);
    assert_all_get(all, "page").await;
}

#[tokio::test]
async fn a_new_error_replaces_a_stale_one() {
    for version in VERSIONS {
        let mut site = site(version).await;
        for body in ["first", "second"] {
            let all = crowd(&mut site, 10, &[]).await;
            site.call().await.answer(503, &[COVERS_ERRORS], body);
            assert_all_get(all, body).await;
            assert_eq!(site.hit("GET /", &[]).await.body, body);
            site.advance(15);
        }
    }
}

#[tokio::test]
async fn many_variants_at_once_make_one_call_each() {
    for (version, variants, each) in
        [(Version::HTTP_11, 32, 5), (Version::HTTP_2, 32, 50), (Version::HTTP_2, 320, 3)]
    {
        let mut site = site(version).await;
        let mut all = Vec::new();
        for variant in (0..variants * each).map(|client| (client % variants).to_string()) {
            all.push((site.send("GET /", &[("x-theme", &variant)]).await, variant));
        }
        for _ in 0..variants {
            let call = site.call().await;
            let variant = call.request.headers["x-theme"].to_str().unwrap().to_owned();
            call.answer(200, &[FRESH, ("vary", "x-theme")], &variant);
        }
        site.settle().await;
        assert!(!site.has_call());
        for (sent, variant) in all {
            assert_eq!(sent.whole().await.body, variant);
        }
    }
}

#[tokio::test]
async fn a_handler_that_panics_does_not_make_a_crowd_go_one_at_a_time() {
    use tower::{Layer, ServiceExt};

    let (called, mut calls) = tokio::sync::mpsc::unbounded_channel();
    let service =
        secondhand::http::CacheLayer::new(1 << 20, None).layer(tower::service_fn(move |_| {
            let (reply, replied) = tokio::sync::oneshot::channel::<http::Response<String>>();
            called.send(reply).unwrap();
            async { Ok::<_, ()>(replied.await.expect("the test has planted a panic")) }
        }));
    for _ in 0..10 {
        tokio::spawn(service.clone().oneshot(http::Request::new(String::new())));
    }
    for _ in 0..2 {
        drop(calls.recv().await);
    }
    let mut at_once = Vec::new();
    while at_once.len() < 8 {
        at_once.push(crate::site::in_time(calls.recv()).await);
    }
}
