//! Purging by prefix and by group.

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
        let own_keys = |layer: secondhand::http::CacheLayer| {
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
    let purges: [fn(&secondhand::http::CacheLayer) -> usize; 2] =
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
