//! Working out a value's weight and deadlines, from the cache's rules and the caller's options.

use std::time::Duration;

use super::Store;
use crate::expiry::{Deadline, Moment, Span};
use crate::node::{RefreshTerms, Terms};
use crate::options::Options;
use crate::sync::Relaxed;

pub(crate) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;
pub(crate) type Expiry<K, V> = Box<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;

/// The terms of a write, and the time at which they were set.
#[derive(Clone, Copy)]
pub(crate) struct Offer {
    pub(super) terms: Terms,
    pub(super) now: Moment,
}

impl Offer {
    pub(super) const PLAIN: Self = Self { terms: Terms::PLAIN, now: Moment::START };
    /// For a value whose deadline could not be worked out.
    pub(crate) const EXPIRED: Self =
        Self { terms: Terms { lives_until: Deadline::PASSED, ..Terms::PLAIN }, ..Self::PLAIN };
}

impl<K, V> Store<K, V> {
    /// Whether a value with no options gets [`Offer::PLAIN`].
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.weigher.is_none() && !self.timed.load(Relaxed)
    }

    /// The terms for a value that is stored now. This runs user code.
    #[inline(always)]
    pub(crate) fn offer(&self, key: &K, value: &V, options: Options) -> Offer {
        let weight =
            options.weight.or_else(|| self.weigher.as_ref().map(|weigh| weigh(key, value)));
        let mut terms =
            Terms { weight: weight.unwrap_or(1).max(1), pinned: options.pinned, ..Terms::PLAIN };
        if options.ttl.is_none() && !self.timed.load(Relaxed) {
            return Offer { terms, now: Moment::START };
        }
        let ttl = options.ttl.or_else(|| self.expiry.as_ref()?(key, value));
        let now = self.now_for_deadline();
        terms.lives_until =
            now.plus(ttl.map_or_else(|| self.time_to_live(), |ttl| Span::new(Some(ttl))));
        terms.idles_until = now.plus(self.time_to_idle);
        terms.refresh = self.refresh.as_ref().map(|crew| RefreshTerms {
            due: now.plus(crew.after),
            min_hits: crew.min_hits,
            own_ttl: options.ttl.map(|ttl| Span::new(Some(ttl))),
        });
        Offer { terms, now }
    }
}
