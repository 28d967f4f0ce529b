//! The terms on which a value is stored.

use super::header::Shape;
use crate::expiry::{Deadline, Span};

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    /// At least 1.
    pub(crate) weight: u64,
    pub(crate) lives_until: Deadline,
    pub(crate) idles_until: Deadline,
    pub(crate) pinned: bool,
    pub(crate) refresh: Option<RefreshTerms>,
    pub(crate) occasion: Occasion,
}

#[derive(Clone, Copy)]
pub(crate) struct RefreshTerms {
    pub(crate) due: Deadline,
    pub(crate) min_hits: u64,
    /// A time to live that was given to this entry alone, and that a refresh renews.
    pub(crate) own_ttl: Option<Span>,
}

/// Why a value is being stored, which decides its standing with the policy.
#[derive(Clone, Copy)]
pub(crate) enum Occasion {
    /// An overwrite counts as a use.
    Write,
    Refresh,
    /// It is colder than everything in the cache.
    #[cfg_attr(not(feature = "serde"), expect(dead_code))]
    Restore {
        uses: u8,
    },
}

impl Terms {
    pub(crate) const PLAIN: Self = Self {
        weight: 1,
        lives_until: Deadline::NEVER,
        idles_until: Deadline::NEVER,
        pinned: false,
        refresh: None,
        occasion: Occasion::Write,
    };

    /// When the entry first needs looking at.
    #[inline(always)]
    pub(crate) fn first_event(&self) -> Deadline {
        let refresh = self.refresh.map_or(Deadline::NEVER, |refresh| refresh.due);
        self.lives_until.min(self.idles_until).min(refresh)
    }

    /// The smallest shape that holds these terms.
    #[inline(always)]
    pub(super) fn shape(&self) -> Shape {
        if self.refresh.is_some() {
            Shape::Renewed
        } else if self.idles_until != Deadline::NEVER || self.weight > u32::MAX.into() {
            Shape::Full
        } else if self.lives_until != Deadline::NEVER || self.weight != 1 {
            Shape::Timed
        } else {
            Shape::Plain
        }
    }
}
