//! Passing on a request that the cache never answers, and invalidating what an unsafe one changes.

use std::sync::Arc;

use http::header::{CONTENT_LOCATION, HeaderMap, LOCATION};
use http::request::Parts;
use http::{Method, Response};

use super::body::CacheBody;
use super::inner::Inner;
use super::resource::Site;
use super::respond::CacheStatus;
use super::spelling::Target;
use super::state::State;
use super::stats::Event;
use super::storage::{Purge, Sites};
use super::{fields, location};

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
        let sites = Sites::changed_through(Site::of(&target));
        Invalidation { state, sites, target, is_needed: true }
    });
    let mut response = inner.call(request).await?.map(CacheBody::passing);
    if let Some(invalidation) = invalidation {
        invalidation.finish(&response);
    }
    CacheStatus::forwarded(reason).add_to(&mut response);
    Ok(response)
}

/// Invalidates a target when dropped, since a call that failed or was cancelled may have changed it.
struct Invalidation {
    state: Arc<State>,
    sites: Vec<Sites>,
    target: Parts,
    is_needed: bool,
}

impl Invalidation {
    /// Invalidates the groups that the response names (RFC 9875, 3), and unless it is an error, the target and the
    /// locations too (RFC 9111, 4.4).
    fn finish(mut self, response: &Response<CacheBody>) {
        self.purge_groups(response.headers());
        self.is_needed = response.status().is_success() || response.status().is_redirection();
        if !self.is_needed {
            return;
        }
        for name in [LOCATION, CONTENT_LOCATION] {
            if let Some(reference) = fields::single(response.headers(), name)
                && let Some(other) = location::resolve(&self.target, reference)
            {
                self.state.family.purge_target(&self.sites, &other);
            }
        }
    }

    fn purge_groups(&self, response: &HeaderMap) {
        // The user's keys may be shared between hosts.
        let sites =
            if self.state.family.has_key_function() { &[Sites::All][..] } else { &self.sites };
        let groups = fields::invalidated_groups(response);
        for sites in sites {
            if let Some(groups) = &groups {
                for name in groups {
                    self.state.family.purge(&Purge::Group(sites.clone(), name.clone()));
                }
            } else {
                self.state.family.purge(&Purge::Prefix(sites.clone(), Target::new("")));
            }
        }
    }
}

impl Drop for Invalidation {
    fn drop(&mut self) {
        if self.is_needed {
            self.state.family.purge_target(&self.sites, &self.target);
        }
    }
}
