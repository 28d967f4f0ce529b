//! Refreshing entries out of band.
//!
//! An entry's timer queues it in a shard. The sweeper then calls on the cache's [`Crew`], which
//! starts up to a set number of [`Worker`]s, as threads or as the user's tasks. They take entries
//! from the shards until none is left, and end.

mod crew;
mod renew;
mod worker;

pub(crate) use crew::{Crew, Plan, RefreshGuard};
pub(crate) use worker::Worker;
