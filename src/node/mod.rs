//! A key, its value, and what the cache knows about them, in one allocation.
//!
//! A plain node spends eight bytes on a header. An entry with a weight or a deadline has those in
//! front of its header, so the key and value are at the same offset in every shape:
//!
//! ```text
//! Plain                        header key value
//! Timed                 timing header key value
//! Full            extra timing header key value
//! Renewed renewal extra timing header key value
//! Annex                 timing header pointer to a plain node
//! Placeholder           timing header key flight
//! ```
//!
//! A value cannot move while it has readers. So a plain node that is given a deadline later is
//! replaced in the index by an annex, which owns it from then on.
//!
//! Once a node is shared, only its use count, its reference count, its deadlines, its timer's number,
//! its refresh state and, in a map, its weight change.
//!
//! The key and value, which are the node's *contents*, are dropped before its memory is freed. So a
//! [`NodeRef`] gives only the metadata, and the contents need an [`EntryRef`].

#![allow(unsafe_code)]

mod handle;
mod header;
mod layout;
mod life;
mod placeholder;
mod ref_count;
mod renewal;
mod terms;

use std::marker::PhantomData;
use std::mem::{ManuallyDrop, needs_drop};
use std::ops::Deref;
use std::ptr::NonNull;

pub(crate) use handle::{EntryHandle, SharedHandles};
pub(crate) use header::Stamp;
use header::{Header, Shape};
use layout::Block;
pub(crate) use layout::Pair;
pub(crate) use life::Life;
pub(crate) use placeholder::Placeholder;
pub(crate) use renewal::Renewal;
pub(crate) use terms::{Occasion, RefreshTerms, Terms};

use crate::expiry::{Deadline, Moment, TimerId};
use crate::flight::Flight;
use crate::hash::KeyHash;
use crate::index::{Found, Link, View};
use crate::memory;
use crate::reclaim::{Garbage, Reclaim};

/// An entry's place in a ring. It finds its node through the index, and is stale once it finds none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ticket {
    pub(crate) hash: KeyHash,
    pub(crate) stamp: Stamp,
}

/// What a new node starts with, besides its pair and terms.
#[derive(Clone, Copy)]
pub(crate) struct Identity {
    pub(crate) hash: KeyHash,
    pub(crate) stamp: Stamp,
    pub(crate) uses: u8,
    pub(crate) timer: TimerId,
}

impl Identity {
    #[inline(always)]
    fn header(self, shape: Shape) -> Header {
        Header::new(shape, self.hash, self.stamp, self.uses)
    }
}

/// Owns a node whose key and value are alive. A panic in their destructors goes no further.
pub(crate) struct Node<K, V>(Block<K, V>);

// SAFETY: it owns or shares its key and value as an `Arc` would, and the rest is plain or atomic.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Node<K, V> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Node<K, V> {}

impl<K, V> Node<K, V> {
    /// About how many bytes one takes.
    pub(crate) const SIZE: usize = size_of::<Header>() + size_of::<Pair<K, V>>();

    /// Makes a node, in memory from `garbage` if that has some of the right shape to reuse.
    #[inline(always)]
    pub(crate) fn new(
        garbage: &mut Garbage<Self>,
        identity: Identity,
        terms: &Terms,
        pair: Pair<K, V>,
    ) -> Self {
        let shape = terms.shape();
        let block = garbage.take_reusable().and_then(|empty| empty.into_block(shape).ok());
        let block = block.unwrap_or_else(|| Self::allocate(garbage, shape));
        garbage.upcoming().inspect(|soon| memory::prefetch_for_write(soon.0.address().as_ptr()));
        // SAFETY: the block is ours alone, has this shape, and holds no pair.
        unsafe { block.fill(shape, identity, terms, pair) };
        Self(block)
    }

    /// Each load retires a placeholder as well as a victim, so a second try often succeeds.
    #[inline(never)]
    fn allocate(garbage: &mut Garbage<Self>, shape: Shape) -> Block<K, V> {
        let block = garbage.take_reusable().and_then(|empty| empty.into_block(shape).ok());
        block.unwrap_or_else(|| Block::allocate(shape))
    }

    #[inline(always)]
    pub(crate) fn entry(&self) -> EntryRef<'_, K, V> {
        EntryRef(self.get())
    }

    /// Whether dropping the key and value does anything.
    #[inline(always)]
    pub(crate) fn has_destructor(&self) -> bool {
        needs_drop::<K>() || (needs_drop::<V>() && self.get().flight().is_none())
    }

    /// Takes apart a node that was never shared.
    #[inline]
    pub(crate) fn into_pair(self) -> Pair<K, V> {
        assert!(self.get().header().refs.is_unique());
        let empty = self.forget_contents();
        // SAFETY: we owned the pair, nobody has a reference to it, and an empty node never drops it.
        unsafe { empty.0.pair().read() }
    }

    /// Gives a plain node a deadline. Returns false if it has changed since it was found.
    pub(crate) fn annex(
        view: &View<'_, Self>,
        plain: Found<'_, Self>,
        deadline: Deadline,
        timer: TimerId,
    ) -> bool {
        let node = plain.node();
        assert!(node.header().shape() == Shape::Plain, "only a plain node takes an annex");
        let identity =
            Identity { hash: node.hash(), stamp: node.stamp(), uses: node.uses(), timer };
        let annex = Self(Block::annex(node.block, identity, deadline));
        match view.replace(plain, annex, plain.mark()) {
            // The annex owns the plain node now, and it is freed when the annex is.
            Ok(_owned_by_annex) => true,
            Err(annex) => {
                // SAFETY: the annex was never shared, and does not own the plain node.
                unsafe { ManuallyDrop::new(annex).0.free_own_memory() };
                false
            }
        }
    }
}

impl<K, V> Drop for Node<K, V> {
    fn drop(&mut self) {
        // SAFETY: we own the node, and this is its last use.
        unsafe { self.0.release_contents() };
        drop(EmptyNode(self.0));
    }
}

impl<K, V> Reclaim for Node<K, V> {
    type Empty = EmptyNode<K, V>;

    #[inline(always)]
    fn hash(&self) -> KeyHash {
        self.get().hash()
    }

    #[inline(always)]
    fn weight(&self) -> u64 {
        self.get().weight()
    }

    #[inline]
    unsafe fn drop_contents(self) -> EmptyNode<K, V> {
        let empty = self.forget_contents();
        // SAFETY: we owned the contents, and the caller promises that no guard reads them again.
        unsafe { empty.0.release_contents() };
        empty
    }

    #[inline(always)]
    fn forget_contents(self) -> EmptyNode<K, V> {
        EmptyNode(ManuallyDrop::new(self).0)
    }

    #[inline]
    fn is_referenced(node: &EmptyNode<K, V>) -> bool {
        // SAFETY: an empty node keeps its memory.
        unsafe { node.0.is_handed_over() }
    }
}

/// The cache's share of a node's memory, once it has finished with the key and value.
pub(crate) struct EmptyNode<K, V>(Block<K, V>);

// SAFETY: it may drop a key and value that were handed over, as an `Arc` would.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for EmptyNode<K, V> {}

impl<K, V> EmptyNode<K, V> {
    /// The memory, if it has this shape and no references.
    #[inline(always)]
    fn into_block(self, shape: Shape) -> Result<Block<K, V>, Self> {
        // SAFETY: an empty node keeps its memory.
        let header = unsafe { self.0.header() };
        if header.shape() != shape || !header.refs.is_unique() {
            return Err(self);
        }
        header.memory_canary.kill();
        Ok(ManuallyDrop::new(self).0)
    }
}

impl<K, V> Drop for EmptyNode<K, V> {
    #[inline(never)]
    fn drop(&mut self) {
        // SAFETY: this is the cache's last use of the node. `Garbage` keeps one that was handed over
        // until the cache is dropped, and then no `EntryHandle` can be read through.
        unsafe {
            if self.0.is_handed_over() && self.0.loading().is_none() {
                self.0.revoke_handover();
            }
            self.0.release_memory();
        }
    }
}

// SAFETY: a header is aligned to 8, and neither it nor its hash moves or changes.
unsafe impl<K, V> Link for Node<K, V> {
    type Ref<'p>
        = NodeRef<'p, K, V>
    where
        Self: 'p;

    #[inline(always)]
    fn get(&self) -> NodeRef<'_, K, V> {
        NodeRef { block: self.0, borrows: PhantomData }
    }

    #[inline(always)]
    fn address(node: NodeRef<'_, K, V>) -> NonNull<()> {
        node.block.address()
    }

    #[inline(always)]
    unsafe fn from_address(address: NonNull<()>) -> Self {
        Self(Block::at(address))
    }

    #[inline(always)]
    unsafe fn borrow<'p>(address: NonNull<()>) -> NodeRef<'p, K, V> {
        NodeRef { block: Block::at(address), borrows: PhantomData }
    }

    #[inline(always)]
    fn hash(node: NodeRef<'_, K, V>) -> KeyHash {
        node.hash()
    }
}

/// A node whose memory stays allocated for `'p`. Its key and value may have been dropped.
pub(crate) struct NodeRef<'p, K, V> {
    block: Block<K, V>,
    borrows: PhantomData<&'p Pair<K, V>>,
}

impl<K, V> Clone for NodeRef<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for NodeRef<'_, K, V> {}

impl<'p, K, V> NodeRef<'p, K, V> {
    #[inline(always)]
    fn header(self) -> &'p Header {
        // SAFETY: the node is allocated for `'p`.
        let header = unsafe { self.block.header() };
        header.memory_canary.check();
        header
    }

    /// # Safety
    ///
    /// The key and value are not dropped during `'p`.
    #[inline(always)]
    pub(crate) unsafe fn assume_alive(self) -> EntryRef<'p, K, V> {
        EntryRef(self)
    }

    /// The weight, if the node has one of the two common shapes and `is_ahead` accepts its deadline.
    #[inline(always)]
    pub(crate) fn weight_if_simple(self, is_ahead: impl FnOnce(Deadline) -> bool) -> Option<u64> {
        let shape = self.header().shape();
        if shape == Shape::Plain {
            return Some(1);
        }
        // SAFETY: the node is allocated for `'p`, and has this shape.
        let life = (shape == Shape::Timed).then(|| unsafe { self.block.life_of(shape) })??;
        is_ahead(life.deadline()).then(|| life.weight())
    }

    #[inline(always)]
    pub(crate) fn hash(self) -> KeyHash {
        self.header().hash
    }

    #[inline]
    pub(crate) fn stamp(self) -> Stamp {
        self.header().stamp()
    }

    #[inline(always)]
    pub(crate) fn uses(self) -> u8 {
        self.header().uses()
    }

    #[inline(always)]
    pub(crate) fn note_use(self) {
        self.header().note_use();
    }

    #[inline(always)]
    pub(crate) fn set_uses(self, uses: u8) {
        self.header().set_uses(uses);
    }

    #[inline(always)]
    pub(crate) fn ticket(self) -> Ticket {
        Ticket { hash: self.hash(), stamp: self.stamp() }
    }

    /// The load that this node stands for, if it is a placeholder.
    #[inline(always)]
    pub(crate) fn flight(self) -> Option<&'p Flight<V>> {
        self.header();
        // SAFETY: the node is allocated for `'p`, and a flight lasts as long as the memory.
        unsafe { self.block.loading().map(|loading| &(*loading).value) }
    }

    /// The node's deadlines, unless it is plain.
    #[inline(always)]
    pub(crate) fn life(self) -> Option<Life<'p>> {
        // SAFETY: the node is allocated for `'p`, and has this shape.
        unsafe { self.block.life_of(self.header().shape()) }
    }

    #[inline(always)]
    pub(crate) fn weight(self) -> u64 {
        self.life().map_or(1, Life::weight)
    }

    /// Whether a deadline has passed by `now`. Once that is said, no deadline can be put off.
    #[inline]
    pub(crate) fn expires_by(self, now: Moment) -> bool {
        self.life().is_some_and(|life| life.ends_by(now))
    }
}

/// A node whose key and value stay alive for `'p`.
pub(crate) struct EntryRef<'p, K, V>(NodeRef<'p, K, V>);

impl<K, V> Clone for EntryRef<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for EntryRef<'_, K, V> {}

impl<'p, K, V> Deref for EntryRef<'p, K, V> {
    type Target = NodeRef<'p, K, V>;

    #[inline(always)]
    fn deref(&self) -> &NodeRef<'p, K, V> {
        &self.0
    }
}

impl<'p, K, V> EntryRef<'p, K, V> {
    #[inline(always)]
    pub(crate) fn key(self) -> &'p K {
        self.header().contents_canary.check();
        // SAFETY: the key is alive for `'p`, and nobody changes it.
        unsafe { &*self.block.key() }
    }

    /// Panics for a placeholder.
    #[inline(always)]
    pub(crate) fn value(self) -> &'p V {
        self.header().contents_canary.check();
        // SAFETY: the value is alive for `'p`, and nobody changes it.
        unsafe { &(*self.block.pair()).value }
    }

    /// The pair, on the terms of [`NodeRef::weight_if_simple`].
    #[inline(always)]
    pub(crate) fn pair_if_simple(
        self,
        is_ahead: impl FnOnce(Deadline) -> bool,
    ) -> Option<&'p Pair<K, V>> {
        self.header().contents_canary.check();
        // SAFETY: the pair is alive for `'p`, and both shapes have it as their body.
        self.weight_if_simple(is_ahead).map(|_| unsafe { &*self.block.body() })
    }
}

impl<K, V> View<'_, Node<K, V>> {
    /// The key and value of a node that was found through this view, if they are in its scope.
    #[inline(always)]
    pub(crate) fn try_entry<'p>(&'p self, node: NodeRef<'p, K, V>) -> Option<EntryRef<'p, K, V>> {
        self.guard().protects(node.hash()).then_some(EntryRef(node))
    }

    /// As [`View::try_entry`], for a node that a search for the scope's hash has found.
    #[inline(always)]
    pub(crate) fn entry<'p>(&'p self, node: NodeRef<'p, K, V>) -> EntryRef<'p, K, V> {
        self.try_entry(node).expect("the node is in the guard's scope")
    }
}
