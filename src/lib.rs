//! A lock-free concurrent cache, for the hot paths of busy servers.
//!
//! It has a capacity by count or by weight, expiry, removal listeners, and loading that runs once however many callers
//! miss. No read or write waits for another thread, and one [`Cache`] type serves both blocking and async code.
//!
//! ```
//! use std::time::Duration;
//! use secondhand::Cache;
//!
//! let users = Cache::<u64, String>::builder()
//!     .max_capacity(10_000)
//!     .time_to_live(Duration::from_secs(60))
//!     .build();
//!
//! users.insert(1, "Ada".to_owned());
//! assert_eq!(users.get(&1).as_deref(), Some("Ada"));
//!
//! // On a miss, one caller runs the function, and the others wait for its result.
//! assert_eq!(users.get_or_insert_with(&2, || "Grace".to_owned()), "Grace");
//!
//! users.invalidate(&1);
//! assert_eq!(users.get(&1), None);
//! ```
//!
//! # Where to go next
//!
//! The [`guide`] has a short program for each common task, and [`promises`] says exactly what the cache guarantees.
//!
//! | To | Use |
//! |---|---|
//! | set a capacity, expiry or a listener | [`Builder`] |
//! | cache a query, with batching, refresh, absent rows and stale values | [`LoadingCache`], from [`Builder::loader`] or [`Builder::bulk_loader_async`] |
//! | load with a function that borrows from its caller | [`Cache::try_get_or_insert_with`], [`Cache::fetch`] and their async twins |
//! | invalidate all the entries of a tenant or a file | [`Builder::tags`], [`Cache::invalidate_tag`] |
//! | change one key atomically | [`Cache::compute`], [`Cache::update`] |
//! | read a value that is not `Clone` | [`Cache::get_ref`] |
//! | test expiry without sleeping | [`ManualClock`] |
//! | change values in place, or replace DashMap | [`Map`], [`dashmap`] |
//!
//! # Features
//!
//! None is on by default.
//!
//! | Feature | What it adds |
//! |---|---|
//! | `http` | the module `http`, with a tower layer that caches HTTP responses |
//! | `bus` | the module `bus`, which carries invalidations between processes |
//! | `redis`, `redis-sentinel`, `redis-cluster` | a broker for that bus, on each way of running Redis |
//! | `shared-tier` | `bus::SharedTier`, a second tier in Redis from which a fleet loads each key once |
//! | `memory` | limits in bytes of memory, for one cache or for several together |
//! | `serde` | snapshots for warm starts, and serde's traits for `Map` |
//! | `metrics` | statistics through the `metrics` crate |
//! | `tokio` | async listeners, a clock for paused time, and `tokio::spawn` as a spawner or inside any listener |
//! | `tracing` | spans for loads and refreshes, and events for problems |
//! | `rayon`, `arbitrary`, `typesize` | those crates' traits for `Map` |

#![cfg_attr(docsrs, feature(doc_cfg))]
#![warn(missing_debug_implementations, unreachable_pub)]

mod answer;
#[cfg(feature = "bus")]
pub mod bus;
mod cache;
pub mod dashmap;
mod engine;
#[cfg(feature = "http")]
pub mod http;
mod loading_cache;
mod map;
#[cfg(feature = "memory")]
mod memory;
mod options;
mod outcome;
mod refresh;
#[cfg(feature = "serde")]
mod snapshot;
mod stats;
mod sys;
mod tags;

pub use answer::{Answer, LoadError};
pub use cache::{Builder, Cache, DetachedFetch, Iter, Keys, Lookup, Permit, Pinned, Ref, Values};
pub use engine::{Policy, Sweeper};
pub use equivalent::Equivalent;
pub use loading_cache::{LoaderOutput, LoaderRow, LoadingBuilder, LoadingCache};
pub use map::{Map, MapBuilder, Set};
#[cfg(feature = "memory")]
pub use memory::{MemoryBudget, MemoryLimit, json_heap_size};
pub use options::{FetchOutput, Op, Options, Refreshed, WithOptions};
pub use outcome::{Computed, Fetched, Inserted, RemovalCause, Updated};
pub use refresh::Refresh;
#[cfg(feature = "serde")]
pub use snapshot::{Restored, SnapshotError, SnapshotErrorKind};
pub use stats::{ShardStats, Stats};
pub use sys::hash::{DefaultHasher, RandomState};
#[cfg(feature = "tokio")]
pub use sys::runtime::tokio_spawner;
pub use sys::runtime::{Spawned, Task, spawn_thread};
#[cfg(secondhand_steps)]
pub use sys::sync::stepped::before_each_step;
#[cfg(feature = "tokio")]
pub use sys::time::TokioClock;
pub use sys::time::{Clock, ClockWaker, ManualClock};
pub use tags::Tag;

// Some of its examples need these features.
#[cfg(any(doc, doctest))]
#[cfg_attr(
    any(not(doctest), all(feature = "memory", feature = "metrics", feature = "shared-tier", feature = "tokio")),
    doc = include_str!("../docs/guide.md")
)]
#[allow(missing_docs)]
pub mod guide {}

#[cfg(doc)]
#[doc = include_str!("../docs/promises.md")]
pub mod promises {}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/migrating.md")]
#[cfg_attr(feature = "http", doc = include_str!("../docs/http.md"))]
struct ManualExamples;
