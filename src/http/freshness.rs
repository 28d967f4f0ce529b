//! How old a response is when it arrives, and how long it stays fresh (RFC 9111, 4.2).

use std::time::{Duration, SystemTime};

use http::StatusCode;
use http::header::{self, HeaderMap};

use super::config::Config;
use super::fields::{self, Directives};
use crate::sys::time::{Deadline, Moment};

const LONGEST_HEURISTIC: Duration = Duration::from_secs(24 * 3_600);
/// The last second that an HTTP date can name.
const LAST_DATE: u64 = 253_402_300_799;

/// When a call to the service began and ended.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub(super) asked_at: Moment,
    pub(super) answered_at: Moment,
    /// The second of those on the wall, in whole seconds as dates are.
    pub(super) date: SystemTime,
    /// When the response must be stale, if the layer's bus had no subscription and so may miss its purge.
    doubted_at: Deadline,
}

/// A call to the service that has begun.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    at: Moment,
    doubted_at: Deadline,
}

impl Asked {
    pub(super) fn now(config: &Config) -> Self {
        let at = config.time.now();
        #[cfg(feature = "bus")]
        if let Some(doubt) = config.fleet.as_ref().and_then(|fleet| fleet.doubt()) {
            return Self { at, doubted_at: at.plus(doubt) };
        }
        Self { at, doubted_at: Deadline::NEVER }
    }
}

impl Timing {
    /// How long the service took to send the head.
    pub(super) fn delay(self) -> Duration {
        Duration::from_nanos(self.answered_at.since(self.asked_at).0)
    }

    /// The longest that the response may be fresh for after its arrival.
    pub(super) fn longest_freshness(self) -> Duration {
        self.doubted_at.left_at(self.answered_at).unwrap_or(Duration::MAX)
    }

    pub(super) fn ending_now(asked: Asked, config: &Config) -> Self {
        let since_epoch =
            config.time.wall_time().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let date =
            SystemTime::UNIX_EPOCH + Duration::from_secs(since_epoch.as_secs().min(LAST_DATE));
        Self {
            asked_at: asked.at,
            answered_at: config.time.now(),
            date,
            doubted_at: asked.doubted_at,
        }
    }
}

pub(super) struct Freshness {
    pub(super) initial_age: Duration,
    /// The lifetime that the service gave.
    pub(super) explicit: Option<Duration>,
    /// The lifetime from heuristics or the layer's default.
    pub(super) implied: Option<Duration>,
}

impl Freshness {
    /// `is_targeted` says that the directives are from `CDN-Cache-Control`.
    pub(super) fn of(
        status: StatusCode,
        headers: &HeaderMap,
        directives: &Directives,
        is_targeted: bool,
        timing: Timing,
        config: &Config,
    ) -> Self {
        let date = fields::date(headers, header::DATE).unwrap_or(timing.date);
        // Only the first member counts, and one that is not a number is ignored (5.1).
        let stated_age = fields::list(headers, header::AGE).next().and_then(fields::seconds);
        let delay = timing.delay();
        let initial_age = between(date, timing.date).max(stated_age.unwrap_or_default() + delay);

        let has = |name| !is_targeted && headers.contains_key(name);
        let expires = || {
            fields::date(headers, header::EXPIRES)
                .map_or(Duration::ZERO, |expires| between(date, expires))
        };
        let explicit = directives
            .s_maxage
            .or(directives.max_age)
            .or_else(|| has(header::EXPIRES).then(expires));

        let heuristic = fields::date(headers, header::LAST_MODIFIED)
            .filter(|_| config.uses_heuristics && (directives.public || allows_heuristics(status)))
            .map(|modified| (between(modified, date) / 10).min(LONGEST_HEURISTIC));
        let is_pragma_no_cache = has(header::PRAGMA) && !has(header::CACHE_CONTROL);
        let default = (status == StatusCode::OK).then(|| match config.default_ttl {
            ttl if ttl.is_zero() || is_pragma_no_cache => Duration::ZERO,
            // It counts from now, however long the service took.
            ttl => ttl.saturating_add(if stated_age.is_some() { delay } else { initial_age }),
        });
        Self { initial_age, explicit, implied: heuristic.or(default) }
    }
}

fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    later.duration_since(earlier).unwrap_or_default()
}

/// RFC 9110, 15.1.
fn allows_heuristics(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}
