//! The methods that load what is missing, once however many callers miss it.

mod bulk;
mod detached;
mod fetch;
mod hit_or_load;
mod permit;
mod single;

pub use detached::DetachedFetch;
pub use permit::{Lookup, Permit};
