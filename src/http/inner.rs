//! The service behind the layer, with its type erased.

use std::pin::Pin;

use http::request::Parts;
use http::{Request, Response, Uri};
use http_body::Body;
use tower_service::Service;

use super::body::{BoxError, Upstream};
use super::request_body;

pub(super) type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;
pub(super) type Call<E> = BoxFuture<Result<Response<Upstream>, E>>;

/// The service, ready to be called for one client's request.
pub(super) struct Inner<E> {
    call: Box<dyn FnMut(Parts) -> Option<Call<E>> + Send>,
    /// Whether it can be called more than once, which takes a new request body.
    pub(super) can_repeat: bool,
}

impl<E: 'static> Inner<E> {
    /// `stripped_uri` is the URI that a nested request arrived with, which the service expects.
    pub(super) fn new<S, Sent, Received>(service: S, body: Sent, stripped_uri: Option<Uri>) -> Self
    where
        S: Service<Request<Sent>, Response = Response<Received>, Error = E, Future: Send>
            + Clone
            + Send
            + 'static,
        Sent: Send + 'static,
        Received: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let mut body = Some(body);
        let call = move |mut request: Parts| -> Option<Call<E>> {
            let body = body.take().or_else(request_body::empty)?;
            let mut service = service.clone();
            request.uri = stripped_uri.clone().unwrap_or(request.uri);
            Some(Box::pin(async move {
                std::future::poll_fn(|context| service.poll_ready(context)).await?;
                Ok(service.call(Request::from_parts(request, body)).await?.map(Upstream::new))
            }))
        };
        Self { call: Box::new(call), can_repeat: request_body::empty::<Sent>().is_some() }
    }

    pub(super) fn call(&mut self, request: Parts) -> Call<E> {
        self.call_again(request).expect("the first call has the client's own body")
    }

    pub(super) fn call_again(&mut self, request: Parts) -> Option<Call<E>> {
        (self.call)(request)
    }
}
