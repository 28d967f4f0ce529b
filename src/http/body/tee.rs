//! A body on its way from the service, to the cache and to every client that shares it.
//!
//! Whoever needs more of it polls the service, and all of it is copied to a buffer, from which the others catch up.
//! One of unknown length may outgrow the limit or the budget. From then on only the latest frame is added, so its
//! readers go at the pace of the slowest. If that one reads nothing for the longest wait, it is cut off.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_timer::Delay;
use http::HeaderMap;
use http_body::Frame;

use super::budget::{BodyBudget, Buffer};
use super::upstream::{BoxError, Polled, Upstream};
use crate::sys::runtime::{delay, until};
use crate::sys::sync::{Mutex, lock};

/// The most that a reader which is catching up copies at once.
const LARGEST_COPY: usize = 16 << 10;
/// For how many of the longest waits a body of unknown length is read with no client asking. It may never end.
const MAX_FILL_PERIODS: usize = 12;

/// Why a body that was to be stored is not.
pub(in crate::http) enum NotStored {
    /// It is too large, has trailers, or is not of its declared length. The next one is likely to be the same.
    Unsuitable,
    Failed,
    /// The budget has no room for it, or it has stalled.
    GivenUp,
}

/// Where a body goes once it is whole.
pub(in crate::http) trait BodySink: Send {
    fn complete(self: Box<Self>, body: Bytes);
    fn abandon(self: Box<Self>, reason: NotStored);
}

#[derive(Clone, Copy)]
pub(in crate::http) struct TeeLimits {
    /// The length that the service declared.
    pub(in crate::http) len: Option<u64>,
    pub(in crate::http) max_len: u64,
    pub(in crate::http) max_wait: Duration,
}

pub(in crate::http) struct Tee {
    state: Mutex<State>,
    wakers: Arc<Wakers>,
    limits: TeeLimits,
}

struct State {
    /// `Err` once it has ended.
    upstream: Result<Upstream, End>,
    /// Until the body is stored, or is known not to be.
    sink: Option<Box<dyn BodySink>>,
    start: BodyStart,
    /// The last frame, which ends at `arrived`.
    latest: Bytes,
    arrived: u64,
    last_arrival: Instant,
    /// How much each reader has read.
    positions: BTreeMap<u64, u64>,
    last_number: u64,
    /// Runs while the slowest reader, at this position, is holding up the others.
    cut_off: Option<(u64, Delay)>,
}

/// The body from its first byte, as far as it has been kept.
enum BodyStart {
    Partial(Buffer),
    Whole(Bytes),
    Dropped,
}

enum End {
    Clean(Option<HeaderMap>),
    /// The message, and the error itself until a reader takes it.
    Failed(String, Option<BoxError>),
}

/// The tasks that are waiting, by number. As a waker it wakes them all, since any of them may have gone.
#[derive(Default)]
struct Wakers(Mutex<BTreeMap<u64, Waker>>);

impl Wake for Wakers {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let wakers = mem::take(&mut *lock(&self.0));
        wakers.into_values().for_each(Waker::wake);
    }
}

impl State {
    fn abandon(&mut self, reason: NotStored) {
        if let Some(sink) = self.sink.take() {
            sink.abandon(reason);
        }
    }

    fn slowest(&self) -> u64 {
        self.positions.values().copied().min().unwrap_or(self.arrived)
    }

    /// Frees a buffer that is not to be stored, once every reader is past it.
    fn trim(&mut self) {
        if let (None, BodyStart::Partial(buffer)) = (&self.sink, &self.start)
            && self.slowest() >= buffer.as_ref().len() as u64
        {
            self.start = BodyStart::Dropped;
        }
    }

    /// The bytes from `position` on, or some of them. It is before `arrived`.
    fn read_at(&self, position: u64) -> Bytes {
        let unread = (self.arrived - position) as usize;
        let position = position as usize;
        match &self.start {
            BodyStart::Whole(body) => body.slice(position..),
            BodyStart::Partial(buffer) if unread > self.latest.len() => {
                let rest = &buffer.as_ref()[position..];
                Bytes::copy_from_slice(&rest[..rest.len().min(LARGEST_COPY)])
            }
            _ => self.latest.slice(self.latest.len() - unread..),
        }
    }

    /// Once frames are no longer kept, waits until every reader has had the latest, cutting off those that do not move.
    fn poll_room(&mut self, max_wait: Duration, context: &mut Context<'_>) -> Poll<()> {
        let is_kept =
            |state: &Self| state.sink.is_some() || matches!(state.start, BodyStart::Whole(_));
        while !is_kept(self) && self.slowest() < self.arrived {
            let slowest = self.slowest();
            self.cut_off.take_if(|(position, _)| *position != slowest);
            let (_, timer) = self.cut_off.get_or_insert_with(|| (slowest, delay(max_wait)));
            ready!(Pin::new(timer).poll(context));
            self.positions.retain(|_, position| *position != slowest);
            self.trim();
        }
        self.cut_off = None;
        Poll::Ready(())
    }

    /// Takes one frame from the service.
    fn poll_upstream(&mut self, limits: TeeLimits, context: &mut Context<'_>) -> Poll<()> {
        ready!(self.poll_room(limits.max_wait, context));
        let after_panic = Err(End::Failed("the service's body panicked".to_owned(), None));
        let Ok(mut upstream) = mem::replace(&mut self.upstream, after_panic) else {
            unreachable!("a body that has ended is not polled")
        };
        let polled = upstream.poll_frame(context);
        let is_last = upstream.is_end_stream();
        self.upstream = Ok(upstream);
        match ready!(polled).map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) if data.is_empty() => {}
            Some(Ok(Ok(_))) if matches!(self.start, BodyStart::Whole(_)) => {
                self.upstream =
                    Err(End::Failed("the body is longer than it declared".to_owned(), None));
            }
            Some(Ok(Ok(data))) => {
                self.receive(data, limits);
                // A server stops polling once it has sent the declared length, so the end is not waited for. What has
                // already come after that length may still show that the body is no good.
                let is_full = limits.len == Some(self.arrived);
                if is_full && !is_last && self.sink.is_some() {
                    let _ = self.poll_upstream(limits, context);
                }
                if is_last || is_full {
                    self.store(limits);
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
                self.store(limits);
            }
        }
        Poll::Ready(())
    }

    fn receive(&mut self, data: Bytes, limits: TeeLimits) {
        self.arrived += data.len() as u64;
        self.last_arrival = Instant::now();
        if let (Some(_), BodyStart::Partial(buffer)) = (&self.sink, &mut self.start) {
            let limit = limits.len.unwrap_or(limits.max_len);
            if !buffer.try_append(&data, limit) {
                self.abandon(if self.arrived > limit {
                    NotStored::Unsuitable
                } else {
                    NotStored::GivenUp
                });
            }
        }
        self.latest = data;
    }

    /// Stores the body if it is whole. This comes before its last bytes go out, so that a client which has them
    /// finds it stored.
    fn store(&mut self, limits: TeeLimits) {
        if limits.len.is_some_and(|len| len != self.arrived) {
            return self.abandon(NotStored::Unsuitable);
        }
        if let Some(sink) = self.sink.take()
            && let BodyStart::Partial(buffer) = mem::replace(&mut self.start, BodyStart::Dropped)
        {
            let body = buffer.freeze();
            (self.start, self.latest) = (BodyStart::Whole(body.clone()), Bytes::new());
            sink.complete(body);
        }
    }
}

impl Tee {
    /// Starts to share a body, and returns its first reader. It hands the body back if the budget has no room.
    pub(in crate::http) fn start(
        upstream: Upstream,
        limits: TeeLimits,
        budget: &Arc<BodyBudget>,
        make_sink: impl FnOnce(&Arc<Self>) -> Box<dyn BodySink>,
    ) -> Result<Reader, Upstream> {
        let Some(buffer) = budget.buffer(limits.len.unwrap_or(0)) else { return Err(upstream) };
        let state = State {
            upstream: Ok(upstream),
            sink: None,
            start: BodyStart::Partial(buffer),
            latest: Bytes::new(),
            arrived: 0,
            last_arrival: Instant::now(),
            positions: BTreeMap::from([(0, 0)]),
            last_number: 0,
            cut_off: None,
        };
        let tee = Arc::new(Self { state: Mutex::new(state), wakers: Arc::default(), limits });
        // Others learn of the tee while its sink is made, and must not find it without one.
        let mut state = lock(&tee.state);
        state.sink = Some(make_sink(&tee));
        drop(state);
        Ok(Reader { poller: Poller { tee, number: 0 }, position: 0, is_done: false })
    }

    /// Adds a reader at the start, if the body is whole or may still be stored. One that has stalled is given up, so
    /// that another call can take its place.
    pub(in crate::http) fn attach(self: Arc<Self>) -> Option<Reader> {
        let poller = Poller::new(self);
        let mut state = lock(&poller.tee.state);
        if state.last_arrival.elapsed() > poller.tee.limits.max_wait || state.upstream.is_err() {
            state.abandon(NotStored::GivenUp);
        }
        let is_readable = state.sink.is_some() || matches!(state.start, BodyStart::Whole(_));
        is_readable.then(|| state.positions.insert(poller.number, 0))?;
        drop(state);
        Some(Reader { poller, position: 0, is_done: false })
    }

    /// Reads the body into the cache, whether or not a client is reading it. Returns its length if it became whole.
    /// It gives up if nothing arrives for the longest wait.
    pub(in crate::http) async fn fill(self: Arc<Self>) -> Option<u64> {
        let limits = self.limits;
        let poller = Poller::new(self);
        let poll_fill = |context: &mut Context<'_>| {
            let mut state = lock(&poller.tee.state);
            if state.sink.is_none() || state.upstream.is_err() {
                return Poll::Ready(
                    matches!(state.start, BodyStart::Whole(_)).then_some(state.arrived),
                );
            }
            ready!(poller.poll_upstream(&mut state, context));
            drop(state);
            // This wakes our own task too, after other tasks have had a turn.
            poller.tee.wakers.wake_by_ref();
            context.waker().wake_by_ref();
            Poll::Pending
        };
        for _ in 0..limits.len.map_or(MAX_FILL_PERIODS, |_| usize::MAX) {
            if let Some(len) = until(delay(limits.max_wait), poll_fn(poll_fill)).await {
                return len;
            } else if lock(&poller.tee.state).last_arrival.elapsed() >= limits.max_wait {
                break;
            }
        }
        None
    }
}

/// A task's place among those that poll a tee.
struct Poller {
    tee: Arc<Tee>,
    number: u64,
}

impl Poller {
    fn new(tee: Arc<Tee>) -> Self {
        let mut state = lock(&tee.state);
        state.last_number += 1;
        let number = state.last_number;
        drop(state);
        Self { tee, number }
    }

    fn poll_upstream(&self, state: &mut State, context: &Context<'_>) -> Poll<()> {
        lock(&self.tee.wakers.0).insert(self.number, context.waker().clone());
        let everyone = Waker::from(Arc::clone(&self.tee.wakers));
        state.poll_upstream(self.tee.limits, &mut Context::from_waker(&everyone))
    }

    /// Lets the others act on what this task has done.
    fn wake_others(&self) {
        lock(&self.tee.wakers.0).remove(&self.number);
        self.tee.wakers.wake_by_ref();
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        let mut state = lock(&self.tee.state);
        state.positions.remove(&self.number);
        state.trim();
        drop(state);
        self.wake_others();
    }
}

/// One client's view of a shared body.
pub(in crate::http) struct Reader {
    poller: Poller,
    position: u64,
    is_done: bool,
}

impl Reader {
    pub(in crate::http) fn tee(&self) -> Arc<Tee> {
        Arc::clone(&self.poller.tee)
    }

    pub(super) fn left(&self) -> Option<u64> {
        self.poller.tee.limits.len.map(|len| len.saturating_sub(self.position))
    }

    pub(super) fn poll(&mut self, context: &mut Context<'_>) -> Polled {
        if self.is_done {
            return Poll::Ready(None);
        }
        let mut state = lock(&self.poller.tee.state);
        let polled = ready!(self.next_frame(&mut state, context));
        match polled.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            Some(data) => {
                self.position += data.len() as u64;
                state.positions.insert(self.poller.number, self.position);
            }
            None => {
                self.is_done = true;
                state.positions.remove(&self.poller.number);
            }
        }
        state.trim();
        drop(state);
        self.poller.wake_others();
        Poll::Ready(polled)
    }

    fn next_frame(&self, state: &mut State, context: &Context<'_>) -> Polled {
        let failure = |error: BoxError| Poll::Ready(Some(Err(error)));
        if !state.positions.contains_key(&self.poller.number) {
            return failure(
                "this client fell too far behind others who were sharing the response".into(),
            );
        }
        if self.position == state.arrived && state.upstream.is_ok() {
            ready!(self.poller.poll_upstream(state, context));
        }
        match &mut state.upstream {
            _ if self.position < state.arrived => {
                Poll::Ready(Some(Ok(Frame::data(state.read_at(self.position)))))
            }
            // The service sent an empty frame.
            Ok(_) => Poll::Ready(Some(Ok(Frame::data(Bytes::new())))),
            Err(End::Clean(trailers)) => {
                Poll::Ready(trailers.clone().map(|trailers| Ok(Frame::trailers(trailers))))
            }
            Err(End::Failed(message, error)) => {
                failure(error.take().unwrap_or_else(|| message.as_str().into()))
            }
        }
    }
}
