//! The body of a response that has been through the cache.

use std::fmt;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::tee::{Reader, Tee};
use super::upstream::{BoxError, Polled, Upstream};

/// The body of a response from a [`CacheService`](crate::http::CacheService).
#[derive(Default)]
pub struct CacheBody(Source);

enum Source {
    Full(Bytes),
    /// The body of a response to `HEAD`. It gives no size, which a server would declare as the length.
    Omitted,
    Passing(Upstream),
    Arriving(Reader),
    /// The bytes of another body that have yet to be sent, counted from where that now is.
    Sliced(Box<CacheBody>, Range<u64>),
}

impl Default for Source {
    fn default() -> Self {
        Self::Full(Bytes::new())
    }
}

impl CacheBody {
    pub(in crate::http) fn full(bytes: Bytes) -> Self {
        Self(Source::Full(bytes))
    }

    pub(in crate::http) fn passing(body: Upstream) -> Self {
        Self(Source::Passing(body))
    }

    pub(in crate::http) fn arriving(reader: Reader) -> Self {
        Self(Source::Arriving(reader))
    }

    pub(in crate::http) fn slice(self, range: Range<u64>) -> Self {
        Self(match self.0 {
            Source::Full(bytes) => {
                Source::Full(bytes.slice(range.start as usize..range.end as usize))
            }
            other => Source::Sliced(Box::new(Self(other)), range),
        })
    }

    pub(in crate::http) fn omitted() -> Self {
        Self(Source::Omitted)
    }

    pub(in crate::http) fn tee(&self) -> Option<Arc<Tee>> {
        if let Source::Arriving(reader) = &self.0 { Some(reader.tee()) } else { None }
    }

    fn poll_slice(&mut self, range: &mut Range<u64>, context: &mut Context<'_>) -> Polled {
        while !range.is_empty() {
            let frame = ready!(Pin::new(&mut *self).poll_frame(context)).transpose()?;
            let Some(data) = frame.and_then(|frame| frame.into_data().ok()) else {
                return Poll::Ready(Some(Err("the body is shorter than it declared".into())));
            };
            let len = data.len() as u64;
            let wanted = data.slice(range.start.min(len) as usize..range.end.min(len) as usize);
            *range = range.start.saturating_sub(len)..range.end.saturating_sub(len);
            if !wanted.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(wanted))));
            }
        }
        Poll::Ready(None)
    }
}

impl Body for CacheBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        match &mut self.get_mut().0 {
            Source::Full(bytes) if bytes.is_empty() => Poll::Ready(None),
            Source::Full(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Source::Omitted => Poll::Ready(None),
            Source::Passing(body) => body.poll_frame(context),
            Source::Arriving(reader) => reader.poll(context),
            Source::Sliced(body, range) => body.poll_slice(range, context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Full(bytes) => bytes.is_empty(),
            Source::Passing(body) => body.is_end_stream(),
            Source::Omitted => true,
            Source::Arriving(_) => false,
            Source::Sliced(_, range) => range.is_empty(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Full(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Omitted => SizeHint::new(),
            Source::Passing(body) => body.size_hint(),
            Source::Sliced(_, range) => SizeHint::with_exact(range.end - range.start),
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
