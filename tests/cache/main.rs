//! The cache's promises, through its public interface.

mod absences;
mod basics;
mod callbacks;
mod capacity;
mod cold;
mod concurrency;
mod detached;
mod distant_deadlines;
mod dropping;
mod expiry;
#[path = "../support/history.rs"]
mod history;
mod learning;
mod linearizability;
mod loading;
mod loading_async;
mod loading_cache;
mod map;
mod map_conversions;
mod map_readers;
#[cfg(feature = "memory")]
mod memory;
#[cfg(feature = "metrics")]
mod metrics;
mod model;
#[cfg(feature = "tokio")]
mod on_tokio;
mod outages;
mod panics;
mod pinning;
mod policy;
mod refresh;
mod releasing;
#[cfg(feature = "serde")]
mod snapshots;
mod stale;
#[path = "../support/mod.rs"]
mod support;
mod tags;
mod updates;
