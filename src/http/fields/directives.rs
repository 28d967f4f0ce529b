//! `Cache-Control`, of requests and of responses (RFC 9111, 5.2; RFC 5861), and `CDN-Cache-Control` (RFC 9213).
//!
//! Whatever is malformed or repeated is read in the way that allows the least reuse.

use std::time::Duration;

use http::header::{CACHE_CONTROL, HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry};

use super::structured::{self, Unreadable};
use super::syntax;

pub(in crate::http) const CDN_CACHE_CONTROL: HeaderName =
    HeaderName::from_static("cdn-cache-control");

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::http) struct Directives {
    /// With or without a list of fields, as for `private`.
    pub(in crate::http) no_cache: bool,
    pub(in crate::http) no_store: bool,
    pub(in crate::http) private: bool,
    /// Whether something malformed may have been meant as `private` or `no-store`.
    pub(in crate::http) is_doubtful: bool,
    pub(in crate::http) public: bool,
    pub(in crate::http) must_revalidate: bool,
    pub(in crate::http) proxy_revalidate: bool,
    pub(in crate::http) must_understand: bool,
    pub(in crate::http) only_if_cached: bool,
    pub(in crate::http) max_age: Option<Duration>,
    pub(in crate::http) s_maxage: Option<Duration>,
    pub(in crate::http) max_stale: Option<Duration>,
    pub(in crate::http) min_fresh: Option<Duration>,
    pub(in crate::http) stale_while_revalidate: Option<Duration>,
    pub(in crate::http) stale_if_error: Option<Duration>,
}

impl Directives {
    pub(in crate::http) fn of(headers: &HeaderMap) -> Self {
        let mut all = Self::default();
        for directive in syntax::list(headers, CACHE_CONTROL) {
            all.add(directive);
            // A quote that is never closed may have swallowed a `private`.
            all.is_doubtful |= syntax::ends_in_quotes(directive);
        }
        all
    }

    /// Those of `CDN-Cache-Control`, unless it is absent, empty or malformed. They replace `Cache-Control`
    /// and `Expires`.
    pub(in crate::http) fn targeted(response: &HeaderMap) -> Option<Self> {
        let dictionary = match structured::parse::<Dictionary>(response, CDN_CACHE_CONTROL) {
            Ok(dictionary) => Some(dictionary).filter(|dictionary| !dictionary.is_empty())?,
            Err(Unreadable::Malformed) => return None,
            Err(Unreadable::TooLong) => return Some(Self { is_doubtful: true, ..Self::default() }),
        };
        let mut all = Self::default();
        for (name, member) in &dictionary {
            let value =
                if let ListEntry::Item(item) = member { Some(&item.bare_item) } else { None };
            match value {
                Some(BareItem::Boolean(false)) => {}
                Some(BareItem::Boolean(true)) => all.add(name.as_str().as_bytes()),
                Some(BareItem::Integer(number)) => all.add(format!("{name}={number}").as_bytes()),
                _ => all.add(format!("{name}=").as_bytes()),
            }
        }
        Some(all)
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
        let seconds = argument.and_then(syntax::seconds).unwrap_or_default();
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
            self.is_doubtful |= words.any(|word| {
                word.eq_ignore_ascii_case(b"private") || word.eq_ignore_ascii_case(b"no-store")
            });
        }
    }

    /// Whether a response with these may be stored by a shared cache. `must-understand` overrides `no-store` for a
    /// status that the cache knows, and forbids any other (5.2.2.3).
    pub(in crate::http) fn allow_storing(&self, status: http::StatusCode) -> bool {
        let is_allowed =
            if self.must_understand { status.canonical_reason().is_some() } else { !self.no_store };
        is_allowed && !self.private && !self.is_doubtful
    }

    /// Whether a response with these may be given out once it is stale (4.2.4).
    pub(in crate::http) fn allow_stale(&self) -> bool {
        !(self.no_cache || self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some())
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
        assert!(parse(&[r#"x="a\b, private"#]).is_doubtful && !parse(&[r#"x="a\"b""#]).is_doubtful);
        assert!(
            parse(&["x=\"open, private"]).is_doubtful && parse(&["public; private"]).is_doubtful
        );
    }
}
