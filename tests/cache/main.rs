//! The cache's promises, through its public interface.

mod basics;
mod callbacks;
mod capacity;
mod concurrency;
mod dropping;
mod expiry;
#[path = "../support/history.rs"]
mod history;
mod linearizability;
mod model;
mod panics;
mod pinning;
mod policy;
#[path = "../support/mod.rs"]
mod support;
