//! Arrays that start as zeroes, and so cost nothing until their pages are touched.
//!
//! The system allocator clears an over-aligned block by hand, which would stall one insert for the
//! whole of a large table. So this asks for plain bytes, and aligns within them.

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::NonNull;

use crate::sys::sync::Canary;

/// A type whose default value is all zero bytes, and that needs no drop.
///
/// # Safety
///
/// Outside loom, all zero bytes must be a valid value.
pub(crate) unsafe trait Zeroable: Default {}

// SAFETY: zero is the null pointer.
unsafe impl<T> Zeroable for crate::sys::sync::AtomicPtr<T> {}

/// One cache line of advisory 16-bit words.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct LineOfWords(pub(crate) [crate::sys::sync::advisory::AtomicU16; 32]);

// SAFETY: it is made of atomic integers.
unsafe impl Zeroable for LineOfWords {}

pub(crate) struct Zeroed<T> {
    /// `len` valid items, inside `block`.
    items: NonNull<T>,
    len: usize,
    block: NonNull<u8>,
    canary: Canary,
}

// SAFETY: it owns its items, as a `Box<[T]>` does.
unsafe impl<T: Send> Send for Zeroed<T> {}
// SAFETY: it gives out only shared references.
unsafe impl<T: Sync> Sync for Zeroed<T> {}

impl<T> Zeroed<T> {
    fn layout(len: usize) -> Layout {
        let bytes = len.saturating_mul(size_of::<T>()).saturating_add(align_of::<T>());
        Layout::array::<u8>(bytes).expect("the table is larger than the address space")
    }
}

impl<T> Zeroed<T> {
    /// The item that is `fraction` parts in 2^32 of the way along, and 32 evenly spread bits that are left over.
    #[inline]
    pub(crate) fn scaled(&self, fraction: u32) -> (&T, u32) {
        let scaled = u64::from(fraction) * self.len as u64;
        // SAFETY: the fraction is below 2^32, so the index is below the length, which is not zero.
        (unsafe { self.get_unchecked((scaled >> u32::BITS) as usize) }, scaled as u32)
    }
}

impl<T: Zeroable> Zeroed<T> {
    /// `len` is at least 1, and below 2^32.
    pub(crate) fn new(len: usize) -> Self {
        assert!((1..1 << u32::BITS).contains(&(len as u64)));
        let layout = Self::layout(len);
        // SAFETY: the size is at least the alignment of `T`, so it is not zero.
        let block = NonNull::new(unsafe { alloc::alloc_zeroed(layout) })
            .unwrap_or_else(|| alloc::handle_alloc_error(layout));
        let padding = block.addr().get().wrapping_neg() % align_of::<T>();
        // SAFETY: the block has room for the padding as well as the items.
        let items = unsafe { block.add(padding) }.cast::<T>();
        if cfg!(loom) {
            // SAFETY: each place is inside the block, and aligned.
            (0..len).for_each(|index| unsafe { items.add(index).write(T::default()) });
        }
        Self { items, len, block, canary: Canary::new() }
    }
}

impl<T> Deref for Zeroed<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        self.canary.check();
        // SAFETY: `new` made `len` valid items.
        unsafe { std::slice::from_raw_parts(self.items.as_ptr(), self.len) }
    }
}

impl<T> Drop for Zeroed<T> {
    fn drop(&mut self) {
        self.canary.kill();
        // SAFETY: `new` allocated the block with this layout.
        unsafe { super::release(self.block, Self::layout(self.len)) }
    }
}
