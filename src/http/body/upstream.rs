//! The body of a response from the inner service, with its type erased.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};

use crate::sys::sync::{Mutex, lock};

pub(in crate::http) type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub(in crate::http) type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

/// The service's body, of whatever type. The mutex only makes it `Sync`.
pub(in crate::http) struct Upstream(Mutex<Pin<Box<dyn AnyBody>>>);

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
    pub(in crate::http) fn new(body: impl Body<Error: Into<BoxError>> + Send + 'static) -> Self {
        Self(Mutex::new(Box::pin(body)))
    }

    pub(in crate::http) fn poll_frame(&mut self, context: &mut Context<'_>) -> Polled {
        lock(&self.0).as_mut().poll_bytes(context)
    }

    pub(in crate::http) fn is_end_stream(&self) -> bool {
        lock(&self.0).as_ref().get_ref().has_ended()
    }

    pub(in crate::http) fn size_hint(&self) -> SizeHint {
        lock(&self.0).as_ref().get_ref().size()
    }
}
