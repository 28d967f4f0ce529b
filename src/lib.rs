//! A lock-free concurrent cache, for the hot paths of busy servers.
//!
//! ```
//! use std::time::Duration;
//! use secondhand::Cache;
//!
//! let cache = Cache::builder().max_capacity(10_000).time_to_live(Duration::from_secs(60)).build();
//! cache.insert("answer".to_owned(), 42);
//! assert_eq!(cache.get("answer"), Some(42));
//! ```
//!
//! Start at [`Cache`], and see [`Builder`] for weights, expiry, listeners and statistics.
//! [`Map`] is for values that are changed in place, and [`dashmap`] makes it a drop-in for DashMap.
//! The feature `http` adds the module `http`, a tower layer. The feature `bus` adds the module `bus`,
//! which carries invalidations between processes, and `redis` gives that a broker. `serde` adds
//! snapshots, `metrics` reports statistics, `tokio` adds async listeners, and `rayon` gives `Map` parallel iterators.
//!
#![doc = include_str!("../docs/promises.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![warn(missing_debug_implementations, unreachable_pub)]

mod budget;
#[cfg(feature = "bus")]
pub mod bus;
mod cache;
mod callback;
pub mod dashmap;
mod expiry;
mod hash;
#[cfg(feature = "http")]
pub mod http;
mod index;
mod loading;
mod map;
mod memory;
mod node;
mod options;
mod outcome;
mod policy;
mod reclaim;
mod runtime;
mod shard;
#[cfg(feature = "serde")]
mod snapshot;
mod stats;
mod store;
mod sweeper;
mod sync;

pub use cache::{Builder, Cache, Iter, Keys, Pinned, Ref, Values};
pub use equivalent::Equivalent;
pub use expiry::{Clock, ClockWaker, ManualClock};
pub use hash::{DefaultHasher, RandomState};
pub use loading::{DetachedFetch, Lookup, Permit, Refresh, RefreshTask};
pub use map::{Map, MapBuilder, Set};
pub use options::{Op, Options, Refreshed, WithOptions};
pub use outcome::{Computed, Fetched, Inserted, RemovalCause, Updated};
pub use policy::Policy;
#[cfg(feature = "tokio")]
pub use runtime::tokio_spawner;
pub use runtime::{Task, spawn_thread};
#[cfg(feature = "serde")]
pub use snapshot::{Restored, SnapshotError, SnapshotErrorKind};
pub use stats::{ShardStats, Stats};
pub use sweeper::Sweeper;
#[cfg(secondhand_steps)]
pub use sync::stepped::before_each_step;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/loading.md")]
#[doc = include_str!("../docs/migrating.md")]
#[cfg_attr(feature = "http", doc = include_str!("../docs/http.md"))]
#[cfg_attr(feature = "redis", doc = include_str!("../docs/invalidation.md"))]
#[cfg_attr(feature = "serde", doc = include_str!("../docs/snapshots.md"))]
struct ManualExamples;
