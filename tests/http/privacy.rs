//! Nothing crosses between users.

use crate::site::{FRESH, Site};

#[tokio::test]
async fn users_who_ask_in_turn_or_at_once_each_get_their_own() {
    for (field, response) in [
        ("cookie", &[][..]),
        ("authorization", &[]),
        ("authorization", &[FRESH]),
        ("authorization", &[("cache-control", "max-age=9, must-revalidate")]),
        ("cookie", &[FRESH]),
        ("x-api-key", &[]),
        ("x-api-key", &[FRESH]),
        ("cookie", &[("cache-control", "private, max-age=9")]),
    ] {
        let mut site = Site::new().await;
        for user in ["ann", "bob"] {
            assert_eq!(
                site.miss("GET /turns", &[(field, user)], 200, response, user).await.body,
                user
            );
        }
        assert!(!site.is_hit("GET /turns", &[]).await);

        let ann = site.send("GET /race", &[(field, "ann")]).await;
        let bob = site.send("GET /race", &[(field, "bob")]).await;
        let stranger = site.send("GET /race", &[]).await;
        for _ in 0..3 {
            let call = site.call().await;
            let user = call
                .request
                .headers
                .get(field)
                .map_or("nobody", |user| user.to_str().unwrap())
                .to_owned();
            call.answer(200, response, &user);
        }
        assert_eq!(
            [ann.whole().await.body, bob.whole().await.body, stranger.whole().await.body],
            ["ann", "bob", "nobody"]
        );
    }
}

#[tokio::test]
async fn a_user_is_not_given_what_only_the_default_kept() {
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &[], "please log in").await;
    assert!(!site.is_hit("GET /", &[("cookie", "ann")]).await);
    assert!(!site.is_hit("GET /", &[("authorization", "ann")]).await);
    assert!(site.is_hit("GET /", &[]).await);
}

#[tokio::test]
async fn what_the_service_calls_public_is_shared() {
    let mut site = Site::new().await;
    site.miss(
        "GET /",
        &[("authorization", "ann")],
        200,
        &[("cache-control", "public, max-age=9")],
        "logo",
    )
    .await;
    assert_eq!(site.hit("GET /", &[("authorization", "bob")]).await.body, "logo");
}

#[tokio::test]
async fn a_response_that_sets_a_cookie_is_kept_only_on_request() {
    let fields = [FRESH, ("set-cookie", "id=ann")];
    let mut site = Site::new().await;
    site.miss("GET /", &[], 200, &fields, "").await;
    assert!(!site.is_hit("GET /", &[]).await);

    // Nor does a cookie get in by way of a validation.
    site.miss("GET /tag", &[], 200, &[("cache-control", "no-cache"), ("etag", "\"1\"")], "").await;
    assert_eq!(
        site.miss("GET /tag", &[], 304, &fields, "").await.field("set-cookie"),
        Some("id=ann")
    );
    assert!(!site.is_hit("GET /tag", &[]).await);

    let mut site = Site::with(|layer| layer.store_set_cookie()).await;
    site.miss("GET /", &[], 200, &fields, "").await;
    assert_eq!(site.hit("GET /", &[]).await.field("set-cookie"), Some("id=ann"));
}

#[tokio::test]
async fn a_validator_alone_is_no_leave_to_store() {
    for validator in [("last-modified", "Sun, 06 Nov 1994 08:49:37 GMT"), ("etag", "\"1\"")] {
        let mut site = Site::with(|_| secondhand::http::CacheLayer::new(1 << 20, None)).await;
        site.miss("GET /file", &[("x-badge", "ann")], 200, &[validator], "ann's").await;
        let sent = site.send("GET /file", &[("x-badge", "bob")]).await;
        let call = site.call().await;
        assert!(!call.request.headers.keys().any(|name| name.as_str().starts_with("if-")));
        call.answer(200, &[validator], "bob's");
        assert_eq!((&*sent.whole().await.body, site.layer.stats().entries), ("bob's", 0));
    }
}

#[tokio::test]
async fn a_refusal_of_one_client_is_not_stored_or_given_to_a_waiter() {
    let mut site = Site::new().await;
    for status in [428, 429, 431, 511] {
        let line = format!("GET /{status}");
        let refused = site.send(&line, &[]).await;
        let waiter = site.send(&line, &[]).await;
        site.call().await.answer(status, &[("cache-control", "public, max-age=60")], "");
        assert_eq!(refused.whole().await.status, status);
        assert_eq!(site.layer.stats().entries, 0);
        site.call().await.answer(404, &[], "");
        assert_eq!(waiter.whole().await.status, 404);
    }
}
