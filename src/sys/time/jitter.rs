//! Shortening spans at random, so that things which began together do not end together.

use std::cell::Cell;
use std::hash::BuildHasher;

use super::units::Span;
use crate::sys::hash::RandomState;
use crate::sys::sync::per_thread;

/// Fractions are counted in parts of this.
const WHOLE: u128 = 1 << 32;

/// The greatest fraction of a span that may be taken off it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Jitter(u32);

impl Jitter {
    pub(crate) const NONE: Self = Self(0);
    pub(super) const HALF: Self = Self(1 << 31);

    /// The cast clamps `fraction` to just under 1, and turns NaN and negative numbers into 0.
    pub(crate) fn new(fraction: f64) -> Self {
        Self((fraction * WHOLE as f64) as u32)
    }

    /// Picks a fraction at random.
    #[inline]
    pub(crate) fn draw(self) -> Cut {
        if self == Self::NONE {
            return Cut::NONE;
        }
        Cut((u128::from(self.0) * u128::from(random()) / WHOLE) as u32)
    }
}

/// The fraction to take off the spans of one entry.
#[derive(Clone, Copy)]
pub(crate) struct Cut(u32);

impl Cut {
    pub(crate) const NONE: Self = Self(0);

    /// Jitter never shortens a span to zero, and leaves an infinite span unchanged.
    #[inline]
    pub(crate) fn shorten(self, span: Span) -> Span {
        if self.0 == 0 || span == Span::FOREVER {
            return span;
        }
        Span(span.0 - (u128::from(span.0) * u128::from(self.0) / WHOLE) as u64)
    }
}

per_thread! {
    /// Zero until this thread first needs a number.
    static STATE: Cell<u64> = Cell::new(0);
}

/// The next number of a linear congruential generator with Knuth's constants, which is even enough for jitter.
fn random() -> u32 {
    STATE.with(|state| {
        let last = if state.get() == 0 { RandomState::new().hash_one(0) } else { state.get() };
        state.set(
            last.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407),
        );
        (state.get() >> 32) as u32
    })
}
