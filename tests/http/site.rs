//! A server with the layer in it, whose service is the test itself, and a client for it.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::routing::{MethodRouter, any};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Request, Response, StatusCode, Version, request::Parts};
use http_body_util::{BodyExt, Channel, Empty, Full, combinators::BoxBody};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use secondhand::ManualClock;
use secondhand::http::CacheLayer;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tower::{BoxError, Layer, Service};

pub type Fields<'a> = &'a [(&'a str, &'a str)];
pub type Feed = http_body_util::channel::Sender<Bytes, io::Error>;
type Served = Response<BoxBody<Bytes, io::Error>>;

pub const DEFAULT_TTL: u64 = 10;
pub const FRESH: (&str, &str) = ("cache-control", "max-age=100");

pub async fn in_time<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), work).await.expect("gave up waiting")
}

fn header_map(fields: Fields) -> HeaderMap {
    fields
        .iter()
        .map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap()))
        .collect()
}

/// A call that has reached the service. Dropping it makes the service fail.
pub struct Call {
    pub request: Parts,
    reply: oneshot::Sender<Served>,
}

impl Call {
    pub fn answer(self, status: u16, fields: Fields, body: &str) {
        self.send(
            status,
            fields,
            Full::from(body.to_owned()).map_err(|never| match never {}).boxed(),
        );
    }

    pub fn stream(self, fields: Fields) -> Feed {
        let (feed, body) = Channel::new(1);
        self.send(200, fields, body.boxed());
        feed
    }

    /// Waits until the layer has dropped this call.
    pub async fn cancelled(&mut self) {
        in_time(self.reply.closed()).await;
    }

    fn send(self, status: u16, fields: Fields, body: BoxBody<Bytes, io::Error>) {
        let mut response = Response::builder().status(status).body(body).unwrap();
        *response.headers_mut() = header_map(fields);
        assert!(self.reply.send(response).is_ok(), "the call was cancelled");
    }
}

fn hand_to_test<B>(
    called: &mpsc::UnboundedSender<Call>,
    request: Request<B>,
) -> oneshot::Receiver<Served> {
    let (reply, replied) = oneshot::channel();
    let _ = called.send(Call { request: request.into_parts().0, reply });
    replied
}

/// A request on its way.
pub struct Sent(pub JoinHandle<hyper::Result<Response<Incoming>>>);

impl Sent {
    pub async fn head(self) -> Response<Incoming> {
        in_time(self.0).await.unwrap().unwrap()
    }

    pub async fn whole(self) -> Got {
        let (parts, body) = self.head().await.into_parts();
        let body = in_time(body.collect()).await.unwrap().to_bytes();
        Got {
            status: parts.status.as_u16(),
            headers: parts.headers,
            body: String::from_utf8(body.into()).unwrap(),
        }
    }
}

#[derive(Debug)]
pub struct Got {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

impl Got {
    pub fn field(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// Sends a request such as `GET /a` on a connection of its own.
pub fn send(address: SocketAddr, line: &str, fields: Fields) -> Sent {
    let request = request(line, fields);
    Sent(tokio::spawn(async move {
        let stream = TokioIo::new(TcpStream::connect(address).await.unwrap());
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        sender.send_request(request).await
    }))
}

fn request(line: &str, fields: Fields) -> Request<Empty<Bytes>> {
    let (method, target) = line.split_once(' ').unwrap();
    let mut request = Request::builder().method(method).uri(target).body(Empty::new()).unwrap();
    *request.headers_mut() = header_map(fields);
    request.headers_mut().entry("host").or_insert("example.com".parse().unwrap());
    request
}

pub struct Site {
    pub layer: CacheLayer,
    clock: ManualClock,
    address: SocketAddr,
    /// The one connection that all requests share, if they use HTTP/2.
    http2: Option<http2::SendRequest<Empty<Bytes>>>,
    calls: mpsc::UnboundedReceiver<Call>,
    arrivals: tokio::sync::watch::Receiver<usize>,
    /// How many connections have ended with an error, as one does whose client leaves before its response.
    broken: tokio::sync::watch::Receiver<usize>,
}

impl Site {
    pub async fn new() -> Self {
        Self::with(|layer| layer).await
    }

    pub async fn with(configure: impl FnOnce(CacheLayer) -> CacheLayer) -> Self {
        Self::start(configure, |layer, called| {
            layer.layer(tower::service_fn(move |request| hand_to_test(&called, request)))
        })
        .await
    }

    /// A site whose service, with the layer around it, is wherever `mount` puts it in a router.
    pub async fn in_router(
        configure: impl FnOnce(CacheLayer) -> CacheLayer,
        mount: impl FnOnce(MethodRouter) -> Router,
    ) -> Self {
        Self::start(configure, |layer, called| {
            let handler = move |request: axum::extract::Request| {
                let replied = hand_to_test(&called, request);
                async { replied.await.map_err(|_| StatusCode::BAD_GATEWAY) }
            };
            mount(any(handler).layer(layer.clone()))
        })
        .await
    }

    async fn start<S, B>(
        configure: impl FnOnce(CacheLayer) -> CacheLayer,
        make_service: impl FnOnce(&CacheLayer, mpsc::UnboundedSender<Call>) -> S,
    ) -> Self
    where
        S: Service<Request<Incoming>, Response = Response<B>> + Clone + Send + 'static,
        S::Error: Into<BoxError>,
        S::Future: Send,
        B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
    {
        let clock = ManualClock::new();
        let layer = CacheLayer::new(1 << 20, Duration::from_secs(DEFAULT_TTL));
        let layer = configure(layer.clock(clock.clone()).max_wait(Duration::from_secs(600)));
        let (called, calls) = mpsc::unbounded_channel();
        let service = make_service(&layer, called);
        let (arrived, arrivals) = tokio::sync::watch::channel(0);
        let service = tower::util::MapRequest::new(service, move |request| {
            arrived.send_modify(|count| *count += 1);
            request
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (broke, broken) = tokio::sync::watch::channel(0);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let mut server = auto::Builder::new(TokioExecutor::new());
                server.http2().max_concurrent_streams(None);
                let service = TowerToHyperService::new(service.clone());
                let broke = broke.clone();
                tokio::spawn(async move {
                    if server.serve_connection(TokioIo::new(stream), service).await.is_err() {
                        broke.send_modify(|count| *count += 1);
                    }
                });
            }
        });
        Self { layer, clock, address, http2: None, calls, arrivals, broken }
    }

    pub async fn speaking(mut self, version: Version) -> Self {
        if version == Version::HTTP_2 {
            let stream = TcpStream::connect(self.address).await.unwrap();
            stream.set_nodelay(true).unwrap();
            let (sender, connection) =
                http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
            tokio::spawn(connection);
            self.http2 = Some(sender);
        }
        self
    }

    /// Lets the layer's tasks run until they wait again. They share the test's one thread, which runs 61 in each turn.
    pub async fn settle(&self) {
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
    }

    pub fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// Returns once the layer has the request. Tests have one thread, so the layer has by then done
    /// all that it can with it.
    pub async fn send(&mut self, line: &str, fields: Fields<'_>) -> Sent {
        let before = *self.arrivals.borrow();
        let sent = match &mut self.http2 {
            Some(sender) => {
                let line = line.replacen(" /", " http://example.com/", 1);
                Sent(tokio::spawn(sender.send_request(request(&line, fields))))
            }
            None => send(self.address, line, fields),
        };
        in_time(self.arrivals.wait_for(|count| *count > before)).await.unwrap();
        sent
    }

    /// Disconnects a client, and returns once the server has dropped its request.
    pub async fn hang_up(&mut self, sent: Sent) {
        let before = *self.broken.borrow();
        sent.0.abort();
        in_time(self.broken.wait_for(|count| *count > before)).await.unwrap();
    }

    pub async fn call(&mut self) -> Call {
        in_time(self.calls.recv()).await.unwrap()
    }

    pub fn has_call(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Makes a request that must reach the service, and answers it.
    pub async fn miss(
        &mut self,
        line: &str,
        asked: Fields<'_>,
        status: u16,
        fields: Fields<'_>,
        body: &str,
    ) -> Got {
        let sent = self.send(line, asked).await;
        assert!(self.has_call(), "{line} with {asked:?} did not reach the service");
        self.call().await.answer(status, fields, body);
        sent.whole().await
    }

    /// Makes a request that must not reach the service.
    pub async fn hit(&mut self, line: &str, asked: Fields<'_>) -> Got {
        let sent = self.send(line, asked).await;
        assert!(!self.has_call(), "{line} with {asked:?} reached the service");
        sent.whole().await
    }

    /// Whether a request is answered from the cache. If not, its response leaves nothing stored.
    pub async fn is_hit(&mut self, line: &str, asked: Fields<'_>) -> bool {
        let sent = self.send(line, asked).await;
        let is_hit = !self.has_call();
        if !is_hit {
            self.call().await.answer(501, &[], "");
        }
        sent.whole().await;
        is_hit
    }
}
