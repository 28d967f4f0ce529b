//! A body on its way from the service, to the cache and to every client that shares it.
//!
//! Whichever reader is furthest ahead polls the service, and all of the body is held until it is
//! stored. One of unknown length may outgrow the limit instead. From then on only what some reader
//! has yet to read is held, up to that limit, so the others keep to the pace of a reader that is that
//! far behind. If it reads nothing for the longest wait, it is cut off.

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_timer::Delay;
use http_body::Frame;

use super::shared::{End, Keeper, News, Sleepers, State, Stored, Tee};
use super::upstream::{BoxError, Polled, Upstream};
use crate::sync::{Mutex, lock};

/// The most that a reader which is catching up takes at once.
const LARGEST_COPY: usize = 64 << 10;

impl Wake for Sleepers {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let wakers = std::mem::take(&mut *lock(&self.0));
        wakers.into_values().for_each(Waker::wake);
    }
}

impl Tee {
    /// Starts to share a body, and returns its first reader.
    pub(super) fn start(upstream: Upstream, len: Option<u64>, keeper: Keeper) -> Reader {
        let (limit, max_wait) = (keeper.call.shelf.max_body(), keeper.call.shelf.config.max_wait);
        let state = State {
            upstream: Ok(upstream),
            keeper: None,
            held: VecDeque::new(),
            arrived: 0,
            last_arrival: Instant::now(),
            positions: BTreeMap::from([(0, 0)]),
            readers_ever: 1,
            patience: None,
        };
        let tee = Arc::new(Self {
            state: Mutex::new(state),
            sleepers: Arc::default(),
            len,
            limit,
            max_wait,
        });
        let mut state = lock(&tee.state);
        let keeper = state.keeper.insert(keeper);
        keeper.call.tell(News::Arriving(Arc::clone(&keeper.head), Arc::downgrade(&tee)));
        drop(state);
        Reader { tee, number: 0, position: 0, is_done: false }
    }

    /// Adds a reader at the start, if the body may still be stored. One that has stalled is given
    /// up, so that another call can take its place.
    pub(super) fn attach(self: Arc<Self>) -> Option<Reader> {
        let mut state = lock(&self.state);
        if state.last_arrival.elapsed() > self.max_wait {
            state.keeper = None;
        }
        state.keeper.as_ref()?;
        let number = state.readers_ever;
        state.readers_ever += 1;
        state.positions.insert(number, 0);
        drop(state);
        Some(Reader { tee: self, number, position: 0, is_done: false })
    }
}

impl State {
    fn slowest(&self) -> u64 {
        self.positions.values().copied().min().unwrap_or(self.arrived)
    }

    /// Lets go of what every reader has read, unless it is to be stored.
    fn trim(&mut self) {
        if self.keeper.is_none() {
            let unread = (self.arrived - self.slowest()) as usize;
            self.held.drain(..self.held.len().saturating_sub(unread));
            if self.held.capacity() > LARGEST_COPY.max(4 * self.held.len()) {
                self.held.shrink_to(2 * self.held.len());
            }
        }
    }

    /// Waits until no reader is more than the limit behind, cutting off those that do not move.
    fn poll_room(&mut self, tee: &Tee, context: &mut Context<'_>) -> Poll<()> {
        while self.keeper.is_none() && self.held.len() as u64 > tee.limit {
            let slowest = self.slowest();
            self.patience.take_if(|(position, _)| *position != slowest);
            let (_, delay) = self.patience.get_or_insert_with(|| (slowest, delay(tee.max_wait)));
            ready!(Pin::new(delay).poll(context));
            self.positions.retain(|_, position| *position != slowest);
            self.trim();
        }
        self.patience = None;
        Poll::Ready(())
    }

    fn take_in(&mut self, data: &Bytes, tee: &Tee) {
        self.arrived += data.len() as u64;
        self.last_arrival = Instant::now();
        if let Some(keeper) = self.keeper.take_if(|_| self.arrived > tee.limit) {
            keeper.call.pass();
        }
        if self.keeper.is_some() || self.positions.len() > 1 {
            self.held.extend(&data[..]);
        }
    }

    /// Stores the body if it is whole. This comes before its last bytes go out, so that a client
    /// which has them finds it stored.
    fn store(&mut self, tee: &Tee) {
        let Some(Keeper { call, request, head }) = self.keeper.take() else { return };
        if tee.len.is_some_and(|len| len != self.arrived) {
            return call.pass();
        }
        let (front, back) = self.held.as_slices();
        call.keep(&request, Stored { head, body: [front, back].concat().into() });
    }

    fn end(&mut self, end: End) {
        self.upstream = Err(end);
        // Nothing says that the next response will fail too, so its key is still worth waiting on.
        if let Some(keeper) = self.keeper.take() {
            keeper.call.tell(News::NotShared);
        }
    }
}

pub(super) struct Reader {
    tee: Arc<Tee>,
    number: u64,
    position: u64,
    is_done: bool,
}

impl Reader {
    pub(super) fn left(&self) -> Option<u64> {
        self.tee.len.map(|len| len.saturating_sub(self.position))
    }

    pub(super) fn may_be_stored(&self) -> bool {
        lock(&self.tee.state).keeper.is_some()
    }

    pub(super) fn poll(&mut self, context: &mut Context<'_>) -> Polled {
        if self.is_done {
            return Poll::Ready(None);
        }
        let tee = &*self.tee;
        let mut state = lock(&tee.state);
        let polled = ready!(self.next_frame(&mut state, context));
        match polled.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) {
            Some(data) => {
                self.position += data.len() as u64;
                state.positions.insert(self.number, self.position);
            }
            None => {
                self.is_done = true;
                state.positions.remove(&self.number);
            }
        }
        state.trim();
        drop(state);
        lock(&tee.sleepers.0).remove(&self.number);
        tee.sleepers.wake_by_ref();
        Poll::Ready(polled)
    }

    fn next_frame(&self, state: &mut State, context: &mut Context<'_>) -> Polled {
        let tee = &*self.tee;
        if !state.positions.contains_key(&self.number) {
            return failure("this client fell too far behind others who were sharing the response");
        }
        if self.position < state.arrived {
            let start = state.held.len() - (state.arrived - self.position) as usize;
            let (front, back) = state.held.as_slices();
            let piece = front
                .get(start..)
                .filter(|piece| !piece.is_empty())
                .unwrap_or_else(|| &back[start - front.len()..]);
            return Poll::Ready(Some(Ok(Frame::data(Bytes::copy_from_slice(
                &piece[..piece.len().min(LARGEST_COPY)],
            )))));
        }

        lock(&tee.sleepers.0).insert(self.number, context.waker().clone());
        let everyone = Waker::from(Arc::clone(&tee.sleepers));
        let context = &mut Context::from_waker(&everyone);
        if state.upstream.is_ok() {
            ready!(state.poll_room(tee, context));
        }
        let upstream = match &mut state.upstream {
            Ok(upstream) => upstream,
            Err(End::Clean(trailers)) => {
                return Poll::Ready(trailers.clone().map(|trailers| Ok(Frame::trailers(trailers))));
            }
            Err(End::Failed(message)) => return failure(message),
        };
        let polled = ready!(upstream.poll_frame(context));
        match polled
            .as_ref()
            .map(|frame| frame.as_ref().map(|frame| (frame.data_ref(), frame.trailers_ref())))
        {
            Some(Ok((Some(data), _))) => {
                let is_last = upstream.is_end_stream();
                state.take_in(data, tee);
                // A server stops polling once it has sent the declared length.
                if is_last || tee.len == Some(state.arrived) {
                    state.store(tee);
                }
            }
            // Trailers may say that the body is no good, and a stored response cannot repeat them.
            Some(Ok((None, trailers))) => state.end(End::Clean(trailers.cloned())),
            Some(Err(error)) => state.end(End::Failed(error.to_string())),
            None => {
                state.store(tee);
                state.end(End::Clean(None));
            }
        }
        Poll::Ready(polled)
    }
}

/// A timer that needs no runtime. A wait too long for an `Instant` is as good as a year.
pub(super) fn delay(wait: Duration) -> Delay {
    Delay::new(wait.min(Duration::from_secs(365 * 86_400)))
}

fn failure(message: &str) -> Polled {
    Poll::Ready(Some(Err(BoxError::from(message))))
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = lock(&self.tee.state);
        state.positions.remove(&self.number);
        state.trim();
        drop(state);
        lock(&self.tee.sleepers.0).remove(&self.number);
        self.tee.sleepers.wake_by_ref();
    }
}
