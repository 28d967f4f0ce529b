//! The core of `Map`: finding an entry and taking its lock.
//!
//! A node is unlinked only by the holder of its write lock. So a guard keeps its node alive with no
//! slot, and can move between threads. A map is *plain*, and then uses its store only as an index
//! with reclamation, or *managed*, with [`Rules`] for capacity, expiry and notifications.

#![allow(unsafe_code)]

mod accounting;
mod cell;
mod entry_count;
mod frozen;
mod guard;
mod lock;
mod lookup;
mod map;
mod projection;
mod rules;
mod walk;

pub(super) use frozen::Frozen;
pub(super) use guard::{Exclusive, Shared};
pub(super) use lookup::{Occupancy, OnContention};
pub(super) use map::RawMap;
pub(super) use projection::{Projection, ProjectionMut};
pub(super) use rules::{Limits, Rules};
pub(super) use walk::Walk;
