//! Misses at the same moment.

use std::time::Duration;

use crate::site::Site;

#[tokio::test]
async fn concurrent_misses_make_one_call() {
    let mut site = Site::new().await;
    let mut all = Vec::new();
    for _ in 0..20 {
        all.push(site.send("GET /", &[]).await);
    }
    site.call().await.answer(200, &[], "body");
    for sent in all {
        assert_eq!(sent.whole().await.body, "body");
    }
    assert!(!site.has_call());
    assert_eq!((site.layer.stats().misses, site.layer.stats().hits), (1, 19));
}

#[tokio::test]
async fn each_variant_makes_one_call() {
    let mut site = Site::new().await;
    let mut all = Vec::new();
    for language in ["en", "fr", "fr", "en"] {
        all.push((language, site.send("GET /", &[("accept-language", language)]).await));
    }
    for language in ["en", "fr"] {
        let call = site.call().await;
        assert_eq!(call.request.headers["accept-language"], language);
        call.answer(200, &[("vary", "accept-language")], language);
    }
    for (language, sent) in all {
        assert_eq!(sent.whole().await.body, language);
    }
    assert!(!site.has_call());
}

#[tokio::test]
async fn uncacheable_uris_are_not_queued() {
    let private = [("cache-control", "private")];
    let mut site = Site::new().await;
    let first = [
        site.send("GET /", &[]).await,
        site.send("GET /", &[]).await,
        site.send("GET /", &[]).await,
    ];
    site.call().await.answer(200, &private, "");
    // Both waiters are let go at once, and later requests do not wait at all.
    let released = [site.call().await, site.call().await];
    let later = [site.send("GET /", &[]).await, site.send("GET /", &[]).await];
    for call in released.into_iter().chain([site.call().await, site.call().await]) {
        call.answer(200, &private, "");
    }
    for sent in first.into_iter().chain(later) {
        assert_eq!(sent.whole().await.status, 200);
    }
}

#[tokio::test]
async fn a_waiter_takes_over_from_a_call_that_fails() {
    let mut site = Site::new().await;
    let (first, second, third) = (
        site.send("GET /", &[]).await,
        site.send("GET /", &[]).await,
        site.send("GET /", &[]).await,
    );
    drop(site.call().await);
    site.call().await.answer(200, &[], "body");
    assert!(first.0.await.unwrap().is_err());
    assert_eq!([second.whole().await.body, third.whole().await.body], ["body"; 2]);
}

#[tokio::test]
async fn a_waiter_gives_up_on_a_call_that_hangs() {
    let mut site = Site::with(|layer| layer.max_wait(Duration::from_millis(1))).await;
    let (_first, second) = (site.send("GET /", &[]).await, site.send("GET /", &[]).await);
    let _hung = site.call().await;
    site.call().await.answer(200, &[], "body");
    assert_eq!(second.whole().await.body, "body");
}

#[tokio::test]
async fn what_was_asked_for_before_an_invalidation_is_not_stored_or_shared() {
    let mut site = Site::new().await;
    let before = site.send("GET /", &[]).await;
    let slow = site.call().await;
    site.miss("PUT /", &[], 204, &[], "").await;
    assert_eq!(site.miss("GET /", &[], 200, &[], "new").await.body, "new");
    slow.answer(200, &[], "old");
    assert_eq!(before.whole().await.body, "old");
    assert_eq!(site.hit("GET /", &[]).await.body, "new");
}

#[tokio::test]
async fn neither_a_users_page_nor_an_error_stops_strangers_sharing() {
    let mut site = Site::new().await;
    site.miss("GET /", &[("cookie", "ann")], 200, &[], "ann").await;
    site.miss("GET /", &[], 500, &[], "").await;
    let all = [site.send("GET /", &[]).await, site.send("GET /", &[]).await];
    let call = site.call().await;
    assert!(!site.has_call());
    call.answer(200, &[], "body");
    for sent in all {
        assert_eq!(sent.whole().await.body, "body");
    }
}
