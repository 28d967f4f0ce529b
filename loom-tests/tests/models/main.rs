//! Models of the whole cache, through its public interface.
//!
//! Under loom a bucket has two slots, a table grows past two entries a bucket, and a batch of
//! garbage is three nodes. Every node, spill array and table carries a canary, so a read that is not
//! ordered after its creation and before its end fails the model.

mod harness;

mod accounting;
mod expiry;
mod index;
mod loading;
mod loading_cache;
mod map;
mod reclamation;
mod resizing;
mod stale;
mod sweeper;
mod tags;
mod updates;
