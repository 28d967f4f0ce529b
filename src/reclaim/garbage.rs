//! The nodes that one shard has retired, on their way to being dropped and then reused.
//!
//! ```text
//! unscanned --scan--> droppable --the caller drops the value--> empty --scan, grace period--> reusable
//!          \--> protected by a reader --/                  \--> referenced --/
//! ```
//!
//! A reader can hold only the nodes that were retired after the last scan which did not see it.

use std::mem::{self, ManuallyDrop};
use std::ops::Deref;

use super::domain::Domain;
use super::slot::Announcement;
use crate::hash::KeyHash;
use crate::sync::Relaxed;

/// An owned node, whose key and value can be dropped ahead of its memory.
pub(crate) trait Reclaim: Sized {
    /// Owns the node's memory, and frees it when it is dropped.
    type Empty;

    fn hash(&self) -> KeyHash;

    fn weight(&self) -> u64;

    /// Drops the key and value, or leaves that to the last `Ref` to them.
    ///
    /// # Safety
    ///
    /// No guard reads them again.
    unsafe fn drop_contents(self) -> Self::Empty;

    /// Leaves the key and value as they are, and never drops them.
    fn forget_contents(self) -> Self::Empty;

    /// Whether the key and value were left to a `Ref` that has not dropped them yet.
    fn is_referenced(node: &Self::Empty) -> bool;
}

/// A node that only its holder can free, but that readers may still be using.
///
/// It may be read without a guard. Dropping it leaks the node: give it to a [`Garbage`].
#[must_use]
pub(crate) struct Unlinked<N>(ManuallyDrop<N>);

impl<N> Unlinked<N> {
    /// Takes a node that new readers can no longer reach.
    pub(crate) fn new(node: N) -> Self {
        Self(ManuallyDrop::new(node))
    }

    fn into_inner(self) -> N {
        ManuallyDrop::into_inner(self.0)
    }
}

impl<N> Deref for Unlinked<N> {
    type Target = N;

    fn deref(&self) -> &N {
        &self.0
    }
}

/// Nodes whose keys and values no guard can read.
#[must_use]
pub(crate) struct Droppable<N>(Vec<Unlinked<N>>);

impl<N: Reclaim> Droppable<N> {
    /// Runs the user's destructors. The result is for [`Garbage::put_back`].
    pub(crate) fn drop_contents(self) -> Vec<Unlinked<N::Empty>> {
        // SAFETY: a scan after each node's unlink found no reader of it, or those have ended.
        let empty = |node: Unlinked<N>| Unlinked::new(unsafe { node.into_inner().drop_contents() });
        self.0.into_iter().map(empty).collect()
    }
}

/// Whether values may wait for a later scan, while older ones are dropped in their place.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Urgency {
    #[default]
    Batched,
    Immediate,
}

/// A call that was running at the latest scan.
struct Reader<N> {
    slot: usize,
    call: Announcement,
    /// The position in [`Garbage::empty`] of the first node whose memory it may read.
    first_empty: usize,
    /// The nodes whose values it may read. When it ends, they pass to older readers that may too.
    protected: Vec<Unlinked<N>>,
}

pub(crate) struct Garbage<N: Reclaim> {
    unscanned: Vec<Unlinked<N>>,
    droppable: Vec<Unlinked<N>>,
    /// The weight of those two. It passes the allowance only when readers let go of values.
    weight: u128,
    allowance: u64,
    /// Whether values are protected, or were until lately and may not have been dropped yet.
    has_backlog: bool,
    /// Oldest first.
    readers: Vec<Reader<N>>,
    /// What each slot held at the latest scan.
    announcements: Vec<Announcement>,
    referenced: Vec<Unlinked<N::Empty>>,
    /// Oldest first. The first `scanned` were here at the latest scan.
    empty: Vec<Unlinked<N::Empty>>,
    scanned: usize,
    reusable: Vec<N::Empty>,
}

impl<N: Reclaim> Default for Garbage<N> {
    fn default() -> Self {
        Self {
            unscanned: Vec::new(),
            droppable: Vec::new(),
            weight: 0,
            allowance: 0,
            has_backlog: false,
            readers: Vec::new(),
            announcements: Vec::new(),
            referenced: Vec::new(),
            empty: Vec::new(),
            scanned: 0,
            reusable: Vec::new(),
        }
    }
}

fn weigh<N: Reclaim>(nodes: &[Unlinked<N>]) -> u128 {
    nodes.iter().map(|node| u128::from(node.weight())).sum()
}

/// Leaves a node with the newest of `readers` that may read its value, or else hands it back.
#[inline]
fn protect<N: Reclaim>(readers: &mut [Reader<N>], node: Unlinked<N>) -> Option<Unlinked<N>> {
    match readers.iter_mut().rfind(|reader| reader.call.protects(node.hash())) {
        Some(reader) => reader.protected.push(node),
        None => return Some(node),
    }
    None
}

impl<N: Reclaim> Garbage<N> {
    /// Keeps a value for later, unless that would pass the allowance or make more than `most` of them.
    #[inline]
    pub(crate) fn try_retire(&mut self, node: Unlinked<N>, most: usize) -> Result<(), Unlinked<N>> {
        let weight = self.weight + u128::from(node.weight());
        if weight > self.allowance.into() || self.unscanned.len() + self.droppable.len() >= most {
            return Err(node);
        }
        self.weight = weight;
        self.unscanned.push(node);
        Ok(())
    }

    /// Takes a node that has nothing to drop. Its contents stay readable as long as its memory.
    /// Returns whether it is the first since the latest scan.
    #[inline]
    pub(crate) fn retire_memory(&mut self, node: Unlinked<N>) -> bool {
        self.empty.push(Unlinked::new(node.into_inner().forget_contents()));
        self.empty.len() == self.scanned + 1
    }

    /// Takes over `own`, and gives out values to drop: `limit` at most, unless all are from `own`.
    pub(crate) fn exchange(
        &mut self,
        domain: &Domain,
        mut own: Vec<Unlinked<N>>,
        urgency: Urgency,
        limit: usize,
    ) -> Droppable<N> {
        let older = &self.droppable[self.droppable.len().saturating_sub(limit)..];
        let weight = self.weight + weigh(&own);
        if urgency == Urgency::Batched
            && own.len() <= older.len()
            && weight - weigh(older) <= self.allowance.into()
        {
            self.weight = weight;
            self.unscanned.append(&mut own);
        } else {
            self.scan(domain);
            own = own.into_iter().filter_map(|node| protect(&mut self.readers, node)).collect();
        }
        let kept = self.droppable.len().saturating_sub(limit.saturating_sub(own.len()));
        self.weight -= weigh(&self.droppable[kept..]);
        own.extend(self.droppable.drain(kept..));
        self.has_backlog = self.protected() > 0 || (self.has_backlog && kept > 0);
        Droppable(own)
    }

    /// Takes back the nodes of a [`Droppable`].
    pub(crate) fn put_back(&mut self, nodes: Vec<Unlinked<N::Empty>>) {
        for node in nodes {
            if !N::is_referenced(&node) {
                self.empty.push(node);
                continue;
            }
            // Looking only when the list is full keeps the cost for each node constant.
            if self.referenced.len() == self.referenced.capacity() {
                self.check_referenced();
                self.referenced.reserve(self.referenced.len());
            }
            self.referenced.push(node);
        }
    }

    /// Moves on the nodes whose last `Ref` has gone.
    pub(crate) fn check_referenced(&mut self) {
        self.empty.extend(self.referenced.extract_if(.., |node| !N::is_referenced(node)));
    }

    /// Finds out which values can be dropped, and which memory can be reused.
    pub(crate) fn scan(&mut self, domain: &Domain) {
        let scan = domain.slots.scan();
        self.announcements.resize(scan.len(), Announcement::default());
        for (slot, call) in scan.enumerate() {
            if mem::replace(&mut self.announcements[slot], call) != call && !call.is_idle() {
                let first_empty = self.scanned;
                self.readers.push(Reader { slot, call, first_empty, protected: Vec::new() });
            }
        }
        let mut released = Vec::new();
        for place in (0..self.readers.len()).rev() {
            if self.announcements[self.readers[place].slot] != self.readers[place].call {
                let (nodes, older) = (self.readers.remove(place).protected, &mut self.readers);
                released.extend(nodes.into_iter().filter_map(|n| protect(&mut older[..place], n)));
            }
        }
        for node in self.unscanned.drain(..) {
            let weight = node.weight();
            match protect(&mut self.readers, node) {
                Some(node) => self.droppable.push(node),
                None => self.weight -= u128::from(weight),
            }
        }
        self.has_backlog |= !released.is_empty() || self.protected() > 0;
        self.weight += weigh(&released);
        self.droppable.append(&mut released);
        let unread = self.readers.first().map_or(self.empty.len(), |oldest| oldest.first_empty);
        self.reusable.extend(self.empty.drain(..unread).map(Unlinked::into_inner));
        self.readers.iter_mut().for_each(|reader| reader.first_empty -= unread);
        self.scanned = self.empty.len();
    }

    /// Moves the allowance towards `wanted`, as far as keeps the sum of all allowances within `total`.
    pub(crate) fn set_allowance(&mut self, domain: &Domain, wanted: u64, total: u64) {
        let (old, in_use) = (self.allowance, self.weight.min(self.allowance.into()) as u64);
        let _ = domain.allowances.fetch_update(Relaxed, Relaxed, |sum| {
            self.allowance = wanted.min(total.saturating_sub(sum - old)).max(in_use);
            (self.allowance != old).then(|| sum - old + self.allowance)
        });
    }

    /// Takes memory that no guard can read.
    #[inline(always)]
    pub(crate) fn take_reusable(&mut self) -> Option<N::Empty> {
        self.reusable.pop()
    }

    /// Frees up to `most` reusable nodes, as long as `spares` are left. Returns how many.
    pub(crate) fn free_reusable(&mut self, spares: usize, most: usize) -> usize {
        let freed = self.reusable.len().saturating_sub(spares).min(most);
        self.reusable.truncate(self.reusable.len() - freed);
        freed
    }

    /// The memory that will be reused a few calls from now, to prefetch it.
    #[inline(always)]
    pub(crate) fn upcoming(&self) -> Option<&N::Empty> {
        self.reusable.get(self.reusable.len().wrapping_sub(2))
    }

    /// Takes every node at once. Guards borrow the domain, so none is left to wait for.
    pub(crate) fn clear(&mut self, _: &mut Domain) {
        let Self { unscanned, droppable, readers, referenced, empty, .. } = mem::take(self);
        let protected = readers.into_iter().flat_map(|reader| reader.protected);
        protected.chain(droppable).chain(unscanned).for_each(|node| drop(node.into_inner()));
        referenced.into_iter().chain(empty).for_each(|node| drop(node.into_inner()));
    }

    /// Gives back the room that a burst left unused.
    pub(crate) fn shrink(&mut self) {
        self.unscanned.shrink_to_fit();
        self.droppable.shrink_to_fit();
        self.referenced.shrink_to_fit();
        self.empty.shrink_to(2 * self.empty.len());
        self.reusable.shrink_to(2 * self.reusable.len());
    }

    pub(crate) fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    fn protected(&self) -> usize {
        self.readers.iter().map(|reader| reader.protected.len()).sum()
    }

    pub(crate) fn counts(&self) -> Counts {
        Counts {
            values: self.unscanned.len() + self.droppable.len() + self.protected(),
            referenced: self.referenced.len(),
            unscanned: self.empty.len() - self.scanned,
            waiting: self.empty.len(),
        }
    }
}

/// How many nodes a [`Garbage`] has at each stage.
pub(crate) struct Counts {
    /// Those with values that the cache has yet to drop.
    pub(crate) values: usize,
    /// Those with values that a `Ref` has yet to drop.
    pub(crate) referenced: usize,
    /// The empty ones whose grace period has not begun.
    pub(crate) unscanned: usize,
    /// The empty ones whose grace period has not ended.
    pub(crate) waiting: usize,
}
