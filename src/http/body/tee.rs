//! A body on its way from the service, to the cache and to every client that shares it.
//!
//! Whoever needs more of it polls the service. A task is woken only when a frame has come or there is room for one, so
//! a client that joins, catches up or leaves costs the others nothing.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Duration;

use super::arrival::{Arrival, BodySink, TeeSettings};
use super::readers::{Place, PollerId, Wakers};
use super::upstream::{Polled, Upstream};
use crate::http::timer::Progress;
use crate::sys::runtime::until;
use crate::sys::sync::{Mutex, lock};

pub(in crate::http) struct Tee {
    arrival: Mutex<Arrival>,
    last_poller: Mutex<PollerId>,
    wakers: Arc<Wakers>,
    settings: TeeSettings,
}

impl Tee {
    /// Starts to share a body, and returns its first reader. It hands the body back if the budget has no room.
    pub(in crate::http) fn start(
        upstream: Upstream,
        settings: TeeSettings,
        make_sink: impl FnOnce(&Arc<Self>) -> Box<dyn BodySink>,
    ) -> Result<Reader, Upstream> {
        let Some(buffer) = settings.budget.buffer(settings.len.unwrap_or(0)) else {
            return Err(upstream);
        };
        let tee = Arc::new(Self {
            arrival: Mutex::new(Arrival::new(upstream)),
            last_poller: Mutex::default(),
            wakers: Arc::default(),
            settings,
        });
        let reader = Reader::new(Arc::clone(&tee));
        // Others learn of the tee while its sink is made, and must not find it without one.
        let mut arrival = lock(&tee.arrival);
        arrival.store_in(buffer, make_sink(&tee));
        arrival.try_add_reader(reader.place);
        Ok(reader)
    }

    /// Adds a reader at the start, if the body is whole or may still be stored.
    pub(in crate::http) fn attach(self: Arc<Self>) -> Option<Reader> {
        let reader = Reader::new(self);
        reader.poller.with_arrival(|arrival| arrival.try_add_reader(reader.place)).then_some(reader)
    }

    /// Reads the body into the cache, whether or not a client is reading it. Returns its length if it became whole.
    pub(in crate::http) async fn fill(self: Arc<Self>) -> Option<u64> {
        let poller = Poller::new(self);
        let fill = |arrival: &mut Arrival, context: &mut Context<'_>| {
            if !arrival.is_storing() {
                return Poll::Ready(arrival.whole_len());
            }
            ready!(poller.poll_upstream(arrival, context));
            Poll::Pending
        };
        poll_fn(|context| poller.with_arrival(|arrival| fill(arrival, context))).await
    }

    /// As [`Tee::fill`], until nothing has arrived for `patience`. A body of unknown length may never end, so it gets that
    /// long in all.
    pub(in crate::http) async fn fill_patiently(self: Arc<Self>, patience: Duration) {
        let TeeSettings { len, timer, progress, .. } = &self.settings;
        let since = if len.is_some() { progress.clone() } else { Progress::new(timer.now()) };
        until(timer.sleep_from(since, patience), self.fill()).await;
    }
}

/// A task's place among those that poll a tee.
struct Poller {
    tee: Arc<Tee>,
    id: PollerId,
}

impl Poller {
    fn new(tee: Arc<Tee>) -> Self {
        let id = lock(&tee.last_poller).advance();
        Self { tee, id }
    }

    /// Runs `work` under the lock, and then wakes the tasks that are waiting if it has let them get further.
    fn with_arrival<R>(&self, work: impl FnOnce(&mut Arrival) -> R) -> R {
        let mut arrival = lock(&self.tee.arrival);
        let result = work(&mut arrival);
        let has_news = mem::take(&mut arrival.has_news);
        drop(arrival);
        if has_news {
            self.tee.wakers.wake_by_ref();
        }
        result
    }

    /// This task counts as waiting even if a frame comes, and so is woken with the others.
    fn poll_upstream(&self, arrival: &mut Arrival, context: &Context<'_>) -> Poll<()> {
        self.tee.wakers.insert(self.id, context.waker());
        let everyone = Waker::from(Arc::clone(&self.tee.wakers));
        arrival.poll_upstream(&self.tee.settings, &mut Context::from_waker(&everyone))
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.tee.wakers.remove(self.id);
        // If the service's body has panicked under this task, the others have yet to hear of it.
        self.with_arrival(|_| ());
    }
}

/// One client's view of a shared body.
pub(in crate::http) struct Reader {
    poller: Poller,
    place: Place,
    is_done: bool,
}

impl Reader {
    fn new(tee: Arc<Tee>) -> Self {
        let poller = Poller::new(tee);
        Self { place: Place { position: 0, reader: poller.id }, poller, is_done: false }
    }

    pub(in crate::http) fn tee(&self) -> Arc<Tee> {
        Arc::clone(&self.poller.tee)
    }

    pub(super) fn left(&self) -> Option<u64> {
        self.poller.tee.settings.len.map(|len| len.saturating_sub(self.place.position))
    }

    pub(super) fn poll(&mut self, context: &mut Context<'_>) -> Polled {
        if self.is_done {
            return Poll::Ready(None);
        }
        let Self { poller, place, .. } = self;
        let frame = ready!(poller.with_arrival(|arrival| {
            if arrival.is_awaited_at(*place) {
                ready!(poller.poll_upstream(arrival, context));
                poller.tee.wakers.remove(poller.id);
            }
            arrival.read(place)
        }));
        self.is_done = !matches!(&frame, Some(Ok(frame)) if frame.is_data());
        Poll::Ready(frame)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.poller.with_arrival(|arrival| arrival.remove_reader(self.place));
    }
}
