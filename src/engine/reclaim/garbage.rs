//! The nodes that one shard has retired, on their way to being dropped and then reused.
//!
//! ```text
//! unscanned --scan--> droppable --the caller drops the value--> empty --scan, grace period--> reusable
//!          \--> protected by a reader --/                  \--> referenced --/
//! ```
//!
//! A reader can hold only the nodes that were retired after the last scan which did not see it.

use std::mem;

use super::domain::Domain;
use super::filter::ScopeFilter;
use super::slot::Announcement;
use crate::engine::node::{EmptyNode, NodeMemory, NodeType, Shape, Unlinked};
use crate::sys::sync::{Relaxed, sized};

/// With more readers and more nodes than this, a scan builds a filter. Models always use one.
const MOST_WITHOUT_FILTER: usize = sized(4, 0);

/// Nodes whose keys and values no guard can read.
#[must_use]
pub(crate) struct Droppable(Vec<Retired>, &'static NodeType);

/// Nodes whose keys and values have been dropped, for [`Garbage::put_back`].
#[must_use]
pub(crate) struct Dropped(Vec<Retired>);

impl Droppable {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Runs the user's destructors.
    pub(crate) fn drop_contents(self) -> Dropped {
        for Retired(node, _) in &self.0 {
            // SAFETY: a scan after each node's unlink found no reader of it, or those have ended.
            unsafe { node.drop_contents(self.1) }
        }
        Dropped(self.0)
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
struct SeenCall {
    slot: usize,
    call: Announcement,
    /// The position in each [`Pool::empty`] of the first node whose memory it may read.
    first_empty: [usize; 2],
    /// The nodes whose values it may read. When it ends, they pass to older readers that may too.
    protected: Vec<Retired>,
}

pub(crate) struct Garbage {
    ty: &'static NodeType,
    unscanned: Vec<Retired>,
    droppable: Vec<Retired>,
    /// The weight of those two. It passes the allowance only when readers let go of values.
    weight: u128,
    allowance: u64,
    /// Whether values are protected, or were until lately and may not have been dropped yet.
    has_backlog: bool,
    /// Oldest first.
    readers: Vec<SeenCall>,
    /// What each slot held at the latest scan.
    announcements: Vec<Announcement>,
    referenced: Vec<EmptyNode>,
    /// The memory of entries, and apart from that of placeholders, which have another size.
    pools: [Pool; 2],
}

/// Nodes with nothing left to drop.
#[derive(Default)]
struct Pool {
    /// Oldest first. The first `scanned` were here at the latest scan.
    empty: Vec<EmptyNode>,
    scanned: usize,
    reusable: Vec<EmptyNode>,
}

#[inline]
fn pool_of(shape: Shape) -> usize {
    (shape == Shape::Placeholder).into()
}

/// A node with a value to drop, and its weight.
pub(crate) struct Retired(Unlinked, u64);

impl Retired {
    #[inline]
    pub(crate) fn new(node: Unlinked) -> Self {
        let weight = node.node().weight();
        Self(node, weight)
    }

    pub(crate) fn into_node(self) -> Unlinked {
        self.0
    }
}

fn weigh(nodes: &[Retired]) -> u128 {
    nodes.iter().map(|node| u128::from(node.1)).sum()
}

/// Leaves a node with the newest of `readers` that may read its value, or else hands it back.
#[inline]
fn protect(readers: &mut [SeenCall], node: Retired) -> Option<Retired> {
    match readers.iter_mut().rfind(|reader| reader.call.protects(node.0.node().hash())) {
        Some(reader) => reader.protected.push(node),
        None => return Some(node),
    }
    None
}

impl Garbage {
    pub(crate) fn new(ty: &'static NodeType) -> Self {
        Self {
            ty,
            unscanned: Vec::new(),
            droppable: Vec::new(),
            weight: 0,
            allowance: 0,
            has_backlog: false,
            readers: Vec::new(),
            announcements: Vec::new(),
            referenced: Vec::new(),
            pools: Default::default(),
        }
    }

    /// Keeps a value for later, unless that would pass the allowance or make more than `most` of them.
    #[inline(always)]
    pub(crate) fn try_retire(&mut self, node: Retired, most: usize) -> Result<(), Retired> {
        let weight = self.weight + u128::from(node.1);
        if weight > self.allowance.into() || self.unscanned.len() + self.droppable.len() >= most {
            return Err(node);
        }
        self.weight = weight;
        self.unscanned.push(node);
        Ok(())
    }

    /// Takes a node that has nothing to drop. Its contents stay readable as long as its memory.
    /// `shape` need only tell placeholders from the rest.
    #[inline(always)]
    pub(crate) fn retire_memory(&mut self, node: Unlinked, shape: Shape) {
        debug_assert_eq!(pool_of(node.node().shape()), pool_of(shape));
        self.pools[pool_of(shape)].empty.push(node.into_empty());
    }

    /// Adds the nodes that the caller has just retired, and returns nodes whose values are safe to drop now.
    /// Those are either its `own` or older ones, and older ones are included only up to `limit` in all.
    pub(crate) fn take_droppable(
        &mut self,
        domain: &Domain,
        mut own: Vec<Retired>,
        urgency: Urgency,
        limit: usize,
    ) -> Droppable {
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
            if !self.readers.is_empty() {
                own = own.into_iter().filter_map(|node| protect(&mut self.readers, node)).collect();
            }
        }
        let kept = self.droppable.len().saturating_sub(limit.saturating_sub(own.len()));
        self.weight -= weigh(&self.droppable[kept..]);
        own.extend(self.droppable.drain(kept..));
        self.has_backlog = self.protected() > 0 || (self.has_backlog && kept > 0);
        Droppable(own, self.ty)
    }

    /// Takes back the nodes of a [`Droppable`], and returns its emptied vector.
    pub(crate) fn put_back(&mut self, Dropped(mut nodes): Dropped) -> Vec<Retired> {
        for node in nodes.drain(..).map(|node| node.0.into_empty()) {
            if !node.is_referenced() {
                self.pools[pool_of(node.shape())].empty.push(node);
                continue;
            }
            // Looking only when the list is full keeps the cost for each node constant.
            if self.referenced.len() == self.referenced.capacity() {
                self.check_referenced();
                self.referenced.reserve(self.referenced.len());
            }
            self.referenced.push(node);
        }
        nodes
    }

    /// Moves the nodes whose last `Ref` has been dropped to the `empty` list.
    pub(crate) fn check_referenced(&mut self) {
        for node in self.referenced.extract_if(.., |node| !node.is_referenced()) {
            self.pools[pool_of(node.shape())].empty.push(node);
        }
    }

    /// Finds out which values can be dropped, and which memory can be reused.
    pub(crate) fn scan(&mut self, domain: &Domain) {
        let mut scanned = 0;
        for (slot, call) in domain.slots.scan().enumerate() {
            scanned += 1;
            if slot == self.announcements.len() {
                self.announcements.push(Announcement::default());
            }
            if mem::replace(&mut self.announcements[slot], call) != call && !call.is_idle() {
                let first_empty = self.pools.each_ref().map(|pool| pool.scanned);
                self.readers.push(SeenCall { slot, call, first_empty, protected: Vec::new() });
            }
        }
        self.announcements.truncate(scanned);
        let mut released = Vec::new();
        for place in (0..self.readers.len()).rev() {
            if self.announcements.get(self.readers[place].slot) != Some(&self.readers[place].call) {
                let nodes = self.readers.remove(place).protected;
                let older = &mut self.readers;
                released.extend(nodes.into_iter().filter_map(|n| protect(&mut older[..place], n)));
            }
        }
        if self.readers.is_empty() {
            self.droppable.append(&mut self.unscanned);
        }
        let filter = (self.readers.len().min(self.unscanned.len()) > MOST_WITHOUT_FILTER)
            .then(|| ScopeFilter::of(self.readers.iter().map(|reader| reader.call)));
        for node in self.unscanned.drain(..) {
            let weight = node.1;
            let is_clear = filter.as_ref().is_some_and(|it| !it.may_protect(node.0.node().hash()));
            match if is_clear { Some(node) } else { protect(&mut self.readers, node) } {
                Some(node) => self.droppable.push(node),
                None => self.weight -= u128::from(weight),
            }
        }
        debug_assert_eq!(
            self.weight,
            weigh(&self.droppable),
            "the weight is that of the unprotected values"
        );
        self.has_backlog |= !released.is_empty() || self.protected() > 0;
        self.weight += weigh(&released);
        self.droppable.append(&mut released);
        for (number, pool) in self.pools.iter_mut().enumerate() {
            let oldest = self.readers.first();
            let unread = oldest.map_or(pool.empty.len(), |oldest| oldest.first_empty[number]);
            pool.reusable.extend(pool.empty.drain(..unread));
            for reader in &mut self.readers {
                reader.first_empty[number] -= unread;
            }
            pool.scanned = pool.empty.len();
        }
    }

    /// Moves the allowance towards `wanted`, as far as keeps the sum of all allowances within `total`.
    pub(crate) fn set_allowance(&mut self, domain: &Domain, wanted: u64, total: u64) {
        let old = self.allowance;
        let in_use = self.weight.min(self.allowance.into()) as u64;
        let _ = domain.allowances.fetch_update(Relaxed, Relaxed, |sum| {
            self.allowance = wanted.min(total.saturating_sub(sum - old)).max(in_use);
            (self.allowance != old).then(|| sum - old + self.allowance)
        });
    }

    /// Memory for a node, which is reused if there is some of that shape.
    #[inline(always)]
    pub(crate) fn allocate(&mut self, shape: Shape) -> NodeMemory {
        let reusable = &mut self.pools[pool_of(shape)].reusable;
        // SAFETY: a reusable node's grace period is over.
        match reusable.pop().map(|node| unsafe { node.try_reuse(shape) }) {
            Some(Ok(memory)) => {
                if let Some(next) = reusable.last() {
                    next.prefetch();
                }
                memory
            }
            other => self.allocate_new(other.and_then(Result::err), shape),
        }
    }

    /// Allocates, when there was no reusable node or it was a `misfit` of another shape.
    #[inline(never)]
    fn allocate_new(&mut self, misfit: Option<EmptyNode>, shape: Shape) -> NodeMemory {
        if let Some(node) = misfit {
            // SAFETY: a reusable node's grace period is over.
            unsafe { node.free(self.ty) }
        }
        NodeMemory::allocate(self.ty, shape)
    }

    /// Frees up to `most` reusable nodes, as long as `spares` of each kind are left. Returns how many.
    pub(crate) fn free_reusable(&mut self, spares: usize, most: usize) -> usize {
        let mut freed = 0;
        for Pool { reusable, .. } in &mut self.pools {
            let surplus = reusable.len().saturating_sub(spares).min(most - freed);
            for node in reusable.drain(reusable.len() - surplus..) {
                // SAFETY: a reusable node's grace period is over.
                unsafe { node.free(self.ty) }
            }
            freed += surplus;
        }
        freed
    }

    /// Drops and frees everything. Guards and handles borrow the domain's cache, so none is in use.
    pub(crate) fn clear(&mut self, _: &mut Domain) {
        let Self { ty, unscanned, droppable, readers, referenced, pools, .. } =
            mem::replace(self, Self::new(self.ty));
        let protected = readers.into_iter().flat_map(|reader| reader.protected);
        let pooled = pools.into_iter().flat_map(|pool| pool.empty.into_iter().chain(pool.reusable));
        // SAFETY: no guard or handle is read through again.
        unsafe {
            protected.chain(droppable).chain(unscanned).for_each(|node| node.0.destroy(ty));
            referenced.into_iter().chain(pooled).for_each(|node| node.destroy(ty));
        }
    }

    /// Gives back the room that a burst left unused.
    pub(crate) fn shrink(&mut self) {
        self.announcements.shrink_to(2 * self.announcements.len());
        self.readers.shrink_to(2 * self.readers.len());
        self.unscanned.shrink_to_fit();
        self.droppable.shrink_to_fit();
        self.referenced.shrink_to_fit();
        for Pool { empty, reusable, .. } in &mut self.pools {
            empty.shrink_to(2 * empty.len());
            reusable.shrink_to(2 * reusable.len());
        }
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
            unscanned: self.pools.iter().map(|pool| pool.empty.len() - pool.scanned).sum(),
            waiting: self.pools.iter().map(|pool| pool.empty.len()).sum(),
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
