//! Shards hold the state that needs exclusive access: eviction queues, timers, retired nodes and spare nodes.
//!
//! A shard is chosen by thread, not by key. A writer *claims* one with a try-lock, and moves to another shard if that
//! fails. Any shard may hold the ticket of any entry, and readers do not use shards. No user code runs while a shard is
//! claimed.
//!
//! Only the index owns nodes. A ticket or timer is a hash and a number, and finds its node through the index. So an overwrite
//! need not touch a ring. All threads start on the first shard, and move when they collide.

mod set;
mod state;
mod steal;

pub(crate) use set::Shards;
pub(crate) use state::{
    Claimed, Gauges, IfBusy, LEAST_BATCH, RemovedNodes, Shard, ShardState, longest_batch,
};
pub(crate) use steal::StealEffort;
