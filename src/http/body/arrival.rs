//! Taking a shared body from the service, and keeping as much of it as the cache and its readers need.
//!
//! All of it is copied to a buffer, from which readers catch up. One of unknown length may outgrow the limit or the budget.
//! From then on only a [`Backlog`] is kept. When that is full, the readers go at the pace of the slowest, and all those
//! that then read nothing for the longest wait are cut off together.

use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;

use super::backlog::Backlog;
use super::budget::{BodyBudget, Buffer};
use super::readers::{Place, Places};
use super::upstream::{BoxError, Polled, Upstream};
use crate::http::timer::{Progress, Timer};
use crate::sys::runtime::Task;

/// The most that a reader which is catching up copies at once.
const LARGEST_COPY: usize = 16 << 10;

/// Why a body that was to be stored is not.
pub(in crate::http) enum NotStored {
    /// It is too large, has trailers, or is not of its declared length. The next one is likely to be the same.
    Unsuitable,
    Failed,
    /// The budget has no room for it.
    NoRoom,
}

/// Where a body goes once it is whole.
pub(in crate::http) trait BodySink: Send {
    fn complete(self: Box<Self>, body: Bytes);
    fn abandon(self: Box<Self>, reason: NotStored);
}

pub(in crate::http) struct TeeSettings {
    /// The length that the service declared.
    pub(in crate::http) len: Option<u64>,
    pub(in crate::http) max_len: u64,
    pub(in crate::http) max_wait: Duration,
    pub(in crate::http) budget: Arc<BodyBudget>,
    pub(in crate::http) timer: Timer,
    /// Told of each frame.
    pub(in crate::http) progress: Progress,
}

pub(super) struct Arrival {
    /// `Err` once it has ended.
    upstream: Result<Upstream, End>,
    kept: Kept,
    /// The last frame, which ends at `arrived`.
    latest: Bytes,
    arrived: u64,
    places: Places,
    /// Runs while slow readers are holding up the others.
    cut_off: Option<Task>,
    /// Whether the tasks that are waiting can get further, and must be woken.
    pub(super) has_news: bool,
}

/// What is kept of the body, apart from its latest frame.
enum Kept {
    /// All of it so far, since it may still be stored.
    Storing(Buffer, Box<dyn BodySink>),
    Whole(Bytes),
    Passing(Backlog),
}

enum End {
    Clean(Option<HeaderMap>),
    /// The message, and the error itself until a reader takes it.
    Failed(String, Option<BoxError>),
}

impl Arrival {
    pub(super) fn new(upstream: Upstream) -> Self {
        Self {
            upstream: Ok(upstream),
            kept: Kept::Passing(Backlog::default()),
            latest: Bytes::new(),
            arrived: 0,
            places: Places::default(),
            cut_off: None,
            has_news: false,
        }
    }

    /// Has the body stored when it is whole. Nothing has arrived yet.
    pub(super) fn store_in(&mut self, buffer: Buffer, sink: Box<dyn BodySink>) {
        self.kept = Kept::Storing(buffer, sink);
    }

    pub(super) fn is_storing(&self) -> bool {
        matches!(self.kept, Kept::Storing(..)) && self.upstream.is_ok()
    }

    pub(super) fn whole_len(&self) -> Option<u64> {
        matches!(self.kept, Kept::Whole(_)).then_some(self.arrived)
    }

    /// Adds a reader at the start, if the body is whole or may still be stored.
    pub(super) fn try_add_reader(&mut self, place: Place) -> bool {
        if self.upstream.is_err() {
            // The service's body may have panicked.
            self.abandon(NotStored::Failed);
        }
        let is_readable = !matches!(self.kept, Kept::Passing(_));
        if is_readable {
            self.places.insert(place);
        }
        is_readable
    }

    pub(super) fn remove_reader(&mut self, place: Place) {
        self.places.remove(place);
        self.trim();
    }

    /// Whether the reader at `place` must take a frame from the service before it can read.
    pub(super) fn is_awaited_at(&self, place: Place) -> bool {
        place.position == self.arrived && self.upstream.is_ok() && self.places.contains(place)
    }

    /// Gives a reader its next frame, and moves it on. After anything but data it is no longer a reader.
    pub(super) fn read(&mut self, place: &mut Place) -> Polled {
        let failure = |error: BoxError| Poll::Ready(Some(Err(error)));
        if !self.places.contains(*place) {
            return failure(
                "this client fell too far behind others who were sharing the response".into(),
            );
        }
        self.places.remove(*place);
        let polled = match &mut self.upstream {
            Err(End::Clean(trailers)) if place.position == self.arrived => {
                Poll::Ready(trailers.clone().map(|trailers| Ok(Frame::trailers(trailers))))
            }
            Err(End::Failed(message, error)) if place.position == self.arrived => {
                failure(error.take().unwrap_or_else(|| message.as_str().into()))
            }
            _ => {
                let data = self.bytes_at(place.position);
                place.position += data.len() as u64;
                self.places.insert(*place);
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
        };
        self.trim();
        polled
    }

    /// The bytes from `position` on, or some of them. They are copied, so that a stalled client keeps no buffer alive.
    fn bytes_at(&self, position: u64) -> Bytes {
        let unread = (self.arrived - position) as usize;
        let rest = match &self.kept {
            Kept::Whole(body) => return body.slice(position as usize..),
            _ if unread <= self.latest.len() => {
                return self.latest.slice(self.latest.len() - unread..);
            }
            Kept::Storing(buffer, _) => &buffer.as_ref()[position as usize..],
            Kept::Passing(backlog) => backlog.rest_at(position),
        };
        Bytes::copy_from_slice(&rest[..rest.len().min(LARGEST_COPY)])
    }

    fn slowest(&self) -> u64 {
        self.places.slowest().unwrap_or(self.arrived)
    }

    /// Frees the frames that every reader is past.
    fn trim(&mut self) {
        let slowest = self.slowest();
        if let Kept::Passing(backlog) = &mut self.kept {
            let may_have_room = backlog.trim_to(slowest) || slowest == self.arrived;
            self.has_news |= may_have_room && self.cut_off.is_some();
        }
    }

    fn abandon(&mut self, reason: NotStored) {
        match mem::replace(&mut self.kept, Kept::Passing(Backlog::default())) {
            Kept::Storing(buffer, sink) => {
                self.kept = Kept::Passing(Backlog::starting_with(buffer));
                self.trim();
                sink.abandon(reason);
            }
            other => self.kept = other,
        }
    }

    /// Moves the latest frame to the backlog if a reader still needs it, and returns whether another can take its place.
    fn try_make_room(&mut self, budget: &Arc<BodyBudget>) -> bool {
        let is_needed = self.slowest() < self.arrived && !self.latest.is_empty();
        if let (Kept::Passing(backlog), true) = (&mut self.kept, is_needed) {
            if !backlog.try_push(self.arrived - self.latest.len() as u64, &self.latest, budget) {
                return false;
            }
            self.latest = Bytes::new();
        }
        true
    }

    /// Waits until there is room for another frame, and cuts off the readers that do not move meanwhile.
    fn poll_room(&mut self, settings: &TeeSettings, context: &mut Context<'_>) -> Poll<()> {
        while !self.try_make_room(&settings.budget) {
            let period = self.cut_off.get_or_insert_with(|| {
                self.places.begin_period();
                Box::pin(settings.timer.sleep(settings.max_wait))
            });
            ready!(period.as_mut().poll(context));
            self.cut_off = None;
            self.places.cut_off_stalled(self.arrived);
            self.trim();
        }
        self.cut_off = None;
        Poll::Ready(())
    }

    /// Takes one frame from the service.
    pub(super) fn poll_upstream(
        &mut self,
        settings: &TeeSettings,
        context: &mut Context<'_>,
    ) -> Poll<()> {
        ready!(self.poll_room(settings, context));
        let after_panic = Err(End::Failed("the service's body panicked".to_owned(), None));
        let Ok(mut upstream) = mem::replace(&mut self.upstream, after_panic) else {
            unreachable!("a body that has ended is not polled")
        };
        let had_news = mem::replace(&mut self.has_news, true);
        let polled = upstream.poll_frame(context);
        let is_last = upstream.is_end_stream();
        self.upstream = Ok(upstream);
        self.has_news = had_news || polled.is_ready();
        match ready!(polled).map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) if data.is_empty() => {}
            Some(Ok(Ok(_))) if matches!(self.kept, Kept::Whole(_)) => {
                self.upstream =
                    Err(End::Failed("the body is longer than it declared".to_owned(), None));
            }
            Some(Ok(Ok(data))) => {
                self.receive(data, settings);
                // A server stops polling once it has sent the declared length, so the end is not waited for. What has
                // already come after that length may still show that the body is no good.
                let is_full = settings.len == Some(self.arrived);
                if is_full && !is_last && self.is_storing() {
                    let _ = self.poll_upstream(settings, context);
                }
                if is_last || is_full {
                    self.store(settings);
                }
            }
            // Trailers may say that the body is no good, and a stored response cannot repeat them.
            Some(Ok(Err(trailers))) => {
                self.upstream = Err(End::Clean(trailers.into_trailers().ok()));
                self.abandon(NotStored::Unsuitable);
            }
            Some(Err(error)) => {
                self.upstream = Err(End::Failed(error.to_string(), Some(error)));
                self.abandon(NotStored::Failed);
            }
            None => {
                self.upstream = Err(End::Clean(None));
                self.store(settings);
            }
        }
        Poll::Ready(())
    }

    fn receive(&mut self, data: Bytes, settings: &TeeSettings) {
        settings.progress.note(settings.timer.now());
        self.arrived += data.len() as u64;
        self.latest = data;
        let limit = settings.len.unwrap_or(settings.max_len);
        if let Kept::Storing(buffer, _) = &mut self.kept
            && !buffer.try_append(&self.latest, limit)
        {
            self.abandon(if self.arrived > limit {
                NotStored::Unsuitable
            } else {
                NotStored::NoRoom
            });
        }
    }

    /// Stores the body if it is whole. This comes before its last bytes go out, so that a client which has them
    /// finds it stored.
    fn store(&mut self, settings: &TeeSettings) {
        if settings.len.is_some_and(|len| len != self.arrived) {
            return self.abandon(NotStored::Unsuitable);
        }
        match mem::replace(&mut self.kept, Kept::Passing(Backlog::default())) {
            Kept::Storing(buffer, sink) => {
                let body = buffer.freeze();
                self.kept = Kept::Whole(body.clone());
                self.latest = Bytes::new();
                sink.complete(body);
            }
            other => self.kept = other,
        }
    }
}
