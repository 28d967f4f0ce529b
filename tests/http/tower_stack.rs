//! The layer among other tower services, with no server.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response};
use http_body_util::BodyExt;
use secondhand::http::CacheLayer;
use tower::{Layer, Service, ServiceExt};

use crate::site::in_time;

/// Answers with the request's body, or is never ready.
#[derive(Clone)]
struct Echo {
    is_ready: bool,
}

impl Service<Request<String>> for Echo {
    type Response = Response<String>;
    type Error = Infallible;
    type Future = std::future::Ready<Result<Response<String>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        if self.is_ready { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    fn call(&mut self, request: Request<String>) -> Self::Future {
        std::future::ready(Ok(Response::new(request.into_body())))
    }
}

fn layer() -> CacheLayer {
    CacheLayer::new(1 << 20, Duration::from_secs(600))
}

async fn get(layer: &CacheLayer, is_ready: bool, body: &str) -> Bytes {
    let response = layer.layer(Echo { is_ready }).oneshot(Request::new(body.to_owned()));
    in_time(response).await.unwrap().into_body().boxed().collect().await.unwrap().to_bytes()
}

#[tokio::test]
async fn a_get_with_an_unannounced_body_is_not_cached() {
    let layer = layer();
    for body in ["ann", "", "bob"] {
        assert_eq!(get(&layer, true, body).await, body);
    }
}

#[tokio::test]
async fn a_hit_does_not_wait_for_the_service_to_be_ready() {
    let layer = layer();
    get(&layer, true, "").await;
    get(&layer, false, "").await;
    assert_eq!(layer.stats().hits, 1);
}

#[tokio::test]
async fn stored_fields_do_not_hold_the_buffer_that_they_were_parsed_from() {
    let (layer, buffer) = (layer(), Bytes::from(vec![b'x'; 100_000]));
    let value = HeaderValue::from_maybe_shared(buffer.slice(..1)).unwrap();
    let service = Echo { is_ready: true }.map_response(move |mut response: Response<String>| {
        response.headers_mut().insert("x", value);
        response
    });
    drop(layer.layer(service).oneshot(Request::new(String::new())).await);
    assert!(layer.stats().entries == 1 && buffer.is_unique());
}

#[tokio::test]
async fn a_body_that_fails_after_its_declared_length_is_not_stored_and_keeps_its_error() {
    let layer = layer();
    let service = tower::service_fn(|_: Request<String>| async {
        let (mut feed, body) = http_body_util::Channel::<Bytes, std::io::Error>::new(1);
        feed.send_data("body".into()).await.unwrap();
        feed.abort(std::io::Error::other("bad checksum"));
        Response::builder().header("content-length", 4).body(body)
    });
    let response = layer.layer(service).oneshot(Request::new(String::new())).await.unwrap();
    let error = response.into_body().collect().await.unwrap_err();
    assert!(error.is::<std::io::Error>() && layer.stats().entries == 0);
}
