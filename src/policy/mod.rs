//! Which entry goes next. docs/policy.md gives the algorithm and what each part of it is worth.
//!
//! Each shard has two rings of tickets, and [`AdaptiveState`] holds what belongs to the whole cache.
//! All of it is advisory: a race here can cost a hit, but cannot break a promise.

mod adaptive;
mod decisions;
mod history;
mod order;
mod ring;
mod rings;

pub(crate) use adaptive::AdaptiveState;
pub(crate) use decisions::Fullness;
pub(crate) use history::History;
#[cfg(feature = "serde")]
pub(crate) use order::NewestPositions;
pub use order::Policy;
pub(crate) use order::{MAX_USES, Position, Queue, Rank};
pub(crate) use ring::{Ring, SizeClass};
pub(crate) use rings::{RingGauges, Rings};
