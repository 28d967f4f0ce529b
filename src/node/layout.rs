//! Where each field of a node is, in each of its shapes.

use std::alloc::Layout;
use std::mem::{needs_drop, offset_of};
use std::ptr::NonNull;

use super::header::{Header, Shape, Stamp};
use super::life::{Extra, Life, Timing};
use super::{Identity, Renewal, Terms};
use crate::callback::contain;
use crate::expiry::{Deadline, TimerId};
use crate::flight::Flight;
use crate::hash::KeyHash;
use crate::memory;

/// The key comes first, next to the header, however large the value is.
#[repr(C)]
pub(crate) struct Pair<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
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

#[repr(C)]
struct Renewed<T> {
    renewal: Renewal,
    full: Full<T>,
}

/// All of a placeholder. Its flight has no user code to drop, and lasts as long as the memory.
type Loading<K, V> = Timed<Pair<K, Flight<V>>>;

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
            Shape::Placeholder => (Layout::new::<Loading<K, V>>(), Self::PLACEHOLDER_TIMING_BEHIND),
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
            plain: Plain { header: identity.header(Shape::Annex), body: plain },
        };
        // SAFETY: this is the start of an allocation that was made for an annex.
        unsafe { block.behind(Self::ANNEX_TIMING_BEHIND).write(annex) };
        block
    }

    /// Makes a placeholder, with one reference counted for its loader.
    pub(super) fn placeholder(hash: KeyHash, key: K) -> Self {
        let block = Self::allocate(Shape::Placeholder);
        let loading: Loading<K, V> = Timed {
            timing: Timing::new(Deadline::PASSED, TimerId::default(), 0),
            plain: Plain {
                header: Header::new(Shape::Placeholder, hash, Stamp::default(), 0),
                body: Pair { key, value: Flight::default() },
            },
        };
        // SAFETY: this is the start of an allocation that was made for a placeholder.
        unsafe { block.behind(Self::PLACEHOLDER_TIMING_BEHIND).write(loading) };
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
            self.0.write(Plain { header: identity.header(shape), body: pair });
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
    /// As for [`Block::header`], and the block has `shape`.
    #[inline(always)]
    pub(super) unsafe fn life_of<'p>(self, shape: Shape) -> Option<Life<'p>> {
        // SAFETY: the shape says which parts come before the header.
        unsafe {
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

    /// The key and the flight, if this is a placeholder.
    ///
    /// # Safety
    ///
    /// The block has been filled, and not freed.
    #[inline(always)]
    pub(super) unsafe fn loading(self) -> Option<*mut Pair<K, Flight<V>>> {
        // SAFETY: the caller's promise, and the shape says what the body is.
        unsafe { (self.header().shape() == Shape::Placeholder).then(|| self.body()) }
    }

    /// The plain node that this one owns, if it is an annex.
    ///
    /// # Safety
    ///
    /// As for [`Block::loading`].
    #[inline(always)]
    unsafe fn annexed(self) -> Option<Self> {
        // SAFETY: the caller's promise, and the body of an annex is a block.
        unsafe { (self.header().shape() == Shape::Annex).then(|| *self.body()) }
    }

    /// # Safety
    ///
    /// The block is allocated, and what follows its header is a `T`.
    #[inline(always)]
    pub(super) unsafe fn body<T>(self) -> *mut T {
        // SAFETY: the caller's promise.
        unsafe { &raw mut (*self.0.cast::<Plain<T>>().as_ptr()).body }
    }

    /// The key and value, which an annex has in its plain node.
    ///
    /// # Safety
    ///
    /// As for [`Block::loading`].
    #[inline(always)]
    pub(super) unsafe fn pair(self) -> *mut Pair<K, V> {
        // SAFETY: the caller's promise, and every other shape has the pair as its body.
        unsafe {
            if self.header().shape() >= Shape::Annex {
                memory::rarely();
                return self.annexed().expect("a placeholder has no value").body();
            }
            self.body()
        }
    }

    /// # Safety
    ///
    /// As for [`Block::loading`].
    #[inline(always)]
    pub(super) unsafe fn key(self) -> *mut K {
        // SAFETY: the caller's promise.
        unsafe {
            if self.header().shape() >= Shape::Annex {
                memory::rarely();
                if let Some(loading) = self.loading() {
                    return &raw mut (*loading).key;
                }
            }
            &raw mut (*self.pair()).key
        }
    }
}

/// The end of a node's life. An annex treats its plain node as the cache would have done.
impl<K, V> Block<K, V> {
    /// Drops the key and value, or hands them over to the node's references.
    ///
    /// # Safety
    ///
    /// The caller owns them, and no guard reads them again.
    #[inline]
    pub(super) unsafe fn release_contents(self) {
        // SAFETY: the caller's promise, and with no reference nobody else can read them.
        unsafe {
            if !self.header().refs.try_hand_over() {
                self.drop_contents();
            }
        }
    }

    /// A panic in a destructor goes no further.
    ///
    /// # Safety
    ///
    /// The caller owns the key and value, and nobody reads them again.
    unsafe fn drop_contents(self) {
        // SAFETY: the caller's promise. The halves are dropped apart, since a key and a value that both
        // panic in one drop would abort the process.
        unsafe {
            self.header().contents_canary.kill();
            if let Some(plain) = self.annexed() {
                return plain.release_contents();
            }
            if needs_drop::<K>() {
                contain(|| self.key().drop_in_place());
            }
            if needs_drop::<V>() && self.loading().is_none() {
                contain(|| (&raw mut (*self.pair()).value).drop_in_place());
            }
        }
    }

    /// Whether the key and value were handed over, and have not been dropped yet.
    ///
    /// # Safety
    ///
    /// As for [`Block::loading`].
    #[inline]
    pub(super) unsafe fn is_handed_over(self) -> bool {
        // SAFETY: the caller's promise, and an annex keeps its plain node's memory.
        unsafe {
            self.header().refs.is_handed_over()
                || self.annexed().is_some_and(|plain| plain.header().refs.is_handed_over())
        }
    }

    /// Drops a key and value that were handed over, without waiting for their references.
    ///
    /// # Safety
    ///
    /// The caller has the cache's share of the memory, and no reference is read through again.
    pub(super) unsafe fn revoke_handover(self) {
        // SAFETY: the caller's promise, and taking the contents back makes them ours.
        unsafe {
            for block in [Some(self), self.annexed()].into_iter().flatten() {
                if block.header().refs.try_take_back() {
                    block.drop_contents();
                }
            }
        }
    }

    /// # Safety
    ///
    /// The caller owns a reference, and does not use it again.
    #[inline]
    pub(super) unsafe fn release_reference(self) {
        // SAFETY: the count says when the contents, and then the memory, are ours alone.
        unsafe {
            if self.header().refs.release(|| self.drop_contents()) {
                self.free();
            }
        }
    }

    /// Frees the block, or leaves that to its references. It drops no key or value.
    ///
    /// # Safety
    ///
    /// The caller has the cache's share of the memory, and no guard reads the block again.
    #[inline]
    pub(super) unsafe fn release_memory(self) {
        // SAFETY: the count says when the memory is ours alone.
        unsafe {
            if self.header().refs.release_memory() {
                self.free();
            }
        }
    }

    /// # Safety
    ///
    /// The block has been filled, is ours alone, and is not used again.
    #[inline(never)]
    unsafe fn free(self) {
        // SAFETY: the caller's promise. An annex has the cache's share of its plain node.
        unsafe {
            if let Some(plain) = self.annexed() {
                plain.release_memory();
            } else if let Some(loading) = self.loading() {
                (&raw mut (*loading).value).drop_in_place();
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
            self.header().memory_canary.kill();
            let (layout, header) = Self::layout(self.header().shape());
            memory::release(self.behind(header), layout);
        }
    }
}
