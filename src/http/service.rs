//! The service, which answers hits at once and hands everything else to an exchange.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{Request, Response, StatusCode};
use http_body::Body;
use tokio::runtime::Handle;
use tower_service::Service;

use super::body::{BoxError, CacheBody};
use super::bypass::bypass;
use super::exchange::Exchange;
use super::head::Reuse;
use super::inner::{BoxFuture, Inner};
use super::key::{self, MAX_KEY_BYTES};
use super::nesting;
use super::request::CacheRequest;
use super::respond::{self, CacheStatus};
use super::state::State;
use super::stats::Event;
use super::storage::Selection;

/// A service with a cache in front of it, from a [`CacheLayer`](super::CacheLayer).
#[derive(Clone)]
pub struct CacheService<S> {
    pub(super) state: Arc<State>,
    pub(super) inner: S,
}

/// The response of a [`CacheService`].
#[must_use = "a future does nothing until it is polled"]
pub struct CacheFuture<E>(Stage<E>);

enum Stage<E> {
    Ready(Option<Response<CacheBody>>),
    Pending(BoxFuture<Result<Response<CacheBody>, E>>),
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
        let (state, (mut parts, mut body)) = (&self.state, request.into_parts());
        let stripped_uri = nesting::restore_prefix(&mut parts);
        let request = CacheRequest::new(parts, &mut body, &state.config);
        let inner = || Inner::new(self.inner.clone(), body, stripped_uri);
        let mut request = match request {
            Ok(request) => request,
            Err(parts) => return CacheFuture::pending(bypass(Arc::clone(state), parts, inner())),
        };
        let key = key::of(&request, &state.config);
        if key.len() > MAX_KEY_BYTES {
            return CacheFuture::pending(bypass(Arc::clone(state), request.parts, inner()));
        }
        if let Selection::Found(stored) = state.storage.responses.look_up(&key, &request) {
            let now = state.config.time.now();
            let reuse = stored.head.reuse(&request, now);
            // With no runtime to validate on in the background, the client waits for it.
            let runtime =
                (reuse == Reuse::ServeAndValidate).then(Handle::try_current).and_then(Result::ok);
            if reuse == Reuse::Serve || runtime.is_some() {
                let may_call = !request.directives.only_if_cached && !request.directives.no_store;
                let validation =
                    runtime.filter(|_| may_call).map(|runtime| (runtime, stored.clone()));
                state.counters.count(Event::Hit);
                let response = state.serve(&request, stored, CacheStatus::default(), now);
                if let Some((runtime, stale)) = validation {
                    request.remove_narrowing();
                    Exchange::new(Arc::clone(state), key, request).validate_in_background(
                        &stale,
                        inner(),
                        &runtime,
                    );
                }
                return CacheFuture::ready(response);
            }
        }
        if request.directives.only_if_cached {
            state.counters.count(Event::Miss);
            return CacheFuture::ready(respond::empty(StatusCode::GATEWAY_TIMEOUT));
        }
        CacheFuture::pending(Exchange::new(Arc::clone(state), key, request).run(inner()))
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
