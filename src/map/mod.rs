//! `Map` and `Set`: DashMap's interface, on a hash table with a lock in each entry.

mod access;
#[cfg(feature = "arbitrary")]
mod arbitrary;
mod builder;
pub(crate) mod entry;
mod handle;
pub(crate) mod iter;
#[cfg(feature = "rayon")]
pub(crate) mod parallel;
mod raw;
pub(crate) mod read_only;
pub(crate) mod refs;
#[cfg(feature = "serde")]
mod serde;
pub(crate) mod set;
mod traits;
pub(crate) mod try_result;
#[cfg(doctest)]
mod type_tests;
#[cfg(feature = "typesize")]
mod typesize;

pub use builder::MapBuilder;
pub use handle::{Map, TryReserveError};
pub use set::Set;
