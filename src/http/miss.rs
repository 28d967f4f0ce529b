//! A request that missed: it shares another's call if it can, and otherwise makes its own.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::{HeaderName, Response};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::body::CacheBody;
use super::exchange::Exchange;
use super::head::Reuse;
use super::inner::{BoxFuture, Inner};
use super::respond::{self, CacheStatus};
use super::stats::Event;
use super::storage::{Intent, Role, Selection, Stored, Update};
use super::vary::Selector;
use crate::sys::runtime::{delay, until};

/// How many calls a request waits for before it makes its own. The first may show that it needs another variant.
const MAX_WAITS: usize = 4;
/// After this many calls have failed, with nothing stale to serve, each request tries for itself.
const MAX_FAILURES: usize = 2;

impl Exchange {
    pub(super) async fn run<E: 'static>(
        mut self,
        inner: Inner<E>,
    ) -> Result<Response<CacheBody>, E> {
        let mut varied = Vec::new();
        let mut waits = 0;
        let mut failures = 0;
        let mut timer = None;
        let mut may_wait = !self.request.insists_on_the_service;
        let (flight, stale) = loop {
            self.look_up(&mut varied);
            let role = self.begin(may_wait, self.may_lead(&inner), &varied);
            // After the call has begun: another may have just stored, or the key been invalidated.
            let stored = self.look_up(&mut varied);
            let now = self.now();
            let waiter = match (stored, role) {
                (Some(stored), _) if stored.head.reuse(&self.request, now) == Reuse::Serve => {
                    self.state.counters.count(Event::Hit);
                    return Ok(self.state.serve(
                        &self.request,
                        stored,
                        CacheStatus::default(),
                        now,
                    ));
                }
                (stale, Role::Call(flight)) => break (flight, stale),
                (_, Role::Wait(waiter)) => waiter,
            };
            let timer = timer.get_or_insert_with(|| delay(self.state.config.max_wait));
            let update = until(timer, self.state.storage.in_flight.wait(&self.key, waiter)).await;
            let update = update.unwrap_or(Update::NotShared);
            if let Some(response) = self.share(&update, &mut varied).await {
                [Event::Hit, Event::Collapsed]
                    .into_iter()
                    .for_each(|event| self.state.counters.count(event));
                return Ok(response);
            }
            waits += usize::from(!matches!(update, Update::Abandoned));
            failures += usize::from(matches!(update, Update::Failed(_)));
            // It would be no easier to cut a range from the next response of this kind.
            let is_uncut = self.request.range().is_some()
                && update.head().is_some_and(|head| head.is_for(&self.request));
            may_wait = waits < MAX_WAITS
                && !is_uncut
                && failures < MAX_FAILURES
                && !matches!(update, Update::NotShared);
        };
        self.state.counters.count(Event::Miss);
        let waiters = flight.channel().cloned();
        SharedCall { call: Some(Box::pin(self.forward(flight, stale, inner))), waiters }.await
    }

    /// Whether this request's call can bring a whole response for others to share.
    fn may_lead<E>(&self, inner: &Inner<E>) -> bool {
        let request = &self.request;
        // If the client wants less than the whole body, a task must read the rest.
        let can_widen = || {
            request.can_widen(self.state.config.max_body(), inner.can_repeat)
                && Handle::try_current().is_ok()
        };
        !request.directives.no_store && (!request.is_narrowed() || can_widen())
    }

    fn begin(&self, may_wait: bool, may_lead: bool, varied: &[HeaderName]) -> Role {
        let in_flight = &self.state.storage.in_flight;
        let is_worth_it = in_flight.is_worth_sharing(&self.key, &self.request);
        let selector = || Selector::new(&self.request.parts, varied.iter().cloned());
        let intent = Intent {
            may_wait: may_wait && is_worth_it,
            leads_for: (may_lead && is_worth_it).then(selector),
        };
        in_flight.begin(&self.key, &self.request, intent, self.now())
    }

    /// Finds this request's stored response, and notes what responses under its key vary by.
    fn look_up(&mut self, varied: &mut Vec<HeaderName>) -> Option<Stored> {
        match self.state.storage.responses.look_up(&self.key, &self.request) {
            Selection::Found(stored) => {
                self.reason = if stored.head.is_stale(self.now()) { "stale" } else { "request" };
                *varied = stored.head.selector.names();
                return Some(stored);
            }
            Selection::Others(names) => (self.reason, *varied) = ("vary-miss", names),
            Selection::Nothing => self.reason = "uri-miss",
        }
        None
    }

    /// Takes another request's response, if this one could have had it from the cache. If that call failed, it takes
    /// the stale response that it would have had if its own had.
    async fn share(
        &mut self,
        update: &Update,
        varied: &mut Vec<HeaderName>,
    ) -> Option<Response<CacheBody>> {
        let now = self.now();
        let status = CacheStatus { is_collapsed: true, ..CacheStatus::forwarded(self.reason) };
        if let Update::Failed(forwarded_status) = *update {
            let stale = self.look_up(varied)?;
            return self.serve_on_error(&stale, CacheStatus { forwarded_status, ..status });
        }
        let head = update.head()?;
        *varied = head.selector.names();
        if !head.is_for(&self.request) || head.reuse(&self.request, now) != Reuse::Serve {
            return None;
        }
        match update {
            Update::Stored(stored) => {
                Some(self.state.serve(&self.request, stored.clone(), status, now))
            }
            Update::Streaming(_, tee) => {
                let body = CacheBody::arriving(tee.upgrade()?.attach()?);
                self.narrow(respond::whole(head, body, status, now)).await.ok()
            }
            _ => None,
        }
    }

    /// Validates a stale response on `runtime`, unless another call is at it. It gives up after the longest wait.
    pub(super) fn validate_in_background<E: 'static>(
        mut self,
        stale: &Stored,
        inner: Inner<E>,
        runtime: &Handle,
    ) {
        let selector = Selector::new(&self.request.parts, stale.head.selector.names());
        let intent = Intent { may_wait: true, leads_for: Some(selector) };
        let Role::Call(flight) =
            self.state.storage.in_flight.begin(&self.key, &self.request, intent, self.now())
        else {
            return;
        };
        // It may have been replaced or invalidated just before the call began.
        let current =
            self.look_up(&mut Vec::new()).filter(|stored| Arc::ptr_eq(&stored.head, &stale.head));
        if current.is_some() && flight.channel().is_some() {
            let timer = delay(self.state.config.max_wait);
            runtime.spawn(until(timer, async { drop(self.forward(flight, current, inner).await) }));
        }
    }
}

/// A call that runs in its client's task. If that client leaves while others are waiting, it goes on in a task of
/// its own for as long as they do.
struct SharedCall<T: 'static> {
    call: Option<BoxFuture<T>>,
    waiters: Option<watch::Sender<Update>>,
}

impl<T> Future for SharedCall<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        // It is taken out meanwhile, so that one which panics is not polled again.
        let mut call = self.call.take().expect("polled after it was ready");
        let poll = call.as_mut().poll(context);
        self.call = poll.is_pending().then_some(call);
        poll
    }
}

impl<T> Drop for SharedCall<T> {
    fn drop(&mut self) {
        if let (Some(call), Some(waiters)) = (self.call.take(), self.waiters.take())
            && waiters.receiver_count() > 0
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move { until(waiters.closed(), async { drop(call.await) }).await });
        }
    }
}
