//! Raw memory behind safe interfaces: zeroed arrays, boxes set once, a stack, values
//! that do not cross a fork, and prefetching.

#![allow(unsafe_code)]

mod fork;
mod lazy_array;
mod once;
mod stack;
mod zeroed;

use std::alloc::{self, Layout};
use std::ptr::NonNull;

pub(crate) use fork::{ForkGeneration, ProcessLocal, delay_forks};
pub(crate) use lazy_array::LazyArray;
pub(crate) use once::OnceBox;
pub(crate) use stack::Stack;
pub(crate) use zeroed::{LineOfWords, Zeroable, Zeroed};

/// Allocates uninitialised memory for a layout that is not empty.
#[inline]
pub(crate) fn allocate(layout: Layout) -> NonNull<u8> {
    assert_ne!(layout.size(), 0);
    // SAFETY: the size is not zero.
    NonNull::new(unsafe { alloc::alloc(layout) })
        .unwrap_or_else(|| alloc::handle_alloc_error(layout))
}

/// Frees memory that threads have shared. Under a checker it is kept, so that a late reader meets the
/// dead [`Canary`](crate::sys::sync::Canary) in it.
///
/// # Safety
///
/// `block` came from the global allocator with `layout`, and is not used again.
#[inline]
pub(crate) unsafe fn release(block: NonNull<u8>, layout: Layout) {
    if !crate::sys::sync::IS_CHECKED {
        // SAFETY: the caller's promise.
        unsafe { alloc::dealloc(block.as_ptr(), layout) }
    }
}

/// Starts to load the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: a prefetch cannot fault, and changes nothing that a program can see.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// As [`prefetch`], for a line that is about to be written: other cores give up their copies.
#[inline]
pub(crate) fn prefetch_for_write<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: as in `prefetch`. Processors without the instruction treat it as a no-op.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(all(target_arch = "x86_64", not(miri))))]
    prefetch(address);
}

/// Tells the compiler that the path which calls it is seldom taken.
#[cold]
#[inline(always)]
pub(crate) fn rarely() {}

/// The key itself, if its borrowed form `Q` is the key's own type.
#[cfg(feature = "bus")]
pub(crate) fn as_own_type<K: Eq, Q: equivalent::Equivalent<K> + ?Sized>(key: &Q) -> Option<&K> {
    if typeid::of::<Q>() != typeid::of::<K>() {
        return None;
    }
    // SAFETY: the two types are the same, unless they differ in a lifetime. They cannot. Coherence ignores lifetimes,
    // so for a pair like this with `K: Eq`, the only impl of `Equivalent<K>` is the blanket one, which needs
    // `K: Borrow<Q>`. For the same reason the only impl of that is `Borrow<T> for T`, which makes `Q` exactly `K`.
    Some(unsafe { &*std::ptr::from_ref(key).cast::<K>() })
}
