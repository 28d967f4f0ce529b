//! The methods that load what is missing, once however many callers miss it.
//!
//! A [`LoadingCache`](crate::LoadingCache) takes the same path, with these further rules:
//!
//! - If the task of a load is dropped unfinished, each caller tries twice more. Callers on other runtimes may be waiting
//!   for that task.
//! - A bulk loader's row for a key that was not asked for is stored, unless the key has an entry or a load, or was written
//!   or removed during the call. A write also keeps out about a thousandth of the other keys' rows. A call that only
//!   refreshes stores none.
//! - With more than 65,536 loads waiting for `max_concurrent_loads`, the oldest are dropped if their callers have left.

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
