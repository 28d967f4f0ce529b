//! The layer inside nested axum routers, which strip a prefix from the path that it sees.

use axum::Router;
use axum::extract::Request;
use axum::routing::MethodRouter;
use secondhand::http::CacheLayer;
use tower::Layer;
use tower::util::MapRequestLayer;

use crate::site::{FRESH, Site};

const TENANT: &str = "/tenants/{t}";

fn pages(service: MethodRouter) -> Router {
    Router::new().route("/", service.clone()).route("/{*page}", service)
}

fn nested(service: MethodRouter) -> Router {
    Router::new().nest(TENANT, pages(service))
}

async fn tenants() -> Site {
    Site::in_router(|layer| layer, nested).await
}

/// A site whose service is behind `rewrite` and then the cache, all nested at a tenant's prefix.
async fn tenants_with_rewrite(rewrite: fn(&Request) -> String) -> Site {
    let mount = |service| Router::new().nest_service(TENANT, rewriting(rewrite, service));
    Site::in_router(|layer| layer, mount).await
}

fn rewriting(rewrite: fn(&Request) -> String, service: MethodRouter) -> MethodRouter {
    service.layer(MapRequestLayer::new(move |mut request: Request| {
        *request.uri_mut() = rewrite(&request).parse().unwrap();
        request
    }))
}

/// Stores a response whose body is its own target.
async fn fill(site: &mut Site, target: &str) {
    site.miss(&format!("GET {target}"), &[], 200, &[FRESH], target).await;
}

fn purge(layer: &CacheLayer, target: &str) -> bool {
    layer.purge(&format!("http://example.com{target}").parse().unwrap())
}

async fn assert_kept_apart(site: &mut Site, targets: &[&str]) {
    for target in targets {
        fill(site, target).await;
    }
    for target in targets {
        assert_eq!(site.hit(&format!("GET {target}"), &[]).await.body, *target);
    }
}

async fn assert_keyed_in_full(mut site: Site, targets: &[&str]) {
    assert_kept_apart(&mut site, targets).await;
    for target in targets {
        assert!(purge(&site.layer, target), "{target} was not purged");
        assert!(!site.is_hit(&format!("GET {target}"), &[]).await, "{target} is still stored");
    }
}

#[tokio::test]
async fn every_kind_of_nesting_is_keyed_on_the_full_path() {
    let mounts: [fn(MethodRouter) -> Router; 7] = [
        nested,
        |service| Router::new().nest("/tenants/{t}/", pages(service)),
        |service| Router::new().nest(TENANT, Router::new().fallback_service(service)),
        |service| Router::new().nest_service(TENANT, service),
        |service| Router::new().nest_service(TENANT, pages(service)),
        |service| Router::new().nest("/tenants", Router::new().nest("/{t}", pages(service))),
        |service| {
            Router::new().nest_service("/tenants/", Router::new().nest_service("/{t}", service))
        },
    ];
    let targets = [
        "/tenants/a/page",
        "/tenants/b/page",
        "/tenants/%7A/page",
        "/tenants/a/page/",
        "/tenants/a/page?q",
        "/tenants/b/page?q",
        "/tenants/a/tenants/b/page",
    ];
    for mount in mounts {
        assert_keyed_in_full(Site::in_router(|layer| layer, mount).await, &targets).await;
    }
}

#[tokio::test]
async fn paths_that_differ_only_in_slashes_are_kept_apart() {
    let mount = |service| {
        Router::new().nest_service("/tenants", Router::new().nest_service("/{t}", service))
    };
    let targets = [
        "/tenants/a",
        "/tenants/a/",
        "/tenants/a?q",
        "/tenants/a/?q",
        "/tenants/a/page",
        "/tenants/a//page",
        "/tenants//a/page",
        "/tenants//b/page",
    ];
    assert_keyed_in_full(Site::in_router(|layer| layer, mount).await, &targets).await;
}

#[tokio::test]
async fn one_layer_serves_routers_at_several_prefixes() {
    let mount = |service: MethodRouter| {
        pages(service.clone()).nest("/a", pages(service.clone())).nest("/b", pages(service))
    };
    let site = Site::in_router(|layer| layer, mount).await;
    assert_keyed_in_full(site, &["/page", "/a/page", "/b/page"]).await;
}

#[tokio::test]
async fn the_service_gets_the_stripped_uri() {
    let mut site = tenants().await;
    for (line, stripped) in [
        ("GET /tenants/a/page?q", "/page?q"),
        ("GET /tenants/a", "/"),
        ("GET http://example.com/tenants/a/page", "http://example.com/page"),
        ("POST /tenants/a/page?q", "/page?q"),
    ] {
        let sent = site.send(line, &[]).await;
        let call = site.call().await;
        assert_eq!(call.request.uri, stripped);
        call.answer(200, &[], "");
        sent.whole().await;
    }
}

#[tokio::test]
async fn a_key_function_sees_the_full_uri() {
    let by_path = |layer: CacheLayer| layer.key(|request| request.uri.path().to_owned());
    let mut site = Site::in_router(by_path, nested).await;
    assert_kept_apart(&mut site, &["/tenants/a/page", "/tenants/b/page"]).await;
    assert_eq!(site.hit("GET /tenants/a/page?campaign", &[]).await.body, "/tenants/a/page");

    site.miss("PUT /tenants/a/page", &[], 204, &[], "").await;
    assert!(!site.layer.purge_key("/tenants/a/page"));
    assert!(site.layer.purge_key("/tenants/b/page"));
}

#[tokio::test]
async fn an_unsafe_method_invalidates_only_its_own_tenant() {
    let mut site = tenants().await;
    assert_kept_apart(&mut site, &["/tenants/a/page", "/tenants/b/page"]).await;
    site.miss("PUT /tenants/a/page", &[], 204, &[], "").await;
    assert!(!site.is_hit("GET /tenants/a/page", &[]).await);
    assert!(site.is_hit("GET /tenants/b/page", &[]).await);
}

#[tokio::test]
async fn locations_are_resolved_against_the_full_path() {
    for field in ["location", "content-location"] {
        for (reference, survivors) in [
            ("page", [false, true]),
            ("../b/page", [true, false]),
            ("/tenants/b/page", [true, false]),
            ("http://example.com/tenants/a/page", [false, true]),
            ("/page", [true, true]),
        ] {
            let mut site = tenants().await;
            assert_kept_apart(&mut site, &["/tenants/a/page", "/tenants/b/page"]).await;
            site.miss("POST /tenants/a/form", &[], 201, &[(field, reference)], "").await;
            let a = site.is_hit("GET /tenants/a/page", &[]).await;
            let b = site.is_hit("GET /tenants/b/page", &[]).await;
            assert_eq!([a, b], survivors, "{field}: {reference}");
        }
    }
}

#[tokio::test]
async fn misses_collapse_only_within_a_tenant() {
    let mut site = tenants().await;
    let first = site.send("GET /tenants/a/page", &[]).await;
    let call_for_a = site.call().await;
    let second = site.send("GET /tenants/a/page", &[]).await;
    assert!(!site.has_call());

    assert_eq!(site.miss("GET /tenants/b/page", &[], 200, &[FRESH], "b").await.body, "b");
    call_for_a.answer(200, &[FRESH], "a");
    assert_eq!([first.whole().await.body, second.whole().await.body], ["a", "a"]);
}

#[tokio::test]
async fn background_revalidation_renews_only_its_own_tenant() {
    let mut site = tenants().await;
    let fields = [("cache-control", "max-age=1, stale-while-revalidate=100")];
    site.miss("GET /tenants/a/page", &[], 200, &fields, "old a").await;
    site.miss("GET /tenants/b/page", &[], 200, &[FRESH], "b").await;
    site.advance(2);

    assert_eq!(site.send("GET /tenants/a/page", &[]).await.whole().await.body, "old a");
    let call = site.call().await;
    assert_eq!(call.request.uri, "/page");
    call.answer(200, &[FRESH], "new a");
    assert_eq!(site.hit("GET /tenants/a/page", &[]).await.body, "new a");
    assert_eq!(site.hit("GET /tenants/b/page", &[]).await.body, "b");
}

#[tokio::test]
async fn a_rewritten_uri_is_the_key_when_nothing_is_nested() {
    let mount = |service| pages(rewriting(|_| "/new".to_owned(), service));
    let mut site = Site::in_router(|layer| layer, mount).await;
    fill(&mut site, "/old").await;
    assert_eq!(site.hit("GET /older", &[]).await.body, "/old");
    assert!(purge(&site.layer, "/new"));
}

#[tokio::test]
async fn a_rewritten_query_is_keyed_with_the_prefix() {
    let mut site = tenants_with_rewrite(|request| request.uri().path().to_owned()).await;
    assert_kept_apart(&mut site, &["/tenants/a/page?x", "/tenants/b/page?x"]).await;
    assert_eq!(site.hit("GET /tenants/a/page?y", &[]).await.body, "/tenants/a/page?x");
    assert!(purge(&site.layer, "/tenants/a/page"));
}

#[tokio::test]
async fn a_rewritten_path_is_keyed_with_the_prefix() {
    let mut site = tenants_with_rewrite(|request| {
        let language = request.headers().get("language").map_or("en", |l| l.to_str().unwrap());
        format!("/{language}{}", request.uri())
    })
    .await;
    assert_kept_apart(&mut site, &["/tenants/a/page?q", "/tenants/b/page?q"]).await;
    assert!(!site.is_hit("GET /tenants/a/page?q", &[("language", "fr")]).await);
    assert!(purge(&site.layer, "/tenants/a/en/page?q"));
    assert!(site.is_hit("GET /tenants/b/page?q", &[]).await);
}

#[tokio::test]
async fn a_rewrite_between_two_routers_does_not_mix_tenants() {
    let mount = |service| {
        let without_version = MapRequestLayer::new(|mut request: Request| {
            *request.uri_mut() = request.uri().path().strip_prefix("/v1").unwrap().parse().unwrap();
            request
        });
        Router::new().fallback_service(without_version.layer(nested(service)))
    };
    let mut site = Site::in_router(|layer| layer, mount).await;
    assert_kept_apart(&mut site, &["/v1/tenants/a/page", "/v1/tenants/b/page"]).await;
}
