//! Getting values from a source: loading those that are missing, once however many callers miss them,
//! updating one in turn, and refreshing those that are old.

mod bulk;
mod detached;
mod fetch;
mod flight;
mod hit_or_load;
mod leader;
mod permit;
mod reentry;
pub(crate) mod refresh;
mod reservation;
mod single;
pub(crate) mod update;

pub use detached::DetachedFetch;
pub use permit::{Lookup, Permit};
pub use refresh::{Refresh, RefreshTask};
