//! Clones of a layer that have been given different settings.

use secondhand::http::CacheLayer;

use crate::site::{FRESH, Site};

#[tokio::test]
async fn a_purge_through_either_clone_reaches_both() {
    let mut plain = Site::new().await;
    let by_path = plain.layer.clone().key(|request| request.uri.path().to_owned());
    let mut keyed = Site::with(|_| by_path).await;
    let purges: [fn(&CacheLayer); 4] = [
        |layer| assert!(layer.purge(&"http://example.com/page".parse().unwrap())),
        |layer| assert_eq!(layer.purge_prefix(&"/pa".parse().unwrap()), 2),
        |layer| assert_eq!(layer.purge_group("a"), 2),
        |layer| layer.purge_all(),
    ];
    for layer in [plain.layer.clone(), keyed.layer.clone()] {
        for purge in purges {
            plain.miss("GET /page", &[], 200, &[("cache-groups", "\"a\"")], "").await;
            keyed.miss("GET /page?campaign", &[], 200, &[("cache-groups", "\"a\"")], "").await;
            assert_eq!(layer.stats().entries, 2);
            purge(&layer);
            assert_eq!(layer.stats().entries, 0);
        }
    }

    keyed.miss("GET /page?campaign", &[], 200, &[], "").await;
    plain.miss("PUT /page", &[], 204, &[], "").await;
    assert!(!keyed.is_hit("GET /page", &[]).await);
}

#[tokio::test]
async fn a_looser_clone_does_not_decide_what_the_original_serves() {
    let mut strict = Site::new().await;
    let mut loose = Site::with(|_| strict.layer.clone().rfc_9111_sharing()).await;
    loose.miss("GET /", &[("cookie", "ann")], 200, &[FRESH], "").await;
    assert!(loose.is_hit("GET /", &[]).await);
    assert!(!strict.is_hit("GET /", &[]).await);
    assert_eq!(strict.layer.stats().hits, 1);
}
