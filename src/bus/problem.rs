//! What can go wrong on a bus.

use std::fmt;

/// The longest description, in characters. It may quote what a stranger sent.
const MAX_CHARS: usize = 400;

/// Something that a bus met and has dealt with. `Display` gives the cause, on one line, and quotes no key.
#[derive(Clone, Debug)]
pub struct Problem {
    kind: ProblemKind,
    description: String,
}

/// The kinds of [`Problem`], and what the bus does about each.
///
/// When a cache *expires its values*, they become stale if it has
/// [`stale_on_error`](crate::Builder::stale_on_error), and otherwise go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ProblemKind {
    /// The subscription failed, or could not be made. If there was one, every cache expires its values.
    Subscription,
    /// Messages could not be sent. They are kept, and sent again.
    Publication,
    /// The queue was full. That cache's peers are told to clear.
    Overflow,
    /// A key could not be encoded so that it reads back, or is too long. That cache's peers are told to clear.
    UnsendableKey,
    /// A sender's sequence skipped a number. That cache expires its values.
    Gap,
    /// A message had a key that its cache could not decode. That cache expires its values.
    UnreadableKey,
    /// What arrived is not a message. It is ignored.
    Malformed,
    /// What arrived is over 1 MiB. If it starts like a message, every cache expires its values.
    Oversized,
    /// A message has another version. If that is a later one, every cache expires its values.
    UnknownVersion,
    /// The broker has gone silent. The bus counts as disconnected until it answers, and expires nothing for that.
    Stall,
    /// A shared tier cannot be reached, or is slow or full. Callers get their values from the loader.
    TierUnavailable,
    /// A value cannot be written to a shared tier, or read from it. It counts as a miss. Only the first, second, fourth and
    /// so on of each cause are reported.
    TierValue,
}

impl Problem {
    pub(super) fn new(kind: ProblemKind, description: &str) -> Self {
        let on_one_line =
            description.chars().map(|letter| if letter.is_control() { ' ' } else { letter });
        Self { kind, description: on_one_line.take(MAX_CHARS).collect() }
    }

    /// What kind of problem this is.
    #[must_use]
    pub fn kind(&self) -> ProblemKind {
        self.kind
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.description)
    }
}

impl std::error::Error for Problem {}
