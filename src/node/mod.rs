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
//! Once a node is shared, only its use count, its deadlines, its timer's number, its refresh
//! state and, in a map, its weight change.

#![allow(unsafe_code)]

mod layout;
mod life;
mod placeholder;
mod pool;
mod renewal;
mod terms;

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

use layout::{Block, Header, Shape};
pub(crate) use layout::{Pair, Stamp};
pub(crate) use life::Life;
pub(crate) use placeholder::Placeholder;
pub(crate) use pool::{Pool, Spare};
pub(crate) use renewal::Renewal;
pub(crate) use terms::{Occasion, RefreshTerms, Terms};

use crate::callback::contain;
use crate::expiry::{Deadline, Moment, TimerId};
use crate::flight::Flight;
use crate::hash::KeyHash;
use crate::index::{Found, Link, View};
use crate::sync::Relaxed;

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

/// Owns a node whose key and value are alive. A panic in their destructors goes no further.
pub(crate) struct Node<K, V>(Block<K, V>);

// SAFETY: it owns or shares its key and value as an `Arc` would, and the rest is plain or atomic.
unsafe impl<K: Send + Sync, V: Send + Sync> Send for Node<K, V> {}
// SAFETY: as above.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Node<K, V> {}

impl<K, V> Node<K, V> {
    #[inline(always)]
    pub(crate) fn new(
        pool: &mut Pool<K, V>,
        identity: Identity,
        terms: &Terms,
        pair: Pair<K, V>,
    ) -> Self {
        let shape = terms.shape();
        let block = pool.take(shape).unwrap_or_else(|| Block::allocate(shape));
        // SAFETY: the block is ours alone, has this shape, and holds no pair.
        unsafe { block.fill(shape, identity, terms, pair) };
        Self(block)
    }

    /// Takes the node apart, and leaves its memory for another.
    #[inline]
    pub(crate) fn into_parts(self) -> (Pair<K, V>, Spare<K, V>) {
        let block = ManuallyDrop::new(self).0;
        // SAFETY: we own the node, and read its pair once: a spare never touches it.
        unsafe { (block.pair().read(), Spare::new(block)) }
    }

    /// Drops the key and value where they are, and leaves the memory for another node.
    #[inline]
    pub(crate) fn into_spare(self) -> Option<Spare<K, V>> {
        // SAFETY: `self` is forgotten, so the node is emptied once.
        unsafe { ManuallyDrop::new(self).empty() }
    }

    /// # Safety
    ///
    /// The node is not used again.
    #[inline]
    unsafe fn empty(&mut self) -> Option<Spare<K, V>> {
        // SAFETY: the node is alive, and a placeholder's node owns one reference to its `Arc`.
        unsafe {
            if let Some(loading) = self.0.loading() {
                self.0.header().canary.kill();
                contain(|| drop(Arc::from_raw(loading.as_ptr())));
                return None;
            }
        }
        // SAFETY: we own the block and its pair, and drop each half once. Dropped as one, a key and
        // a value that both panic would abort the process.
        unsafe {
            if std::mem::needs_drop::<Pair<K, V>>() {
                let pair = self.0.pair().as_ptr();
                contain(|| (&raw mut (*pair).key).drop_in_place());
                contain(|| (&raw mut (*pair).value).drop_in_place());
            }
            Some(Spare::new(self.0))
        }
    }

    /// Gives a plain node a deadline. Returns false if it has changed since it was found.
    pub(crate) fn annex(
        view: &View<'_, Self>,
        plain: Found<'_, Self>,
        deadline: Deadline,
        timer: TimerId,
    ) -> bool {
        let node = plain.node();
        assert!(node.header().shape == Shape::Plain, "only a plain node takes an annex");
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
        // SAFETY: this is the node's last use.
        drop(unsafe { self.empty() });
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

/// A node whose key and value stay alive for `'p`.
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
        // SAFETY: the node is alive for `'p`.
        let header = unsafe { self.block.header() };
        header.canary.check();
        header
    }

    #[inline(always)]
    fn pair(self) -> &'p Pair<K, V> {
        self.header();
        // SAFETY: the pair is alive for `'p`, and nobody changes it.
        unsafe { self.block.pair().as_ref() }
    }

    #[inline(always)]
    pub(crate) fn key(self) -> &'p K {
        self.header();
        // SAFETY: the key is alive for `'p`, and nobody changes it.
        unsafe { self.block.key() }
    }

    /// The weight, if the node has one of the two common shapes and `is_ahead` accepts its deadline.
    #[inline(always)]
    pub(crate) fn weight_if_simple(self, is_ahead: impl FnOnce(Deadline) -> bool) -> Option<u64> {
        let shape = self.header().shape;
        if shape == Shape::Plain {
            return Some(1);
        }
        let life = self.life().filter(|_| shape == Shape::Timed)?;
        is_ahead(life.deadline()).then(|| life.weight())
    }

    /// The pair, on the terms of [`NodeRef::weight_if_simple`].
    #[inline(always)]
    pub(crate) fn pair_if_simple(
        self,
        is_ahead: impl FnOnce(Deadline) -> bool,
    ) -> Option<&'p Pair<K, V>> {
        // SAFETY: the node is alive for `'p`, and both shapes hold their own pair.
        self.weight_if_simple(is_ahead).map(|_| unsafe { self.block.own_pair().as_ref() })
    }

    /// Panics for a placeholder.
    #[inline(always)]
    pub(crate) fn value(self) -> &'p V {
        &self.pair().value
    }

    #[inline(always)]
    pub(crate) fn hash(self) -> KeyHash {
        self.header().hash
    }

    #[inline]
    pub(crate) fn stamp(self) -> Stamp {
        self.header().stamp
    }

    #[inline(always)]
    pub(crate) fn uses(self) -> u8 {
        self.header().uses.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn set_uses(self, uses: u8) {
        self.header().uses.store(uses, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn ticket(self) -> Ticket {
        Ticket { hash: self.hash(), stamp: self.stamp() }
    }

    /// The load that this node stands for, if it is a placeholder.
    #[inline(always)]
    pub(crate) fn flight(self) -> Option<&'p Flight<V>> {
        self.header();
        // SAFETY: the node is alive for `'p`.
        unsafe { self.block.loading().map(|loading| &loading.as_ref().plain.body.value) }
    }

    /// The node's deadlines, unless it is plain.
    #[inline(always)]
    pub(crate) fn life(self) -> Option<Life<'p>> {
        self.header();
        // SAFETY: the node is alive for `'p`.
        unsafe { self.block.life() }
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
