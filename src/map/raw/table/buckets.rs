//! An array of buckets, which any number of threads search while one thread changes it.
//!
//! A bucket is one cache line: a word of fingerprints, six pointers to nodes, and a link to an overflow bucket. A
//! node never moves within an array, so a search that overlaps changes still finds each node that stays.
//!
//! Buckets are in hash order, so that a walk's position survives a resize. That is why they are chained and not
//! probed: copying one map to another inserts in hash order, which makes probing quadratic.

use std::alloc::Layout;
use std::iter;
use std::marker::PhantomData;
use std::ops::ControlFlow;
use std::ptr::{self, NonNull};

use crate::map::raw::lock::Lock;
use crate::map::raw::node::NodePtr;
use crate::sys::fingerprints::{self, LEAST_FINGERPRINT, SlotSet};
use crate::sys::hash::KeyHash;
use crate::sys::memory;
use crate::sys::sync::{Acquire, AtomicPtr, AtomicU64, Canary, Relaxed, Release, sized};

/// The link takes the place of the last slot of an index's bucket, whose fingerprint is always 0 here.
const SLOTS: usize = fingerprints::SLOTS - 1;
/// The most nodes for each bucket of an array, on average.
const MAX_LOAD: usize = sized(4, 1);
/// The most buckets in an array, which is all that the bits of a hash can tell apart.
const MAX_BUCKETS: usize = 1 << 25;

#[repr(C, align(64))]
pub(super) struct Bucket {
    /// A byte of the hash for each slot, or 0 if that is free. A free slot's pointer means nothing.
    fingerprints: AtomicU64,
    nodes: [AtomicPtr<Lock>; SLOTS],
    next: AtomicPtr<Bucket>,
    canary: Canary,
}

impl Bucket {
    #[inline]
    fn fingerprints(&self) -> u64 {
        self.canary.check();
        // Acquire: pairs with the store in `put`, so a slot with a fingerprint has a node.
        self.fingerprints.load(Acquire)
    }

    /// # Safety
    ///
    /// The caller has seen a fingerprint in that slot.
    #[inline]
    unsafe fn node(&self, slot: usize) -> NodePtr {
        // Acquire: pairs with the store in `put`, since the slot may have a newer node than its fingerprint.
        // SAFETY: only real slots have fingerprints, and a pointer is never set to null.
        unsafe { NonNull::new_unchecked(self.nodes.get_unchecked(slot).load(Acquire)) }
    }

    #[inline]
    fn next(&self) -> Option<&Self> {
        // Acquire: pairs with the stores to `next`.
        // SAFETY: whatever keeps this bucket allocated keeps the rest of its chain too.
        unsafe { self.next.load(Acquire).as_ref() }
    }

    #[inline]
    fn chain(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |bucket| bucket.next())
    }

    /// The slots that may have this hash, and their nodes.
    #[inline(always)]
    fn matches(&self, hash: KeyHash) -> impl Iterator<Item = (usize, NodePtr)> {
        // SAFETY: a match is a fingerprint, since even a false one is never on a free slot.
        SlotSet::matching(self.fingerprints(), hash.0, LEAST_FINGERPRINT)
            .map(|slot| (slot, unsafe { self.node(slot) }))
    }

    /// The bucket's nodes, at the front of an array, and their number. It has no branch to mispredict.
    #[inline]
    fn nodes(&self) -> ([NodePtr; SLOTS], usize) {
        let (fingerprints, mut nodes, mut len) =
            (self.fingerprints().to_le_bytes(), [NonNull::dangling(); SLOTS], 0);
        for (node, fingerprint) in self.nodes.iter().zip(fingerprints) {
            // Acquire: as in `node`.
            nodes[len] = NonNull::new(node.load(Acquire)).unwrap_or(NonNull::dangling());
            len += usize::from(fingerprint != 0);
        }
        (nodes, len)
    }

    #[inline]
    fn append_to(&self, list: &mut Vec<NodePtr>) {
        let (nodes, len) = self.nodes();
        list.extend_from_slice(&nodes);
        list.truncate(list.len() - (SLOTS - len));
    }

    /// Puts a node in a free slot, if there is one.
    #[inline]
    fn put(&self, hash: KeyHash, node: NodePtr) -> bool {
        let fingerprints = self.fingerprints.load(Relaxed);
        let Some(slot) = SlotSet::matching(fingerprints, 0, 0).next().filter(|slot| *slot < SLOTS)
        else {
            return false;
        };
        let fingerprint = u64::from((hash.0 as u8).max(LEAST_FINGERPRINT));
        self.nodes[slot].store(node.as_ptr(), Release);
        self.fingerprints.store(fingerprints | fingerprint << (8 * slot), Release);
        true
    }
}

/// One allocation of buckets: an array, or an overflow bucket.
pub(super) struct Allocation {
    first: NonNull<Bucket>,
    pub(super) len: usize,
}

impl Allocation {
    fn layout(len: usize) -> Layout {
        Layout::array::<Bucket>(len).expect("the map fits in the address space")
    }

    fn new(len: usize) -> Self {
        let first = memory::allocate(Self::layout(len)).cast::<Bucket>();
        for number in 0..len {
            let (fingerprints, nodes, next) = Default::default();
            // SAFETY: the allocation has room for `len` buckets.
            unsafe {
                first.add(number).write(Bucket { fingerprints, nodes, next, canary: Canary::new() })
            };
        }
        Self { first, len }
    }

    /// # Safety
    ///
    /// No thread can reach these buckets.
    pub(super) unsafe fn free(self) {
        // SAFETY: the caller's promise, and `new` made them with this layout.
        unsafe {
            (0..self.len).for_each(|number| self.first.add(number).as_ref().canary.kill());
            memory::release(self.first.cast(), Self::layout(self.len));
        }
    }
}

/// Whether a bucket has overflowed into another.
pub(super) enum Overflow {
    None,
    Some,
}

/// Where a hash falls among the hashes of its segment, as a fraction of 2^32.
#[derive(Clone, Copy)]
pub(super) struct Position(pub(super) u32);

/// An array that stays allocated for `'a`, as do the nodes in it. Its length is a power of two.
#[derive(Clone, Copy)]
pub(super) struct Buckets<'a> {
    first: NonNull<Bucket>,
    /// A position, shifted right by this, is the number of its bucket.
    shift: u32,
    borrows: PhantomData<&'a Bucket>,
}

impl<'a> Buckets<'a> {
    /// The low bits of a bucket's address, which are zero. A packed array keeps its shift there.
    const SHIFT_BITS: usize = align_of::<Bucket>() - 1;

    /// The length of the smallest array that holds this many nodes.
    pub(super) fn len_for(nodes: usize) -> usize {
        nodes.div_ceil(MAX_LOAD).clamp(2, MAX_BUCKETS).next_power_of_two()
    }

    /// Makes an empty array, which lasts until its [allocations](Self::allocations) are freed.
    pub(super) fn allocate(len: usize) -> Self {
        let shift = u32::BITS - len.ilog2();
        Self { first: Allocation::new(len).first, shift, borrows: PhantomData }
    }

    /// The array as one word, so that a search needs one load to learn its address and length.
    pub(super) fn pack(self) -> *mut Bucket {
        self.first.as_ptr().map_addr(|address| address | self.shift as usize)
    }

    /// Returns `None` for an address too low to be an array's.
    ///
    /// # Safety
    ///
    /// Any other address is from [`Buckets::pack`], and the array and its nodes last for `'a`.
    #[inline(always)]
    pub(super) unsafe fn unpack(packed: *mut Bucket) -> Option<Self> {
        let first = NonNull::new(packed.map_addr(|address| address & !Self::SHIFT_BITS))?;
        Some(Self { first, shift: (packed.addr() & Self::SHIFT_BITS) as u32, borrows: PhantomData })
    }

    /// Where a position's bucket is in a packed array, which may have been freed.
    #[inline]
    pub(super) fn address_of(packed: *mut Bucket, position: Position) -> *const Bucket {
        packed.wrapping_add((u64::from(position.0) >> (packed.addr() & Self::SHIFT_BITS)) as usize)
    }

    #[inline]
    pub(super) fn len(self) -> usize {
        1 << (u32::BITS - self.shift)
    }

    #[inline]
    pub(super) fn capacity(self) -> usize {
        self.len() * MAX_LOAD
    }

    fn as_slice(self) -> &'a [Bucket] {
        // SAFETY: the array has this length, and lasts for `'a`.
        unsafe { std::slice::from_raw_parts(self.first.as_ptr(), self.len()) }
    }

    #[inline(always)]
    fn number_of(self, position: Position) -> usize {
        (u64::from(position.0) >> self.shift) as usize
    }

    #[inline(always)]
    fn home(self, position: Position) -> &'a Bucket {
        // SAFETY: the shift leaves a number below the length.
        unsafe { self.first.add(self.number_of(position)).as_ref() }
    }

    /// The first node in the home bucket that may have this hash. An error says whether one may be in an overflow bucket.
    #[inline(always)]
    pub(super) fn first_match(
        self,
        position: Position,
        hash: KeyHash,
    ) -> Result<NodePtr, Overflow> {
        let home = self.home(position);
        match home.matches(hash).next() {
            Some((_, node)) => Ok(node),
            None if home.next().is_some() => Err(Overflow::Some),
            None => Err(Overflow::None),
        }
    }

    /// Calls `visit` on each node that may have this hash, until it breaks.
    #[inline(always)]
    pub(super) fn search<R>(
        self,
        position: Position,
        hash: KeyHash,
        mut visit: impl FnMut(NodePtr) -> ControlFlow<R>,
    ) -> Option<R> {
        let mut bucket = self.home(position);
        loop {
            for (_, node) in bucket.matches(hash) {
                if let ControlFlow::Break(result) = visit(node) {
                    return Some(result);
                }
            }
            bucket = bucket.next()?;
        }
    }

    /// Adds to `nodes` those of up to `count` buckets, from the one that has `start`. Returns the position after them.
    pub(super) fn scan(self, start: Position, count: usize, nodes: &mut Vec<NodePtr>) -> u64 {
        let first = self.number_of(start);
        let end = self.len().min(first + count);
        for home in &self.as_slice()[first..end] {
            home.chain().for_each(|bucket| bucket.append_to(nodes));
        }
        (end as u64) << self.shift
    }

    pub(super) fn for_each(self, mut visit: impl FnMut(NodePtr)) {
        for bucket in self.as_slice().iter().flat_map(Bucket::chain) {
            let (nodes, len) = bucket.nodes();
            nodes[..len].iter().copied().for_each(&mut visit);
        }
    }
}

/// These are for the one thread that may change the array.
impl Buckets<'_> {
    #[inline]
    pub(super) fn insert(self, position: Position, hash: KeyHash, node: NodePtr) {
        let mut bucket = self.home(position);
        while !bucket.put(hash, node) {
            bucket = bucket.next().unwrap_or_else(|| {
                let overflow = Allocation::new(1).first;
                bucket.next.store(overflow.as_ptr(), Release);
                // SAFETY: it is part of the array now.
                unsafe { overflow.as_ref() }
            });
        }
    }

    /// Takes out a node that is there. Returns its overflow bucket, unlinked, if that is now empty.
    #[inline]
    pub(super) fn remove(
        self,
        position: Position,
        hash: KeyHash,
        node: NodePtr,
    ) -> Option<Allocation> {
        let mut previous = None::<&Bucket>;
        let mut bucket = self.home(position);
        loop {
            if let Some((slot, _)) = bucket.matches(hash).find(|(_, other)| *other == node) {
                let fingerprints = bucket.fingerprints.load(Relaxed) & !(0xFF << (8 * slot));
                bucket.fingerprints.store(fingerprints, Release);
                let link = &previous.filter(|_| fingerprints == 0)?.next;
                let first = NonNull::new(link.load(Relaxed))?;
                link.store(bucket.next.load(Relaxed), Release);
                return Some(Allocation { first, len: 1 });
            }
            (previous, bucket) = (Some(bucket), bucket.next().expect("the node is linked"));
        }
    }

    /// Hands each overflow bucket to `take`, and then the array. None is read again after that.
    pub(super) fn allocations(self, mut take: impl FnMut(Allocation)) {
        for home in self.as_slice() {
            let mut next = home.next.load(Relaxed);
            while let Some(first) = NonNull::new(next) {
                // SAFETY: it is part of the array, and has not been handed over yet.
                next = unsafe { first.as_ref() }.next.load(Relaxed);
                take(Allocation { first, len: 1 });
            }
        }
        take(Allocation { first: self.first, len: self.len() });
    }
}

/// What a segment holds in place of an array once its nodes have moved to other segments.
pub(super) const MOVED: *mut Bucket = ptr::without_provenance_mut(1);
