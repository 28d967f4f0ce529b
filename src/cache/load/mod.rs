//! The methods that load what is missing, once however many callers miss it.

mod bulk;
mod detached;
mod fetch;
mod hit_or_load;
mod miss;
mod permit;
mod single;

pub use detached::DetachedFetch;
pub(crate) use hit_or_load::hit_or_load;
pub(crate) use miss::{Accepts, Miss, Owned, Step};
pub use permit::{Lookup, Permit};
