//! The core of `Map`: finding an entry and taking its lock.
//!
//! Each entry is a node with a lock of its own, in a [`table`] of pointers. A node is unlinked only by the
//! holder of its write lock, so a guard keeps its node alive and can move between threads. [`lock`] has the states of a
//! lock, and says how the readers of an entry that is seldom written come to write nothing.
//!
//! A *plain* map is that table and nothing more. A *managed* map also has [`Rules`] for capacity, expiry and
//! notifications, and a store that applies them.

#![allow(unsafe_code)]

mod accounting;
mod dormant;
mod frozen;
mod guard;
mod lock;
mod lookup;
mod map;
mod node;
mod projection;
mod rules;
mod table;
mod transfer;
mod wait;

pub(super) use frozen::Frozen;
pub(super) use guard::{Exclusive, Shared};
pub(super) use lookup::{Occupancy, OnContention};
pub(super) use map::RawMap;
pub(super) use node::drop_in_turn;
pub(super) use projection::{Projection, ProjectionMut};
pub(super) use rules::{Limits, Rules};
pub(super) use table::Walk;
