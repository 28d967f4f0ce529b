//! Freeing what has been unlinked but may still be in a reader's hands.
//!
//! Readers hold a [`Pin`] of the cache's [`Domain`]. Memory with no user destructor is handed to
//! crossbeam-epoch. Nodes are not: the cache keeps them in [`Garbage`], and asks the epoch only when
//! their grace period has passed, so that it decides where and when values are dropped.

#![allow(unsafe_code)]

mod cell;
mod domain;
mod garbage;

pub(crate) use cell::EpochCell;
pub(crate) use domain::{Domain, Pin};
pub(crate) use garbage::{Garbage, Unlinked};

#[cfg(all(test, loom))]
mod models;
