//! How long to leave a failing source alone.

use super::jitter::Jitter;
use super::units::Span;

/// Pauses that double from `first` up to `longest`, each shortened at random by up to half.
#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    pub(crate) first: Span,
    pub(crate) longest: Span,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { first: Span(100_000_000), longest: Span(30_000_000_000) }
    }
}

impl Backoff {
    /// The pause after the latest of `failures`.
    pub(crate) fn pause_after(self, failures: Failures) -> Span {
        let doubled = self.first.0.saturating_mul(1 << failures.0.saturating_sub(1));
        Jitter::HALF.draw().shorten(Span(doubled.min(self.longest.0)))
    }
}

/// A count of failures in a row. It stops at the most that its bits can hold.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Failures(u8);

impl Failures {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const BITS: u32 = 6;
    pub(crate) const MASK: u64 = (1 << Self::BITS) - 1;

    /// Reads the low bits of `word`.
    pub(crate) fn from_bits(word: u64) -> Self {
        Self((word & Self::MASK) as u8)
    }

    pub(crate) fn bits(self) -> u64 {
        self.0.into()
    }

    pub(crate) fn one_more(self) -> Self {
        Self::from_bits((self.bits() + 1).min(Self::MASK))
    }
}
