//! Reading a node: its metadata, and separately its key and value.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;

use super::deadlines::Deadlines;
use super::flight::Flight;
use super::header::{Header, Shape, Stamp, Ticket};
use super::layout::{Block, Pair};
use super::meta::Overrides;
use super::refresh_state::RefreshState;
use super::stale_state::StaleState;
use crate::sys::hash::KeyHash;
use crate::sys::time::{Deadline, Moment, TimeEstimate};

/// A node whose memory stays allocated for `'p`. Its key and value may have been dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct NodeRef<'p> {
    pub(super) block: Block,
    borrows: PhantomData<&'p Header>,
}

impl<'p> NodeRef<'p> {
    /// # Safety
    ///
    /// `address` is that of a node that is not freed or reused during `'p`.
    #[inline]
    pub(crate) unsafe fn at(address: NonNull<()>) -> Self {
        Self { block: Block(address.cast()), borrows: PhantomData }
    }

    /// A multiple of 8.
    #[inline]
    pub(crate) fn address(self) -> NonNull<()> {
        self.block.0.cast()
    }

    /// # Safety
    ///
    /// The node is of a cache from `K` to `V`, and its key and value are not dropped during `'p`.
    #[inline]
    pub(crate) unsafe fn entry<K, V>(self) -> EntryRef<'p, K, V> {
        EntryRef { node: self, borrows: PhantomData }
    }

    #[inline]
    pub(super) fn header(self) -> &'p Header {
        // SAFETY: the node is allocated for `'p`.
        let header = unsafe { self.block.header() };
        header.memory_canary.check();
        header
    }

    #[inline]
    pub(crate) fn shape(self) -> Shape {
        self.header().shape()
    }

    #[inline]
    pub(crate) fn is_placeholder(self) -> bool {
        self.shape() == Shape::Placeholder
    }

    pub(crate) fn overrides(self) -> Overrides {
        self.deadlines().map_or(Overrides::NONE, Deadlines::overrides)
    }

    #[inline]
    pub(crate) fn has_value(self) -> bool {
        self.shape() < Shape::Placeholder
    }

    #[inline]
    pub(crate) fn hash(self) -> KeyHash {
        self.header().hash
    }

    #[inline]
    pub(crate) fn stamp(self) -> Stamp {
        self.stamp_and_uses().0
    }

    #[inline]
    pub(crate) fn stamp_and_uses(self) -> (Stamp, u8) {
        self.header().stamp_and_uses()
    }

    #[inline]
    pub(crate) fn ticket(self) -> Ticket {
        Ticket { hash: self.hash(), stamp: self.stamp() }
    }

    #[inline]
    pub(crate) fn uses(self) -> u8 {
        self.stamp_and_uses().1
    }

    #[inline]
    pub(crate) fn note_use(self) {
        self.header().note_use();
    }

    #[inline]
    pub(crate) fn set_uses(self, uses: u8) {
        self.header().set_uses(uses);
    }

    /// The node's deadlines, unless it is plain.
    #[inline]
    pub(crate) fn deadlines(self) -> Option<Deadlines<'p>> {
        self.header();
        // SAFETY: the node is allocated for `'p`.
        unsafe { self.block.deadlines() }
    }

    #[inline]
    pub(crate) fn refresh_state(self) -> Option<&'p RefreshState> {
        self.deadlines()?.refresh
    }

    #[inline]
    pub(crate) fn stale_state(self) -> Option<&'p StaleState> {
        self.deadlines()?.stale
    }

    /// The flight of a placeholder.
    #[inline]
    pub(crate) fn flight(self) -> Option<&'p Flight> {
        // SAFETY: a placeholder has one, and is allocated for `'p`.
        self.is_placeholder().then(|| unsafe { self.block.flight().as_ref() })
    }

    /// Whether two nodes hold the very same value, which they do also if one is indirect and points to the other.
    pub(crate) fn has_value_of(self, other: NodeRef<'_>) -> bool {
        // SAFETY: both nodes are allocated.
        let holder = |block: Block| unsafe { block.target() }.unwrap_or(block);
        holder(self.block) == holder(other.block)
    }

    #[inline]
    pub(crate) fn weight(self) -> u64 {
        self.deadlines().map_or(1, Deadlines::weight)
    }

    /// The node's deadline, if it is alive and a read of it has no idle deadline or refresh to update.
    #[inline]
    pub(crate) fn deadline_if_surely_alive(self, estimate: TimeEstimate) -> Option<Deadline> {
        if self.shape() == Shape::Plain {
            return Some(Deadline::NEVER);
        } else if self.shape() != Shape::Timed {
            return None;
        }
        Some(self.deadlines()?.expires_at()).filter(|deadline| estimate.is_before(*deadline))
    }

    pub(crate) fn id(self) -> crate::tags::EntryId {
        crate::tags::EntryId { address: self.address().addr().get(), hash: self.hash() }
    }

    /// When the node expires, unless it is read or changed before then.
    #[inline]
    pub(crate) fn deadline(self) -> Deadline {
        self.deadlines().map_or(Deadline::NEVER, Deadlines::deadline)
    }

    /// Whether the node is certainly alive, even if `now` is from the coarse clock.
    #[inline(always)]
    pub(crate) fn outlasts(self, now: Moment) -> bool {
        self.deadlines().is_none_or(|deadlines| deadlines.deadline().is_well_after(now))
    }

    /// Whether a deadline has passed by `now`. Once that is said, no deadline can be put off.
    #[inline]
    pub(crate) fn expires_by(self, now: Moment) -> bool {
        self.deadlines().is_some_and(|deadlines| deadlines.ends_by(now))
    }
}

/// A node whose key and value stay alive for `'p`.
pub(crate) struct EntryRef<'p, K, V> {
    node: NodeRef<'p>,
    borrows: PhantomData<&'p Pair<K, V>>,
}

impl<K, V> Clone for EntryRef<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for EntryRef<'_, K, V> {}

impl<'p, K, V> Deref for EntryRef<'p, K, V> {
    type Target = NodeRef<'p>;

    #[inline]
    fn deref(&self) -> &NodeRef<'p> {
        &self.node
    }
}

impl<'p, K, V> EntryRef<'p, K, V> {
    /// The key and value, unless the node is indirect or has no value.
    #[inline]
    pub(crate) fn inline_pair(self) -> Option<&'p Pair<K, V>> {
        self.header().contents_canary.check();
        // SAFETY: the pair is alive for `'p`, nobody changes it, and these shapes have it as their body.
        (self.shape() < Shape::Indirect).then(|| unsafe { self.block.body().as_ref() })
    }

    #[inline]
    pub(crate) fn key(self) -> &'p K {
        self.header().contents_canary.check();
        // SAFETY: the key is alive for `'p`, nobody changes it, and every other body starts with it.
        unsafe { self.block.target().unwrap_or(self.block).body().as_ref() }
    }

    /// Panics for a placeholder or an absence.
    #[inline]
    pub(crate) fn value(self) -> &'p V {
        let pair = self.inline_pair().unwrap_or_else(|| {
            // SAFETY: the target of an indirect node is plain, and lives as long as that does.
            unsafe { self.block.target().expect("the node has a value").body().as_ref() }
        });
        &pair.value
    }
}
