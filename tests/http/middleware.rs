//! The layer inside and outside common middleware, for a real client over HTTP/1.1 and HTTP/2.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::body::Body;
use axum::error_handling::HandleErrorLayer;
use axum::extract::OriginalUri;
use axum::{Router, routing::get};
use http::{HeaderMap, Request, StatusCode};
use http_body_util::{BodyExt, Channel};
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use secondhand::ManualClock;
use secondhand::http::CacheLayer;
use tower::{BoxError, ServiceBuilder};
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_http::limit::RequestBodyLimitLayer;
use tower_http::timeout::{RequestBodyTimeoutLayer, ResponseBodyTimeoutLayer, TimeoutLayer};

use crate::site::{Fields, in_time};

const LONG: Duration = Duration::from_secs(600);
const PADDING: usize = 200;

type Wrap = fn(Router) -> Router;

const MIDDLEWARE: [(&str, Wrap); 8] = [
    ("nesting", |app| Router::new().nest_service("/a", app.clone()).nest_service("/b", app)),
    ("compression", |app| app.layer(CompressionLayer::new())),
    ("time-out", |app| {
        app.layer(TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, LONG))
    }),
    ("request body time-out", |app| app.layer(RequestBodyTimeoutLayer::new(LONG))),
    ("response body time-out", |app| app.layer(ResponseBodyTimeoutLayer::new(LONG))),
    ("body limit", |app| app.layer(RequestBodyLimitLayer::new(1_000))),
    ("cors", |app| app.layer(CorsLayer::very_permissive())),
    ("load shedding", |app| {
        let refuse = HandleErrorLayer::new(async |_: BoxError| StatusCode::SERVICE_UNAVAILABLE);
        app.layer(ServiceBuilder::new().layer(refuse).load_shed().concurrency_limit(10))
    }),
];

/// Answers with the request's path and body, and counts its calls.
fn echo(calls: &Arc<AtomicUsize>) -> Router {
    let calls = Arc::clone(calls);
    let page = move |OriginalUri(uri): OriginalUri, headers: HeaderMap, body: String| async move {
        calls.fetch_add(1, SeqCst);
        let fields = [("cache-control", "max-age=100"), ("etag", "\"1\"")];
        if headers.contains_key("if-none-match") {
            (StatusCode::NOT_MODIFIED, fields, String::new())
        } else {
            (StatusCode::OK, fields, format!("{:PADDING$}", uri.path().to_owned() + &body))
        }
    };
    Router::new().fallback(get(page))
}

async fn serve(app: Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            let (server, service) =
                (auto::Builder::new(TokioExecutor::new()), TowerToHyperService::new(app.clone()));
            tokio::spawn(
                async move { server.serve_connection(TokioIo::new(stream), service).await },
            );
        }
    });
    address
}

async fn fetch(
    address: SocketAddr,
    is_http2: bool,
    path: &str,
    fields: Fields<'_>,
    body: Body,
) -> (HeaderMap, String) {
    let client = Client::builder(TokioExecutor::new()).http2_only(is_http2).build_http();
    let request = Request::get(format!("http://{address}{path}"));
    let request =
        fields.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    let (head, body) =
        in_time(client.request(request.body(body).unwrap())).await.unwrap().into_parts();
    let body = in_time(body.collect()).await.unwrap().to_bytes();
    (head.headers, String::from_utf8_lossy(&body).trim_end().to_owned())
}

/// Two visitors of different sites, of whom one takes gzip, and two pages.
async fn assert_each_gets_its_own(address: SocketAddr, is_http2: bool, case: &str) {
    let visitors = [
        [("origin", "http://a.example"), ("accept-encoding", "gzip")],
        [("origin", "http://b.example"), ("x", "y")],
    ];
    let visitors = [visitors[0], visitors[1], [visitors[0][0], visitors[1][1]]];
    for (path, visitor) in
        ["/a/page", "/b/page"].into_iter().flat_map(|path| visitors.map(|visitor| (path, visitor)))
    {
        let (headers, body) = fetch(address, is_http2, path, &visitor, Body::empty()).await;
        let is_compressed = case.contains("compression") && visitor[1].1 == "gzip";
        assert_eq!(headers.contains_key("content-encoding"), is_compressed, "{case}");
        assert!(is_compressed || body == path, "{case}: {body}");
        let allowed =
            headers.get("access-control-allow-origin").map(|origin| origin.to_str().unwrap());
        assert_eq!(allowed, case.contains("cors").then_some(visitor[0].1), "{case}");
    }
}

async fn check(case: String, stack: impl Fn(Router, CacheLayer) -> Router) {
    for is_http2 in [false, true] {
        let (calls, clock, case) =
            (Arc::default(), ManualClock::new(), format!("{case}, HTTP/2 {is_http2}"));
        let cache = CacheLayer::new(1 << 20, None).clock(clock.clone());
        let address = serve(stack(echo(&calls), cache)).await;
        // The second round's calls are validations.
        for _ in 0..2 {
            assert_each_gets_its_own(address, is_http2, &case).await;
            let before = calls.load(SeqCst);
            assert_each_gets_its_own(address, is_http2, &case).await;
            assert_eq!(calls.load(SeqCst), before, "{case}");
            clock.advance(Duration::from_secs(101));
        }
        // A body with no declared length reaches the service whole, and changes nothing that is stored.
        if is_http2 {
            let (mut feed, body) = Channel::<bytes::Bytes>::new(1);
            feed.send_data("+body".into()).await.unwrap();
            drop(feed);
            assert_eq!(
                fetch(address, true, "/a/page", &[], Body::new(body)).await.1,
                "/a/page+body",
                "{case}"
            );
            assert_eq!(
                fetch(address, true, "/a/page", &[], Body::empty()).await.1,
                "/a/page",
                "{case}"
            );
        }
    }
}

#[tokio::test]
async fn each_middleware_works_inside_and_outside_the_layer() {
    for (name, wrap) in MIDDLEWARE {
        check(format!("{name} inside"), |app, cache| wrap(app).layer(cache)).await;
        check(format!("{name} outside"), |app, cache| wrap(app.layer(cache))).await;
    }
}

#[tokio::test]
async fn they_all_work_together_on_either_side() {
    let wrap = |app| MIDDLEWARE.iter().fold(app, |app, (_, wrap)| wrap(app));
    check("compression, cors and the rest inside".into(), |app, cache| wrap(app).layer(cache))
        .await;
    check("compression, cors and the rest outside".into(), |app, cache| wrap(app.layer(cache)))
        .await;
}
