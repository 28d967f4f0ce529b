//! What a request is for, in the terms that a purge uses.

use http::header::{HOST, HeaderValue};
use http::request::Parts;

use super::forwarding;
use super::spelling::{Host, Target};

/// The most hosts that one request's proxies may name.
const MAX_FORWARDED_HOSTS: usize = 16;

/// Every name of a request's site. The layer does not know which is the true one, so a purge may use any of them.
pub(super) struct Site {
    /// The host in the URI, or else in `Host`. It is empty if the request has neither.
    pub(super) host: Host,
    /// The other hosts that the request's proxies name.
    pub(super) forwarded: Vec<Host>,
    /// Whether `forwarded` had room for them all.
    pub(super) is_complete: bool,
}

impl Site {
    pub(super) fn of(request: &Parts) -> Self {
        let authority = request.uri.authority().map(|authority| authority.as_str().as_bytes());
        let host = authority.or_else(|| request.headers.get(HOST).map(HeaderValue::as_bytes));
        let mut site = Self {
            host: Host::new(host.unwrap_or_default()),
            forwarded: Vec::new(),
            is_complete: true,
        };
        for host in forwarding::hosts(&request.headers) {
            let host = Host::new(host);
            if host.as_bytes().is_empty() || site.is_named(&host) {
                continue;
            }
            if site.forwarded.len() == MAX_FORWARDED_HOSTS {
                site.is_complete = false;
                break;
            }
            site.forwarded.push(host);
        }
        site
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &Host> {
        std::iter::once(&self.host).chain(&self.forwarded)
    }

    pub(super) fn is_named(&self, host: &Host) -> bool {
        self.names().any(|name| name == host)
    }
}

/// What a response was asked for by, whatever its key.
pub(super) struct Resource {
    pub(super) site: Site,
    pub(super) target: Target,
}

impl Resource {
    pub(super) fn of(request: &Parts) -> Self {
        Self { site: Site::of(request), target: Target::of(&request.uri) }
    }

    /// Roughly the memory that it takes, beyond its own size.
    pub(super) fn weight(&self) -> u64 {
        let hosts = self.site.names().map(|host| size_of::<Host>() + host.as_bytes().len());
        (hosts.sum::<usize>() + self.target.spelled.len() + self.target.normal.len()) as u64
    }
}
