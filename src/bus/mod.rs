//! Invalidation across processes: a key that is written or removed in one cache goes from every other of that name.
//!
//! ```
//! use std::time::Duration;
//! use secondhand::Cache;
//! use secondhand::bus::{Bus, MemoryBroker};
//!
//! // Between processes: `RedisBroker::open("redis://127.0.0.1:6379")?`.
//! let bus = Bus::new(MemoryBroker::new());
//! let users = Cache::<String, u32>::builder().name("users").build_on(&bus);
//!
//! // A load tells nobody. A write or a removal tells the peers to drop their copies.
//! users.get_or_insert_with("ann", || 1);
//! users.insert("ann".to_owned(), 2);
//! users.invalidate("bob");
//! assert!(bus.flush(Duration::from_secs(60)));
//! ```
//!
//! The page `docs/invalidation.md` has the guarantee, the format of messages and their cost. [`Bus`] says what
//! happens when messages may be missed.

mod backoff;
mod broker;
mod codec;
mod handle;
mod hub;
mod inbox;
mod link;
mod membership;
mod memory;
mod message;
mod monitor;
mod outlet;
#[cfg(feature = "http")]
mod participant;
mod problem;
mod purger;
mod queue;
mod rebuild;
#[cfg(feature = "redis")]
mod redis_broker;
mod registry;
mod threads;
#[cfg(feature = "shared-tier")]
mod tier;
mod watched;

pub use broker::{Broker, BrokerError};
pub use handle::{Bus, BusBuilder};
pub use inbox::Inbox;
pub use link::Link;
pub use memory::MemoryBroker;
pub use monitor::Stats;
#[cfg(feature = "http")]
pub(crate) use participant::Participant;
pub use problem::{Problem, ProblemKind};
#[cfg(feature = "redis")]
pub use redis_broker::{RedisBroker, TlsError, UrlError};
#[cfg(feature = "shared-tier")]
pub use tier::{SharedTier, SharedTierBuilder, TierStats};
