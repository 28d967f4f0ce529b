//! Calling the service for a request that missed, and storing what comes back.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderMap};
use http::request::Parts;
use http::{Method, Response, StatusCode};
use http_body::Body;
use tokio::runtime::Handle;

use super::body::{BodySink, CacheBody, NotStored, Tee, TeeSettings, Upstream};
use super::fields;
use super::freshness::{Asked, Timing};
use super::head::Head;
use super::inner::Inner;
use super::key::Key;
use super::request::{self, CacheRequest};
use super::respond::{self, CacheStatus};
use super::state::State;
use super::stats::Event;
use super::status::{is_failure, is_temporary};
use super::storage::{Flight, Storage, Stored, Update};
use crate::sys::runtime::until;
use crate::sys::time::Moment;

pub(super) struct Exchange {
    pub(super) state: Arc<State>,
    pub(super) key: Key,
    pub(super) request: CacheRequest,
    /// Why the cache has no answer, as `Cache-Status` puts it.
    pub(super) reason: &'static str,
}

impl Exchange {
    pub(super) fn new(state: Arc<State>, key: Key, request: CacheRequest) -> Self {
        Self { state, key, request, reason: "uri-miss" }
    }

    pub(super) fn now(&self) -> Moment {
        self.state.config.time.now()
    }

    /// A call that others may wait for is *widened*: it asks for the whole response, whatever its own client wants.
    pub(super) async fn forward<E: 'static>(
        self,
        flight: Flight,
        mut stale: Option<Stored>,
        mut inner: Inner<E>,
    ) -> Result<Response<CacheBody>, E> {
        let is_widened = flight.channel().is_some();
        let mut validated = stale
            .clone()
            .filter(|stale| stale.head.has_validator() && (is_widened || !self.request.is_head()));
        let mut asked = Asked::now(&self.state.config);
        let mut call = inner.call(self.outgoing(validated.as_ref(), is_widened));
        let (response, timing) = loop {
            let response = match call.await {
                Ok(response) => response,
                Err(error) => {
                    flight.publish(Update::Failed(None));
                    return self.cover_failure(&flight, stale.as_ref(), None).ok_or(error);
                }
            };
            let timing = Timing::ending_now(asked, &self.state.config);
            let Some(old) =
                validated.take().filter(|_| response.status() == StatusCode::NOT_MODIFIED)
            else {
                break (response, timing);
            };
            if old.head.is_confirmed_by(response.headers()) {
                return Ok(self.freshen(flight, &old, response.headers(), timing));
            }
            // The `304` is about another response than ours (RFC 9111, 4.3.4).
            self.state.storage.responses.discard(&self.key, &old);
            stale = None;
            asked = Asked::now(&self.state.config);
            match inner.call_again(self.outgoing(None, is_widened)) {
                Some(second) => call = second,
                None => {
                    return Ok(respond::ask_again(
                        &self.request,
                        CacheStatus::forwarded(self.reason),
                    ));
                }
            }
        };
        if is_failure(response.status())
            && let Some(stale) =
                self.cover_failure(&flight, stale.as_ref(), Some(response.status()))
        {
            return Ok(stale);
        }
        let (mut response, status) = self.receive(flight, stale, response, timing, is_widened);
        if !is_widened {
            status.add_to(&mut response);
            return Ok(response);
        }
        let whole = match self.narrow(response, status).await {
            Ok(response) => return Ok(response),
            Err(whole) => whole,
        };
        let Some(call) = inner.call_again(self.request.parts.clone()) else { return Ok(whole) };
        drop(whole);
        let mut response = call.await?.map(CacheBody::passing);
        CacheStatus::forwarded(self.reason).add_to(&mut response);
        Ok(response)
    }

    /// As much of a whole response as the client asked for. A range needs the length, and so may wait for the body.
    /// It hands the response back if that range cannot be cut from it.
    pub(super) async fn narrow(
        &self,
        response: Response<CacheBody>,
        status: CacheStatus,
    ) -> Result<Response<CacheBody>, Response<CacheBody>> {
        let State { config, timer, .. } = &*self.state;
        let needs_cut = respond::needs_cut(&self.request, &response);
        let mut len = declared_len(response.headers()).or(response.body().size_hint().exact());
        if let (true, None, Some(tee)) = (needs_cut, len, response.body().tee()) {
            len = until(timer.sleep(config.max_wait), tee.fill()).await.flatten();
        }
        let response = respond::narrow(&self.request, response, status, len, config.max_body());
        let is_uncut = needs_cut && len != Some(0) && response.status() == StatusCode::OK;
        if is_uncut { Err(response) } else { Ok(response) }
    }

    /// The request for the service, with the validators of a stored response in place of the client's (4.3.1).
    fn outgoing(&self, validated: Option<&Stored>, is_widened: bool) -> Parts {
        let mut parts = self.request.parts.clone();
        if is_widened {
            parts.method = Method::GET;
            request::remove_narrowing(&mut parts);
        }
        let Some(stored) = validated else { return parts };
        for (condition, validator) in [
            (header::IF_NONE_MATCH, header::ETAG),
            (header::IF_MODIFIED_SINCE, header::LAST_MODIFIED),
        ] {
            parts.headers.remove(&condition);
            // A request with no room for it is merely not conditional.
            stored
                .head
                .headers
                .get(validator)
                .map(|value| parts.headers.try_insert(condition, value.clone()));
        }
        parts
    }

    /// Answers a failure with the stale response if that is allowed, and then has the waiters do likewise.
    fn cover_failure(
        &self,
        flight: &Flight,
        stale: Option<&Stored>,
        forwarded_status: Option<StatusCode>,
    ) -> Option<Response<CacheBody>> {
        let status = CacheStatus { forwarded_status, ..CacheStatus::forwarded(self.reason) };
        let response = self.serve_on_error(stale?, status)?;
        flight.publish(Update::Failed(forwarded_status));
        Some(response)
    }

    /// The stale response, if it may stand in for a failure. An old error is no better than a new one.
    pub(super) fn serve_on_error(
        &self,
        stale: &Stored,
        status: CacheStatus,
    ) -> Option<Response<CacheBody>> {
        let now = self.now();
        let leeway = self.state.config.stale_if_unreachable;
        let leeway =
            Some(leeway).filter(|leeway| status.forwarded_status.is_none() && !leeway.is_zero());
        let is_allowed = stale.head.covers_error(&self.request, leeway, now)
            && !(status.forwarded_status.is_some() && is_temporary(stale.head.status));
        is_allowed.then(|| self.state.serve(&self.request, stale.clone(), status, now))
    }

    fn freshen(
        &self,
        flight: Flight,
        stale: &Stored,
        news: &HeaderMap,
        timing: Timing,
    ) -> Response<CacheBody> {
        let State { counters, storage, config, .. } = &*self.state;
        counters.count(Event::Revalidated);
        let head = Arc::new(stale.head.freshened(&self.request, news, timing, config));
        let fresh = Stored { head, body: stale.body.clone() };
        let shared_head = match fresh.head.shareable_part_of(news, &self.request) {
            Some(part) => Arc::new(stale.head.freshened(&self.request, &part, timing, config)),
            None => Arc::clone(&fresh.head),
        };
        if fresh.head.is_storable && shared_head.is_storable {
            let shared = Stored { head: shared_head, body: stale.body.clone() };
            storage.store(flight, &self.request.parts, shared, Some(stale));
        } else if !self.request.directives.no_store {
            storage.responses.discard(&self.key, stale);
            flight.end_unshared();
        }
        let status = CacheStatus {
            forwarded_status: Some(StatusCode::NOT_MODIFIED),
            ..CacheStatus::forwarded(self.reason)
        };
        respond::stored(&self.request, fresh, status, timing.answered_at)
    }

    /// Sends a response on to its client, and into the cache if it may be kept.
    fn receive(
        &self,
        flight: Flight,
        stale: Option<Stored>,
        response: Response<Upstream>,
        timing: Timing,
        is_widened: bool,
    ) -> (Response<CacheBody>, CacheStatus) {
        let (parts, upstream) = response.into_parts();
        let is_partial = matches!(parts.status.as_u16(), 206 | 304 | 416)
            || (self.request.is_head() && !is_widened);
        let mut status = CacheStatus {
            forwarded_status: Some(parts.status),
            ..CacheStatus::forwarded(self.reason)
        };
        let body = if is_partial || self.request.directives.no_store {
            flight.publish(Update::NotShared);
            CacheBody::passing(upstream)
        } else {
            let config = &self.state.config;
            let head =
                Head::new(&self.request, parts.status, parts.headers.clone(), timing, config);
            let pending = PendingStore {
                storage: Arc::clone(&self.state.storage),
                flight,
                request: self.request.parts.clone(),
                head: Arc::new(head),
                outdated: stale.filter(|stale| {
                    stale.head.is_stale(timing.answered_at) && !is_temporary(parts.status)
                }),
            };
            let len = declared_len(&parts.headers).or(upstream.size_hint().exact());
            let kept = self.keep(pending, upstream, len);
            status.is_stored = kept.is_ok();
            kept.unwrap_or_else(CacheBody::passing)
        };
        (Response::from_parts(parts, body), status)
    }

    /// Starts to store a whole response, or hands its body back.
    fn keep(
        &self,
        pending: PendingStore,
        upstream: Upstream,
        len: Option<u64>,
    ) -> Result<CacheBody, Upstream> {
        let State { config, budget, timer, .. } = &*self.state;
        let PendingStore { head, flight, .. } = &pending;
        if !head.is_storable || len.unwrap_or(upstream.size_hint().lower()) > config.max_body() {
            if is_temporary(head.status) {
                flight.publish(Update::Failed(Some(head.status)));
            } else {
                Box::new(pending).abandon(NotStored::Unsuitable);
            }
            return Err(upstream);
        }
        if len == Some(0)
            || head.status == StatusCode::NO_CONTENT
            || (len.is_none() && upstream.is_end_stream())
        {
            // A server does not poll an empty body.
            Box::new(pending).complete(Bytes::new());
            return Ok(CacheBody::passing(upstream));
        }
        flight.progress().note(timer.now());
        let settings = TeeSettings {
            len,
            max_len: config.max_body(),
            max_wait: config.max_wait,
            budget: Arc::clone(budget),
            timer: timer.clone(),
            progress: flight.progress().clone(),
        };
        let mut pending = Some(Box::new(pending));
        let started = Tee::start(upstream, settings, |tee| {
            let pending = pending.take().expect("the sink is made once");
            pending
                .flight
                .publish(Update::Streaming(Arc::clone(&pending.head), Arc::downgrade(tee)));
            pending
        });
        if let Some(refused) = pending {
            refused.abandon(NotStored::NoRoom);
        }
        let reader = started?;
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(reader.tee().fill_patiently(config.background_patience()));
        }
        Ok(CacheBody::arriving(reader))
    }
}

fn declared_len(headers: &HeaderMap) -> Option<u64> {
    fields::single(headers, header::CONTENT_LENGTH).and_then(fields::number)
}

/// All that it takes to store a response once its body has arrived.
struct PendingStore {
    storage: Arc<Storage>,
    flight: Flight,
    request: Parts,
    head: Arc<Head>,
    /// The stale response that the service has moved on from. It stays until then, in case this body fails.
    outdated: Option<Stored>,
}

impl PendingStore {
    fn discard_outdated(&self) {
        if let Some(outdated) = &self.outdated {
            self.storage.responses.discard(self.flight.key(), outdated);
        }
    }
}

impl BodySink for PendingStore {
    fn complete(self: Box<Self>, body: Bytes) {
        self.storage.store(self.flight, &self.request, Stored { head: self.head, body }, None);
    }

    fn abandon(self: Box<Self>, reason: NotStored) {
        match reason {
            NotStored::Failed => self.flight.publish(Update::Failed(None)),
            NotStored::Unsuitable => {
                self.discard_outdated();
                self.flight.end_unshared();
            }
            NotStored::NoRoom => {
                self.discard_outdated();
                self.flight.publish(Update::NotShared);
            }
        }
    }
}
