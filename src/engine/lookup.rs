//! What a search for a key counts as: for the entry, for the statistics, and for the eviction policy.
//!
//! A *lookup* is a search whose caller gets a different result if the key is cached. The policy learns from them all,
//! whichever method makes them. So every search must say what it is, a read with an [`Access`] and any other with a
//! [`Purpose`], and every lookup ends in this file.

use super::RawEngine;
use super::index::View;
use super::policy::{Lookups, is_sampled};
use super::reclaim::{CallOutcome, Scope};
use super::stats::Counter;
use crate::options::Temperature;
use crate::sys::hash::KeyHash;

/// What a read counts as.
///
/// | | It is a use of the entry | It is in the statistics | Its miss may move the policy's target |
/// |---|---|---|---|
/// | `Use` | yes | yes | yes |
/// | `Cold` | no | yes | no |
/// | `Peek` | no | no | yes |
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Use,
    Cold,
    Peek,
}

impl From<Temperature> for Access {
    #[inline(always)]
    fn from(temperature: Temperature) -> Self {
        if temperature == Temperature::Cold { Self::Cold } else { Self::Use }
    }
}

/// Why a call that may change a key searches for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Its caller wants to know what the key holds. That counts as a [peek](Access::Peek).
    Lookup,
    /// The key's source has changed. The caller is told whether the key was cached, but seldom cares.
    Invalidation,
    /// The policy is to learn nothing: the call only needs the key's place, is cold, or has had its lookup counted.
    Place,
}

impl Purpose {
    #[inline]
    pub(super) fn of_lookup(temperature: Temperature) -> Self {
        if temperature == Temperature::Cold { Self::Place } else { Self::Lookup }
    }
}

impl RawEngine {
    #[inline]
    pub(super) fn count_lookup(
        &self,
        view: &View<'_>,
        hash: KeyHash,
        is_hit: bool,
        access: Access,
    ) {
        if access == Access::Peek {
            count_outside_statistics(view, is_hit);
        } else {
            self.count(view, if is_hit { Counter::Hits } else { Counter::Misses }, 1);
        }
        if self.is_instructive(hash, is_hit, access) {
            self.learn_from_miss(hash, view);
        }
    }

    /// Tells the policy what a search for a key's place has found.
    #[inline(always)]
    pub(super) fn count_search(
        &self,
        view: &View<'_>,
        hash: KeyHash,
        is_hit: bool,
        purpose: Purpose,
    ) {
        if purpose != Purpose::Place {
            self.count_lookup_or_invalidation(view, hash, is_hit, purpose);
        }
    }

    #[inline(never)]
    fn count_lookup_or_invalidation(
        &self,
        view: &View<'_>,
        hash: KeyHash,
        is_hit: bool,
        purpose: Purpose,
    ) {
        if purpose == Purpose::Lookup {
            self.count_lookup(view, hash, is_hit, Access::Peek);
        } else if !is_hit && is_sampled(hash) {
            self.adaptive.note_invalidation(hash, view.guard());
        }
    }

    /// As [`RawEngine::count_lookup`], and releases the guard of a call that read one key. Releasing a guard increments a
    /// counter anyway, so the hit or miss is counted at no further cost.
    #[inline(always)]
    pub(super) fn end_read(&self, view: View<'_>, hash: KeyHash, is_hit: bool, access: Access) {
        if access == Access::Peek {
            count_outside_statistics(&view, is_hit);
            drop(view);
        } else {
            view.end(if is_hit { CallOutcome::Hit } else { CallOutcome::Miss });
            self.note_change();
        }
        if self.is_instructive(hash, is_hit, access) {
            self.note_miss(hash);
        }
    }

    /// This takes a guard of its own, so that the caller's guard can stay in registers.
    #[cold]
    #[inline(never)]
    fn note_miss(&self, hash: KeyHash) {
        self.learn_from_miss(hash, &self.view(Scope::Metadata));
    }

    /// Whether the key is to be looked for among those that have been evicted.
    #[inline(always)]
    fn is_instructive(&self, hash: KeyHash, is_hit: bool, access: Access) -> bool {
        !is_hit && hash.0 & self.unsampled_bits == 0 && access != Access::Cold
    }

    fn learn_from_miss(&self, hash: KeyHash, view: &View<'_>) {
        if is_sampled(hash) {
            self.adaptive.note_miss(hash, view.guard());
        }
        if let Some(observer) = &self.observer {
            observer.missed(hash);
        }
    }

    /// Counts a lookup that has found no entry in a map's own table.
    #[inline(never)]
    pub(crate) fn count_map_miss(&self, hash: KeyHash) {
        self.count_lookup(&self.view(Scope::Metadata), hash, false, Access::Peek);
    }

    /// All the lookups so far. This reads a few cache lines of each guard slot.
    pub(crate) fn lookups(&self) -> Lookups {
        Lookups {
            hits: self.sum(Counter::Hits).wrapping_add(self.sum(Counter::OtherHits)),
            misses: self.sum(Counter::Misses).wrapping_add(self.sum(Counter::OtherMisses)),
        }
    }
}

#[inline(always)]
fn count_outside_statistics(view: &View<'_>, is_hit: bool) {
    let counter = if is_hit { Counter::OtherHits } else { Counter::OtherMisses };
    view.guard().count(counter as usize, 1);
}
