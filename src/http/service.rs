//! The service, which answers hits at once and hands everything else to an exchange.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::header::{CONTENT_LOCATION, LOCATION};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Uri};
use http_body::Body;
use tower_service::Service;

use super::answer::{self, Report};
use super::ask::Ask;
use super::body::CacheBody;
use super::exchange::{Caller, Exchange};
use super::head::Reuse;
use super::shared::Shelf;
use super::shelf::Lookup;
use super::stats::Event;
use super::upstream::{BoxError, Upstream};
use super::{fields, key, nesting};

/// A service with a cache in front of it, from a [`CacheLayer`](super::CacheLayer).
#[derive(Clone)]
pub struct CacheService<S> {
    pub(super) shelf: Arc<Shelf>,
    pub(super) inner: S,
}

/// The response of a [`CacheService`].
#[must_use = "a future does nothing until it is polled"]
pub struct CacheFuture<E>(Stage<E>);

type Pending<E> = Pin<Box<dyn Future<Output = Result<Response<CacheBody>, E>> + Send>>;

enum Stage<E> {
    Ready(Option<Response<CacheBody>>),
    Pending(Pending<E>),
}

impl<E> CacheFuture<E> {
    fn ready(response: Response<CacheBody>) -> Self {
        Self(Stage::Ready(Some(response)))
    }

    fn pending(
        future: impl Future<Output = Result<Response<CacheBody>, E>> + Send + 'static,
    ) -> Self {
        Self(Stage::Pending(Box::pin(future)))
    }
}

impl<E> Future for CacheFuture<E> {
    type Output = Result<Response<CacheBody>, E>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut self.get_mut().0 {
            Stage::Ready(response) => {
                Poll::Ready(Ok(response.take().expect("polled after it was ready")))
            }
            Stage::Pending(future) => future.as_mut().poll(context),
        }
    }
}

impl<S, Sent, Received> Service<Request<Sent>> for CacheService<S>
where
    S: Service<Request<Sent>, Response = Response<Received>> + Clone + Send + 'static,
    S::Future: Send,
    Sent: Body + Send + 'static,
    Received: Body + Send + 'static,
    Received::Error: Into<BoxError>,
{
    type Response = Response<CacheBody>;
    type Error = S::Error;
    type Future = CacheFuture<S::Error>;

    /// A hit needs nothing of the inner service, so only a request that calls it waits for it.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Sent>) -> Self::Future {
        let (mut request, sent) = request.into_parts();
        let stripped_uri = nesting::restore_prefix(&mut request);
        let ask = match Ask::new(request, &sent) {
            Ok(ask) => ask,
            Err(request) => {
                return CacheFuture::pending(bypass(
                    Arc::clone(&self.shelf),
                    request,
                    self.caller(sent, stripped_uri),
                ));
            }
        };
        let shelf = &*self.shelf;
        let key = key::of(&ask.request, &shelf.config);
        if let Lookup::Found(stored) = shelf.look_up(&key, &ask) {
            let now = shelf.config.time.now();
            let reuse = stored.head.reuse(&ask, now);
            // With no runtime to validate on in the background, the client waits for it.
            let runtime = (reuse == Reuse::ServeAndValidate)
                .then(tokio::runtime::Handle::try_current)
                .and_then(Result::ok);
            if reuse == Reuse::Serve || runtime.is_some() {
                let response = shelf.serve(&ask, &stored, Report::default(), now);
                if let Some(runtime) = runtime.filter(|_| !ask.directives.only_if_cached) {
                    let exchange =
                        Exchange::new(Arc::clone(&self.shelf), key, ask.for_revalidation());
                    if let Some(call) = exchange.lead_if_nobody_does(&stored) {
                        runtime.spawn(exchange.validate_in_background(
                            call,
                            stored,
                            self.caller(sent, stripped_uri),
                        ));
                    }
                }
                return CacheFuture::ready(response);
            }
        }
        if ask.directives.only_if_cached {
            shelf.counters.count(Event::Miss);
            return CacheFuture::ready(answer::empty(StatusCode::GATEWAY_TIMEOUT));
        }
        CacheFuture::pending(
            Exchange::new(Arc::clone(&self.shelf), key, ask).run(self.caller(sent, stripped_uri)),
        )
    }
}

impl<S> CacheService<S> {
    /// `stripped_uri` is the URI that a nested request arrived with, which the service expects.
    fn caller<Sent, Received>(
        &self,
        sent: Sent,
        stripped_uri: Option<Uri>,
    ) -> impl Caller<S::Error> + use<S, Sent, Received>
    where
        S: Service<Request<Sent>, Response = Response<Received>, Future: Send>
            + Clone
            + Send
            + 'static,
        Sent: Send + 'static,
        Received: Body<Error: Into<BoxError>> + Send + 'static,
    {
        let mut inner = self.inner.clone();
        move |mut request: Parts| async move {
            if let Some(uri) = stripped_uri {
                request.uri = uri;
            }
            std::future::poll_fn(|context| inner.poll_ready(context)).await?;
            Ok(inner.call(Request::from_parts(request, sent)).await?.map(Upstream::new))
        }
    }
}

/// Passes a request on. An unsafe one that succeeds invalidates what it names (RFC 9111, 4.4).
async fn bypass<E>(
    shelf: Arc<Shelf>,
    request: Parts,
    call: impl Caller<E>,
) -> Result<Response<CacheBody>, E> {
    shelf.counters.count(Event::Bypassed);
    let reason =
        if matches!(request.method, Method::GET | Method::HEAD) { "bypass" } else { "method" };
    let mut changed = (!request.method.is_safe()).then(|| {
        let mut target = request.clone();
        target.method = Method::GET;
        Invalidation { shelf, target, is_needed: true }
    });
    let mut response = call(request).await?.map(CacheBody::passing);
    if let Some(changed) = &mut changed {
        changed.is_needed = response.status().is_success() || response.status().is_redirection();
        let named =
            [LOCATION, CONTENT_LOCATION].map(|name| fields::single(response.headers(), name));
        for other in named.into_iter().flatten().filter(|_| changed.is_needed) {
            key::resolve(&changed.target, other).inspect(|other| changed.purge(other));
        }
    }
    Report::forwarded(reason).add_to(response.headers_mut());
    Ok(response)
}

/// Invalidates a target when dropped, since a call that failed or was cancelled may have changed it.
struct Invalidation {
    shelf: Arc<Shelf>,
    target: Parts,
    is_needed: bool,
}

impl Invalidation {
    fn purge(&self, request: &Parts) {
        self.shelf.purge(&key::of(request, &self.shelf.config));
    }
}

impl Drop for Invalidation {
    fn drop(&mut self) {
        if self.is_needed {
            self.purge(&self.target);
        }
    }
}

impl<S: fmt::Debug> fmt::Debug for CacheService<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheService").field("inner", &self.inner).finish_non_exhaustive()
    }
}

impl<E> fmt::Debug for CacheFuture<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheFuture").finish_non_exhaustive()
    }
}
