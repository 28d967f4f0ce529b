//! A response's status and fields as they are stored, and the rules for keeping and reusing it
//! (RFC 9111, 3 and 4.2).

use std::time::{Duration, SystemTime};

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};

use super::ask::Ask;
use super::config::Config;
use super::directives::Directives;
use super::fields;
use super::vary::{self, Selector};
use crate::expiry::Moment;

const LONGEST_HEURISTIC: Duration = Duration::from_secs(24 * 3_600);
/// How long a stale response stays, for `max-stale` if it has no validator and else to be validated.
const KEPT_STALE: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(3_600)];
/// The last second that an HTTP date can name.
const LAST_DATE: u64 = 253_402_300_799;
/// Fields that describe the stored bytes, and so that a `304` does not change.
const OF_THE_BODY: [&str; 6] = [
    "content-length",
    "content-encoding",
    "content-range",
    "content-md5",
    "content-digest",
    "etag",
];

/// When a call to the service began and ended.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub(super) asked_at: Moment,
    pub(super) answered_at: Moment,
    /// The second of those on the wall, in whole seconds as dates are.
    date: SystemTime,
}

impl Timing {
    pub(super) fn ending_now(asked_at: Moment, config: &Config) -> Self {
        let since_epoch =
            config.time.wall_time().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let date =
            SystemTime::UNIX_EPOCH + Duration::from_secs(since_epoch.as_secs().min(LAST_DATE));
        Self { asked_at, answered_at: config.time.now(), date }
    }
}

pub(super) struct Head {
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) selector: Selector,
    pub(super) timing: Timing,
    directives: Directives,
    initial_age: Duration,
    lifetime: Duration,
    /// Whether the service itself said that it may be reused, rather than our defaults.
    is_explicit: bool,
    pub(super) is_storable: bool,
}

/// What may be done with a stored response for one request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reuse {
    Serve,
    /// Serve it, and validate it in the background.
    ServeAndValidate,
    Validate,
}

fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    later.duration_since(earlier).unwrap_or_default()
}

impl Head {
    pub(super) fn new(
        ask: &Ask,
        status: StatusCode,
        mut headers: HeaderMap,
        timing: Timing,
        config: &Config,
    ) -> Self {
        // Read first, so that naming a field in `Connection` cannot hide what it forbids.
        let (directives, varied) = (Directives::of(&headers), vary::names(&headers));
        let sets_cookie = headers.contains_key(header::SET_COOKIE);
        fields::remove_hop_by_hop(&mut headers);
        if let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(timing.date)) {
            let _ = headers.try_entry(header::DATE).map(|entry| entry.or_try_insert(date));
        }
        let date = fields::date(&headers, header::DATE).unwrap_or(timing.date);

        // An `Age` that cannot be read could be any age.
        let unknown = Duration::from_secs(fields::MOST_SECONDS);
        let stated = headers.contains_key(header::AGE).then(|| {
            fields::single(&headers, header::AGE).and_then(fields::seconds).unwrap_or(unknown)
        });
        let delay = Duration::from_nanos(timing.answered_at.since(timing.asked_at).0);
        let initial_age = between(date, timing.date).max(stated.unwrap_or_default() + delay);

        let expires = || {
            fields::date(&headers, header::EXPIRES)
                .map_or(Duration::ZERO, |expires| between(date, expires))
        };
        let explicit = directives
            .s_maxage
            .or(directives.max_age)
            .or_else(|| headers.contains_key(header::EXPIRES).then(expires));
        let is_pragma_no_cache =
            !headers.contains_key(header::CACHE_CONTROL) && headers.contains_key(header::PRAGMA);
        let heuristic = fields::date(&headers, header::LAST_MODIFIED)
            .filter(|_| config.uses_heuristics && (directives.public || allows_heuristics(status)))
            .map(|modified| (between(modified, date) / 10).min(LONGEST_HEURISTIC));
        let default = (status == StatusCode::OK).then(|| match config.default_ttl {
            ttl if ttl.is_zero() || is_pragma_no_cache => Duration::ZERO,
            // It counts from now, however long the service took.
            ttl => ttl.saturating_add(if stated.is_some() { delay } else { initial_age }),
        });
        let lifetime = explicit.or(heuristic).or(default);

        let is_explicit = explicit.is_some_and(|lifetime| {
            directives.public || !(lifetime.is_zero() || directives.no_cache)
        });
        let is_stream = fields::single(&headers, header::CONTENT_TYPE)
            .is_some_and(|kind| kind.to_ascii_lowercase().starts_with(b"text/event-stream"));
        let is_forbidden = ask.directives.no_store
            || directives.no_store
            || directives.private
            || (sets_cookie && !config.stores_set_cookie)
            || (directives.must_understand && status.canonical_reason().is_none());
        let is_whole = !matches!(status.as_u16(), ..200 | 206 | 304 | 412 | 416)
            && !is_stream
            && !ask.is_head();
        let is_storable = lifetime.is_some() && varied.is_some() && is_whole && !is_forbidden;

        let selector = Selector::new(&ask.request, varied.unwrap_or_default(), config);
        let lifetime = lifetime.filter(|_| !directives.no_cache).unwrap_or_default();
        let mut head = Self {
            status,
            headers,
            selector,
            timing,
            directives,
            initial_age,
            lifetime,
            is_explicit,
            is_storable,
        };
        head.is_storable &= head.is_open_to(ask)
            && (explicit.is_some() || !lifetime.is_zero() || head.has_validator());
        if head.is_storable {
            fields::detach(&mut head.headers);
        }
        head
    }

    /// This head with the fields of a `304` that validated it (3.2).
    pub(super) fn freshened(
        &self,
        ask: &Ask,
        news: &HeaderMap,
        timing: Timing,
        config: &Config,
    ) -> Self {
        let mut headers = self.headers.clone();
        let is_news = |name: &&header::HeaderName| !OF_THE_BODY.contains(&name.as_str());
        [header::AGE, header::DATE]
            .iter()
            .chain(news.keys().filter(is_news))
            .for_each(|name| drop(headers.remove(name)));
        let is_complete = news
            .iter()
            .filter(|(name, _)| is_news(name))
            .all(|(name, value)| headers.try_append(name, value.clone()).is_ok());
        let mut head = Self::new(ask, self.status, headers, timing, config);
        // A `304` with another tag is about another response (4.3.4).
        let tag = |headers| fields::single(headers, header::ETAG).map(fields::opaque_tag);
        head.is_storable &=
            is_complete && tag(news).zip(tag(&self.headers)).is_none_or(|(new, old)| new == old);
        head
    }

    /// Whether this may go to, or come from, a request with such cookies and credentials.
    fn is_open_to(&self, ask: &Ask) -> bool {
        (self.is_explicit || !ask.is_personal)
            && (!ask.has_authorization || self.directives.allow_authorization())
    }

    pub(super) fn is_for(&self, ask: &Ask) -> bool {
        self.is_open_to(ask) && self.selector.matches(&ask.request)
    }

    pub(super) fn has_validator(&self) -> bool {
        self.headers.contains_key(header::ETAG) || self.headers.contains_key(header::LAST_MODIFIED)
    }

    /// Whether each use needs a call to the service, so that waiting to share one gains nothing.
    pub(super) fn is_never_fresh(&self) -> bool {
        self.lifetime <= self.initial_age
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
    fn is_within(&self, window: Option<Duration>, now: Moment) -> bool {
        self.directives.allow_stale()
            && window.is_some_and(|window| self.age(now) < self.lifetime.saturating_add(window))
    }

    pub(super) fn reuse(&self, ask: &Ask, now: Moment) -> Reuse {
        let (age, wishes) = (self.age(now), &ask.directives);
        if ask.insists_on_the_service() || wishes.max_age.is_some_and(|most| age > most) {
            Reuse::Validate
        } else if age + wishes.min_fresh.unwrap_or_default() < self.lifetime {
            Reuse::Serve
        } else if wishes.min_fresh.is_some() {
            Reuse::Validate
        } else if self.is_within(wishes.max_stale, now) {
            Reuse::Serve
        } else if wishes.max_age.is_none()
            && self.is_within(self.directives.stale_while_revalidate, now)
        {
            Reuse::ServeAndValidate
        } else {
            Reuse::Validate
        }
    }

    /// Whether it may stand in for an error. `leeway` is allowed even if nobody asked for any.
    pub(super) fn covers_error(&self, ask: &Ask, leeway: Option<Duration>, now: Moment) -> bool {
        let ours =
            self.directives.stale_if_error.max(leeway).filter(|_| !ask.insists_on_the_service());
        self.is_within(ours.max(ask.directives.stale_if_error), now)
    }

    /// How much longer it is worth keeping.
    pub(super) fn worth_keeping_for(&self, now: Moment, config: &Config) -> Duration {
        let windows = [
            self.directives.stale_while_revalidate,
            self.directives.stale_if_error,
            Some(config.stale_if_unreachable),
        ];
        let stale = windows
            .into_iter()
            .flatten()
            .fold(KEPT_STALE[usize::from(self.has_validator())], Duration::max);
        let fresh = self.lifetime.saturating_sub(self.initial_age);
        fresh.saturating_add(stale).saturating_sub(self.age(now) - self.initial_age)
    }
}

/// RFC 9110, 15.1.
fn allows_heuristics(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}
