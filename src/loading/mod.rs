//! Getting values from a source: loading those that are missing, once however many callers miss them,
//! updating one in turn, and refreshing those that are old.

mod bulk;
mod detached;
mod fetch;
mod flight;
mod hit_or_load;
mod leader;
mod permit;
pub(crate) mod refresh;
mod reservation;
#[cfg(any(feature = "serde", all(test, loom)))]
pub(crate) mod restore;
mod single;
mod update;

pub use detached::DetachedFetch;
pub use permit::{Lookup, Permit};
pub use refresh::{Refresh, RefreshTask};
