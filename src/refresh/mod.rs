//! Refreshing entries in the background.
//!
//! An entry's timer queues it in a shard. The sweeper then tells the cache's [pool](pool), which
//! starts up to a set number of workers, as threads or as the user's tasks. They take entries from the
//! shards until none is left, and end.

mod pool;
mod settings;
mod worker;

pub(crate) use pool::RefreshGuard;
pub use settings::Refresh;
pub(crate) use worker::Worker;
