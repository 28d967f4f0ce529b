//! The public cache: a thin, safe layer over the engine, which hashes keys and applies settings.
//!
//! The methods for snapshots are in `snapshot`, and those that join a bus in `bus`.

mod builder;
mod control;
mod guard;
mod handle;
mod inspect;
mod iter;
mod load;
mod publishing;
mod read;
mod remove;
mod update;
#[cfg(feature = "bus")]
mod weak;
mod write;

pub use builder::Builder;
#[cfg(feature = "serde")]
pub(crate) use builder::snapshots::SnapshotSettings;
pub use guard::{Pinned, Ref};
pub use handle::Cache;

#[cfg(feature = "memory")]
pub(crate) use builder::limit::{BudgetPlace, JoinBudget};
pub use iter::{Iter, Keys, Values};
pub(crate) use load::{Accepts, Miss, Owned, Step, hit_or_load};
pub use load::{DetachedFetch, Lookup, Permit};
#[cfg(feature = "bus")]
pub(crate) use publishing::{Change, Publication, Publisher};
#[cfg(feature = "bus")]
pub(crate) use weak::WeakCache;
