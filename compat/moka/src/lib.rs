#![cfg_attr(feature = "future", doc = include_str!("../README.md"))]
#![cfg_attr(
    not(feature = "future"),
    doc = "moka's interface on secondhand. Choose the feature `sync`, `future` or both. \
           The README lists the differences from moka."
)]
#![cfg(any(feature = "sync", feature = "future"))]
#![forbid(unsafe_code)]

// `engine` holds all the logic, as async functions. `future` awaits those and `sync` blocks on them, and `common`
// has the methods that are the same in both.
mod common;
mod engine;
mod entry;
mod error;
#[cfg(feature = "future")]
pub mod future;
pub mod notification;
pub mod ops;
pub mod policy;
#[cfg(feature = "sync")]
pub mod sync;

pub use entry::Entry;
pub use error::PredicateError;
pub use policy::{Expiry, Policy};
pub use secondhand::Equivalent;
