//! A request that missed: it shares another's call if it can, and otherwise makes its own.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures_timer::Delay;
use http::header::{self, HeaderMap, HeaderName};
use http::request::Parts;
use http::{Response, StatusCode};
use tokio::sync::watch;

use super::answer::{self, Report};
use super::ask::Ask;
use super::body::CacheBody;
use super::fields;
use super::head::{Head, Reuse, Timing};
use super::key::Key;
use super::shared::{Call, Keeper, News, Shelf, Stored, Tee};
use super::shelf::Lookup;
use super::stats::Event;
use super::tee;
use super::upstream::Upstream;
use crate::expiry::Moment;

/// How many responses a request looks at before it makes its own call. The first may show that it
/// needs another variant.
const MOST_WAITS: usize = 2;

/// Makes the one call to the service that a request is entitled to.
pub(super) trait Caller<E>: FnOnce(Parts) -> Self::Called + Send {
    type Called: Future<Output = Result<Response<Upstream>, E>> + Send;
}

impl<E, F: FnOnce(Parts) -> C + Send, C: Future<Output = Result<Response<Upstream>, E>> + Send>
    Caller<E> for F
{
    type Called = C;
}

impl Shelf {
    /// Answers from a stored response, with no call of this request's own.
    pub(super) fn serve(
        &self,
        ask: &Ask,
        stored: &Stored,
        report: Report,
        now: Moment,
    ) -> Response<CacheBody> {
        self.counters.count(Event::Hit);
        self.answer(ask, stored, report, now)
    }

    fn answer(
        &self,
        ask: &Ask,
        stored: &Stored,
        report: Report,
        now: Moment,
    ) -> Response<CacheBody> {
        if stored.head.is_stale(now) && report.forwarded_status != Some(StatusCode::NOT_MODIFIED) {
            self.counters.count(Event::Stale);
        }
        answer::stored(ask, &stored.head, &stored.body, report, now)
    }
}

pub(super) struct Exchange {
    shelf: Arc<Shelf>,
    key: Key,
    ask: Ask,
    /// Why the cache has no answer, as `Cache-Status` puts it.
    reason: &'static str,
}

impl Exchange {
    pub(super) fn new(shelf: Arc<Shelf>, key: Key, ask: Ask) -> Self {
        Self { shelf, key, ask, reason: "uri-miss" }
    }

    fn now(&self) -> Moment {
        self.shelf.config.time.now()
    }

    pub(super) async fn run<E>(mut self, caller: impl Caller<E>) -> Result<Response<CacheBody>, E> {
        let (mut varied, mut waits, mut patience) = (Vec::new(), 0, None);
        let (call, stale) = loop {
            let may_wait = waits < MOST_WAITS && self.may_wait();
            let call = if may_wait {
                self.look_up(&mut varied);
                Call::lead_or_follow(&self.shelf, &self.key, &self.ask, &varied)
            } else {
                Ok(Call::alone(&self.shelf, &self.key, &self.ask))
            };
            // After the call has begun: another may have just stored, or the key been invalidated.
            let (stored, now) = (self.look_up(&mut varied), self.now());
            if let Some(stored) =
                stored.as_ref().filter(|stored| stored.head.reuse(&self.ask, now) == Reuse::Serve)
            {
                return Ok(self.shelf.serve(&self.ask, stored, Report::default(), now));
            }
            let news = match call {
                Ok(call) => break (call, stored),
                Err(news) => {
                    wait_for(
                        news,
                        patience.get_or_insert_with(|| tee::delay(self.shelf.config.max_wait)),
                    )
                    .await
                }
            };
            match news {
                // Its caller went away, and one of us takes over.
                News::NotYet => {}
                News::NotShared => waits = MOST_WAITS,
                news => match self.share(news, &mut varied) {
                    Some(response) => return Ok(response),
                    None => waits += 1,
                },
            }
        };
        self.shelf.counters.count(Event::Miss);
        self.forward(call, stale, caller).await
    }

    fn may_wait(&self) -> bool {
        self.ask.is_for_everything()
            && !self.ask.insists_on_the_service()
            && self.shelf.is_worth_waiting_on(&self.key, self.ask.is_personal)
    }

    /// Finds this request's stored response, and notes what responses under its key vary by.
    fn look_up(&mut self, varied: &mut Vec<HeaderName>) -> Option<Stored> {
        match self.shelf.look_up(&self.key, &self.ask) {
            Lookup::Found(stored) => {
                self.reason = if stored.head.is_stale(self.now()) { "stale" } else { "request" };
                *varied = stored.head.selector.names();
                return Some(stored);
            }
            Lookup::Others(names) => (self.reason, *varied) = ("vary-miss", names),
            Lookup::Nothing => self.reason = "uri-miss",
        }
        None
    }

    /// Takes another request's response, if this one could have had it from the cache.
    fn share(&self, news: News, varied: &mut Vec<HeaderName>) -> Option<Response<CacheBody>> {
        let (News::Whole(Stored { head, .. }) | News::Arriving(head, _)) = &news else {
            return None;
        };
        let (now, report) =
            (self.now(), Report { is_collapsed: true, ..Report::forwarded(self.reason) });
        *varied = head.selector.names();
        if !head.is_for(&self.ask) || head.reuse(&self.ask, now) != Reuse::Serve {
            return None;
        }
        let body = match &news {
            News::Whole(stored) => CacheBody::full(stored.body.clone()),
            News::Arriving(_, tee) => CacheBody::arriving(tee.upgrade()?.attach()?),
            News::NotYet | News::NotShared => return None,
        };
        [Event::Hit, Event::Collapsed]
            .into_iter()
            .for_each(|event| self.shelf.counters.count(event));
        Some(answer::whole(head, body, report, now))
    }

    pub(super) fn lead_if_nobody_does(&self, stale: &Stored) -> Option<Call> {
        Call::lead_or_follow(&self.shelf, &self.key, &self.ask, &stale.head.selector.names()).ok()
    }

    pub(super) async fn validate_in_background<E>(
        mut self,
        call: Call,
        stale: Stored,
        caller: impl Caller<E>,
    ) {
        // It may have been replaced or invalidated just before the call began.
        if self
            .look_up(&mut Vec::new())
            .is_some_and(|stored| Arc::ptr_eq(&stored.head, &stale.head))
        {
            let body = self.forward(call, Some(stale), caller).await.ok().map(Response::into_body);
            body.unwrap_or_default().drain().await;
        }
    }

    async fn forward<E>(
        self,
        call: Call,
        stale: Option<Stored>,
        caller: impl Caller<E>,
    ) -> Result<Response<CacheBody>, E> {
        let validated =
            stale.as_ref().filter(|stale| stale.head.has_validator() && !self.ask.is_head());
        let (request, asked_at) = (self.request_for_service(validated), self.now());
        let outcome = caller(request).await;
        let timing = Timing::ending_now(asked_at, &self.shelf.config);
        let status = outcome.as_ref().ok().map(Response::status);
        let report = Report { forwarded_status: status, ..Report::forwarded(self.reason) };

        let is_error = status.is_none_or(|status| matches!(status.as_u16(), 500 | 502..=504));
        let leeway = Some(self.shelf.config.stale_if_unreachable)
            .filter(|leeway| status.is_none() && !leeway.is_zero());
        if let Some(stale) = stale.as_ref().filter(|stale| {
            is_error && stale.head.covers_error(&self.ask, leeway, timing.answered_at)
        }) {
            call.tell(News::NotShared);
            return Ok(self.shelf.answer(&self.ask, stale, report, timing.answered_at));
        }
        let response = outcome.inspect_err(|_| call.tell(News::NotShared))?;
        Ok(match validated {
            Some(stale) if response.status() == StatusCode::NOT_MODIFIED => {
                self.freshen(call, stale, response.headers(), timing, report)
            }
            _ => self.take_in(call, stale.as_ref(), response, timing, report),
        })
    }

    /// The request, with the validators of a stored response in place of the client's (4.3.1).
    fn request_for_service(&self, validated: Option<&Stored>) -> Parts {
        let mut request = self.ask.request.clone();
        let Some(stored) = validated else { return request };
        for (condition, validator) in [
            (header::IF_NONE_MATCH, header::ETAG),
            (header::IF_MODIFIED_SINCE, header::LAST_MODIFIED),
        ] {
            request.headers.remove(&condition);
            // A request with no room for it is merely not conditional.
            stored
                .head
                .headers
                .get(validator)
                .map(|value| request.headers.try_insert(condition, value.clone()));
        }
        request
    }

    fn freshen(
        &self,
        call: Call,
        stale: &Stored,
        news: &HeaderMap,
        timing: Timing,
        report: Report,
    ) -> Response<CacheBody> {
        self.shelf.counters.count(Event::Revalidated);
        let head = stale.head.freshened(&self.ask, news, timing, &self.shelf.config);
        let fresh = Stored { head: Arc::new(head), body: stale.body.clone() };
        if fresh.head.is_storable {
            call.keep(&self.ask.request, fresh.clone());
        } else if !self.ask.directives.no_store {
            self.shelf.discard(&self.key, stale);
            call.pass();
        }
        self.shelf.answer(&self.ask, &fresh, report, timing.answered_at)
    }

    /// Sends a response on to its client, and into the cache if it may be kept.
    fn take_in(
        self,
        call: Call,
        stale: Option<&Stored>,
        response: Response<Upstream>,
        timing: Timing,
        mut report: Report,
    ) -> Response<CacheBody> {
        let (mut parts, upstream) = response.into_parts();
        let is_about_part = matches!(parts.status.as_u16(), 206 | 304 | 416) || self.ask.is_head();
        if let Some(outdated) = stale.filter(|stale| {
            stale.head.is_stale(timing.answered_at)
                && !is_about_part
                && !parts.status.is_server_error()
        }) && !self.ask.directives.no_store
        {
            self.shelf.discard(&self.key, outdated);
        }

        let head = Arc::new(Head::new(
            &self.ask,
            parts.status,
            parts.headers.clone(),
            timing,
            &self.shelf.config,
        ));
        let declared =
            fields::single(&parts.headers, header::CONTENT_LENGTH).and_then(fields::number);
        let len = declared.or(upstream.size_hint().exact());
        report.is_stored = head.is_storable
            && len.unwrap_or(upstream.size_hint().lower()) <= self.shelf.max_body();
        report.forwarded_status = None;
        let body = if !report.is_stored {
            if is_about_part || self.ask.directives.no_store {
                drop(call)
            } else if parts.status.is_server_error() {
                // It says nothing about the next response.
                call.tell(News::NotShared)
            } else {
                call.pass()
            }
            CacheBody::passing(upstream)
        } else if len == Some(0)
            || parts.status == StatusCode::NO_CONTENT
            || (len.is_none() && upstream.is_end_stream())
        {
            // A server does not poll an empty body.
            call.keep(&self.ask.request, Stored { head, body: Bytes::new() });
            CacheBody::passing(upstream)
        } else {
            CacheBody::arriving(Tee::start(
                upstream,
                len,
                Keeper { call, request: self.ask.request, head },
            ))
        };
        report.add_to(&mut parts.headers);
        Response::from_parts(parts, body)
    }
}

/// Another call's news. It is still `NotYet` if that call was dropped.
async fn wait_for(mut news: watch::Receiver<News>, patience: &mut Delay) -> News {
    let mut told = pin!(async {
        news.wait_for(|news| !matches!(news, News::NotYet))
            .await
            .map_or(News::NotYet, |news| news.clone())
    });
    poll_fn(|context| match told.as_mut().poll(context) {
        Poll::Pending => Pin::new(&mut *patience).poll(context).map(|()| News::NotShared),
        told => told,
    })
    .await
}
