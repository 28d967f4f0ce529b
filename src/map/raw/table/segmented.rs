//! The table as a whole: choosing a segment, and splitting the first one.

use std::ops::ControlFlow::{Break, Continue};

use crossbeam_utils::CachePadded;

use super::buckets::{Overflow, Position};
use super::hazard::{Announcement, Hazard};
use super::hold::{AllHolds, DrainOutcome, Hold, find_holds, suspect_searches};
use super::lease::{Lease, Leases};
use super::segment::{Common, LockedSegment, MAX_UNSPLIT_NODES, Moved, Segment};
use crate::map::raw::lock::{Bias, Mode, Refusal};
use crate::map::raw::node::{NodePtr, NodeType};
use crate::sys::hash::KeyHash;
use crate::sys::memory::{OnceBox, rarely};
use crate::sys::sync::{Relaxed, advisory, sized, thread};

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
    /// Whether any read has advanced an entry towards a bias. Until then there can be no hold. Only a thread that has the
    /// table to itself relies on it, so it needs no ordering.
    has_had_bias: advisory::AtomicBool,
}

/// A node whose lock has just been taken. A reader that has no hold is counted.
#[derive(Clone, Copy)]
pub(in crate::map::raw) struct Locked {
    pub(in crate::map::raw) node: NodePtr,
    pub(in crate::map::raw) hold: Option<Hold>,
}

/// What a search without the segment's mutex came to.
pub(in crate::map::raw) enum Attempt {
    Locked(Locked),
    /// Another try would do no better. The node is biased against a writer, or the caller has found its key to be another.
    NeedsMutex,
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
            has_had_bias: false.into(),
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

    /// The fast path of [`Table::try_lock_node`], for when the first fingerprint match is free to lock or the key is plainly absent.
    /// In any other case it returns `Busy`.
    #[inline(always)]
    pub(in crate::map::raw) fn try_lock_first_match(&self, hash: KeyHash, mode: Mode) -> Attempt {
        let search = self.announce(hash, mode);
        let (segment, position) = match self.segments.get() {
            Some(segments) => (segment_in(segments, hash), Position(hash.0 << SEGMENT_BITS)),
            None => {
                rarely();
                (&self.common.root, Position(hash.0))
            }
        };
        // SAFETY: we have announced the search.
        let node = match unsafe { segment.buckets() } {
            Ok(Some(buckets)) => match buckets.first_match(position, hash) {
                Ok(node) => node,
                Err(Overflow::None) => return Attempt::Absent,
                Err(Overflow::Some) => return Attempt::Busy,
            },
            Ok(None) => return Attempt::Absent,
            Err(Moved) => return Attempt::Busy,
        };
        // SAFETY: the announcement keeps the node allocated.
        unsafe { self.try_lock_quickly(&search, node, hash, mode) }
            .map_or(Attempt::Busy, Attempt::Locked)
    }

    /// Tries for the lock of the first open node with this hash, which may be another key's.
    #[inline(never)]
    pub(in crate::map::raw) fn try_lock_node(&self, hash: KeyHash, mode: Mode) -> Attempt {
        let search = self.announce(hash, mode);
        let segment = self.segment(hash);
        // SAFETY: we have announced the search.
        let buckets = match unsafe { segment.buckets() } {
            Ok(Some(buckets)) => buckets,
            Ok(None) => return Attempt::Absent,
            Err(Moved) => return Attempt::Busy,
        };
        // SAFETY: the announcement keeps the node allocated.
        let try_lock = |node| match unsafe { self.try_lock_found(&search, node, hash, mode) } {
            Ok(locked) => Break(Attempt::Locked(locked)),
            Err(Refusal::Busy) => Break(Attempt::Busy),
            Err(Refusal::Biased) => Break(Attempt::NeedsMutex),
            Err(Refusal::NoMatch) => Continue(()),
        };
        buckets.search(segment.position(hash), hash, try_lock).unwrap_or(Attempt::Absent)
    }

    #[inline(always)]
    fn announce(&self, hash: KeyHash, mode: Mode) -> Hazard {
        Hazard::announce(Announcement::new(self.common.id(), hash, mode))
    }

    /// Tries for a node's lock, if that is open and has this hash.
    ///
    /// # Safety
    ///
    /// The node is this table's and stays allocated meanwhile. `search` has announced this hash and mode.
    #[inline(always)]
    unsafe fn try_lock_found(
        &self,
        search: &Hazard,
        node: NodePtr,
        hash: KeyHash,
        mode: Mode,
    ) -> Result<Locked, Refusal> {
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(locked) = self.try_lock_quickly(search, node, hash, mode) {
                return Ok(locked);
            }
            node.as_ref().try_lock(hash, mode).map(|()| Locked { node, hold: None })
        }
    }

    /// The fast path of [`Table::try_lock_found`]. Only here does a reader take a hold, or advance a streak.
    ///
    /// # Safety
    ///
    /// As for that.
    #[inline(always)]
    unsafe fn try_lock_quickly(
        &self,
        search: &Hazard,
        node: NodePtr,
        hash: KeyHash,
        mode: Mode,
    ) -> Option<Locked> {
        // SAFETY: the caller's promise.
        let lock = unsafe { node.as_ref() };
        if mode == Mode::Write {
            return lock.try_lock(hash, mode).ok().map(|()| Locked { node, hold: None });
        }
        let seen = lock.observe(hash);
        if seen.is_biased() {
            return Some(Locked { node, hold: Some(Hold::try_new(search, node)?) });
        }
        let is_counted = seen.try_count_reader(|| search.should_advance() && self.allow_holds());
        is_counted.then_some(Locked { node, hold: None })
    }

    /// Notes that an entry may soon have holds, and returns true.
    #[inline(always)]
    fn allow_holds(&self) -> bool {
        if !self.has_had_bias.load(Relaxed) {
            self.has_had_bias.store(true, Relaxed);
        }
        true
    }

    /// As [`Table::try_lock_node`], for a node that a walk has seen with this hash.
    ///
    /// # Safety
    ///
    /// The node is this table's, and a lease keeps it allocated.
    #[inline(always)]
    pub(in crate::map::raw) unsafe fn try_lock_leased(
        &self,
        node: NodePtr,
        hash: KeyHash,
        mode: Mode,
    ) -> Result<Locked, Refusal> {
        // SAFETY: the caller's promise. Only a reader needs an announcement, since only it may take a hold.
        unsafe {
            match mode {
                Mode::Read => self.try_lock_found(&self.announce(hash, mode), node, hash, mode),
                Mode::Write => {
                    node.as_ref().try_lock(hash, mode).map(|()| Locked { node, hold: None })
                }
            }
        }
    }

    /// Ends a node's bias, if it has one and no hold is in the way. Otherwise the node is left draining.
    ///
    /// # Safety
    ///
    /// The node is linked in `_segment`, which is this table's.
    pub(in crate::map::raw) unsafe fn drain(
        &self,
        _segment: &LockedSegment<'_>,
        node: NodePtr,
    ) -> DrainOutcome {
        // SAFETY: the caller's promise.
        let lock = unsafe { node.as_ref() };
        let reader = Announcement::new(self.common.id(), lock.hash(), Mode::Read);
        match lock.start_draining() {
            Bias::Unbiased => return DrainOutcome::Drained,
            Bias::Biased => suspect_searches(reader),
            Bias::Draining => {}
        }
        let outcome = find_holds(node, reader);
        if outcome == DrainOutcome::Drained {
            lock.finish_draining();
        }
        outcome
    }

    /// Ends the holds of guards that were leaked. Their addresses would otherwise keep out the writers of whichever entries
    /// have that memory next.
    ///
    /// # Safety
    ///
    /// No guard of this table is in use, and no biased entry is read again.
    #[inline]
    pub(in crate::map::raw) unsafe fn forget_leaked_holds(&self) {
        if self.has_had_bias.load(Relaxed) {
            self.has_had_bias.store(false, Relaxed);
            let Some(holds) = AllHolds::list() else { return };
            for segment in self.all_segments() {
                // SAFETY: the caller's promise, and the node is linked.
                segment.lock(&self.common).for_each(|node| unsafe { holds.forget(node) });
            }
        }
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
        self.common.leases.lease(self.common.ty.layout)
    }

    #[inline]
    pub(super) fn is_leased_by(&self, lease: &Lease) -> bool {
        self.common.leases.includes(lease)
    }

    /// Adds to `nodes` those of a few buckets, from the one that has `start`. Returns the hash that follows those
    /// buckets. Only a lease keeps the nodes allocated.
    pub(super) fn scan(&self, start: KeyHash, nodes: &mut Vec<NodePtr>) -> u64 {
        let hazard = self.announce(start, Mode::Write);
        let segment = self.segment(start);
        // SAFETY: we have announced the search.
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

    /// Frees the nodes that removals have left spare.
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
        unsafe {
            self.forget_leaked_holds();
            self.all_segments().for_each(|segment| segment.destroy(self.common.ty));
        }
    }
}
