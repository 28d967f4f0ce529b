//! Sites and schemes behind a proxy.

use secondhand::http::CacheLayer;

use crate::site::{FRESH, Fields, Site};

const A: Fields = &[("x-forwarded-host", "a.example"), ("x-forwarded-proto", "https")];
const A_BY_HTTP: Fields = &[("forwarded", "for=192.0.2.1;host=\"A.example:8080\";proto=http")];
const B: Fields = &[("x-forwarded-host", "b.example"), ("x-forwarded-proto", "https")];

/// Checks that no two of these requests share a response, with the layer's keys or the user's.
async fn assert_kept_apart(requests: &[Fields<'_>]) {
    let by_path = |layer: CacheLayer| layer.key(|request| request.uri.path().to_owned());
    for mut site in [Site::new().await, Site::with(by_path).await] {
        for fields in requests {
            site.miss("GET /", fields, 200, &[], &format!("{fields:?}")).await;
        }
        for fields in requests {
            assert_eq!(site.hit("GET /", fields).await.body, format!("{fields:?}"));
        }
    }
}

#[tokio::test]
async fn any_number_of_sites_are_kept_apart() {
    let hosts = Vec::from_iter((0..40).map(|number| format!("host={number}.example")));
    for name in ["x-forwarded-host", "forwarded"] {
        let fields = Vec::from_iter(hosts.iter().map(|host| [(name, host.as_str())]));
        assert_kept_apart(&Vec::from_iter(fields.iter().map(|fields| &fields[..]))).await;
    }
}

#[tokio::test]
async fn schemes_ports_and_prefixes_are_kept_apart() {
    assert_kept_apart(&[
        &[],
        &[("x-forwarded-proto", "http")],
        &[("x-forwarded-proto", "https")],
        &[("x-forwarded-scheme", "https")],
        &[("x-forwarded-ssl", "on")],
        &[("forwarded", "proto=http")],
        &[("forwarded", "proto=https")],
        &[("cf-visitor", "{\"scheme\":\"https\"}")],
        &[("x-forwarded-port", "8443")],
        &[("x-forwarded-prefix", "/shop")],
        &[("x-original-url", "/admin")],
    ])
    .await;
}

#[tokio::test]
async fn a_forged_field_gets_a_page_of_its_own() {
    assert_kept_apart(&[
        &[],
        &[("x-forwarded-host", "a")],
        &[("x-forwarded-host", "forged, a")],
        &[("x-forwarded-host", "forged"), ("x-forwarded-host", "a")],
        &[("x-forwarded-host", "a"), ("forwarded", "host=forged")],
        &[("x-host", "a")],
        &[("forwarded", "host=a")],
        &[("forwarded", "for=_x, host=a")],
        &[("forwarded", "for=_x"), ("forwarded", "host=a")],
        &[("forwarded", "for=\"_x;host=a")],
        &[("forwarded", "for=\"_x;host=forged\"")],
        &[("forwarded", "for=host=forged")],
    ])
    .await;

    let mut site = Site::new().await;
    site.miss("GET /", &[("host", "forged"), A[0], A[1]], 200, &[], "").await;
    assert!(
        !site.is_hit("GET /", A).await && !site.is_hit("GET /", &[("host", "a.example")]).await
    );
}

#[tokio::test]
async fn clients_of_one_site_share_its_pages() {
    let mut site = Site::new().await;
    site.miss("GET /", &[("forwarded", "for=192.0.2.1;host=a;proto=https;by=_1")], 200, &[], "")
        .await;
    assert!(
        site.is_hit("GET /", &[("forwarded", "For=\"[2001:db8::1]:47\";host=a;proto=https")]).await
    );
    site.miss("GET /", &[], 200, &[], "").await;
    assert!(site.is_hit("GET /", &[("forwarded", "for=192.0.2.1, for=unknown")]).await);
    site.miss("GET /", A, 200, &[], "").await;
    assert!(site.is_hit("GET /", &[A[1], ("x-forwarded-for", "192.0.2.2"), A[0]]).await);
}

#[tokio::test]
async fn a_call_is_not_shared_between_schemes() {
    let mut site = Site::new().await;
    let plain = site.send("GET /", &[("x-forwarded-proto", "http")]).await;
    let redirect = site.call().await;
    let secure = site.miss("GET /", &[("x-forwarded-proto", "https")], 200, &[], "").await;
    redirect.answer(301, &[FRESH, ("location", "https://example.com/")], "");
    assert_eq!([plain.whole().await.status, secure.status], [301, 200]);
}

#[tokio::test]
async fn each_kind_of_purge_covers_both_schemes_of_its_site_and_no_other_site() {
    let mut site = Site::new().await;
    let group = [("cache-groups", "\"all\"")];
    site.miss("GET /page", B, 200, &group, "").await;
    let uri = "https://a.example/page".parse().unwrap();
    for way in 0..5 {
        for fields in [A, A_BY_HTTP] {
            site.miss("GET /page", fields, 200, &group, "").await;
        }
        match way {
            0 => assert!(site.layer.purge(&uri)),
            1 => assert_eq!(site.layer.purge_prefix(&uri), 2),
            2 => _ = site.miss("PUT /page", A, 204, &[], "").await,
            3 => {
                _ = site.miss("POST /", A, 201, &[("location", "http://a.example/page")], "").await
            }
            _ => {
                _ = site
                    .miss("POST /", A, 200, &[("cache-group-invalidation", "\"all\"")], "")
                    .await
            }
        }
        assert_eq!(site.layer.stats().entries, 1, "way {way}");
        assert!(site.is_hit("GET /page", B).await, "way {way}");
    }
    // The host that the proxy itself asks for stands for every site behind it.
    assert!(site.layer.purge(&"http://example.com/page".parse().unwrap()));
}

#[tokio::test]
async fn a_forged_host_does_not_hide_a_write() {
    let many = Vec::from_iter((0..17).map(|number| format!("{number}.example"))).join(", ");
    let mut site = Site::new().await;
    for (page, forged) in
        [(&[][..], "forged"), (A, "forged, a.example"), (A, &format!("{many}, a.example"))]
    {
        site.miss("GET /", page, 200, &[], "").await;
        site.miss("PUT /", &[("x-forwarded-host", forged)], 204, &[], "").await;
        assert_eq!(site.layer.stats().entries, 0, "{forged}");
    }
    // A purge could miss a page that has more names than are kept.
    site.miss("GET /", &[("x-forwarded-host", &many)], 200, &[], "").await;
    assert_eq!(site.layer.stats().entries, 0);
}
