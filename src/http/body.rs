//! The body of a response that has been through the cache.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::tee::Reader;
use super::upstream::{BoxError, Polled, Upstream};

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
