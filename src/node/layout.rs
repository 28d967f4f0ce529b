//! Where each field of a node is, in each of its shapes.

use std::alloc::Layout;
use std::mem::offset_of;
use std::ptr::NonNull;

use super::Identity;
use super::life::{Extra, Timing};
use crate::expiry::Deadline;
use crate::hash::KeyHash;
use crate::memory;
use crate::sync::{Canary, advisory};

/// Tells one stay of a key in the cache from the next. An overwrite keeps it, and so keeps the
/// entry's ticket. Two stays that share one only confuse the eviction order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Stamp(pub(crate) u16);

/// The key comes first, next to the header, however large the value is.
#[repr(C)]
pub(crate) struct Pair<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
}

/// The terms on which a value is stored.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    /// At least 1.
    pub(crate) weight: u64,
    pub(crate) lives_until: Deadline,
    pub(crate) idles_until: Deadline,
    pub(crate) pinned: bool,
}

impl Terms {
    #[inline]
    pub(crate) fn deadline(&self) -> Deadline {
        self.lives_until.min(self.idles_until)
    }

    /// The smallest shape that holds these terms.
    #[inline(always)]
    pub(super) fn shape(&self) -> Shape {
        if self.idles_until != Deadline::NEVER || self.weight > u32::MAX.into() {
            Shape::Full
        } else if self.lives_until != Deadline::NEVER || self.weight != 1 {
            Shape::Timed
        } else {
            Shape::Plain
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Plain,
    Timed,
    Full,
    Annex,
}

#[repr(C, align(8))]
pub(super) struct Header {
    pub(super) hash: KeyHash,
    pub(super) stamp: Stamp,
    pub(super) shape: Shape,
    pub(super) uses: advisory::AtomicU8,
    pub(super) canary: Canary,
}

impl Header {
    #[inline(always)]
    fn new(shape: Shape, Identity { hash, stamp, uses, .. }: Identity) -> Self {
        Self { hash, stamp, shape, uses: uses.into(), canary: Canary::new() }
    }
}

#[repr(C)]
struct Plain<T> {
    header: Header,
    body: T,
}

#[repr(C)]
struct Timed<T> {
    timing: Timing,
    plain: Plain<T>,
}

#[repr(C)]
struct Full<T> {
    extra: Extra,
    timed: Timed<T>,
}

/// The address of a node's header, from which its whole allocation may be reached.
pub(super) struct Block<K, V>(NonNull<Plain<Pair<K, V>>>);

impl<K, V> Clone for Block<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Block<K, V> {}

impl<K, V> Block<K, V> {
    const TIMING_BEHIND: usize = offset_of!(Timed<Pair<K, V>>, plain);
    const EXTRA_BEHIND: usize = offset_of!(Full<Pair<K, V>>, timed) + Self::TIMING_BEHIND;
    const ANNEX_TIMING_BEHIND: usize = offset_of!(Timed<Self>, plain);

    /// The allocation of a shape, and how far into it the header is.
    #[inline(always)]
    fn layout(shape: Shape) -> (Layout, usize) {
        match shape {
            Shape::Plain => (Layout::new::<Plain<Pair<K, V>>>(), 0),
            Shape::Timed => (Layout::new::<Timed<Pair<K, V>>>(), Self::TIMING_BEHIND),
            Shape::Full => (Layout::new::<Full<Pair<K, V>>>(), Self::EXTRA_BEHIND),
            Shape::Annex => (Layout::new::<Timed<Self>>(), Self::ANNEX_TIMING_BEHIND),
        }
    }

    #[inline(always)]
    pub(super) fn at(address: NonNull<()>) -> Self {
        Self(address.cast())
    }

    #[inline(always)]
    pub(super) fn address(self) -> NonNull<()> {
        self.0.cast()
    }

    /// Allocates a block, with nothing in it yet.
    #[inline]
    pub(super) fn allocate(shape: Shape) -> Self {
        let (layout, header) = Self::layout(shape);
        // SAFETY: the header is inside the allocation.
        Self(unsafe { memory::allocate(layout).add(header) }.cast())
    }

    /// Makes an annex that points to `plain`.
    pub(super) fn annex(plain: Self, identity: Identity, deadline: Deadline) -> Self {
        let block = Self::allocate(Shape::Annex);
        let annex = Timed {
            timing: Timing::new(deadline, identity.timer, 1),
            plain: Plain { header: Header::new(Shape::Annex, identity), body: plain },
        };
        // SAFETY: this is the start of an allocation that was made for an annex.
        unsafe { block.behind(Self::ANNEX_TIMING_BEHIND).write(annex) };
        block
    }

    /// # Safety
    ///
    /// The block has `shape`, which is that of `terms`, and nobody else is using it.
    #[inline(always)]
    pub(super) unsafe fn fill(
        self,
        shape: Shape,
        identity: Identity,
        terms: &Terms,
        pair: Pair<K, V>,
    ) {
        // SAFETY: each part that is written is one that the shape has.
        unsafe {
            self.0.write(Plain { header: Header::new(shape, identity), body: pair });
            if shape != Shape::Plain {
                let timing = Timing::new(terms.lives_until, identity.timer, terms.weight as u32);
                self.behind(Self::TIMING_BEHIND).write(timing);
            }
            if shape == Shape::Full {
                self.behind(Self::EXTRA_BEHIND).write(Extra::new(terms.idles_until, terms.weight));
            }
        }
    }

    /// # Safety
    ///
    /// The allocation starts at least `bytes` before the header.
    #[inline(always)]
    unsafe fn behind<T>(self, bytes: usize) -> NonNull<T> {
        // SAFETY: the caller's promise.
        unsafe { self.0.cast::<u8>().sub(bytes) }.cast()
    }

    /// # Safety
    ///
    /// The block has been filled, and is neither freed nor filled again during `'p`.
    #[inline(always)]
    pub(super) unsafe fn header<'p>(self) -> &'p Header {
        // SAFETY: the caller's promise.
        unsafe { self.0.cast().as_ref() }
    }

    /// # Safety
    ///
    /// As for [`Block::header`].
    #[inline(always)]
    pub(super) unsafe fn prefix<'p>(self) -> Option<(&'p Timing, Option<&'p Extra>)> {
        // SAFETY: the header says which parts come before it.
        unsafe {
            let shape = self.header().shape;
            if shape == Shape::Plain {
                return None;
            }
            let behind =
                if shape == Shape::Annex { Self::ANNEX_TIMING_BEHIND } else { Self::TIMING_BEHIND };
            let extra = (shape == Shape::Full).then(|| self.behind(Self::EXTRA_BEHIND).as_ref());
            Some((self.behind(behind).as_ref(), extra))
        }
    }

    /// The block that holds the key and value: this one, or the plain node of an annex.
    ///
    /// # Safety
    ///
    /// The block has been filled, and not freed.
    #[inline(always)]
    unsafe fn holder(self) -> Self {
        // SAFETY: the body of an annex is a block.
        unsafe {
            if self.header().shape == Shape::Annex {
                memory::rarely();
                return (*self.0.cast::<Plain<Self>>().as_ptr()).body;
            }
        }
        self
    }

    /// # Safety
    ///
    /// As for [`Block::holder`].
    #[inline(always)]
    pub(super) unsafe fn pair(self) -> NonNull<Pair<K, V>> {
        // SAFETY: the holder's body is the pair.
        unsafe { self.holder().0.byte_add(offset_of!(Plain<Pair<K, V>>, body)).cast() }
    }

    /// Frees the block, and the plain node of an annex, without dropping a pair.
    ///
    /// # Safety
    ///
    /// The block has been filled, is ours alone, and is not used again.
    pub(super) unsafe fn free(self) {
        // SAFETY: the caller's promise, and an annex owns its plain node.
        unsafe {
            if self.header().shape == Shape::Annex {
                self.holder().header().canary.kill();
                self.holder().free_own_memory();
            }
            self.free_own_memory();
        }
    }

    /// # Safety
    ///
    /// As for [`Block::free`].
    pub(super) unsafe fn free_own_memory(self) {
        // SAFETY: `allocate` made the block with the layout of its shape.
        unsafe {
            let (layout, header) = Self::layout(self.header().shape);
            memory::release(self.behind(header), layout);
        }
    }
}
