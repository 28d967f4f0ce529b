//! A response's status and fields as they are stored, and the rules for keeping and reusing it
//! (RFC 9111, 3 and 4.2).

use std::time::Duration;

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};

use super::config::Config;
use super::encoding::Encoding;
use super::fields::{self, Directives, GroupName};
use super::freshness::{Freshness, Timing};
use super::request::CacheRequest;
use super::resource::Resource;
use super::status::is_about_the_client;
use super::vary::{self, Selector};
use crate::sys::sync::advisory;
use crate::sys::time::Moment;

/// How long a stale response stays, for `max-stale` if it has no validator and else to be validated.
const KEPT_STALE: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(3_600)];
/// Fields that describe the stored bytes, and so that a `304` does not change.
const OF_THE_BODY: [&str; 6] = [
    "content-length",
    "content-encoding",
    "content-range",
    "content-md5",
    "content-digest",
    "etag",
];

/// Fields that say how to cache a response, and nothing about a user.
const ABOUT_CACHING: [&str; 8] = [
    "age",
    "cache-control",
    "cache-groups",
    "cdn-cache-control",
    "date",
    "expires",
    "last-modified",
    "vary",
];

pub(super) struct Head {
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) selector: Selector,
    pub(super) resource: Resource,
    pub(super) groups: Vec<GroupName>,
    pub(super) timing: Timing,
    directives: Directives,
    initial_age: Duration,
    lifetime: Duration,
    /// Whether the service itself said that it may be reused, rather than our defaults.
    is_explicit: bool,
    pub(super) is_storable: bool,
    /// Whether the service's last word on it was a `304`.
    is_validated: bool,
    /// How many validations of it have timed out in the background.
    pub(super) abandoned_validations: advisory::AtomicU32,
}

/// What may be done with a stored response for one request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reuse {
    Serve,
    /// Serve it, and validate it in the background.
    ServeAndValidate,
    Validate,
}

impl Head {
    pub(super) fn new(
        request: &CacheRequest,
        status: StatusCode,
        mut headers: HeaderMap,
        timing: Timing,
        config: &Config,
    ) -> Self {
        // Read first, so that naming a field in `Connection` cannot hide what it forbids.
        let targeted = Directives::targeted(&headers);
        let varied = vary::names(&headers);
        let groups = fields::groups(&headers);
        let directives = targeted.unwrap_or_else(|| Directives::of(&headers));
        let resource = Resource::of(&request.parts);
        let is_allowed = directives.allow_storing(status)
            && resource.site.is_complete
            && !request.directives.no_store
            && (config.stores_set_cookie || !headers.contains_key(header::SET_COOKIE))
            && varied.is_some()
            && groups.is_some()
            && !is_about_the_client(status)
            && is_whole(status, &headers);
        fields::remove_hop_by_hop(&mut headers);
        // A validation reads these from the stored fields.
        let is_allowed =
            is_allowed && vary::names(&headers) == varied && fields::groups(&headers) == groups;
        if let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(timing.date)) {
            let _ = headers.try_entry(header::DATE).map(|entry| entry.or_try_insert(date));
        }
        let Freshness { initial_age, explicit, implied } =
            Freshness::of(status, &headers, &directives, targeted.is_some(), timing, config);
        // Only a lifetime in `CDN-Cache-Control` outranks a ban in `Cache-Control`. One that we made up does not.
        let is_banned = || {
            let general = Directives::of(&headers);
            general.no_cache || !general.allow_storing(status)
        };
        let implied = implied.filter(|_| targeted.is_none() || !is_banned());
        let longest = initial_age.saturating_add(timing.longest_freshness());
        let lifetime = explicit.or(implied).map(|lifetime| lifetime.min(longest));
        let is_explicit = explicit.is_some_and(|lifetime| {
            directives.public || !(lifetime.is_zero() || directives.no_cache)
        });
        let encoding = Encoding::of(&request.parts.headers, status, &headers);
        let mut head = Self {
            status,
            headers,
            selector: Selector::new(&request.parts, varied.unwrap_or_default(), encoding),
            resource,
            groups: groups.unwrap_or_default(),
            timing,
            directives,
            initial_age,
            lifetime: lifetime.filter(|_| !directives.no_cache).unwrap_or_default(),
            is_explicit,
            is_storable: is_allowed && lifetime.is_some(),
            is_validated: false,
            abandoned_validations: 0.into(),
        };
        // A validator alone is no leave to store: a service that tells users apart by a field of its own would
        // confirm one user's response for another.
        let asks_for_validation =
            directives.no_cache || directives.public || directives.must_revalidate;
        head.is_storable &= head.is_open_to(request)
            && (explicit.is_some()
                || !head.lifetime.is_zero()
                || (asks_for_validation && head.has_validator()));
        if head.is_storable {
            fields::detach(&mut head.headers);
        }
        head
    }

    /// Roughly the memory that it takes.
    pub(super) fn weight(&self) -> u64 {
        let groups =
            self.groups.iter().map(|name| size_of::<GroupName>() + name.len()).sum::<usize>();
        fields::weight(&self.headers)
            + self.selector.weight()
            + self.resource.weight()
            + groups as u64
    }

    /// Whether a `304` with these fields is about this response (4.3.4).
    pub(super) fn is_confirmed_by(&self, news: &HeaderMap) -> bool {
        let our_tag = fields::single(&self.headers, header::ETAG);
        match fields::single(news, header::ETAG) {
            Some(weak) if weak.starts_with(b"W/") => {
                our_tag.map(fields::opaque_tag) == Some(fields::opaque_tag(weak))
            }
            Some(strong) => our_tag == Some(strong),
            None if news.contains_key(header::ETAG) => false,
            None => match (
                fields::date(news, header::LAST_MODIFIED),
                fields::date(&self.headers, header::LAST_MODIFIED),
            ) {
                (Some(theirs), Some(ours)) => theirs == ours,
                // It then answers the only condition that was sent.
                (Some(_), None) => our_tag.is_some(),
                (None, _) => true,
            },
        }
    }

    /// This head with the fields of a `304` that validated it (3.2).
    pub(super) fn freshened(
        &self,
        request: &CacheRequest,
        news: &HeaderMap,
        timing: Timing,
        config: &Config,
    ) -> Self {
        let mut headers = self.headers.clone();
        let is_news = |name: &&header::HeaderName| !OF_THE_BODY.contains(&name.as_str());
        // Middleware may leave out of a `304` a field that it adds to `Vary` for a body, so that list only grows.
        let varied = self.selector.names();
        [header::AGE, header::DATE]
            .iter()
            .chain(news.keys().filter(is_news))
            .for_each(|name| drop(headers.remove(name)));
        let mut append = |name, value| headers.try_append(name, value).is_ok();
        let mut fields = news.iter().filter(|(name, _)| is_news(name));
        let mut is_complete = fields.all(|(name, value)| append(name.clone(), value.clone()));
        if let Some(listed) = vary::names(news).filter(|_| news.contains_key(header::VARY)) {
            let mut left_out = varied.into_iter().filter(|name| !listed.contains(name));
            is_complete &= left_out.all(|name| append(header::VARY, name.into()));
        }
        let mut head = Self::new(request, self.status, headers, timing, config);
        head.is_storable &= is_complete;
        head.is_validated = true;
        head
    }

    /// The status with which the service answered the call that brought this head.
    pub(super) fn forwarded_status(&self) -> StatusCode {
        if self.is_validated { StatusCode::NOT_MODIFIED } else { self.status }
    }

    /// Whether this may go to, or come from, a request with such credentials.
    pub(super) fn is_open_to(&self, request: &CacheRequest) -> bool {
        !request.is_personal()
            || (self.is_explicit
                && request
                    .credentials
                    .allow_sharing(&self.directives, |name| self.selector.varies_by(name)))
    }

    /// The fields of a `304` that may be stored with this response, if that is not all of them. A `304` to a request
    /// with credentials may have that user's own fields, unless it says itself that it may be shared.
    pub(super) fn shareable_part_of(
        &self,
        news: &HeaderMap,
        request: &CacheRequest,
    ) -> Option<HeaderMap> {
        let directives = Directives::targeted(news).unwrap_or_else(|| Directives::of(news));
        if request.credentials.allow_sharing(&directives, |name| self.selector.varies_by(name)) {
            return None;
        }
        let shareable = news.iter().filter(|(name, _)| ABOUT_CACHING.contains(&name.as_str()));
        Some(shareable.map(|(name, value)| (name.clone(), value.clone())).collect())
    }

    pub(super) fn is_for(&self, request: &CacheRequest) -> bool {
        self.is_open_to(request) && self.selector.matches(&request.parts)
    }

    pub(super) fn has_validator(&self) -> bool {
        self.headers.contains_key(header::ETAG) || self.headers.contains_key(header::LAST_MODIFIED)
    }

    /// Whether each use needs a call to the service, so that waiting to share one gains nothing.
    pub(super) fn is_never_fresh(&self) -> bool {
        let window = self.directives.stale_while_revalidate;
        self.lifetime <= self.age_for_waiters() && !self.is_within(window, self.age_for_waiters())
    }

    /// Its age for the requests that were waiting when it came. The time that the service took does not count for them,
    /// since a call of their own would have taken as long.
    pub(super) fn age_for_waiters(&self) -> Duration {
        if self.timing.longest_freshness().is_zero() {
            // A purge may have been missed for longer than is allowed.
            return self.initial_age;
        }
        self.initial_age.saturating_sub(self.timing.delay())
    }

    pub(super) fn age(&self, now: Moment) -> Duration {
        self.initial_age + Duration::from_nanos(now.since(self.timing.answered_at).0)
    }

    /// The seconds for which it stays fresh, which are negative once it is stale.
    pub(super) fn seconds_left(&self, now: Moment) -> i64 {
        let seconds = |span: Duration| span.as_secs().min(fields::MOST_SECONDS) as i64;
        seconds(self.lifetime) - seconds(self.age(now))
    }

    pub(super) fn is_stale(&self, now: Moment) -> bool {
        self.age(now) >= self.lifetime
    }

    /// Whether it may be served stale at all, and has been stale for less than `window`.
    fn is_within(&self, window: Option<Duration>, age: Duration) -> bool {
        self.directives.allow_stale()
            && window.is_some_and(|window| age < self.lifetime.saturating_add(window))
    }

    pub(super) fn reuse(&self, request: &CacheRequest, now: Moment) -> Reuse {
        self.reuse_at_age(request, self.age(now))
    }

    #[inline]
    pub(super) fn reuse_at_age(&self, request: &CacheRequest, age: Duration) -> Reuse {
        let wishes = &request.directives;
        if request.insists_on_the_service || wishes.max_age.is_some_and(|most| age > most) {
            Reuse::Validate
        } else if age + wishes.min_fresh.unwrap_or_default() < self.lifetime {
            Reuse::Serve
        } else if wishes.min_fresh.is_some() {
            Reuse::Validate
        } else if self.is_within(wishes.max_stale, age) {
            Reuse::Serve
        } else if wishes.max_age.is_none()
            && self.is_within(self.directives.stale_while_revalidate, age)
        {
            Reuse::ServeAndValidate
        } else {
            Reuse::Validate
        }
    }

    /// Whether it may stand in for an error. `leeway` is allowed even if nobody asked for any.
    pub(super) fn covers_error(
        &self,
        request: &CacheRequest,
        leeway: Option<Duration>,
        now: Moment,
    ) -> bool {
        let ours =
            self.directives.stale_if_error.max(leeway).filter(|_| !request.insists_on_the_service);
        self.is_within(ours.max(request.directives.stale_if_error), self.age(now))
    }

    /// For how long it may be served stale, without a request's leave, in the case that allows the most.
    fn longest_stale_window(&self, stale_if_unreachable: Duration) -> Duration {
        let stated = self.directives.stale_while_revalidate.max(self.directives.stale_if_error);
        stated.unwrap_or_default().max(stale_if_unreachable)
    }

    /// Whether it is fresh, or may still be served stale.
    pub(super) fn may_be_served(&self, now: Moment, stale_if_unreachable: Duration) -> bool {
        !self.is_stale(now)
            || self.is_within(Some(self.longest_stale_window(stale_if_unreachable)), self.age(now))
    }

    /// How much longer it is worth keeping.
    pub(super) fn worth_keeping_for(
        &self,
        now: Moment,
        stale_if_unreachable: Duration,
    ) -> Duration {
        let least = KEPT_STALE[usize::from(self.has_validator())];
        let stale = self.longest_stale_window(stale_if_unreachable).max(least);
        let fresh = self.lifetime.saturating_sub(self.initial_age);
        fresh.saturating_add(stale).saturating_sub(self.age(now) - self.initial_age)
    }
}

/// Whether a response is complete in itself, and will end.
fn is_whole(status: StatusCode, headers: &HeaderMap) -> bool {
    let is_stream = fields::single(headers, header::CONTENT_TYPE)
        .is_some_and(|kind| kind.to_ascii_lowercase().starts_with(b"text/event-stream"));
    !matches!(status.as_u16(), ..200 | 206 | 304 | 412 | 416) && !is_stream
}
