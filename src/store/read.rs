//! Finding an entry, and deciding whether it is still alive.
//!
//! A thread that sees an entry expired marks its slot as lapsed before it acts on that. The mark
//! proves that the entry was still current, and fails any write that took it for alive.

use std::time::Duration;

use super::budget::Repin;
use super::{Found, Sight, Store, View};
use crate::expiry::{Deadline, Span};
use crate::hash::KeyHash;
use crate::index::{Mark, Vacancy};
use crate::node::{EntryHandle, EntryRef, Life, NodeRef, Renewal};
use crate::stats::Event;
use crate::sync::Relaxed;

/// Whether a read counts: for eviction, the time to idle and the statistics.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Use,
    Peek,
}

/// A live entry and its value, or a miss.
pub(crate) type Reading<'p, K, V> = Option<(EntryRef<'p, K, V>, &'p V)>;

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

impl<K, V> Store<K, V> {
    /// Whether a read has no clock to look at and nothing to count.
    #[inline(always)]
    pub(crate) fn is_bare(&self) -> bool {
        self.counters.is_none() && !self.timed.load(Relaxed)
    }

    /// Finds the live entry whose key `is_key` accepts.
    #[inline(always)]
    pub(crate) fn read<'p>(
        &self,
        view: &'p View<'_, K, V>,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool + Copy,
    ) -> Reading<'p, K, V> {
        if self.is_bare()
            && let Some(reading) = Self::read_bare(view, hash, Access::Use, is_key)
        {
            return reading;
        }
        self.read_out_of_line(view, hash, is_key)
    }

    #[inline(never)]
    fn read_out_of_line<'p>(
        &self,
        view: &'p View<'_, K, V>,
        hash: KeyHash,
        is_key: impl Fn(&K) -> bool + Copy,
    ) -> Reading<'p, K, V> {
        self.read_first(view, hash, Access::Use, is_key)
            .unwrap_or_else(|| self.search(view, hash, Access::Use, is_key))
    }

    /// Settles a read if that takes no call. It counts nothing, and reads no clock.
    #[inline(always)]
    pub(crate) fn read_bare<'p>(
        view: &'p View<'_, K, V>,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Reading<'p, K, V>> {
        let node = match view.look(hash) {
            Sight::Likely(found) => view.try_entry(found.node())?,
            Sight::Absent => return Some(None),
            Sight::Unsure => return None,
        };
        let pair = node.pair_if_simple(|deadline| deadline == Deadline::NEVER)?;
        is_key(&pair.key).then_some(())?;
        if access == Access::Use {
            node.note_use();
        }
        Some(Some((node, &pair.value)))
    }

    /// Settles a read if the first node that it sees does.
    #[inline(always)]
    pub(crate) fn read_first<'p>(
        &self,
        view: &'p View<'_, K, V>,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Reading<'p, K, V>> {
        let node = match view.look(hash) {
            Sight::Likely(found) => view.try_entry(found.node())?,
            Sight::Absent => return Some(self.miss(access)),
            Sight::Unsure => return None,
        };
        let value = match node.pair_if_simple(|deadline| self.time.is_before(deadline)) {
            Some(pair) => is_key(&pair.key).then_some(&pair.value)?,
            None => (is_key(node.key()) && self.is_alive(*node, access)).then(|| node.value())?,
        };
        Some(self.hit(node, value, access))
    }

    /// Settles any read.
    #[inline(never)]
    pub(crate) fn search<'p>(
        &self,
        view: &'p View<'_, K, V>,
        hash: KeyHash,
        access: Access,
        is_key: impl Fn(&K) -> bool + Copy,
    ) -> Reading<'p, K, V> {
        let mut found = view.find(hash, |node| is_key(view.entry(node).key()));
        if found.is_some_and(|found| {
            found.node().life().is_some() && !self.is_alive(found.node(), access)
        }) {
            found = self.locate(view, hash, is_key).live();
            // It has been found alive, and this counts the use.
            found.map(|found| self.is_alive(found.node(), access));
        }
        let entry = found.map(|found| view.entry(found.node()));
        entry.map_or_else(|| self.miss(access), |entry| self.hit(entry, entry.value(), access))
    }

    #[inline(always)]
    fn hit<'p>(&self, node: EntryRef<'p, K, V>, value: &'p V, access: Access) -> Reading<'p, K, V> {
        if access == Access::Use {
            node.note_use();
            self.count(Event::Hit);
        }
        Some((node, value))
    }

    #[inline(always)]
    fn miss<'p>(&self, access: Access) -> Reading<'p, K, V> {
        if access == Access::Use {
            self.count(Event::Miss);
        }
        None
    }

    /// Whether no deadline has passed. If so, a use puts off the idle deadline, and counts towards
    /// a refresh.
    #[inline(never)]
    pub(super) fn is_alive(&self, node: NodeRef<'_, K, V>, access: Access) -> bool {
        let Some(life) = node.life() else { return true };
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
            self.queue_refresh(node.hash());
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
            match view.seek(hash, |node| is_key(view.entry(node).key())) {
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

    /// Keeps an entry readable after the guard that it was found under has ended.
    #[inline]
    pub(crate) fn handle(&self, entry: EntryRef<'_, K, V>) -> EntryHandle<'_, K, V> {
        EntryHandle::try_new(entry, self.index.domain()).unwrap_or_else(|| self.share_handle(entry))
    }

    #[cold]
    fn share_handle(&self, entry: EntryRef<'_, K, V>) -> EntryHandle<'_, K, V> {
        self.shards.claim().shared_handles.handle(entry, self.index.domain())
    }

    /// How long the entry has left, if it expires at all.
    pub(crate) fn time_left(&self, node: NodeRef<'_, K, V>) -> Option<Duration> {
        let deadline = node.life()?.deadline();
        if deadline == Deadline::NEVER { None } else { deadline.left_at(self.time.now()) }
    }
}
