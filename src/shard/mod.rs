//! The single-threaded side of a cache: rings, timers, garbage and spare nodes, in shards.
//!
//! Shards go with threads, not keys. Any shard may hold the ticket of any entry, and no reader
//! touches one. No user code runs while a shard is claimed.

mod claim;
mod set;
mod state;
mod steal;

pub(crate) use set::Shards;
pub(crate) use state::{Claimed, Gauges, IfBusy, LEAST_BATCH, RemovedNodes, Shard, longest_batch};
pub(crate) use steal::StealEffort;
