//! What a value is stored with, besides its key.

use super::header::{Shape, Stamp};
use crate::engine::wheel::TimerId;
use crate::options::{KeepDeadline, Temperature};
use crate::sys::hash::KeyHash;
use crate::sys::time::{Cut, Deadline, Moment, Span};
use crate::tags::{LogMark, OwnTags};

/// All that most values are stored with. Unlike an [`EntryMeta`], it is small enough to stay in registers.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) weight: u64,
    pub(crate) expires_at: Deadline,
    pub(crate) idle_at: Deadline,
    pub(crate) overrides: Overrides,
    pub(crate) now: Moment,
    /// The jitter that was taken off the time to live.
    pub(crate) cut: Cut,
}

impl Terms {
    /// A weight of 1, and no deadline.
    pub(crate) const PLAIN: Self = Self {
        weight: 1,
        expires_at: Deadline::NEVER,
        idle_at: Deadline::NEVER,
        overrides: Overrides::NONE,
        now: Moment::START,
        cut: Cut::NONE,
    };

    #[inline(always)]
    pub(crate) fn deadline(self) -> Deadline {
        self.expires_at.min(self.idle_at)
    }

    /// The smallest shape that holds all this.
    #[inline(always)]
    pub(crate) fn shape(self) -> Shape {
        if self.idle_at != Deadline::NEVER || self.weight > MAX_SMALL_WEIGHT.into() {
            Shape::Full
        } else if self.expires_at != Deadline::NEVER
            || self.weight != 1
            || self.overrides != Overrides::NONE
        {
            Shape::Timed
        } else {
            Shape::Plain
        }
    }
}

/// A value's weight and deadlines, as worked out from the cache's settings and the caller's options.
#[derive(Clone, Copy)]
pub(crate) struct EntryMeta {
    /// At least 1.
    pub(crate) weight: u64,
    pub(crate) expires_at: Deadline,
    pub(crate) idle_at: Deadline,
    pub(crate) refresh: Option<RefreshMeta>,
    /// How long the value stays, as stale, after it has expired. Zero is not at all.
    pub(crate) stale_window: Span,
    pub(crate) keeps_deadline: KeepDeadline,
    pub(crate) trust: Trust,
    pub(crate) overrides: Overrides,
    pub(crate) own_tags: OwnTags,
    /// The node has at least these parts, even if it has no use for them yet.
    pub(crate) least_shape: Shape,
    pub(crate) pinning: Pinning,
    pub(crate) temperature: Temperature,
    pub(crate) kind: WriteKind,
    /// When the deadlines were set, perhaps by the coarse clock. The clock is not read for a cache that has none.
    pub(crate) now: Moment,
}

/// What a cache knew of invalidations when it began to read a value from the source. `doubt.rs` has the rule for a bus.
#[derive(Clone, Copy)]
pub(crate) struct Trust {
    /// The value may have missed an invalidation, and so must expire by this time.
    pub(crate) doubted_at: Deadline,
    /// The cache's count of gaps in messages.
    pub(crate) gaps_seen: Option<u32>,
    /// Present if the cache has tags, unless the value is simply being written.
    pub(crate) tag_mark: Option<LogMark>,
}

impl Trust {
    /// That of a cache which is on no bus and has no tags.
    pub(crate) const FULL: Self =
        Self { doubted_at: Deadline::NEVER, gaps_seen: None, tag_mark: None };
}

/// Which settings the entry was given for itself, rather than by the cache's rules. A snapshot keeps this.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Overrides {
    pub(crate) weight: bool,
    pub(crate) ttl: bool,
}

impl Overrides {
    pub(crate) const NONE: Self = Self { weight: false, ttl: false };
}

/// The heaviest that an entry can be with no more than the shape `Timed`.
pub(crate) const MAX_SMALL_WEIGHT: u32 = (1 << 29) - 1;

#[derive(Clone, Copy)]
pub(crate) struct RefreshMeta {
    pub(crate) due: Deadline,
    pub(crate) min_hits: u64,
    /// A time to live that was given to this entry alone, and that a refresh renews.
    pub(crate) own_ttl: Option<Span>,
    /// That of the value which this one refreshes.
    pub(crate) origin: Option<TimerId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pinning {
    Unpinned,
    Pinned,
    /// As the entry that the value replaces.
    Unchanged,
}

/// Why a value is being stored, which decides its place in the order of eviction.
#[derive(Clone, Copy)]
pub(crate) enum WriteKind {
    /// An overwrite counts as a use.
    Write,
    /// The value was worked out from the one that it replaces. That counts as a use too.
    Update,
    Refresh,
    /// There is no value: a load found none.
    Absence,
    /// It is colder than everything in the cache.
    #[cfg_attr(not(feature = "serde"), expect(dead_code))]
    Restore {
        uses: u8,
    },
}

impl EntryMeta {
    pub(crate) const PLAIN: Self = Self {
        weight: 1,
        expires_at: Deadline::NEVER,
        idle_at: Deadline::NEVER,
        refresh: None,
        stale_window: Span::ZERO,
        keeps_deadline: KeepDeadline::Never,
        trust: Trust::FULL,
        overrides: Overrides::NONE,
        own_tags: OwnTags::NONE,
        least_shape: Shape::Plain,
        pinning: Pinning::Unpinned,
        temperature: Temperature::Ordinary,
        kind: WriteKind::Write,
        now: Moment::START,
    };

    /// Has the value stay pinned if the one that it replaces was.
    pub(crate) fn keeping_pin(self) -> Self {
        if self.pinning == Pinning::Pinned {
            self
        } else {
            Self { pinning: Pinning::Unchanged, ..self }
        }
    }

    /// Whether the value is pinned, given whether the one that it replaces was.
    #[inline]
    pub(crate) fn is_pinned_after(&self, was_pinned: bool) -> bool {
        self.pinning == Pinning::Pinned || (self.pinning == Pinning::Unchanged && was_pinned)
    }

    /// Has the value expire by `deadline`, whatever happens to it later, unless that is [`Deadline::NEVER`].
    #[inline]
    pub(crate) fn doubt_at(&mut self, deadline: Deadline) {
        self.trust.doubted_at = self.trust.doubted_at.min(deadline);
        self.expires_at = self.expires_at.min(self.trust.doubted_at);
    }

    /// Applies the trust of the moment at which the work on this value began.
    #[inline]
    pub(crate) fn begun_with(&mut self, trust: Trust) {
        self.trust.gaps_seen = trust.gaps_seen;
        self.trust.tag_mark = trust.tag_mark;
        self.doubt_at(trust.doubted_at);
    }

    #[inline]
    pub(crate) fn is_doubted(&self) -> bool {
        self.trust.doubted_at != Deadline::NEVER
    }

    #[inline(always)]
    pub(crate) fn terms(&self) -> Terms {
        let Self { weight, expires_at, idle_at, overrides, now, .. } = *self;
        Terms { weight, expires_at, idle_at, overrides, now, cut: Cut::NONE }
    }

    /// When the entry's timer must first fire.
    #[inline]
    pub(crate) fn first_event(&self) -> Deadline {
        self.refresh.map_or(Deadline::NEVER, |refresh| refresh.due).min(self.terms().deadline())
    }

    /// When the value expired, if it was given no life at all.
    pub(super) fn expired_at(&self) -> Deadline {
        let has_no_life = self.terms().deadline() == Deadline::PASSED;
        if has_no_life { self.now.as_deadline() } else { Deadline::NEVER }
    }

    /// The smallest shape that holds all this.
    #[inline]
    pub(crate) fn shape(&self) -> Shape {
        if self.stale_window != Span::ZERO {
            Shape::Retained
        } else if self.refresh.is_some() {
            Shape::Refreshed
        } else {
            self.terms().shape().max(self.least_shape)
        }
    }
}

/// What the engine gives a new node.
#[derive(Clone, Copy)]
pub(crate) struct NodeInit {
    pub(crate) shape: Shape,
    pub(crate) hash: KeyHash,
    pub(crate) stamp: Stamp,
    pub(crate) uses: u8,
    pub(crate) timer: TimerId,
}

impl NodeInit {
    /// That of a plain node that has no ticket.
    #[inline]
    pub(crate) fn plain(hash: KeyHash) -> Self {
        Self { shape: Shape::Plain, hash, stamp: Stamp::new(0), uses: 0, timer: TimerId::NONE }
    }
}
