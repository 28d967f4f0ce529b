//! The body of a response that has been through the cache.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};

use super::tee::Reader;
use crate::sync::{Mutex, lock};

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub(super) type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

/// The service's body, of whatever type. The mutex only makes it `Sync`.
pub(super) struct Upstream(Mutex<Pin<Box<dyn AnyBody>>>);

trait AnyBody: Send {
    fn poll_bytes(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled;
    fn has_ended(&self) -> bool;
    fn size(&self) -> SizeHint;
}

impl<B: Body<Error: Into<BoxError>> + Send> AnyBody for B {
    fn poll_bytes(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        let as_bytes =
            |frame: Frame<B::Data>| frame.map_data(|mut data| data.copy_to_bytes(data.remaining()));
        self.poll_frame(context).map_ok(as_bytes).map_err(Into::into)
    }

    fn has_ended(&self) -> bool {
        self.is_end_stream()
    }

    fn size(&self) -> SizeHint {
        self.size_hint()
    }
}

impl Upstream {
    pub(super) fn new(body: impl Body<Error: Into<BoxError>> + Send + 'static) -> Self {
        Self(Mutex::new(Box::pin(body)))
    }

    pub(super) fn poll_frame(&mut self, context: &mut Context<'_>) -> Polled {
        lock(&self.0).as_mut().poll_bytes(context)
    }

    pub(super) fn is_end_stream(&self) -> bool {
        lock(&self.0).as_ref().get_ref().has_ended()
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        lock(&self.0).as_ref().get_ref().size()
    }
}

/// The body of a response from a [`CacheService`](super::CacheService).
#[derive(Default)]
pub struct CacheBody(Source);

enum Source {
    Full(Bytes),
    Passing(Upstream),
    Arriving(Reader),
}

impl Default for Source {
    fn default() -> Self {
        Self::Full(Bytes::new())
    }
}

impl CacheBody {
    pub(super) fn full(bytes: Bytes) -> Self {
        Self(Source::Full(bytes))
    }

    pub(super) fn passing(body: Upstream) -> Self {
        Self(Source::Passing(body))
    }

    pub(super) fn arriving(reader: Reader) -> Self {
        Self(Source::Arriving(reader))
    }

    /// Reads on for as long as the body may yet be stored.
    pub(super) async fn drain(self) {
        if let Source::Arriving(mut reader) = self.0 {
            while reader.may_be_stored()
                && std::future::poll_fn(|context| reader.poll(context)).await.is_some()
            {
            }
        }
    }
}

impl Body for CacheBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        match &mut self.get_mut().0 {
            Source::Full(bytes) if bytes.is_empty() => Poll::Ready(None),
            Source::Full(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Source::Passing(body) => body.poll_frame(context),
            Source::Arriving(reader) => reader.poll(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Full(bytes) => bytes.is_empty(),
            Source::Passing(body) => body.is_end_stream(),
            Source::Arriving(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Full(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Passing(body) => body.size_hint(),
            Source::Arriving(reader) => {
                reader.left().map_or_else(SizeHint::new, SizeHint::with_exact)
            }
        }
    }
}

impl fmt::Debug for CacheBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBody").finish_non_exhaustive()
    }
}
