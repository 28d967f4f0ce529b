//! One generation of the index: its buckets, and every atomic access to a bucket's words.

use std::alloc::Layout;
use std::ops::Deref;
use std::ptr::{self, NonNull};

use crossbeam_utils::CachePadded;

use super::control::Control;
use super::spill::Spill;
use super::word::Word;
use crate::engine::reclaim::Guard;
use crate::sys::fingerprints::SLOTS;
use crate::sys::hash::KeyHash;
use crate::sys::memory::{self, Zeroable, Zeroed};
use crate::sys::sync::{AcqRel, Acquire, AtomicPtr, AtomicU64, AtomicUsize, Relaxed};

/// One cache line.
#[derive(Default)]
#[cfg_attr(target_pointer_width = "64", repr(align(64)))]
#[repr(C)]
pub(super) struct Bucket {
    control: AtomicU64,
    slots: [AtomicPtr<()>; SLOTS],
}

// SAFETY: it is made of atomic integers and pointers.
unsafe impl Zeroable for Bucket {}

pub(super) struct Table {
    /// At least one and fewer than 2^32 of them, in hash order.
    buckets: Zeroed<Bucket>,
    /// Null, or the table that this one is moving to. Set once.
    pub(super) next: AtomicPtr<Table>,
    /// One for each bucket, kept apart because few lookups need theirs.
    spills: Zeroed<AtomicPtr<()>>,
    pub(super) progress: CachePadded<Progress>,
}

/// How far the move to the next table has come, in buckets of this one.
#[derive(Default)]
pub(super) struct Progress {
    /// Buckets below this have been handed to some helper, which may have stalled.
    pub(super) assigned: AtomicUsize,
    /// Buckets below this have moved.
    pub(super) verified: AtomicUsize,
}

impl Table {
    /// Makes an empty table, which lives until [`Table::free`].
    pub(super) fn allocate(buckets: usize) -> NonNull<Self> {
        let table = memory::allocate(Layout::new::<Self>()).cast::<Self>();
        let empty = Self {
            buckets: Zeroed::new(buckets),

            next: AtomicPtr::new(ptr::null_mut()),
            spills: Zeroed::new(buckets),
            progress: CachePadded::default(),
        };
        // SAFETY: the block was allocated for a table.
        unsafe { table.write(empty) };
        table
    }

    /// Frees a table and its spill arrays, but not its nodes.
    ///
    /// # Safety
    ///
    /// `table` came from [`Table::allocate`], and no thread reads it again.
    pub(super) unsafe fn free(table: *mut Self) {
        // SAFETY: the caller's promise. A table owns the arrays that its spill words point to.
        unsafe {
            for spill in (*table).spills.iter() {
                Spill::from_word(Word(spill.load(Relaxed))).free();
            }
            table.drop_in_place();
            memory::release(NonNull::new_unchecked(table).cast(), Layout::new::<Self>());
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.buckets.len()
    }

    #[inline]
    pub(super) fn home(&self, hash: KeyHash) -> BucketRef<'_> {
        BucketRef { table: self, bucket: self.buckets.scaled(hash.0).0 }
    }

    pub(super) fn home_at(&self, number: usize) -> BucketRef<'_> {
        BucketRef { table: self, bucket: &self.buckets[number] }
    }

    #[inline]
    pub(super) fn next(&self) -> Option<&Self> {
        // Acquire: pairs with the exchange in `start_resize`, so the table is fully built.
        // SAFETY: a table is retired after its predecessor, so the guard that holds us holds it.
        unsafe { self.next.load(Acquire).as_ref() }
    }

    /// The next table, for a caller that has seen a frozen word or a moved bucket in this one.
    pub(super) fn successor(&self) -> &Self {
        self.next().expect("only a resize freezes or moves a bucket")
    }
}

/// Every load here is Acquire and every exchange AcqRel. They pair with each other: whoever reads
/// a node, an array or a mark sees all that its writer did before.
impl Bucket {
    #[inline]
    pub(super) fn control(&self) -> Control {
        Control(self.control.load(Acquire))
    }

    #[inline]
    pub(super) fn exchange_control(&self, old: Control, new: Control) -> Result<(), Control> {
        self.control.compare_exchange(old.0, new.0, AcqRel, Acquire).map(drop).map_err(Control)
    }

    /// Lets another insert reserve `slot`, which is ours and holds no node.
    #[inline]
    pub(super) fn free_slot(&self, slot: usize) {
        self.control.fetch_and(!Control::fingerprint_mask(slot), AcqRel);
    }

    pub(super) fn mark_moved(&self) {
        self.control.swap(Control::MOVED, AcqRel);
    }

    #[inline]
    pub(super) fn slot(&self, slot: usize) -> Word {
        Word(self.slots[slot].load(Acquire))
    }

    #[inline]
    pub(super) fn exchange_slot(&self, slot: usize, old: Word, new: Word) -> Result<(), Word> {
        exchange(&self.slots[slot], old, new)
    }
}

/// The place of a word that is in its bucket's spill, where others have a slot number.
pub(super) const SPILLED: usize = SLOTS;

/// A bucket, and the table that has its spill.
#[derive(Clone, Copy)]
pub(super) struct BucketRef<'p> {
    pub(super) table: &'p Table,

    pub(super) bucket: &'p Bucket,
}

impl Deref for BucketRef<'_> {
    type Target = Bucket;

    #[inline]
    fn deref(&self) -> &Bucket {
        self.bucket
    }
}

impl<'p> BucketRef<'p> {
    #[inline]
    pub(super) fn number(self) -> usize {
        (ptr::from_ref(self.bucket).addr() - self.table.buckets.as_ptr().addr())
            / size_of::<Bucket>()
    }

    /// The first hash that belongs to a later bucket, which for the last is 2^32.
    pub(super) fn end(self) -> u64 {
        ((self.number() as u64 + 1) << u32::BITS).div_ceil(self.table.len() as u64)
    }

    #[inline]
    pub(super) fn spill(self, guard: &'p Guard<'_>) -> Spill<'p> {
        guard.protect_spills();
        // SAFETY: an array that is reached in the epoch outlives the guard, as the table does.
        unsafe { self.spill_unguarded() }
    }

    /// # Safety
    ///
    /// The bucket's present array is not freed during `'p`.
    #[inline]
    pub(super) unsafe fn spill_unguarded(self) -> Spill<'p> {
        // SAFETY: the caller's promise.
        unsafe { Spill::from_word(Word(self.table.spills[self.number()].load(Acquire))) }
    }

    pub(super) fn exchange_spill(self, old: Word, new: Word) -> Result<(), Word> {
        exchange(&self.table.spills[self.number()], old, new)
    }

    /// Every word of the bucket and its place, empty slots included.
    pub(super) fn words(self, guard: &'p Guard<'_>) -> impl Iterator<Item = (usize, Word)> {
        self.words_with(self.spill(guard))
    }

    pub(super) fn words_with(self, spill: Spill<'p>) -> impl Iterator<Item = (usize, Word)> {
        let spilled = spill.words().iter().map(|word| (SPILLED, *word));
        (0..SLOTS).map(move |slot| (slot, self.slot(slot))).chain(spilled)
    }

    /// Makes every later exchange of this bucket's slots and spill fail.
    pub(super) fn freeze(self, guard: &Guard<'_>) {
        // The spill's pointer is written back, so its array must not be freed and reused meanwhile.
        guard.protect_spills();
        for cell in self.bucket.slots.iter().chain([&self.table.spills[self.number()]]) {
            let mut word = Word(cell.load(Acquire));
            while !word.is_frozen() {
                word = exchange(cell, word, word.frozen()).err().unwrap_or(word.frozen());
            }
        }
    }
}

#[inline]
fn exchange(cell: &AtomicPtr<()>, old: Word, new: Word) -> Result<(), Word> {
    cell.compare_exchange(old.0, new.0, AcqRel, Acquire).map(drop).map_err(Word)
}
