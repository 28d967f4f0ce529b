//! The cache's promises, through its public interface.

mod basics;
mod callbacks;
mod capacity;
mod concurrency;
mod dropping;
mod expiry;
mod model;
mod pinning;
mod policy;
#[path = "../support/mod.rs"]
mod support;
