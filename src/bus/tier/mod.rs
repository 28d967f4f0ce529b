//! A second tier in Redis, which a whole fleet shares. docs/shared-tier.md has its rules and its format.
//!
//! Everything that a process wants of Redis goes into one queue. One thread takes *rounds* of requests from it, and a
//! script carries out each round in order. So a lookup never overtakes the purge of an invalidation that came before it.
//! That thread runs no user code, apart from the function that is told of problems.
//!
//! | Module | Job |
//! |---|---|
//! | `handle`, `build` | the public types, and giving a cache its tier |
//! | `lookup`, `values`, `record` | answer misses, and share loaded values |
//! | `purges`, `history` | apply invalidations, and repeat them after a failover |
//! | `request`, `backlog` | what waits to be sent, and the leases that this process holds |
//! | `worker`, `round`, `tier.lua` | send it, and carry it out |
//! | `keyspace` | name the keys in Redis |

mod backlog;
mod build;
mod handle;
mod history;
mod keyspace;
mod lookup;
mod purges;
mod record;
mod request;
mod round;
mod settings;
mod stats;
mod values;
mod worker;

pub use handle::{SharedTier, SharedTierBuilder};
pub use stats::TierStats;
