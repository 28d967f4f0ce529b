//! Loading values that are missing, once however many callers miss them, and refreshing those that are old.

mod bulk;
mod flight;
mod leader;
mod permit;
pub(crate) mod refresh;
mod single;

pub use permit::{Lookup, Permit};
pub use refresh::{Refresh, RefreshTask};
