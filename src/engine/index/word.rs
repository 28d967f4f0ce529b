//! What a slot holds: a node's address or none, with three low bits of state.

use std::ptr::{self, NonNull};

/// Two bits that the engine keeps beside a node's address, so that a change to them conflicts with
/// every overwrite and removal of that node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    /// An ordinary entry, with a ticket in an eviction queue.
    Queued = 0b000,
    /// The entry is pinned, and its ticket is still in an eviction queue.
    Pinned = 0b010,
    /// The entry is pinned and has no ticket, so unpinning it must issue one.
    PinnedUnqueued = 0b100,
    /// A thread has seen that the entry expired, or the node never had a value.
    Expired = 0b110,
}

impl Mark {
    #[inline]
    pub(crate) fn is_pinned(self) -> bool {
        matches!(self, Self::Pinned | Self::PinnedUnqueued)
    }
}

/// Set in slots and spill words that a resize is copying. They never change again.
pub(super) const FROZEN: usize = 0b001;
const MARK: usize = 0b110;
pub(super) const FLAGS: usize = FROZEN | MARK;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Word(pub(super) *mut ());

impl Word {
    /// Never used. A slot does not return to this, so a late helper cannot fill it a second time.
    pub(super) const FRESH: Self = Self(ptr::null_mut());
    /// Used before, and empty now.
    pub(super) const EMPTY: Self = Self(ptr::without_provenance_mut(0b010));
    /// Empty, and the insert that has reserved it must give it up.
    pub(super) const VETOED: Self = Self(ptr::without_provenance_mut(0b100));

    #[inline]
    pub(super) fn new(node: NonNull<()>, mark: Mark) -> Self {
        Self(node.as_ptr().map_addr(|address| address | mark as usize))
    }

    #[inline]
    pub(super) fn node(self) -> Option<NonNull<()>> {
        NonNull::new(self.0.map_addr(|address| address & !FLAGS))
    }

    #[inline]
    pub(super) fn mark(self) -> Mark {
        match self.0.addr() & MARK {
            0b000 => Mark::Queued,
            0b010 => Mark::Pinned,
            0b100 => Mark::PinnedUnqueued,
            _ => Mark::Expired,
        }
    }

    /// Whether the insert that has reserved this slot may put its node here.
    #[inline]
    pub(super) fn is_fillable(self) -> bool {
        self == Self::FRESH || self == Self::EMPTY
    }

    #[inline]
    pub(super) fn is_frozen(self) -> bool {
        self.0.addr() & FROZEN != 0
    }

    pub(super) fn frozen(self) -> Self {
        Self(self.0.map_addr(|address| address | FROZEN))
    }

    pub(super) fn thawed(self) -> Self {
        Self(self.0.map_addr(|address| address & !FROZEN))
    }
}
