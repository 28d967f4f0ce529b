//! Responses that vary by `Accept-Encoding`.

use crate::site::{FRESH, Site};

const VARY: (&str, &str) = ("vary", "Accept-Encoding");
const GZIP: (&str, &str) = ("content-encoding", "gzip");
const BROWSERS: [&str; 6] = [
    "gzip, deflate, br, zstd",
    "gzip, deflate, br",
    "br, GZIP",
    "gzip",
    "br;q=1.0, gzip;q=0.8, *;q=0.1",
    "*",
];

fn accept(codings: &str) -> [(&str, &str); 1] {
    [("accept-encoding", codings)]
}

#[tokio::test]
async fn clients_that_accept_the_stored_encoding_share_one_call_and_one_copy() {
    let mut site = Site::new().await;
    // The second time, it is known what the page varies by.
    for body in ["one", "two"] {
        let mut all = Vec::new();
        for codings in BROWSERS {
            all.push(site.send("GET /", &accept(codings)).await);
        }
        site.call().await.answer(200, &[FRESH, VARY, GZIP], body);
        for sent in all {
            assert_eq!(sent.whole().await.body, body);
        }
        for codings in BROWSERS {
            assert_eq!(site.hit("GET /", &accept(codings)).await.body, body);
        }
        site.advance(200);
    }
}

#[tokio::test]
async fn no_client_is_given_an_encoding_that_it_does_not_accept() {
    let mut site = Site::new().await;
    site.miss("GET /", &accept("gzip"), 200, &[FRESH, VARY, GZIP], "").await;
    for codings in [
        "",
        "identity",
        "br",
        "gzip;q=0",
        "gzip ; Q=0.000, *",
        "*;q=0",
        "gzip;q=x",
        "gzipx",
        "gzip, gzip;q=0",
    ] {
        assert!(!site.is_hit("GET /", &accept(codings)).await, "{codings}");
    }
    assert!(!site.is_hit("GET /", &[]).await);

    site.miss(
        "GET /twice",
        &accept("gzip, br"),
        200,
        &[FRESH, VARY, ("content-encoding", "gzip, br")],
        "",
    )
    .await;
    assert!(!site.is_hit("GET /twice", &accept("gzip")).await);
    site.miss("GET /refused", &accept("gzip, identity;q=0"), 406, &[FRESH, VARY], "").await;
    assert!(!site.is_hit("GET /refused", &accept("br")).await);
}

#[tokio::test]
async fn a_plain_copy_is_shared_unless_that_would_cost_browsers_their_compression() {
    let mut site = Site::new().await;
    site.miss("GET /page", &[], 200, &[FRESH, VARY], "").await;
    assert!(site.is_hit("GET /page", &accept("identity")).await);
    assert!(!site.is_hit("GET /page", &accept("gzip")).await);

    site.miss("GET /photo", &accept("gzip"), 200, &[FRESH, VARY], "").await;
    for codings in BROWSERS {
        assert!(site.is_hit("GET /photo", &accept(codings)).await, "{codings}");
    }
    assert!(site.is_hit("GET /photo", &[]).await);
    assert!(!site.is_hit("GET /photo", &accept("br, identity;q=0")).await);
}
