//! A small caching reverse proxy for HTTP/1.1. It keeps only what the upstream's headers allow.
//!
//! ```sh
//! cargo run --release --features http --example caching_proxy 127.0.0.1:18402 http://127.0.0.1:18400
//! ```

use std::convert::Infallible;
use std::error::Error;
use std::process::ExitCode;
use std::time::Duration;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::uri::{Authority, Scheme};
use http::{Request, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use secondhand::http::{CacheBody, CacheLayer};
use tokio::net::TcpListener;
use tower::{Layer, ServiceExt};

const USAGE: &str = "usage: caching_proxy [--rfc-9111-sharing] LISTEN UPSTREAM
  for example: caching_proxy 127.0.0.1:18402 http://127.0.0.1:18400
  --rfc-9111-sharing  share any response with a lifetime among requests with cookies";

const CAPACITY: u64 = 256 << 20;
const UPSTREAM_PATIENCE: Duration = Duration::from_secs(60);

type BoxError = Box<dyn Error + Send + Sync>;

#[tokio::main]
async fn main() -> ExitCode {
    let arguments =
        Vec::from_iter(std::env::args_os().skip(1).map(|text| text.to_string_lossy().into_owned()));
    let outcome = match &arguments[..] {
        [flag] if flag == "--help" || flag == "-h" => {
            println!("{USAGE}");
            return ExitCode::SUCCESS;
        }
        [flag, listen, upstream] if flag == "--rfc-9111-sharing" => {
            serve(listen, upstream, cache().rfc_9111_sharing()).await
        }
        [listen, upstream] => serve(listen, upstream, cache()).await,
        _ => Err(USAGE.into()),
    };
    let Err(error) = outcome;
    eprintln!("{error}");
    ExitCode::FAILURE
}

fn cache() -> CacheLayer {
    CacheLayer::new(CAPACITY, None)
        .heuristic_freshness()
        .stale_if_unreachable(Duration::from_secs(60))
}

fn authority_of(upstream: &str) -> Option<Authority> {
    let uri: Uri = upstream.parse().ok()?;
    let is_plain =
        uri.scheme() == Some(&Scheme::HTTP) && uri.path() == "/" && uri.query().is_none();
    uri.authority().filter(|_| is_plain).cloned()
}

async fn serve(listen: &str, upstream: &str, cache: CacheLayer) -> Result<Infallible, BoxError> {
    let authority = authority_of(upstream).ok_or_else(|| {
        format!("UPSTREAM must be http://HOST:PORT with no path, not {upstream:?}")
    })?;
    let listener = TcpListener::bind(listen)
        .await
        .map_err(|error| format!("cannot listen on {listen:?}: {error}"))?;
    println!("listening on http://{}, for http://{authority}", listener.local_addr()?);

    let client = Client::builder(TokioExecutor::new()).build_http();
    let forward = tower::service_fn(move |mut request: Request<Incoming>| {
        let (client, authority) = (client.clone(), authority.clone());
        async move {
            let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
            *request.uri_mut() = Uri::builder()
                .scheme(Scheme::HTTP)
                .authority(authority)
                .path_and_query(target)
                .build()?;
            *request.version_mut() = Version::HTTP_11;
            Ok::<_, BoxError>(
                tokio::time::timeout(UPSTREAM_PATIENCE, client.request(request)).await??,
            )
        }
    });
    let cached = cache.layer(forward);

    let proxy = hyper::service::service_fn(move |mut request: Request<Incoming>| {
        prepare(&mut request);
        let response = cached.clone().oneshot(request);
        async move {
            // Outside the cache, which may have a stale response to give in place of the error.
            let mut response = response.await.unwrap_or_else(bad_gateway);
            remove_hop_by_hop(response.headers_mut());
            response.headers_mut().remove(header::TRANSFER_ENCODING);
            *response.version_mut() = Version::HTTP_11;
            Ok::<_, Infallible>(response)
        }
    });
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                tokio::spawn(
                    http1::Builder::new()
                        .timer(TokioTimer::new())
                        .serve_connection(TokioIo::new(stream), proxy.clone()),
                );
            }
            Err(error) => {
                // Such as having no file descriptor left, which passes.
                eprintln!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// Makes a request what the upstream will see, before the cache files its response by it.
fn prepare(request: &mut Request<Incoming>) {
    remove_hop_by_hop(request.headers_mut());
    if let Some(Ok(host)) = request.uri().authority().map(|host| host.as_str().parse()) {
        request.headers_mut().insert(header::HOST, host);
    }
    request.headers_mut().append(header::VIA, HeaderValue::from_static("1.1 secondhand"));
}

/// Leaves the fields that frame a body, which hyper and the cache both need.
fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::CONNECTION).iter();
    let named = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    let always =
        ["connection", "keep-alive", "proxy-connection", "te", "upgrade"].map(str::as_bytes);
    let names = Vec::from_iter(
        named.chain(always).filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()),
    );
    for name in names {
        if name != header::TRANSFER_ENCODING && name != header::CONTENT_LENGTH {
            headers.remove(name);
        }
    }
}

fn bad_gateway(error: BoxError) -> Response<CacheBody> {
    eprintln!("the upstream failed: {error}");
    let mut response = Response::new(CacheBody::default());
    let is_late = error.is::<tokio::time::error::Elapsed>();
    *response.status_mut() =
        if is_late { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::BAD_GATEWAY };
    response
}
