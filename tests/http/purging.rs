//! Purging by URI, by prefix and by group.

use secondhand::http::CacheLayer;

use crate::site::{FRESH, Site};

async fn which_are_stored<const N: usize>(site: &mut Site, targets: [&str; N]) -> [bool; N] {
    let mut stored = [false; N];
    for (is_stored, target) in stored.iter_mut().zip(targets) {
        *is_stored = site.is_hit(&format!("GET {target}"), &[]).await;
    }
    stored
}

#[tokio::test]
async fn a_prefix_is_purged_on_one_host_or_all_whatever_the_keys() {
    for has_own_keys in [false, true] {
        let own_keys = |layer: CacheLayer| {
            layer.key(|request| format!("{:?}", (&request.uri, &request.headers)))
        };
        let mut site = Site::with(|layer| if has_own_keys { own_keys(layer) } else { layer }).await;
        let targets = ["/blog/a", "/blog/b?page=2", "/blogs", "/shop"];
        for target in targets {
            site.miss(&format!("GET {target}"), &[], 200, &[], "").await;
        }
        assert_eq!(site.layer.purge_prefix(&"http://example.org/".parse().unwrap()), 0);
        assert_eq!(site.layer.purge_prefix(&"http://EXAMPLE.com:80/blog/".parse().unwrap()), 2);
        assert_eq!(site.layer.purge_prefix(&"/sh".parse().unwrap()), 1);
        assert_eq!(which_are_stored(&mut site, targets).await, [false, false, true, false]);
    }
}

#[tokio::test]
async fn groups_are_purged_by_hand_and_by_the_response_to_an_unsafe_method_on_their_host() {
    let (mut site, targets) = (Site::new().await, ["/a", "/ab", "/b", "/upper"]);
    for (target, groups) in targets.into_iter().zip(["\"a\"", "\"a\", \"b\";x=1", "\"b\"", "\"A\""])
    {
        site.miss(&format!("GET {target}"), &[], 200, &[("cache-groups", groups)], "").await;
    }
    let invalidation = [("cache-group-invalidation", "\"a\", \"c\"")];
    site.miss("GET /safe", &[], 200, &invalidation, "").await;
    site.miss("POST /form", &[("host", "example.org")], 200, &invalidation, "").await;
    assert_eq!(which_are_stored(&mut site, targets).await, [true; 4]);
    site.miss("POST /form", &[], 200, &invalidation, "").await;
    assert_eq!(which_are_stored(&mut site, targets).await, [false, false, true, true]);
    assert_eq!((site.layer.purge_group("b"), site.layer.purge_group("b")), (1, 0));
}

#[tokio::test]
async fn a_response_whose_groups_cannot_all_be_kept_is_not_stored() {
    let list = |count: usize, len: usize| {
        Vec::from_iter((0..count).map(|n| format!("\"{n:0len$}\""))).join(", ")
    };
    let cases = [
        (list(64, 128), true),
        (list(65, 2), false),
        (list(1, 129), false),
        ("token".into(), false),
        ("\"open".into(), false),
    ];
    let mut site = Site::new().await;
    for (number, (groups, is_stored)) in cases.iter().enumerate() {
        let line = format!("GET /{number}");
        site.miss(&line, &[], 200, &[FRESH, ("cache-groups", groups)], "").await;
        assert_eq!(site.is_hit(&line, &[]).await, *is_stored, "case {number}");
    }
}

#[tokio::test]
async fn a_purge_keeps_out_the_responses_on_their_way_that_it_covers_and_no_others() {
    let purges: [fn(&CacheLayer) -> usize; 2] =
        [|layer| layer.purge_group("a"), |layer| layer.purge_prefix(&"/a".parse().unwrap())];
    for purge in purges {
        let mut site = Site::new().await;
        let (a, b) = (site.send("GET /a", &[]).await, site.send("GET /b", &[]).await);
        let calls = [site.call().await, site.call().await];
        purge(&site.layer);
        let later = site.send("GET /a", &[]).await;
        for (call, groups) in calls.into_iter().zip(["\"a\"", "\"b\""]) {
            call.answer(200, &[("cache-groups", groups)], "old");
        }
        site.call().await.answer(200, &[], "new");
        assert_eq!(
            [a.whole().await.body, b.whole().await.body, later.whole().await.body],
            ["old", "old", "new"]
        );
        assert_eq!(
            [site.hit("GET /a", &[]).await.body, site.hit("GET /b", &[]).await.body],
            ["new", "old"]
        );
    }
}

#[tokio::test]
async fn a_purge_with_no_host_is_for_every_host() {
    let by_host = |layer: CacheLayer| {
        layer.key(|request| format!("{:?}{}", request.headers.get("host"), request.uri))
    };
    for mut site in [Site::new().await, Site::with(by_host).await] {
        for host in ["a.example", "b.example"] {
            site.miss("GET /", &[("host", host)], 200, &[], "").await;
        }
        site.miss("GET /stays", &[], 200, &[], "").await;
        assert!(site.layer.purge(&"/".parse().unwrap()));
        assert_eq!(site.layer.stats().entries, 1);
        assert!(site.is_hit("GET /stays", &[]).await);
    }
}

#[tokio::test]
async fn spellings_are_stored_apart_and_purged_together() {
    let spellings = [
        ["/caf%C3%A9", "/caf%c3%a9"],
        ["/~ann", "/%7Eann"],
        ["/a@b", "/%61%40b"],
        ["/a%2Fb", "/a%2fb"],
        ["/a/b", "/a/c/%2e%2E/./b"],
        ["/?q=a+b&to=/c", "/?q=a%20b&to=%2Fc"],
    ];
    let by_target =
        |layer: CacheLayer| layer.key(|request| request.uri.path_and_query().unwrap().to_string());
    for mut site in [Site::new().await, Site::with(by_target).await] {
        for targets in spellings {
            for (purged, way) in
                targets.into_iter().flat_map(|purged| [0, 1, 2, 3].map(|way| (purged, way)))
            {
                for target in targets {
                    site.miss(&format!("GET {target}"), &[], 200, &[], "").await;
                }
                let uri = format!("https://example.com{purged}").parse().unwrap();
                match way {
                    0 => assert!(site.layer.purge(&uri)),
                    1 => assert_eq!(site.layer.purge_prefix(&uri), 2),
                    2 => _ = site.miss(&format!("PUT {purged}"), &[], 204, &[], "").await,
                    _ => _ = site.miss("POST /form", &[], 201, &[("location", purged)], "").await,
                }
                assert_eq!(site.layer.stats().entries, 0, "{purged}, way {way}");
            }
        }
    }
}

#[tokio::test]
async fn a_purge_knows_the_spellings_of_a_host_and_leaves_other_uris() {
    let mut site = Site::new().await;
    for host in ["example.com", "Example.com:443", "example.com.", "example.com:", "example.com:81"]
    {
        site.miss("GET /a/b", &[("host", host)], 200, &[], "").await;
    }
    let others = ["/a%2Fb", "/a/b/", "/A/b", "/a/b?c"];
    for target in others {
        site.miss(&format!("GET {target}"), &[], 200, &[], "").await;
    }
    assert!(site.layer.purge(&"http://example.com/a/b".parse().unwrap()));
    assert_eq!(which_are_stored(&mut site, others).await, [true; 4]);
    assert_eq!(site.layer.stats().entries, others.len());
}

#[tokio::test]
async fn a_purge_finds_any_spelling_of_a_users_key() {
    let by_host_and_path = |layer: CacheLayer| {
        layer.key(|request| format!("{:?}{}", request.headers["host"], request.uri.path()))
    };
    let mut site = Site::with(by_host_and_path).await;
    site.miss("GET /~ann?campaign=1", &[], 200, &[], "").await;
    assert!(site.layer.purge(&"http://example.com/%7eann".parse().unwrap()));
    assert!(!site.is_hit("GET /~ann", &[]).await);
}

#[tokio::test]
async fn a_purge_keeps_out_another_spelling_that_is_on_its_way() {
    let mut site = Site::new().await;
    let fields = [("x-forwarded-proto", "https"), ("x-forwarded-host", "a.example")];
    for purged in ["/%7Eann", "http://a.example/%7eann"] {
        let before = site.send("GET /~ann", &fields).await;
        let slow = site.call().await;
        site.layer.purge(&purged.parse().unwrap());
        assert!(!site.is_hit("GET /~ann", &fields).await);
        slow.answer(200, &[], "old");
        before.whole().await;
        assert_eq!(site.layer.stats().entries, 0);
    }
}
