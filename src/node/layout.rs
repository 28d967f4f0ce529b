//! Where each field of a node is, in each of its shapes.

use std::alloc::Layout;
use std::mem::offset_of;
use std::ptr::NonNull;
use std::sync::Arc;

use super::life::{Extra, Life, Timing};
use super::{Identity, Renewal, Terms};
use crate::expiry::Deadline;
use crate::flight::Flight;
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

/// Up to `Renewed`, each has all that the one before it has. The last two hold no pair.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Shape {
    Plain,
    Timed,
    Full,
    Renewed,
    Annex,
    Placeholder,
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
    pub(super) fn new(shape: Shape, Identity { hash, stamp, uses, .. }: Identity) -> Self {
        Self { hash, stamp, shape, uses: uses.into(), canary: Canary::new() }
    }
}

#[repr(C)]
pub(super) struct Plain<T> {
    pub(super) header: Header,
    pub(super) body: T,
}

#[repr(C)]
pub(super) struct Timed<T> {
    pub(super) timing: Timing,
    pub(super) plain: Plain<T>,
}

#[repr(C)]
struct Full<T> {
    extra: Extra,
    timed: Timed<T>,
}

#[repr(C)]
struct Renewed<T> {
    renewal: Renewal,
    full: Full<T>,
}

/// All of a placeholder, which lives in an `Arc`.
pub(super) type Loading<K, V> = Timed<Pair<K, Flight<V>>>;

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
    const RENEWAL_BEHIND: usize = offset_of!(Renewed<Pair<K, V>>, full) + Self::EXTRA_BEHIND;
    const PLACEHOLDER_TIMING_BEHIND: usize = offset_of!(Loading<K, V>, plain);
    const ANNEX_TIMING_BEHIND: usize = offset_of!(Timed<Self>, plain);

    /// The allocation of a shape, and how far into it the header is.
    #[inline(always)]
    fn layout(shape: Shape) -> (Layout, usize) {
        match shape {
            Shape::Plain => (Layout::new::<Plain<Pair<K, V>>>(), 0),
            Shape::Timed => (Layout::new::<Timed<Pair<K, V>>>(), Self::TIMING_BEHIND),
            Shape::Full => (Layout::new::<Full<Pair<K, V>>>(), Self::EXTRA_BEHIND),
            Shape::Renewed => (Layout::new::<Renewed<Pair<K, V>>>(), Self::RENEWAL_BEHIND),
            Shape::Annex => (Layout::new::<Timed<Self>>(), Self::ANNEX_TIMING_BEHIND),
            Shape::Placeholder => unreachable!("a placeholder's memory is its Arc's"),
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
            if let Some(refresh) = terms.refresh {
                self.behind(Self::RENEWAL_BEHIND).write(Renewal::new(refresh));
            }
            if shape >= Shape::Full {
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
    pub(super) unsafe fn life<'p>(self) -> Option<Life<'p>> {
        // SAFETY: the header says which parts come before it.
        unsafe {
            let shape = self.header().shape;
            let timing = match shape {
                Shape::Plain => return None,
                Shape::Annex => Self::ANNEX_TIMING_BEHIND,
                Shape::Placeholder => Self::PLACEHOLDER_TIMING_BEHIND,
                _ => Self::TIMING_BEHIND,
            };
            let has_extra = matches!(shape, Shape::Full | Shape::Renewed);
            Some(Life {
                timing: self.behind(timing).as_ref(),
                extra: has_extra.then(|| self.behind(Self::EXTRA_BEHIND).as_ref()),
                renewal: (shape == Shape::Renewed)
                    .then(|| self.behind(Self::RENEWAL_BEHIND).as_ref()),
            })
        }
    }

    /// Makes a node of one reference to a placeholder.
    pub(super) fn from_loading(loading: Arc<Loading<K, V>>) -> Self {
        let start = Arc::into_raw(loading).cast_mut();
        // SAFETY: the pointer is not null, and the header is inside what it points to.
        Self(
            unsafe { NonNull::new_unchecked(start).byte_add(Self::PLACEHOLDER_TIMING_BEHIND) }
                .cast(),
        )
    }

    /// The pointer that `Arc::into_raw` gave, if this is a placeholder.
    ///
    /// # Safety
    ///
    /// The block has been filled, and not freed.
    #[inline(always)]
    pub(super) unsafe fn loading(self) -> Option<NonNull<Loading<K, V>>> {
        // SAFETY: `from_loading` added this offset.
        unsafe {
            (self.header().shape == Shape::Placeholder)
                .then(|| self.behind(Self::PLACEHOLDER_TIMING_BEHIND))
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
            if self.header().shape >= Shape::Annex {
                memory::rarely();
                assert!(self.header().shape == Shape::Annex, "a placeholder has no value");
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
        unsafe { self.holder().own_pair() }
    }

    /// # Safety
    ///
    /// The block is neither an annex nor a placeholder.
    #[inline(always)]
    pub(super) unsafe fn own_pair(self) -> NonNull<Pair<K, V>> {
        // SAFETY: the caller's promise.
        unsafe { self.0.byte_add(offset_of!(Plain<Pair<K, V>>, body)).cast() }
    }

    /// # Safety
    ///
    /// As for [`Block::header`], and the key is alive during `'p`.
    #[inline(always)]
    pub(super) unsafe fn key<'p>(self) -> &'p K
    where
        V: 'p,
    {
        // SAFETY: the caller's promise.
        unsafe {
            if self.header().shape >= Shape::Annex {
                memory::rarely();
                if let Some(loading) = self.loading() {
                    return &loading.as_ref().plain.body.key;
                }
            }
            &self.pair().as_ref().key
        }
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
