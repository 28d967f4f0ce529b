//! `Cache-Control`, of requests and of responses (RFC 9111, 5.2; RFC 5861).
//!
//! Whatever is malformed or repeated is read in the way that allows the least reuse.

use std::time::Duration;

use http::header::{CACHE_CONTROL, HeaderMap};

use super::fields;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Directives {
    /// With or without a list of fields, as for `private`.
    pub(super) no_cache: bool,
    pub(super) no_store: bool,
    pub(super) private: bool,
    pub(super) public: bool,
    pub(super) must_revalidate: bool,
    pub(super) proxy_revalidate: bool,
    pub(super) must_understand: bool,
    pub(super) only_if_cached: bool,
    pub(super) max_age: Option<Duration>,
    pub(super) s_maxage: Option<Duration>,
    pub(super) max_stale: Option<Duration>,
    pub(super) min_fresh: Option<Duration>,
    pub(super) stale_while_revalidate: Option<Duration>,
    pub(super) stale_if_error: Option<Duration>,
}

impl Directives {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let mut all = Self::default();
        for directive in fields::list(headers, CACHE_CONTROL) {
            all.add(directive);
            // A quote that is never closed may have swallowed a `private`.
            all.no_store |= fields::ends_in_quotes(directive);
        }
        all
    }

    fn add(&mut self, directive: &[u8]) {
        let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        let (name, rest) = directive.split_at(directive.iter().take_while(is_in_name).count());
        let argument = rest.strip_prefix(b"=").map(|argument| {
            argument
                .strip_prefix(b"\"")
                .and_then(|quoted| quoted.strip_suffix(b"\""))
                .unwrap_or(argument)
        });
        let seconds = argument.and_then(fields::seconds).unwrap_or_default();
        let at_most = |limit: &mut Option<Duration>, seconds: Duration| {
            *limit = Some(seconds.min(limit.unwrap_or(seconds)))
        };
        match &name.to_ascii_lowercase()[..] {
            b"no-cache" => self.no_cache = true,
            b"no-store" => self.no_store = true,
            b"private" => self.private = true,
            b"public" => self.public |= rest.is_empty(),
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            b"max-age" => at_most(&mut self.max_age, seconds),
            b"s-maxage" => at_most(&mut self.s_maxage, seconds),
            b"max-stale" => {
                at_most(&mut self.max_stale, if rest.is_empty() { Duration::MAX } else { seconds })
            }
            b"min-fresh" => self.min_fresh = self.min_fresh.max(Some(seconds)),
            b"stale-while-revalidate" => at_most(&mut self.stale_while_revalidate, seconds),
            b"stale-if-error" => at_most(&mut self.stale_if_error, seconds),
            _ => {}
        }
        // Some services write semicolons or spaces between directives.
        if !rest.contains(&b'"') {
            let mut words = rest.split(|byte| b"; \t".contains(byte));
            self.no_store |= words.any(|word| {
                word.eq_ignore_ascii_case(b"private") || word.eq_ignore_ascii_case(b"no-store")
            });
        }
    }

    /// Whether a response with these may be given out once it is stale (4.2.4).
    pub(super) fn allow_stale(&self) -> bool {
        !(self.no_cache || self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some())
    }

    /// Whether a response with these may be shared although a request has `Authorization` (3.5).
    pub(super) fn allow_authorization(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(lines: &[&str]) -> Directives {
        Directives::of(&lines.iter().map(|line| (CACHE_CONTROL, line.parse().unwrap())).collect())
    }

    #[test]
    fn doubt_is_resolved_against_reuse() {
        let max_age = |lines: &[&str]| parse(lines).max_age.map(|age| age.as_secs());
        assert_eq!(max_age(&["MAX-AGE=\"60\""]), Some(60));
        assert_eq!(max_age(&["max-age=60", "max-age=5"]), Some(5));
        assert_eq!(max_age(&["x=\"max-age=60\""]), None);
        for malformed in ["max-age", "max-age=-1", "max-age =60", "max-age='60'", "max-age=6.0"] {
            assert_eq!(max_age(&[malformed]), Some(0), "{malformed}");
        }
        assert!(parse(&["max-age=60", "Private=\"a, b\""]).private);
        assert!(parse(&[r#"x="a\b, private"#]).no_store && !parse(&[r#"x="a\"b""#]).no_store);
        assert!(parse(&["x=\"open, private"]).no_store && parse(&["public; private"]).no_store);
    }
}
