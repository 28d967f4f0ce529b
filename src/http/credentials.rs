//! Which parts of a request say who sent it, and what a response must say to be shared in spite of them.

use http::header::{self, HeaderName};
use http::uri::Uri;

use super::config::{Config, SharingRule};
use super::fields::Directives;

/// The credentials of one request. The two usual fields are flags, so that a hit with them allocates nothing.
#[derive(Default)]
pub(super) struct Credentials {
    rule: SharingRule,
    /// Whether the URI has a user name, which no `Vary` can name.
    has_userinfo: bool,
    has_authorization: bool,
    has_cookie: bool,
    other_fields: Vec<HeaderName>,
}

impl Credentials {
    /// Starts with those in the URI. Those in fields must then be [added](Self::add).
    pub(super) fn new(uri: &Uri, config: &Config) -> Self {
        Self {
            rule: config.sharing_rule,
            has_userinfo: uri.authority().is_some_and(|authority| authority.as_str().contains('@')),
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn add(&mut self, name: &HeaderName) {
        if name == header::COOKIE {
            self.has_cookie = true;
        } else if name == header::AUTHORIZATION {
            self.has_authorization = true;
        } else {
            self.other_fields.push(name.clone());
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        !(self.has_userinfo || self.has_authorization || self.has_cookie)
            && self.other_fields.is_empty()
    }

    /// Whether a response with these directives may go to, or come from, this request. `is_varied` says whether the
    /// response's `Vary` names a field.
    pub(super) fn allow_sharing(
        &self,
        response: &Directives,
        is_varied: impl Fn(&HeaderName) -> bool,
    ) -> bool {
        if response.public || response.s_maxage.is_some() {
            return true;
        }
        match self.rule {
            SharingRule::Declared => {
                !self.has_userinfo
                    && (!self.has_authorization || is_varied(&header::AUTHORIZATION))
                    && (!self.has_cookie || is_varied(&header::COOKIE))
                    && self.other_fields.iter().all(is_varied)
            }
            SharingRule::Rfc9111 => {
                response.must_revalidate || !(self.has_userinfo || self.has_authorization)
            }
        }
    }
}

/// Whether a field's name has a word that suggests a secret or an identity. Every vendor has names of its own, so a
/// list of whole names would miss most of them. A field that is wrongly taken for a credential only costs hits.
pub(super) fn is_usual(name: &str) -> bool {
    const MISLEADING: [&str; 2] = ["idempotency-key", "user-agent"];
    /// These also count at the end of a longer word, as in `apikey` and `jsessionid`.
    const ENDINGS: [&str; 13] = [
        "auth",
        "authorization",
        "cookie",
        "credential",
        "credentials",
        "jwt",
        "key",
        "password",
        "secret",
        "session",
        "sessionid",
        "signature",
        "token",
    ];
    const WORDS: [&str; 19] = [
        "account",
        "assertion",
        "authenticated",
        "authentication",
        "bearer",
        "cert",
        "certificate",
        "consumer",
        "dpop",
        "email",
        "identity",
        "oidc",
        "principal",
        "sid",
        "tenant",
        "user",
        "userid",
        "userinfo",
        "username",
    ];
    if MISLEADING.iter().any(|ending| name.ends_with(ending)) {
        return false;
    }
    name.as_bytes().split(|byte| !byte.is_ascii_alphabetic()).any(|word| {
        WORDS.iter().any(|known| word == known.as_bytes())
            || ENDINGS.iter().any(|ending| word.ends_with(ending.as_bytes()))
    })
}
