//! Freeing what has been unlinked but may still be in a reader's hands.
//!
//! Every call holds a [`Pin`] of the cache's [`Domain`]. What has been unlinked waits for a grace
//! period, which outlasts the pins that could reach it. Nodes wait in the cache's [`Garbage`], so that
//! it decides where and when values are dropped.
//!
//! Nothing here checks that a pin, a `Garbage` and a cell belong to one domain: a store has only one.

#![allow(unsafe_code)]

mod cell;
mod domain;
mod garbage;
mod glance;
mod period;
mod pin;

pub(crate) use cell::GraceCell;
pub(crate) use domain::Domain;
pub(crate) use garbage::{Garbage, Unlinked};
pub(crate) use pin::Pin;

#[cfg(all(test, loom))]
mod glance_models;
#[cfg(all(test, loom))]
mod models;
