//! A cache that is given its loader once.
//!
//! A caller who misses takes the same [path](crate::cache::Miss) as in any loading method. If it becomes the leader, it
//! hands that duty to the [dispatcher](dispatch) as a *job*, and waits like any other caller. Entries that are due for
//! refresh become jobs too. The dispatcher gathers jobs into [calls](call) of the loader.

mod builder;
mod call;
mod dispatch;
mod handle;
mod job;
mod loader;
mod tier;

pub use builder::LoadingBuilder;
pub use handle::LoadingCache;
pub use loader::{LoaderOutput, LoaderRow};
#[cfg(feature = "shared-tier")]
pub(crate) use {
    job::ShareLoaded,
    tier::{IsUrgent, Query, Settle, Tier, Verdict},
};
