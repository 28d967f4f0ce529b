//! Passing on a request that the cache never answers, and invalidating what an unsafe one changes.

use std::sync::Arc;

use http::header::{CONTENT_LOCATION, LOCATION};
use http::request::Parts;
use http::{Method, Response};

use super::body::CacheBody;
use super::inner::Inner;
use super::respond::CacheStatus;
use super::state::State;
use super::stats::Event;
use super::storage::Purge;
use super::{fields, key};

pub(super) async fn bypass<E: 'static>(
    state: Arc<State>,
    request: Parts,
    mut inner: Inner<E>,
) -> Result<Response<CacheBody>, E> {
    state.counters.count(Event::Bypassed);
    let reason =
        if matches!(request.method, Method::GET | Method::HEAD) { "bypass" } else { "method" };
    let invalidation = (!request.method.is_safe()).then(|| {
        let mut target = request.clone();
        target.method = Method::GET;
        Invalidation { state, target, is_needed: true }
    });
    let mut response = inner.call(request).await?.map(CacheBody::passing);
    if let Some(invalidation) = invalidation {
        invalidation.finish(&response);
    }
    CacheStatus::forwarded(reason).add_to(response.headers_mut());
    Ok(response)
}

/// Invalidates a target when dropped, since a call that failed or was cancelled may have changed it.
struct Invalidation {
    state: Arc<State>,
    target: Parts,
    is_needed: bool,
}

impl Invalidation {
    /// Invalidates the groups that the response names (RFC 9875, 3), and unless it is an error, the target and the
    /// locations too (RFC 9111, 4.4).
    fn finish(mut self, response: &Response<CacheBody>) {
        // The user's keys may be shared between hosts.
        let host = || self.state.config.key.is_none().then(|| key::host(&self.target));
        match fields::invalidated_groups(response.headers()) {
            Some(groups) => groups
                .into_iter()
                .for_each(|name| _ = self.state.purge(&Purge::Group(host(), name))),
            None => _ = self.state.purge(&Purge::Prefix(host(), "".into())),
        }
        self.is_needed = response.status().is_success() || response.status().is_redirection();
        let locations =
            [LOCATION, CONTENT_LOCATION].map(|name| fields::single(response.headers(), name));
        for location in locations.into_iter().flatten().filter(|_| self.is_needed) {
            key::resolve(&self.target, location).inspect(|other| self.purge(other));
        }
    }

    fn purge(&self, request: &Parts) {
        self.state.purge(&Purge::Key(key::of(request, &self.state.config)));
    }
}

impl Drop for Invalidation {
    fn drop(&mut self) {
        if self.is_needed {
            self.purge(&self.target);
        }
    }
}
