//! The public cache: a thin, safe layer over the store, which hashes keys and applies settings.
//!
//! Its loading methods are in `loading`, and those for snapshots in `snapshot`.

mod builder;
mod control;
mod guard;
mod handle;
mod inspect;
mod iter;
mod publishing;
mod read;
mod remove;
#[cfg(feature = "bus")]
mod weak;
mod write;

pub use builder::Builder;
#[cfg(feature = "serde")]
pub(crate) use builder::snapshots::SnapshotSettings;
pub use guard::{Pinned, Ref};
pub use handle::Cache;

pub use iter::{Iter, Keys, Values};
#[cfg(feature = "bus")]
pub(crate) use publishing::{Publication, Publisher};
#[cfg(feature = "bus")]
pub(crate) use weak::WeakCache;
