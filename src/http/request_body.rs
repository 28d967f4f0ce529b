//! What can be done with the body of a request, whose type is the user's choice.
//!
//! A body of an unknown type can only be moved into the service, once. It cannot be polled, since that would pin
//! it, and another cannot be made. So these functions look for the types that they know.

use std::any::Any;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::Version;
use http::header::{self, HeaderMap};
use http_body::{Body, Frame};
use http_body_util::{Empty, Full};

use super::fields;

/// Whether a request has no body. One could choose the response, and is no part of the key. `framing` is the
/// request's fields, unless none of them could announce a body.
pub(super) fn is_absent(
    version: Version,
    framing: Option<&HeaderMap>,
    body: &mut (impl Body + 'static),
) -> bool {
    let is_zero = |length: &http::HeaderValue| fields::number(length.as_bytes()) == Some(0);
    let announce_a_body = |headers: &HeaderMap| {
        headers.contains_key(header::TRANSFER_ENCODING)
            || !headers.get_all(header::CONTENT_LENGTH).iter().all(is_zero)
    };
    let is_announced = body.size_hint().lower() > 0 || framing.is_some_and(announce_a_body);
    // From HTTP/2 on a body need not be announced, and some middleware hides that there is none.
    !is_announced
        && (version < Version::HTTP_2
            || body.is_end_stream()
            || body.size_hint().upper() == Some(0)
            || (body as &mut dyn Any).downcast_mut().is_some_and(has_ended))
}

/// Polls a body once, and leaves it with all that it had.
fn has_ended(body: &mut axum::body::Body) -> bool {
    let Poll::Ready(first) =
        Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop()))
    else {
        return false;
    };
    let has_ended = first.is_none();
    let rest = std::mem::take(body);
    if !has_ended {
        *body = axum::body::Body::new(Peeked { first, rest });
    }
    has_ended
}

struct Peeked {
    first: Option<Result<Frame<Bytes>, axum::Error>>,
    rest: axum::body::Body,
}

impl Body for Peeked {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        match self.first.take() {
            None => Pin::new(&mut self.rest).poll_frame(context),
            first => Poll::Ready(first),
        }
    }
}

/// An empty body for a second call to the service, if one of this type can be made.
pub(super) fn empty<B: 'static>() -> Option<B> {
    fn default_as<Known: Default + 'static, B: 'static>() -> Option<B> {
        (&mut Some(Known::default()) as &mut dyn Any).downcast_mut::<Option<B>>()?.take()
    }

    default_as::<axum::body::Body, B>()
        .or_else(default_as::<Empty<Bytes>, B>)
        .or_else(default_as::<Full<Bytes>, B>)
        .or_else(default_as::<String, B>)
}
