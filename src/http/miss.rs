//! A request that missed: it shares another's call if it can, and otherwise makes its own.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{HeaderName, Response};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::body::CacheBody;
use super::exchange::Exchange;
use super::head::{Head, Reuse};
use super::inner::{BoxFuture, Inner};
use super::respond::{self, CacheStatus};
use super::state::State;
use super::stats::Event;
use super::status::is_failure;
use super::storage::{Intent, PATIENCE_GROWTH, Role, Selection, Stored, Update};
use crate::sys::runtime::until;
use crate::sys::sync::Relaxed;
use crate::sys::time::Moment;

/// How many responses a request waits for before it makes its own call. The first may show that it needs another variant,
/// and later ones may have an encoding that it does not accept.
const MAX_WAITS: usize = 6;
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
        let began = self.now();
        // It is kept until the next wait has begun, since a call that nobody waits for may be cancelled.
        let mut last_waiter = None;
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
            let State { storage, timer, .. } = &*self.state;
            let waiter = last_waiter.insert(waiter);
            let Some(update) = storage.in_flight.wait(&self.key, waiter, timer).await else {
                continue;
            };
            if let Some(response) = self.share(&update, began, &mut varied).await {
                self.state.counters.count(Event::Hit);
                self.state.counters.count(Event::Collapsed);
                return Ok(response);
            }
            waits += usize::from(!matches!(update, Update::Abandoned));
            failures += usize::from(matches!(update, Update::Failed(_)));
            // The next response of this kind would be no fresher, and no easier to cut a range from.
            let is_futile = update.head().is_some_and(|head| {
                head.is_for(&self.request)
                    && (self.request.range().is_some() || !self.is_fresh_enough(head, began))
            });
            may_wait = waits < MAX_WAITS
                && !is_futile
                && failures < MAX_FAILURES
                && !matches!(update, Update::NotShared);
        };
        drop(last_waiter);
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
        let intent = Intent {
            may_wait: may_wait && is_worth_it,
            may_lead: may_lead && is_worth_it,
            varied,
            least_patience: Duration::ZERO,
        };
        in_flight.begin(&self.key, &self.request, intent, self.state.timer.now())
    }

    /// Finds this request's stored response, and notes what responses under its key vary by.
    fn look_up(&mut self, varied: &mut Vec<HeaderName>) -> Option<Stored> {
        match self.state.storage.responses.look_up(&self.key, &self.request) {
            Selection::Found(stored) => {
                self.note_unusable(&stored.head, varied);
                return Some(stored);
            }
            Selection::Withheld(head) => self.note_unusable(&head, varied),
            Selection::Others(names) => (self.reason, *varied) = ("vary-miss", names),
            Selection::Nothing => self.reason = "uri-miss",
        }
        None
    }

    fn note_unusable(&mut self, head: &Head, varied: &mut Vec<HeaderName>) {
        self.reason = if head.is_stale(self.now()) { "stale" } else { "request" };
        *varied = head.selector.names();
    }

    /// Whether this request, which `began` then, may take another's response as far as its age goes.
    fn is_fresh_enough(&self, head: &Head, began: Moment) -> bool {
        let age =
            if began <= head.timing.answered_at { head.age_for_waiters() } else { head.age(began) };
        head.reuse_at_age(&self.request, age) != Reuse::Validate
    }

    /// Takes another request's response, if this one could have had it from the cache. If that call failed, it takes
    /// the stale response that it would have had if its own had.
    async fn share(
        &mut self,
        update: &Update,
        began: Moment,
        varied: &mut Vec<HeaderName>,
    ) -> Option<Response<CacheBody>> {
        let forwarded_status = match update {
            Update::Failed(status) => *status,
            _ => Some(update.head()?.forwarded_status()),
        };
        let status = CacheStatus {
            is_collapsed: true,
            forwarded_status,
            ..CacheStatus::forwarded(self.reason)
        };
        if forwarded_status.is_none_or(is_failure)
            && let Some(stale) = self.look_up(varied)
            && let Some(response) = self.serve_on_error(&stale, status)
        {
            return Some(response);
        }
        let head = update.head()?;
        *varied = head.selector.names();
        if !head.is_for(&self.request) || !self.is_fresh_enough(head, began) {
            return None;
        }
        let now = self.now();
        match update {
            Update::Stored(stored) => {
                Some(respond::stored(&self.request, stored.clone(), status, now))
            }
            Update::Streaming(_, tee) => {
                let body = CacheBody::arriving(tee.upgrade()?.attach()?);
                self.narrow(respond::whole(head, body, now), status.with_ttl(head, now)).await.ok()
            }
            _ => None,
        }
    }

    /// Validates a stale response on `runtime`, unless another call is at it.
    pub(super) fn validate_in_background<E: 'static>(
        mut self,
        stale: &Stored,
        inner: Inner<E>,
        runtime: &Handle,
    ) {
        let head = Arc::clone(&stale.head);
        let time_out = self.validation_time_out(&head);
        let varied = &head.selector.names();
        let intent = Intent { may_wait: true, may_lead: true, varied, least_patience: time_out };
        let now = self.state.timer.now();
        let Role::Call(flight) =
            self.state.storage.in_flight.begin(&self.key, &self.request, intent, now)
        else {
            return;
        };
        // It may have been replaced or invalidated just before the call began.
        let current =
            self.look_up(&mut Vec::new()).filter(|stored| Arc::ptr_eq(&stored.head, &head));
        if current.is_none() || flight.channel().is_none() {
            return;
        }
        let timer = self.state.timer.sleep(time_out);
        let validate = async move {
            let tee = self.forward(flight, current, inner).await.ok()?.body().tee()?;
            tee.fill().await
        };
        runtime.spawn(async move {
            let mut validate = std::pin::pin!(validate);
            if until(timer, validate.as_mut()).await.is_none() {
                head.abandoned_validations.fetch_add(1, Relaxed);
            }
        });
    }

    /// A validation that has hung must end some day, but a slow service must get to finish one. So each that times out
    /// gives the next one longer.
    fn validation_time_out(&self, head: &Head) -> Duration {
        let usual = head.timing.delay().saturating_mul(PATIENCE_GROWTH);
        let growth = PATIENCE_GROWTH.saturating_pow(head.abandoned_validations.load(Relaxed));
        usual.max(self.state.config.background_patience()).saturating_mul(growth)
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
