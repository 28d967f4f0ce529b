//! Finding an entry, and deciding whether it is still alive.
//!
//! A thread that sees an entry expired marks its slot as lapsed before it acts on that. The mark
//! proves that the entry was still current, and fails any write that took it for alive.

use std::time::Duration;

use super::budget::Repin;
use super::{Found, Store, View};
use crate::expiry::{Deadline, Span};
use crate::hash::KeyHash;
use crate::index::{Mark, Probe, Vacancy};
use crate::node::{Life, NodeRef, Renewal};
use crate::policy::MAX_USES;
use crate::stats::Event;

/// Whether a read counts: for eviction, the time to idle and the statistics.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Use,
    Peek,
}

/// What a key's place in the index held.
pub(super) enum Spot<'p, K, V> {
    Live(Found<'p, K, V>),
    /// An entry that has expired, or the placeholder of a load.
    Lapsed(Found<'p, K, V>),
    Vacant(Vacancy<'p>),
}

impl<'p, K, V> Spot<'p, K, V> {
    #[inline(always)]
    pub(super) fn live(&self) -> Option<Found<'p, K, V>> {
        if let Self::Live(found) = self { Some(*found) } else { None }
    }

    #[inline(always)]
    pub(super) fn occupant(&self) -> Option<Found<'p, K, V>> {
        if let Self::Live(found) | Self::Lapsed(found) = self { Some(*found) } else { None }
    }
}

/// Raises a node's use count. That of a hot one is at its greatest, and is not written.
#[inline(always)]
pub(super) fn note_use<K, V>(node: NodeRef<'_, K, V>) {
    if let uses @ ..MAX_USES = node.uses() {
        node.set_uses(uses + 1);
    }
}

impl<K, V> Store<K, V> {
    /// Finds the live entry whose key `is_key` accepts.
    #[inline(always)]
    pub(crate) fn read<'p>(
        &self,
        view: &'p View<'_, K, V>,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool + Copy,
    ) -> Option<NodeRef<'p, K, V>> {
        let node = match view.probe(hash, |node| is_key(node.key())) {
            Probe::Vacant(_) => None,
            Probe::Found(found)
                if found.node().life().is_none_or(|life| self.lives_on(life, hash, access)) =>
            {
                Some(found.node())
            }
            _ => self.read_slowly(view, hash, access, is_key),
        };
        if access == Access::Use {
            node.inspect(|node| note_use(*node));
            self.count(if node.is_some() { Event::Hit } else { Event::Miss });
        }
        node
    }

    #[cold]
    #[inline(never)]
    fn read_slowly<'p>(
        &self,
        view: &'p View<'_, K, V>,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<NodeRef<'p, K, V>> {
        let node = self.locate(view, hash, is_key).live()?.node();
        if let Some(life) = node.life() {
            self.lives_on(life, hash, access);
        }
        Some(node)
    }

    /// Whether no deadline has passed. If so, a use puts off the idle deadline, and counts towards
    /// a refresh.
    #[inline(never)]
    pub(super) fn lives_on(&self, life: Life<'_>, hash: KeyHash, access: Access) -> bool {
        let deadline = life.deadline();
        if deadline == Deadline::PASSED {
            return false;
        } else if deadline != Deadline::NEVER {
            let now = self.time.now_against(deadline);
            if deadline.has_passed(now) {
                return false;
            } else if access == Access::Use && self.time_to_idle != Span::FOREVER {
                life.touch(now.plus(self.time_to_idle));
            }
        }
        if access == Access::Use && life.renewal.is_some_and(Renewal::count_read) {
            self.queue_refresh(hash);
        }
        true
    }

    #[inline(always)]
    pub(super) fn locate<'p>(
        &self,
        view: &'p View<'_, K, V>,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool,
    ) -> Spot<'p, K, V> {
        loop {
            match view.seek(hash, |node| is_key(node.key())) {
                Err(vacancy) => return Spot::Vacant(vacancy),
                Ok(found) if !self.has_expired(found.node()) => return Spot::Live(found),
                Ok(found) if found.mark() == Mark::Lapsed => return Spot::Lapsed(found),
                Ok(found) => self.lapse(view, found),
            }
        }
    }

    /// Whether a deadline has passed. If so, that is final.
    #[inline(always)]
    pub(super) fn has_expired(&self, node: NodeRef<'_, K, V>) -> bool {
        node.life().is_some_and(|life| self.has_ended(life))
    }

    #[inline(never)]
    fn has_ended(&self, life: Life<'_>) -> bool {
        let deadline = life.deadline();
        deadline == Deadline::PASSED
            || (deadline != Deadline::NEVER && life.ends_by(self.time.now_against(deadline)))
    }

    /// Marks an expired entry as lapsed, unless it has changed since it was found.
    #[cold]
    pub(super) fn lapse(&self, view: &View<'_, K, V>, found: Found<'_, K, V>) {
        let change = Repin::ending(found.mark(), found.node().weight());
        self.budget.repin(change, || view.set_mark(found, Mark::Lapsed));
    }

    /// How long the entry has left, if it expires at all.
    pub(crate) fn time_left(&self, node: NodeRef<'_, K, V>) -> Option<Duration> {
        let deadline = node.life()?.deadline();
        if deadline == Deadline::NEVER { None } else { deadline.left_at(self.time.now()) }
    }
}
