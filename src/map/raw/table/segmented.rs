//! The table as a whole: choosing a segment, and splitting the first one.

use std::ops::ControlFlow::{Break, Continue};

use crossbeam_utils::CachePadded;

use super::hazard::Hazard;
use super::lease::{Lease, Leases};
use super::segment::{Common, LockedSegment, MAX_UNSPLIT_NODES, Moved, Segment};
use crate::map::raw::lock::{Mode, Refusal};
use crate::map::raw::node::{NodePtr, NodeType};
use crate::sys::hash::KeyHash;
use crate::sys::memory::OnceBox;
use crate::sys::sync::{sized, thread};

const SEGMENT_BITS: u32 = sized(6, 1) as u32;
const SEGMENT_COUNT: usize = 1 << SEGMENT_BITS;
/// The most nodes that room is made for ahead of time.
const MAX_RESERVED: usize = 1 << 22;
/// How often `shrink_to_fit` yields to searches that are in its way, before it leaves their memory to later writes.
const SHRINK_ATTEMPTS: usize = sized(16, 1);
const BUCKETS_PER_SCAN: usize = 8;

type Segments = [CachePadded<Segment>; SEGMENT_COUNT];

pub(in crate::map::raw) struct Table {
    segments: OnceBox<Segments>,
    common: Common,
}

/// What a search without the segment's mutex came to.
pub(in crate::map::raw) enum Attempt {
    Locked(NodePtr),
    /// The caller has compared the locked node's key, found it to be another, and unlocked it.
    Collision,
    Absent,
    /// A node with the hash is locked, or the table is being split.
    Busy,
}

#[inline(always)]
fn segment_in(segments: &Segments, hash: KeyHash) -> &Segment {
    &segments[(hash.0 >> (u32::BITS - SEGMENT_BITS)) as usize]
}

impl Table {
    /// Whoever owns the table answers for sending and dropping the keys and values in it.
    #[inline]
    pub(in crate::map::raw) fn new(ty: &'static NodeType) -> Self {
        Self {
            segments: OnceBox::default(),
            common: Common { root: Segment::new(0), ty, leases: Leases::default() },
        }
    }

    #[inline(always)]
    fn segment(&self, hash: KeyHash) -> &Segment {
        self.segments.get().map_or(&self.common.root, |segments| segment_in(segments, hash))
    }

    /// The root, and then any segments that it has been split into by the time that they are asked for.
    fn all_segments(&self) -> impl Iterator<Item = &Segment> {
        let split = std::iter::once_with(|| self.segments.get()).flatten().flatten();
        std::iter::once(&self.common.root).chain(split.map(|segment| &**segment))
    }

    /// The number of nodes that are not vacant. It never leaves out one that stays.
    pub(in crate::map::raw) fn len(&self) -> usize {
        match self.segments.get() {
            Some(segments) => segments.iter().map(|segment| segment.len()).sum(),
            None => self.common.root.len(),
        }
    }

    /// Tries for the lock of the first open node with this hash, which may be another key's.
    #[inline(always)]
    pub(in crate::map::raw) fn try_lock_node(&self, hash: KeyHash, mode: Mode) -> Attempt {
        let segment = self.segment(hash);
        let _hazard = Hazard::announce(segment);
        // SAFETY: we announce the segment.
        let buckets = match unsafe { segment.buckets() } {
            Ok(Some(buckets)) => buckets,
            Ok(None) => return Attempt::Absent,
            Err(Moved) => return Attempt::Busy,
        };
        // SAFETY: the announcement keeps the node allocated.
        let try_lock = |node: NodePtr| match unsafe { node.as_ref() }.try_lock(hash, mode) {
            Ok(()) => Break(Attempt::Locked(node)),
            Err(Refusal::Busy) => Break(Attempt::Busy),
            Err(Refusal::NoMatch) => Continue(()),
        };
        buckets.search(segment.position(hash), hash, try_lock).unwrap_or(Attempt::Absent)
    }

    /// The first node with this hash that is wanted.
    ///
    /// # Safety
    ///
    /// No node is linked or unlinked meanwhile, and the table is not resized.
    #[inline]
    pub(in crate::map::raw) unsafe fn find_unchanging(
        &self,
        hash: KeyHash,
        is_wanted: impl Fn(NodePtr) -> bool,
    ) -> Option<NodePtr> {
        // SAFETY: the caller's promise.
        unsafe { self.segment(hash).find(hash, is_wanted) }
    }

    pub(super) fn lease(&self) -> Lease {
        self.common.leases.lease()
    }

    #[inline]
    pub(super) fn is_leased_by(&self, lease: &Lease) -> bool {
        self.common.leases.includes(lease)
    }

    /// Adds to `nodes` those of a few buckets, from the one that has `start`. Returns the hash that follows those
    /// buckets. Only a lease keeps the nodes allocated.
    pub(super) fn scan(&self, start: KeyHash, nodes: &mut Vec<NodePtr>) -> u64 {
        let segment = self.segment(start);
        let hazard = Hazard::announce(segment);
        // SAFETY: we announce the segment.
        let end = match unsafe { segment.buckets() } {
            Ok(Some(buckets)) => buckets.scan(segment.position(start), BUCKETS_PER_SCAN, nodes),
            Ok(None) => 1 << u32::BITS,
            Err(Moved) => {
                drop(hazard);
                // This waits for the split to end.
                drop(self.lock(start));
                return start.0.into();
            }
        };
        let position_bits = u32::BITS - segment.prefix_bits;
        (u64::from(start.0) >> position_bits << position_bits) + (end >> segment.prefix_bits)
    }

    /// Starts to fetch the cache lines that adding or removing a node with this hash will write.
    #[inline]
    pub(in crate::map::raw) fn prefetch_for_change(&self, hash: KeyHash) {
        self.segment(hash).prefetch_for_change(hash);
    }

    /// Takes the mutex of the segment that has this hash.
    #[inline]
    pub(in crate::map::raw) fn lock(&self, hash: KeyHash) -> LockedSegment<'_> {
        loop {
            let segment = self.segment(hash).lock(&self.common);
            if !segment.has_moved() {
                return segment;
            }
        }
    }

    /// Links a closed node, and opens it with its write lock held by the caller.
    ///
    /// # Safety
    ///
    /// `segment` is this table's for `hash`. The node is of the table's type, is the caller's to give, and has a key
    /// with that hash, and a value unless `is_vacant`.
    pub(in crate::map::raw) unsafe fn link(
        &self,
        mut segment: LockedSegment<'_>,
        hash: KeyHash,
        node: NodePtr,
        is_vacant: bool,
    ) {
        // SAFETY: the caller's promise.
        unsafe {
            segment.link(hash, node, is_vacant);
            node.as_ref().open(hash, is_vacant);
        }
        if segment.should_split() {
            self.split(segment);
        }
    }

    #[cold]
    fn split(&self, mut root: LockedSegment<'_>) {
        let segments: Segments =
            std::array::from_fn(|_| CachePadded::new(Segment::new(SEGMENT_BITS)));
        // SAFETY: the nodes are linked in the root, which gives them up below.
        root.for_each(|node| unsafe {
            let hash = node.as_ref().hash();
            let is_vacant = node.as_ref().is_vacant();
            segment_in(&segments, hash).lock(&self.common).link(hash, node, is_vacant);
        });
        // This comes first, so that a search which a new segment's scan misses cannot reach the old array.
        root.mark_moved();
        self.segments.get_or_init(|| segments);
        root.collect();
    }

    /// Makes room for this many nodes, and keeps it until [`Table::shrink_to_fit`].
    pub(in crate::map::raw) fn reserve(&self, nodes: usize) {
        let mut root = self.common.root.lock(&self.common);
        if !root.has_moved() {
            if nodes <= MAX_UNSPLIT_NODES {
                return root.reserve(nodes as u32);
            }
            self.split(root);
        }
        let share = nodes.min(MAX_RESERVED).div_ceil(SEGMENT_COUNT) as u32;
        self.all_segments().skip(1).for_each(|segment| segment.lock(&self.common).reserve(share));
    }

    /// Frees the nodes that removals have left spare, which a walk's lease may have kept until now.
    pub(in crate::map::raw) fn collect(&self) {
        let segments = self.all_segments().map(|segment| segment.lock(&self.common));
        segments
            .filter(LockedSegment::has_much_garbage)
            .for_each(|mut segment| _ = segment.collect());
    }

    pub(in crate::map::raw) fn shrink_to_fit(&self) {
        let mut attempts = 1..SHRINK_ATTEMPTS;
        for segment in self.all_segments() {
            segment.lock(&self.common).shrink_to_fit();
            while !segment.lock(&self.common).collect() && attempts.next().is_some() {
                thread::yield_now();
            }
        }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // SAFETY: the nodes are of this type, and we have them to ourselves.
        self.all_segments().for_each(|segment| unsafe { segment.destroy(self.common.ty) });
    }
}
