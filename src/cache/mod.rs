//! The public cache: a thin, safe layer over the store, which hashes keys and applies settings.
//!
//! Its loading methods are in `loading`, and those for snapshots in `snapshot`.

mod builder;
mod control;
mod guard;
mod handle;
mod inspect;
mod iter;
mod publisher;
mod publishing;
mod read;
mod remove;
#[cfg(feature = "bus")]
mod weak;
mod write;

pub use builder::Builder;
pub use guard::{Pinned, Ref};
pub use handle::Cache;

pub use iter::{Iter, Keys, Values};
pub(crate) use publisher::Publisher;
#[cfg(feature = "bus")]
pub(crate) use weak::WeakCache;
#[cfg(feature = "bus")]
pub(crate) use {publisher::Publication, publishing::Publishing};
